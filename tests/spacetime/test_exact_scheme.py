"""Newton's method with collocation of high order."""

import numpy as np
import pytest

import dre_tt as dre
from dre_tt.spacetime import Discretisation
from dre_tt.spacetime.time_scheme import TimeScheme

from references import distance, gains, general_problem, newton, ode_solution, orders, random_problem

EXACT = newton(scheme="exact")


def everywhere(solution):
    return np.union1d(solution.times, np.linspace(0, 0.999, 78) * solution.problem.t_final)


@pytest.mark.parametrize("seed", range(6))
def test_the_contract_holds_between_grid_points(seed):
    solution = dre.solve(problem := random_problem(seed), EXACT, steps=7)
    K, Y = ode_solution(problem, times := everywhere(solution))
    assert distance(gains(solution, times), K) <= 1e-5
    assert solution.cost(np.ones(problem.n), times[9]) == pytest.approx(Y[9].sum() / 2, rel=1e-4)
    assert (solution.report.method, solution.report.scheme) == ("NewtonKleinman", "exact")


@pytest.mark.parametrize("stages", [2, 3])
def test_the_order_at_the_ends_of_panels_is_twice_the_stages_less_one(stages, monkeypatch):
    problem, errors = dre.Problem([[0, 1], [-2, 0.3]], [0, 1], t_final=2.0), []
    monkeypatch.setattr("dre_tt.driver.newton.needs_verification", lambda *_: False)
    monkeypatch.setattr("dre_tt.spacetime.kleinman.refined_panels", lambda *_: None)
    for panels in (16, 32, 64):
        scheme = TimeScheme(np.linspace(0, 2, panels + 1), stages)
        monkeypatch.setattr(Discretisation, "first_scheme", lambda *_, scheme=scheme: scheme)
        gain = dre.solve(problem, EXACT, rtol=1e-10).gain(0.0)
        errors.append(np.linalg.norm(gain - ode_solution(problem, np.array([0, 2.0]))[0][0]))
    assert orders(errors) == pytest.approx(2 * stages - 1, abs=0.25)


def test_nested_meshes_give_the_gain_of_the_projection():
    problems, prolongations = dre.models.hierarchy(dre.models.boundary_control, [5, 9])
    nested = dre.solve_nested(problems, prolongations, EXACT, steps=10, rtol=1e-4)
    assert nested.report.steps[0].change < 0.5 < nested.report.levels[0].steps[0].change
    times = everywhere(nested)
    assert distance(gains(nested, times), gains(dre.solve(problems[-1], steps=10), times)) <= 1e-3


@pytest.mark.parametrize("compact", [False, True])
def test_the_time_axis_is_saved(compact, tmp_path):
    solution = dre.solve(general_problem(), EXACT, steps=5)
    solution.save(tmp_path / "saved.npz", compact=compact)
    loaded, times = dre.load(tmp_path / "saved.npz"), everywhere(solution)
    assert np.array_equal(gains(loaded, times), gains(solution, times))
    assert np.array_equal(loaded.matrix(0.3), solution.matrix(0.3))
    assert compact or np.load(tmp_path / "saved.npz")["time_factor"].shape == (6, solution.ranks.time)


def test_a_loose_tolerance():
    solution = dre.solve(problem := general_problem(3), EXACT, rtol=0.3, steps=5)
    assert distance(gains(solution), ode_solution(problem, solution.times)[0]) <= 0.3


@pytest.mark.ttpy
def test_with_ttpy():
    solution = dre.solve(problem := general_problem(4), newton(dre.TtpyAmen(), scheme="exact"), rtol=1e-4)
    assert distance(gains(solution), ode_solution(problem, solution.times)[0]) <= 1e-3
