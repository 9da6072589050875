"""The Kalman filter, and the loop that it closes."""

import control
import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose

import dre_tt as dre

from changing import diffusion, integrated, quick, riccati, varying_problem
from references import distance, full, general_problem

NOISE = {"W": 2.0, "V": 0.3, "P0": 0.5}


def covariance(problem):
    """Σ and the gain as functions of t."""
    at = quick(problem)

    def slope(t, S):
        d = at(t)
        return d.A @ S + S @ d.A.T + NOISE["W"] * d.B @ d.B.T - S @ d.C.T @ d.C @ S / NOISE["V"]

    S = integrated(slope, NOISE["P0"] * np.eye(problem.n), [0, *problem.breaks, problem.t_final])
    return S, lambda t: at(t).E @ S(t) @ at(t).C.T / NOISE["V"]


@pytest.mark.parametrize("path", ["dense", "krylov"])
@pytest.mark.parametrize("problem", [general_problem(), varying_problem(2, 8)])
def test_continuous(problem, path, tmp_path):
    dre.kalman(problem, dre.Projection(path=path), **NOISE, steps=6).save(tmp_path / "e.npz")
    estimator, (S, L), times = (
        dre.load(tmp_path / "e.npz"),
        covariance(problem),
        np.linspace(0.002, 1, 9) * problem.t_final,
    )
    assert distance(estimator.gain(times), np.array([*map(L, times)])) < 1e-5
    assert distance(np.array([*map(estimator.covariance, times)]), np.array([*map(S, times)])) < 1e-4
    assert_allclose(estimator.variance(times[3]), S(times[3]).diagonal(), rtol=1e-4)


def test_a_large_filter_whose_E_varies():
    plain, scale = dre.Problem(**diffusion()), np.linspace(0, 1, 150)[:, None]
    disguised = {name: lambda t, name=name: getattr(plain, name) * (1 + t * scale) for name in "ABE"}
    options, times = {"P0": 2.0, "Z0": plain.B, "V": 1e-2, "steps": 10}, [0.01, 0.3, 1.0]
    found = dre.kalman(dre.Problem(**diffusion(**disguised)), rtol=1e-4, **options)
    expected = dre.kalman(plain, **options).gain(times) * np.array([1 + t * scale for t in times])
    assert distance(found.gain(times), expected) < 1e-3


def test_long_horizons_settle_at_the_algebraic_solutions():
    A, G, C = np.array([[0.9, 1], [-0.3, 0.2]]), np.array([[0.0], [1]]), np.array([[1.0, 0]])
    for dt, steady, algebraic in (
        (None, control.lqe, la.solve_continuous_are),
        (0.5, control.dlqe, la.solve_discrete_are),
    ):
        estimator = dre.kalman(dre.Problem(A, G, C, t_final=200, dt=dt), W=2, V=0.3)
        assert_allclose(estimator.gain(199), steady(A, G, C, 2, 0.3)[0], rtol=1e-5)
        assert_allclose(estimator.covariance(200), algebraic(A.T, C.T, 2 * G @ G.T, 0.3), rtol=1e-5)


def test_discrete_filter_against_its_recursion():
    given, rng = varying_problem(4, 5), np.random.default_rng(0)
    problem = dre.Problem(**given.arguments(), dt=given.t_final / 10)
    y, u = rng.standard_normal((10, problem.p)), rng.standard_normal((10, problem.m))
    estimator, S, x = dre.kalman(problem, **NOISE), 0.5 * np.eye(5), np.zeros(5)
    estimates = estimator.filter(y, u)
    for k, d in enumerate(map(quick(problem), estimator.times[:-1])):
        L = d.A @ S @ d.C.T @ la.inv(d.C @ S @ d.C.T + 0.3 * np.eye(problem.p))
        assert_allclose(estimator.covariance(estimator.times[k]), S, atol=1e-5 * S.max())
        assert_allclose(estimator.gain((k + 0.5) * problem.dt), d.E @ L, atol=1e-5 * np.abs(L).max())
        x, S = d.A @ x + d.B @ u[k] + L @ (y[k] - d.C @ x), (d.A - L @ d.C) @ S @ d.A.T + 2 * d.B @ d.B.T
        assert_allclose(estimates[k + 1], x, atol=1e-4 * np.abs(x).max())


@pytest.mark.parametrize("discrete", [False, True])
def test_monte_carlo_finds_the_covariance(discrete):
    """The filter is linear, so its responses to single samples give the estimates of many runs."""
    rng, runs, steps, h = np.random.default_rng(1), 20_000, 8 if discrete else 20, 0.125 if discrete else 0.05
    A, G = np.array([[0, 1], [-2, -0.5]]), np.array([0.0, 1])
    F, white = la.expm(A * h), 1 if discrete else 1 / h
    estimator = dre.kalman(
        dre.Problem(F if discrete else A, G, [1, 0], t_final=1, dt=h if discrete else None), **NOISE, steps=steps
    )
    responses = np.array([estimator.filter(unit, rtol=1e-2)[-1] for unit in np.eye(steps + 1)])
    x, y = [np.sqrt(0.5) * rng.standard_normal((runs, 2))], []
    for _ in range(steps + 1):
        y.append(x[-1][:, 0] + np.sqrt(0.3 * white) * rng.standard_normal(runs))
        x.append(x[-1] @ F.T + np.outer(np.sqrt(2 / white) * rng.standard_normal(runs), G))
    expected = estimator.covariance(1.0)
    assert la.norm(np.cov((x[steps] - np.transpose(y) @ responses).T) - expected) < 0.04 * la.norm(expected)
    assert la.norm(np.cov(x[steps].T) - expected) > 0.1 * la.norm(expected)


@pytest.mark.parametrize("problem", [dre.Problem(**vars(full(general_problem(4)))), varying_problem(1, 4)])
def test_output_feedback_against_an_ode_solver(problem):
    at, K, L, x0 = quick(problem), riccati(problem)[0], covariance(problem)[1], np.ones(4)

    def slope(t, both):
        d = at(t)
        correction = la.solve(d.E, L(t) @ (d.C @ (both[0] - both[1]) + np.sin(3 * t)))
        return (both @ d.A.T - d.B @ K(t) @ both[1]) + [0 * x0, correction]

    path, estimator = (
        integrated(slope, [x0, 0 * x0], [0, *problem.breaks, problem.t_final]),
        dre.kalman(problem, **NOISE, steps=100),
    )
    run = dre.simulate(dre.solve(problem, steps=100), x0, estimator=estimator, noise=lambda t: np.sin(3 * t))
    assert la.norm(np.stack([run.states, run.estimates], axis=1) - [*map(path, run.times)]) < 1e-3 * la.norm(run.states)
    again = estimator.filter(lambda t: at(t).C @ path(t)[0] + np.sin(3 * t), lambda t: -K(t) @ path(t)[1], rtol=1e-3)
    assert la.norm(again - run.estimates) < 3e-3 * la.norm(run.estimates)


@pytest.mark.parametrize(
    ("options", "message"), [({"V": 0}, "V is not positive"), ({"G": [1, 2, 3]}, "G is"), ({"P0": -1}, "P0 is")]
)
def test_bad_input_is_named(options, message):
    with pytest.raises(dre.InputError, match=message):
        dre.kalman(dre.Problem(np.eye(2), [0, 1], t_final=1), **options)
