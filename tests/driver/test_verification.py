"""The report says what the projection did for Newton's method."""

import numpy as np
import pytest

import dre_tt as dre
from dre_tt.driver.verification import agree, euler_gains_by_projection
from dre_tt.projection.basis_loop import BasisLoop

from references import distance, euler_solution, gains, general_problem


def test_a_stable_system_of_many_states_needs_no_check():
    assert dre.solve(dre.models.heat(6).problem, dre.NewtonKleinman(), steps=5, rtol=1e-3).report.verification == ""


def test_a_small_system_is_confirmed_and_keeps_that_in_its_file(tmp_path):
    dre.solve(general_problem(3), dre.NewtonKleinman(), steps=5).save(tmp_path / "s.npz")
    assert "confirmed by projection" in str(dre.load(tmp_path / "s.npz").report)


def test_a_result_that_disagrees_is_replaced_with_a_notice_or_else_raises(monkeypatch):
    monkeypatch.setattr("dre_tt.driver.newton.agree", lambda *_: False)
    with pytest.warns(dre.Notice, match="replaced by projection, since Newton's method disagreed"):
        solution = dre.solve(problem := general_problem(3), dre.NewtonKleinman(), steps=5)
    assert solution.report.method == "Projection" and solution.report.verification.startswith("replaced")
    assert distance(gains(solution), euler_solution(problem, solution.times)[0]) <= 1e-5
    with pytest.raises(dre.ConvergenceError, match="disagrees"):
        dre.solve(problem, dre.NewtonKleinman(fallback=False), steps=5)


def test_the_cheap_check_confirms_a_right_result_and_no_wrong_one(monkeypatch):
    heat = dre.models.heat(21, t_final=1.0).problem
    growing = heat.replace(A=heat.A + 1.5 * heat.E)
    monkeypatch.setattr("dre_tt.dense.column_selection.NARROWER", 1.0)
    discretisation = dre.spacetime.Discretisation(growing, np.linspace(0, 1, 11), rtol=1e-3)
    cheap = euler_gains_by_projection(discretisation)
    right, wrong = (
        dre.solve(problem, dre.Projection("euler"), steps=10) for problem in (growing, growing.replace(Qf=1.1))
    )
    assert agree(discretisation.form, right, cheap) and not agree(discretisation.form, wrong, cheap)

    monkeypatch.setattr("dre_tt.driver.newton.NewtonSolve._projected", None)
    report = dre.solve(growing, dre.NewtonKleinman(fallback=False), steps=10, rtol=1e-3).report
    assert report.verification.endswith("confirmed by projection")


def test_a_failure_is_replaced_unless_the_users_settings_forbid_it_or_may_have_caused_it(monkeypatch):
    monkeypatch.setattr("dre_tt.spacetime.kleinman.has_diverged", lambda *_: True)
    with pytest.warns(dre.Notice, match="stopped .diverged"):
        report = dre.solve(problem := general_problem(3), dre.NewtonKleinman(), steps=6).report
    assert report.method == "Projection" and [level.reason for level in report.levels] == ["diverged", "converged"]
    for settings in ({"fallback": False}, {"amen_tol": 1e-8}):
        with pytest.raises(dre.ConvergenceError, match="diverged"):
            dre.solve(problem, dre.NewtonKleinman(**settings), steps=6)


@pytest.mark.parametrize("A", [4.0, lambda t: 4 + np.sin(t)], ids=["constant", "varying"])
def test_an_unstable_system_starts_from_a_projection(A):
    assert dre.solve(dre.Problem(A, 1, t_final=2), dre.NewtonKleinman(), steps=40).report.start == "projection"


def test_a_plainly_stable_system_starts_from_zero_with_no_projection_at_all(monkeypatch):
    monkeypatch.setattr(BasisLoop, "candidates", None)
    assert dre.solve(dre.models.heat(6).problem, dre.NewtonKleinman(), steps=5, rtol=1e-3).report.start == "zero"


def test_a_start_that_failed_is_called_so():
    with pytest.raises(dre.ConvergenceError, match="no start.*stabilises.*overflows"):
        dre.solve(dre.Problem(np.diag([900.0, -1]), [0, 1], t_final=2), dre.NewtonKleinman(scheme="exact"))
