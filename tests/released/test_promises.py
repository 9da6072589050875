"""Programs keep working, and saved data keeps opening."""

import hashlib
import json
from pathlib import Path

import numpy as np
import pytest

import dre_tt as dre

from references import distance, gains, general_problem, ode_solution
from released.interface import breaks, commands, names

HERE = Path(__file__).parent


@pytest.mark.parametrize("record", sorted(HERE.glob("interface_*.json")), ids=lambda path: path.stem)
def test_released_names_arguments_and_flags_remain(record):
    assert not list(breaks(json.loads(record.read_text()), names() | commands()))


@pytest.mark.parametrize(
    ("now", "broken"),
    [
        ({"f": "a, b=1, *, c=2"}, False),
        ({"f": "a=0, b=1, d=3, *, c=2, e=4", "g": ""}, False),
        ({}, True),
        ({"f": None}, True),
        ({"f": "b=1, a=0, *, c=2"}, True),
        ({"f": "a, *, b=1, c=2"}, True),
        ({"f": "a, b=1"}, True),
        ({"f": "a, b, *, c=2"}, True),
        ({"f": "a, b=5, *, c=2"}, True),
        ({"f": "a, b=1, *, c=2, d"}, True),
    ],
)
def test_the_guard_tells_a_break_from_an_addition(now, broken):
    assert bool(list(breaks({"f": "a, b=1, *, c=2"}, now))) == broken


def test_version_1_file_is_untouched_and_opens_whole():
    path = HERE / "solution_v1.npz"
    assert hashlib.sha256(path.read_bytes()).hexdigest().startswith("71db0197e66843de")
    solution = dre.load(path)
    assert (solution.problem.n, len(solution.times), solution.report.method) == (8, 11, "Projection")
    assert solution.report.steps[0].reason == "dense path"
    assert distance(gains(solution), ode_solution(solution.problem, solution.times)[0]) < 1e-5
    assert distance(gains(solution), gains(dre.solve(general_problem(), steps=10))) < 1e-5


def test_version_2_file_opens_whole_and_is_right_between_grid_points():
    solution, times = dre.load(HERE / "solution_v2.npz"), np.linspace(0, 2, 14)
    assert (len(solution.times), solution.report.method) == (11, "Projection")
    K, Y = ode_solution(solution.problem, times)
    assert distance(gains(solution, times), K) < 1e-5
    assert solution.cost(np.ones(8), times[3]) == pytest.approx(Y[3].sum() / 2, rel=1e-5)


@pytest.mark.parametrize(
    "path", sorted(HERE.glob("version_*/*.npz")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_each_kind_of_file_gives_what_its_release_gave_and_is_saved_again_whole(path, tmp_path):
    """The values are the release's own: its gains, and the diagonals of P, on the grid and at three other times."""
    with np.load(f"{path.parent}_values.npz") as values:
        expected_gains, expected_diagonals = values[f"{path.stem}_gains"], values[f"{path.stem}_diagonals"]
    (opened := dre.load(path)).save(tmp_path / "again.npz")
    for result in (opened, dre.load(tmp_path / "again.npz")):
        times = np.append(result.times, result.times[-1] * np.array([0.013, 0.47, 0.9991]))
        matrix = result.covariance if isinstance(result, dre.Estimator) else result.matrix
        assert np.abs(gains(result, times) - expected_gains).max() <= 1e-11 * np.abs(expected_gains).max()
        if expected_diagonals.size:  # or else the file has the gain alone
            diagonals = np.array([matrix(t).diagonal() for t in times])
            assert np.abs(diagonals - expected_diagonals).max() <= 3 * result.report.rtol * expected_diagonals.max()
        assert result.report == opened.report


def test_a_report_has_its_start_and_stability_from_version_4_on():
    assert dre.load(HERE / "version_4/newton.npz").report.start in ("zero", "projection")
    assert dre.load(HERE / "version_4/infinite_horizon.npz").report.stability.startswith("shown")
    assert dre.load(HERE / "version_3/infinite_horizon.npz").report.stability == ""
