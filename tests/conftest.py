import importlib.util

import matplotlib
import pytest

from dre_tt.base.threads import serial_blas

matplotlib.use("Agg")


EXTRAS = {"ttpy": "tt", "petsc": "petsc4py"}


def pytest_addoption(parser):
    for name in EXTRAS:
        parser.addoption(f"--require-{name}", action="store_true", help=f"a missing {name} is a failure, not a skip")


def pytest_runtest_setup(item):
    for name, module in EXTRAS.items():
        if item.get_closest_marker(name) and importlib.util.find_spec(module) is None:
            (pytest.fail if item.config.getoption(f"--require-{name}") else pytest.skip)(f"{name} is not installed")


@pytest.fixture(autouse=True)
def _quick_references(request):
    """Small dense references run several times faster without BLAS threads."""
    if "threads" in request.node.name:
        yield
    else:
        with serial_blas():
            yield
