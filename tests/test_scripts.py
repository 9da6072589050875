"""Each script's quick mode against data/baselines, which `make baselines` renews."""

import csv
import importlib
from pathlib import Path

import pytest

BASELINES = Path(__file__).parents[1] / "data" / "baselines"
SCRIPTS = [
    "open_loop_1d",
    "low_rank",
    "distributed_heat",
    "boundary_control",
    "convection_diffusion",
    "convection_tight",
    "block_jacobi",
    "swing_up",
    "cart_pole",
    "controlled_flow",
    "output_feedback",
    "plate_sensors",
    "reduced_controller",
]


def numbers(path):
    with open(path) as file:
        return {(row["quantity"], row["case"], row["index"]): float(row["value"]) for row in csv.DictReader(file)}


def allowance(quantity, value):
    """How far another BLAS may move a number; None for one that is only timing or the noise below a tolerance."""
    if (
        quantity == "seconds"
        or (quantity == "change" and value < 1e-2)
        or (quantity == "singular_value" and value < 1e-5)
    ):
        return None
    if quantity in ("iterations", "sweeps", "time_rank", "space_rank", "stored_rank"):
        return {"rel": 0.15, "abs": 2}
    return {"rel": {"change": 0.1, "megabytes": 0.3, "kilobytes": 0.3, "reduction": 0.3}.get(quantity, 1e-3)}


@pytest.mark.parametrize("name", SCRIPTS)
def test_quick_mode_matches_its_baseline(name, tmp_path):
    importlib.import_module(name).main(["--quick", "--output", str(tmp_path)])
    ours, baseline = numbers(tmp_path / f"{name}.csv"), numbers(BASELINES / f"{name}.csv")
    for (quantity, case, index), value in baseline.items():
        change = baseline.get(("change", case, index), 0.5)
        closing = change < 1e-4  # round-off decides whether such a step is taken,
        first = ("change", case, index) in baseline and (change == 1 or index == "1")
        first = first and quantity.endswith("rank")  # and how many sweeps grow the ranks of the first on a mesh
        if (tolerance := allowance(quantity, value)) and not closing and not first:
            assert ours[quantity, case, index] == pytest.approx(value, **tolerance), (quantity, case, index)
    assert list(tmp_path.glob("*.png"))


def test_benchmark_measures_a_case_and_writes_its_table(tmp_path):
    importlib.import_module("benchmark").main(["--only", "small", "--output", str(tmp_path)])
    with open(tmp_path / "benchmarks.csv") as file:
        (row,) = csv.DictReader(file)
    assert row["n"] == "10" and 0 < float(row["error"]) < 1e-5 and float(row["peak_mb"]) > 10
    assert "| Projection | ten_states | 10 |" in (tmp_path / "benchmarks.md").read_text(encoding="utf-8")
