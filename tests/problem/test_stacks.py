"""Matrices for each step, and functions whose knots are known or must be found."""

import numpy as np
import pytest
import scipy.interpolate as si
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import dre_tt as dre

from references import distance

STEPS = 30


def plan(n=3, m=2, steps=STEPS):
    rng = np.random.default_rng(n)
    return np.eye(n) + 0.3 * rng.standard_normal((steps, n, n)) / np.sqrt(n), rng.standard_normal((steps, n, m))


def loop(A, B, Q, R, X):
    gains = []
    for k in reversed(range(len(A))):
        gains.insert(0, K := np.linalg.solve(R + B[k].T @ X @ B[k], B[k].T @ X @ A[k]))
        X = (Q[k] if Q.ndim > 2 else Q) + K.T @ R @ K + (A[k] - B[k] @ K).T @ X @ (A[k] - B[k] @ K)
    return np.array(gains)


FORMS = {
    "array": lambda stack: stack,
    "list": list,
    "sparse": lambda stack: [*map(sp.csr_array, stack)],
    "time last": lambda stack: np.moveaxis(stack, 0, 2),
    "one more": lambda stack: np.concatenate([stack, 9 * stack[:1]]),
    "Sampled": lambda stack: dre.Sampled(0.5 * np.arange(STEPS), stack),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("n", [3, 12])
def test_each_form_gives_the_loop(form, n):
    (A, B), horizon = plan(n), STEPS / 2 if form in ("one more", "Sampled") else None
    solution = dre.lqr(FORMS[form](A), FORMS[form](B), 1, 0.1, Qf=5, dt=0.5, t_final=horizon)
    assert_allclose(
        solution.gain(0.5 * np.arange(STEPS)), loop(A, B, np.eye(n), 0.1 * np.eye(2), 5 * np.eye(n)), 1e-7, 1e-10
    )


def test_a_stack_in_a_file_and_in_a_saved_solution(tmp_path):
    A, B = plan()
    scipy.io.savemat(tmp_path / "m.mat", {"A": np.moveaxis(A, 0, 2), "B": np.moveaxis(B, 0, 2), "Ts": 1})
    dre.solve(dre.read_problem(tmp_path / "m.mat")).save(tmp_path / "s.npz")
    assert (
        distance(dre.load(tmp_path / "s.npz").gain(np.arange(STEPS)), loop(A, B, np.eye(3), np.eye(2), 0 * A[0])) < 1e-9
    )


def test_a_wrong_length_and_a_continuous_stack_are_refused():
    A, B = plan()
    with pytest.raises(dre.InputError, match="B has 28 matrices, but there are 30 steps"):
        dre.Problem(A, B[:28], dt=1, t_final=STEPS)
    with pytest.raises(dre.InputError, match="Sampled"):
        dre.Problem(A, B[0], t_final=1)


def test_a_singular_R_while_each_step_is_well_posed():
    (A, B), R = plan(), np.diag([0.0, 1.0])
    assert distance(dre.lqr(A, B, 1, R, Qf=1, dt=1).gain(np.arange(STEPS)), loop(A, B, np.eye(3), R, np.eye(3))) < 1e-9
    with pytest.raises(dre.ConvergenceError, match="R .* singular at t = 29"):
        dre.lqr(A, B, 1, R, dt=1)


def test_tracking_along_a_stack_is_the_least_squares_optimum():
    (A, B), target = plan(steps=6), np.cos(np.arange(21.0)).reshape(7, 3)
    reach = [np.zeros((3, 12))]
    for k in range(6):
        reach.append(A[k] @ reach[-1] + B[k] @ np.eye(2, 12, 2 * k))
    best = np.linalg.lstsq(np.vstack([*reach, np.eye(12)]), np.append(target, np.zeros(12)), rcond=None)[0]
    run = dre.simulate(dre.track(dre.lqr(A, B, 1, 1, Qf=1, dt=1), state=target), np.zeros(3))
    assert_allclose(run.inputs[:-1].ravel(), best, atol=1e-9)


KNOTS = np.linspace(0, 2, 15)
SAMPLES = np.array([[[0, 1], [np.cos(7 * t), -0.1]] for t in KNOTS])
FUNCTIONS = {
    "CubicSpline": si.CubicSpline(KNOTS, SAMPLES),
    "BSpline": si.make_interp_spline(KNOTS, SAMPLES, 2),
    "interp1d": si.interp1d(KNOTS, SAMPLES, axis=0),
    "Sampled": dre.Sampled(KNOTS, SAMPLES),
    "undeclared kinks": lambda t: np.array([[0, 1], [np.interp(t, KNOTS, SAMPLES[:, 1, 0]), -0.1]]),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_interpolants_against_an_ode_solver(name):
    A, B = FUNCTIONS[name], np.array([[0.0], [1]])

    def slope(t, flat):
        X = flat.reshape(2, 2)
        return (X @ B @ B.T @ X - X @ A(t) - A(t).T @ X - np.eye(2)).ravel()

    X = solve_ivp(slope, (2, 0), np.zeros(4), "LSODA", KNOTS[::-1], rtol=1e-10, atol=1e-12).y.T[::-1]
    assert distance(dre.solve(dre.Problem(A, B, t_final=2)).gain(KNOTS), B.T @ X.reshape(-1, 2, 2)) < 1e-5
