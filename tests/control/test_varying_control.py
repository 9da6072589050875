"""Tracking, simulation and the open loop beyond constant matrices in continuous time."""

import pickle

import numpy as np
import pytest
import scipy.linalg as la

import dre_tt as dre

from changing import diffusion, integrated, quick, riccati, varying_problem
from references import distance, general_problem, orders


def signals(problem):
    return {
        "output": lambda t: np.sin(2 * t + np.arange(problem.p)),
        "input": lambda t: np.full(problem.m, np.cos(t)),
        "drift": lambda t: (1 - t) * np.ones(problem.n),
    }


@pytest.mark.parametrize("problem", [general_problem(4), varying_problem(5, 4)])
def test_target_input_and_drift_against_an_ode_solver(problem):
    at, given = quick(problem), signals(problem)
    target, nominal, drift = given.values()
    problem = dre.Problem(**problem.arguments() | {"Qf": None})
    K, X = riccati(problem)

    def ahead(t, s):
        return la.solve(at(t).R, at(t).cross.T @ target(t) - at(t).B.T @ s)

    def slope(t, s):
        d = at(t)
        push = d.B @ nominal(t) + la.solve(d.E, drift(t))
        return d.C.T @ d.Q @ target(t) - d.A.T @ s - X(t) @ push - K(t).T @ d.R @ ahead(t, s)

    s = integrated(slope, np.zeros(4), [problem.t_final, *problem.breaks, 0])
    controller, times = dre.track(dre.solve(problem, steps=50), **given), np.linspace(0, 0.99, 9) * problem.t_final
    expected = np.array([nominal(t) + ahead(t, s(t)) for t in times])
    for each in (controller, pickle.loads(pickle.dumps(controller))):
        assert distance(np.array([*map(each.ahead, times)]), expected) < 1e-4

    def motion(t, both):
        d, u = at(t), ahead(t, s(t)) - K(t) @ both[:4]
        miss = d.C @ both[:4] - target(t)
        cost = (miss @ d.Q @ miss + u @ d.R @ u) / 2 + miss @ d.cross @ u
        return np.append(d.A @ both[:4] + d.B @ (u + nominal(t)) + la.solve(d.E, drift(t)), cost)

    run, end = (
        dre.simulate(controller, np.ones(4)),
        integrated(motion, [1, 1, 1, 1, 0], [0, *problem.breaks, problem.t_final])(problem.t_final),
    )
    assert run.cost == pytest.approx(end[4], rel=1e-3)
    assert la.norm(run.states[-1] - end[:4]) < 1e-3 * np.abs(run.states).max()


@pytest.mark.parametrize("rate", [1.0, 1e6])
def test_a_sampled_target_by_the_scan_and_where_that_is_too_stiff(rate):
    """With Qf at the steady P, the gain is constant, and each step of the feed-forward has a closed form."""
    decay, rows = np.hypot(rate, 1), np.random.default_rng(0).standard_normal(61)
    P = 1 / (decay + rate)
    solution = dre.solve(dre.Problem(-rate, 1, 1, R=1, Qf=P, t_final=3), steps=60)
    expected, kept = [P * rows[-1]], np.exp(-0.05 * decay)
    for early, late in zip(rows[-2::-1], rows[:0:-1], strict=True):
        lag = (late - early) / 0.05 / decay
        expected.append(kept * expected[-1] + (early + lag - kept * (late + lag)) / decay)
    found = [*map(dre.track(solution, output=rows).ahead, solution.times[::-1])]
    assert np.ravel(found) == pytest.approx(expected, rel=1e-5, abs=1e-8 * np.abs(expected).max())


def test_discrete_tracking_against_least_squares():
    given = varying_problem(0, 3)
    problem = dre.Problem(**given.arguments() | {"Qf": 2.0, "Cf": None}, dt=given.t_final / 6)
    (target, nominal, drift), m = signals(problem).values(), problem.m
    x, rows = np.column_stack([np.zeros((3, 6 * m)), np.ones(3)]), []  # affine in the inputs
    one = np.eye(1, 6 * m + 1, 6 * m)
    for k, t in enumerate(np.arange(6) * problem.dt):
        d, u = quick(problem)(t), np.eye(m, 6 * m + 1, k * m)
        root = la.cholesky(np.block([[d.Q, d.cross], [d.cross.T, d.R]]))
        rows.append(root @ np.vstack([d.C @ x - target(t)[:, None] * one, u - nominal(t)[:, None] * one]))
        x = d.A @ x + d.B @ u + la.solve(d.E, drift(t))[:, None] * one
    rows = np.vstack([*rows, np.sqrt(2) * (problem.Cf @ x - target(problem.t_final)[:, None] * one)])
    inputs, squares = la.lstsq(rows[:, :-1], -rows[:, -1])[:2]
    run = dre.simulate(dre.track(dre.solve(problem), **signals(problem)), np.ones(3))
    assert distance(run.inputs[:-1], inputs.reshape(6, m)) < 1e-4
    assert run.cost == pytest.approx(squares / 2, rel=1e-6)


def test_a_large_system_that_varies_meets_its_cost():
    A = diffusion()["A"]
    solution = dre.solve(dre.Problem(**diffusion(A=lambda t: (1.1 + np.sin(6 * t)) * A)), steps=50, rtol=1e-4)
    x0 = np.sin(np.linspace(0, 3, 150))
    assert dre.simulate(solution, x0).cost == pytest.approx(solution.cost(x0), rel=2e-3)


@pytest.mark.filterwarnings("ignore::dre_tt.Notice")
def test_open_loop_converges_at_first_order():
    problem = varying_problem(3, 5, jump=False)
    exact = riccati(problem)[1](0).sum() / 2
    errors = [abs(dre.open_loop(problem, np.ones(5), steps=steps).cost - exact) for steps in (50, 100, 200)]
    assert orders(errors) == pytest.approx([1, 1], abs=0.1)
