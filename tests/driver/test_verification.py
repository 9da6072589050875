"""The report says what the projection did for Newton's method."""

import numpy as np
import pytest
from precise import awkward_problem

import dre_tt as dre

from references import distance, euler_solution, gains, general_problem


def test_a_stable_system_of_many_states_needs_no_check():
    assert dre.solve(dre.models.heat(6).problem, dre.NewtonKleinman(), steps=5, rtol=1e-3).report.verification == ""


def test_a_small_system_is_confirmed_and_keeps_that_in_its_file(tmp_path):
    dre.solve(general_problem(3), dre.NewtonKleinman(), steps=5).save(tmp_path / "s.npz")
    assert "confirmed by projection" in str(dre.load(tmp_path / "s.npz").report)


def test_a_result_that_disagrees_is_replaced(monkeypatch):
    monkeypatch.setattr("dre_tt.driver.newton.agree", lambda *_: False)
    solution = dre.solve(problem := general_problem(3), dre.NewtonKleinman(), steps=5)
    assert solution.report.verification == "replaced by projection, since Newton's method disagreed with it"
    assert distance(gains(solution), euler_solution(problem, solution.times)[0]) <= 1e-5


def test_a_failure_is_replaced_unless_the_users_settings_may_have_caused_it():
    problem = awkward_problem(4)
    assert "replaced by projection" in dre.solve(problem, dre.NewtonKleinman(), steps=6).report.verification
    with pytest.raises(dre.ConvergenceError):
        dre.solve(problem, dre.NewtonKleinman(max_steps=3), steps=6)


def test_an_unstable_system_that_varies_starts_from_a_projection():
    problem = dre.Problem(lambda t: 4 + np.sin(t), 1, t_final=2)
    assert dre.solve(problem, dre.NewtonKleinman(), steps=40).report.verification.startswith(
        "started from a projection"
    )
