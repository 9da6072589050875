import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

import dre_tt as dre
from dre_tt.spacetime.safeguards import ForcingTerms, hovers_at_round_off

from references import distance, euler_solution, gains, general_problem, newton, ode_solution, orders, random_problem

NEWTON = newton()
PAPER_MODELS = [dre.models.heat, dre.models.boundary_control, dre.models.convection_diffusion]


@pytest.mark.parametrize("seed", range(10))
def test_random_problems_agree_with_dense_implicit_euler(seed):
    problem = random_problem(seed)
    times = problem.t_final * np.linspace(0, 1, 21) ** (1 + seed % 2)
    solution = dre.solve(problem, NEWTON, times=times)
    K, Y = euler_solution(problem, times)
    assert distance(gains(solution), K) <= 1e-5
    assert solution.cost(np.ones(problem.n)) == pytest.approx(Y[0].sum() / 2, rel=1e-4)


def test_steps_too_long_for_a_constant_start_still_reach_the_stabilising_root():
    problem = random_problem(36)
    solution = dre.solve(problem, NEWTON, steps=1)
    assert distance(gains(solution), euler_solution(problem, solution.times)[0]) <= 1e-5


@pytest.mark.parametrize("model", PAPER_MODELS)
def test_agrees_with_the_projection_method_on_the_papers_models(model):
    problem = model(13).problem
    solution = dre.solve(problem, NEWTON, steps=60, rtol=1e-5)
    assert distance(gains(solution), gains(dre.solve(problem, dre.Projection("euler"), steps=60))) <= 1e-4
    assert solution.ranks.space < problem.n / 2


def test_first_order_in_time():
    problem = general_problem()
    exact = ode_solution(problem, np.array([0, 2.0]))[0][0]
    errors = [np.linalg.norm(dre.solve(problem, NEWTON, steps=steps).gain(0.0) - exact) for steps in (200, 400, 800)]
    assert orders(errors) == pytest.approx(1, abs=0.1)


def test_newton_converges_quadratically():
    report = dre.solve(dre.models.boundary_control(5).problem, NEWTON, steps=20, rtol=1e-10).report
    changes = np.array([step.gain_change for step in report.steps])
    closing = np.flatnonzero((changes[:-1] < 0.3) & (changes[1:] > 1e-9))
    assert len(closing) >= 2
    assert (changes[closing + 1] <= 2 * changes[closing] ** 2).all()


@pytest.mark.parametrize("model", [dre.models.heat, dre.models.convection_diffusion])
def test_nesting_saves_steps_and_gives_the_same_answer(model):
    problems, prolongations = dre.models.hierarchy(model, [9, 13])
    nested = dre.solve_nested(problems, prolongations, NEWTON, steps=40, rtol=1e-4)
    direct = dre.solve(problems[-1], NEWTON, steps=40, rtol=1e-4)
    assert [level.n for level in nested.report.levels] == [81, 169]
    assert nested.report.start == "coarser mesh" and nested.report.steps[0].change < 0.5
    assert len(nested.report.steps) < len(direct.report.steps)
    assert distance(gains(nested), gains(direct)) <= 1e-3


def test_a_previous_solution_is_a_good_start_even_on_another_grid():
    problem = general_problem()
    first = dre.solve(problem, NEWTON, steps=50)
    again = dre.solve(problem, NEWTON, steps=60, guess=first)
    assert again.report.start == "guess" and len(again.report.steps) < len(first.report.steps)
    assert distance(gains(again), euler_solution(problem, again.times)[0]) <= 1e-5


def test_a_guess_that_does_not_stabilise_is_abandoned():
    stable, unstable = (dre.Problem(rate * np.eye(2) + np.eye(2, k=1), [0, 1], t_final=5) for rate in (-9, 9))
    solution = dre.solve(unstable, NEWTON, steps=200, guess=dre.solve(stable, steps=10))
    assert distance(gains(solution), euler_solution(unstable, solution.times)[0]) <= 1e-5


@pytest.mark.parametrize("scheme", ["euler", "exact"])
def test_a_mode_that_is_barely_driven(scheme):
    problem = dre.Problem(np.diag([1.0, -2]), [1e-6, 0], [1, 1], t_final=40)
    solution = dre.solve(problem, newton(scheme=scheme), steps=200)
    reference = euler_solution if scheme == "euler" else ode_solution
    assert distance(gains(solution), reference(problem, solution.times)[0]) <= 1e-5


def test_the_papers_tolerances():
    problem = dre.models.heat(5).problem
    method = newton(newton_tol=1e-5, amen_tol=1e-9, truncation_tol=1e-12)
    solution = dre.solve(problem, method, steps=20, rtol=1e-5)
    assert max(step.residual for step in solution.report.steps) < 1e-7
    assert distance(gains(solution), euler_solution(problem, solution.times)[0]) <= 1e-4


@pytest.mark.parametrize("method", [newton(max_steps=2), newton(amen_tol=1e-2)])
def test_missing_the_tolerance_raises_with_report_and_last_iterate(method):
    with pytest.raises(dre.ConvergenceError, match="rtol = 1e-06") as caught:
        dre.solve(dre.models.heat(5).problem, method, steps=10)
    assert caught.value.report.reason in ("step limit", "stagnated")
    assert caught.value.solution.gain(0.0).shape == (5, 25)


def test_every_step_is_reported_to_the_listener():
    heard = []
    report = dre.solve(general_problem(), NEWTON, steps=10, progress=heard.append).report
    assert tuple(heard) == report.steps
    assert report.reason == "converged" and all(step.sweeps >= 1 and step.seconds > 0 for step in heard)
    assert len(str(report).splitlines()) == len(heard) + 6 and report.solver == "dense LU"


def test_a_function_serves_as_the_inner_solver_and_its_results_are_checked():
    problem = general_problem()
    solution = dre.solve(problem, newton(lambda *given: [*dre.spacetime.amen_solve(*given)]), steps=10)
    assert distance(gains(solution), euler_solution(problem, solution.times)[0]) <= 1e-5
    with pytest.raises(dre.ConvergenceError, match="inner solver"):
        dre.solve(problem, dre.NewtonKleinman(lambda system, *_: system.rhs), steps=10)


class Incomplete:
    def factorize(self, matrix):
        return sp.linalg.spilu(matrix, drop_tol=3e-2, fill_factor=2)


@pytest.mark.parametrize("settings", [{"truncation_tol": 0.1}, {"newton_tol": 0.1}, {"solver": Incomplete()}])
def test_no_setting_weakens_the_contract(settings):
    solution = dre.solve(problem := dre.models.heat(6).problem, newton(**settings), steps=10)
    assert distance(gains(solution), euler_solution(problem, solution.times)[0]) <= 1e-5


def test_a_sparse_solver_that_solves_nothing_is_named():
    useless = SimpleNamespace(
        factorize=lambda matrix: SimpleNamespace(solve=lambda rhs: rhs[::-1] * (np.arange(len(rhs)) > 9)[:, None])
    )
    with pytest.raises(dre.InputError, match="solver .* too inexact"):
        dre.solve(dre.models.heat(6).problem, newton(solver=useless), steps=10)


def test_nodes_that_are_enforced_get_the_advice_to_remove_them():
    A, E = sp.lil_array(sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(6, 6))), sp.eye_array(6, format="lil")
    A[[0, 5]], E[[0, 5]] = np.eye(6)[[0, 5]], 0
    with pytest.raises(dre.InputError, match="remove the nodes.*condense"):
        dre.solve(dre.Problem(A, np.eye(6)[2], E=E, t_final=1), NEWTON)


def test_a_guess_for_nested_meshes_belongs_to_the_coarsest():
    problems, prolongations = dre.models.hierarchy(dre.models.heat, [3, 5])
    with pytest.raises(dre.InputError, match="coarsest"):
        dre.solve_nested(problems, prolongations, guess=dre.solve(problems[1], steps=2))


@pytest.mark.ttpy
@pytest.mark.parametrize("problem", [general_problem(), dre.models.heat(5).problem])
def test_the_two_inner_solvers_agree(problem, monkeypatch):
    import tt.amen

    calls, real = [], tt.amen.amen_solve
    monkeypatch.setattr(tt.amen, "amen_solve", lambda *args, **options: calls.append(1) or real(*args, **options))
    theirs = dre.solve(problem, newton(dre.TtpyAmen()), steps=20, rtol=1e-5)
    assert len(calls) >= len(theirs.report.steps)
    assert distance(gains(theirs), gains(dre.solve(problem, NEWTON, steps=20))) <= 1e-4


@pytest.mark.ttpy
@pytest.mark.parametrize("steps", [1, 17, 401])  # The last is split into modes, which need padding.
def test_ttpy_takes_any_number_of_steps(steps):
    solution = dre.solve(problem := general_problem(3), newton(dre.TtpyAmen()), steps=steps, rtol=1e-5)
    assert distance(gains(solution), euler_solution(problem, solution.times)[0]) <= 1e-4


@pytest.mark.ttpy
def test_a_ttpy_that_silently_fails_is_caught(monkeypatch):
    import tt.amen

    monkeypatch.setattr(tt.amen, "amen_solve", lambda operator, rhs, guess, *args, **options: guess)
    with pytest.raises(dre.ConvergenceError):
        dre.solve(general_problem(), newton(dre.TtpyAmen()), steps=10)


def test_without_ttpy_the_error_names_the_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "tt", None)
    with pytest.raises(dre.InputError, match=r"install_ttpy\.sh.*SparseAmen"):
        dre.solve(general_problem(), newton(dre.TtpyAmen()), steps=10)


def test_ttpy_refuses_sizes_whose_dense_cores_would_not_fit():
    problem = dre.Problem(-sp.eye_array(200_000), np.ones(200_000), np.ones(200_000), t_final=1)
    with pytest.raises(dre.InputError, match=r"dense cores.*SparseAmen"):
        dre.solve(problem, newton(dre.TtpyAmen()))


@pytest.mark.parametrize(
    ("of_P", "of_gain", "hovers"),
    [
        (2e-10, [6, 0.5, 2], True),
        (2e-10, [6, 0.5, 0.01], False),
        (1e-3, [6, 0.5, 2], False),
        (2e-10, [0.5, 2], False),
        (2e-10, [5, 0.9, 0.5], True),
    ],
)
def test_only_a_gain_that_wanders_while_p_stands_still_counts_as_round_off(of_P, of_gain, hovers):
    assert hovers_at_round_off([SimpleNamespace(change=of_P, gain_change=change) for change in of_gain]) == hovers


@pytest.mark.parametrize(
    ("changes", "tightens"),
    [
        ([(1e-1, 1), (1e-2, 2), (1e-3, 1), (1e-4, 0.4)], False),
        ([(1e-4, 0.3), (1e-5, 0.1), (1e-6, 0.01)], False),
        ([(1e-4, 0.3), (1e-5, 0.1), (1e-5, 0.1)], True),
    ],
    ids=["halving", "converging", "stuck"],
)
def test_inner_solves_tighten_only_for_a_gain_that_is_stuck_near_the_solution(changes, tightens):
    discretisation = dre.spacetime.Discretisation(dre.models.heat(3).problem, np.linspace(0, 10, 5), rtol=1e-3)
    forcing = ForcingTerms(newton(), discretisation, 1e-2)
    for of_P, of_gain in changes:
        forcing.record(of_P, of_gain)
    assert (forcing.inner_tol() < 1e-3) == tightens
