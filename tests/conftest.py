import importlib.util

import matplotlib
import pytest

from dre_tt.base.threads import serial_blas

matplotlib.use("Agg")


def pytest_addoption(parser):
    parser.addoption("--require-ttpy", action="store_true", help="a missing ttpy is a failure, not a skip")


def pytest_runtest_setup(item):
    if item.get_closest_marker("ttpy") and importlib.util.find_spec("tt") is None:
        (pytest.fail if item.config.getoption("--require-ttpy") else pytest.skip)("ttpy is not installed")


@pytest.fixture(autouse=True)
def _quick_references(request):
    """Small dense references run several times faster without BLAS threads."""
    if "threads" in request.node.name:
        yield
    else:
        with serial_blas():
            yield
