"""The infinite horizon.

The numbered examples are those of Benner, Laub and Mehrmann, A collection of benchmark examples for the numerical
solution of algebraic Riccati equations, parts I (CAREX) and II (DAREX), TU Chemnitz, 1995.
"""

import os
from functools import partial

import mpmath
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose
from ordinary import inverse, precise
from precise import KINDS, awkward_problem
from scipy import signal

import dre_tt as dre

from references import distance, explicit, random_problem

COUNT = int(os.environ.get("DRE_TT_PROBLEMS", "15"))
DOUBLE, MIRROR = np.eye(2, k=1), np.eye(3) - 2 / 3
SKEWED, RANK_ONE = [[4, 3], [-4.5, -3.5]], [[9, 6], [6, 4]]
CIRCLE = np.roll(np.eye(12), 1, 0)
TUBE = np.array([[0, 0.4, 0, 0], [0, 0, 0.345, 0], [0, -0.524e6, -0.465e6, 0.262e6], [0, 0, 0, -1e6]])
EXAMPLES = {
    "CAREX 1.1": (DOUBLE, [0, 1], [1, 2], 1),
    "CAREX 1.2": (SKEWED, [1, -1], RANK_ONE, 1),
    "CAREX 2.1": (np.diag([1, -2]), [1e-6, 0], np.ones((2, 2)), 1),
    "CAREX 2.2": (
        np.diag([-0.1, -0.02]),
        [[0.1, 0], [0.001, 0.01]],
        np.outer([10, 100], [10, 100]),
        [[1 + 1e-8, 1], [1, 1]],
    ),
    "CAREX 2.3": (1e6 * DOUBLE, [0, 1], 1, 1),
    "CAREX 2.4": (1 + 1e-7 * np.eye(2), np.eye(2), 1e-14, 1),
    "CAREX 2.5": ([[2, 1], [4, 1]], [1, 1], [[-7, -3], [-3, 0]], 1),
    "CAREX 2.6": (MIRROR * [1e6, 2e6, 3e6] @ MIRROR, np.eye(3), MIRROR * [1e-6, 1, 1e6] @ MIRROR, 1e6),
    "CAREX 2.7": (TUBE, [0, 0, 0, 1e6], [1, 0, 1, 0], 1),
    "CAREX 2.8": (
        np.kron(np.eye(2), DOUBLE - DOUBLE.T) + np.diag([-1e-3, -1e-3, 1e-3, 1e-3]),
        np.ones(4),
        np.ones((4, 4)),
        1,
    ),
    "CAREX 3.2": (CIRCLE + CIRCLE.T - 2 * np.eye(12), np.eye(12), 1, 1),
    "CAREX 4.1": (np.eye(21, k=1), np.eye(21)[-1], np.eye(21)[0], 1),
    "DAREX 1.1": ([[2, -1], [1, 0]], [1, 0], [0, 1], 0),
    "DAREX 1.3": (DOUBLE, [0, 1], [[1, 2], [2, 4]], 1),
    "DAREX 2.1": (SKEWED, [1, -1], RANK_ONE, 1e6),
    "DAREX 2.3": (1e6 * DOUBLE, [0, 1], 1, 1),
    "DAREX 2.4": (MIRROR * [0, 1, 3] @ MIRROR, np.eye(3), 1e6, 1e6),
    "DAREX 2.5": (np.eye(4, k=-1) + np.diag([1 - 1e-8, 0, 0, 0]), [1e-8, 0, 0, 0], [0, 0, 0, 1], 0.25),
    "DAREX 4.1": (np.eye(20, k=1), np.eye(20)[-1], 1, 1),
}


def refined(problem, K):
    """K and P after Newton's method in multiple precision, which keeps a stabilising gain so."""
    with mpmath.workdps(120):
        A, B, C, Q, R = (precise(M) for M in (problem.A.toarray(), problem.B, problem.C, problem.Q, problem.R))
        K, unit, before = precise(K), np.eye(len(A), dtype=int), 0
        for _ in range(1 if len(A) > 10 else 6):
            F, X = A - B @ K, C.T @ Q @ C + K.T @ R @ K
            if not problem.dt:
                shift = abs(F).sum() / len(A)
                solved = inverse(shift * unit - F)
                F, X = solved @ (shift * unit + F), 2 * shift * solved.T @ X @ solved
            while abs(F).max() > 1e-15:
                F, X = F @ F, X + F.T @ X @ F
                assert abs(F).max() < 1e100, "the gain does not stabilise"
            K = inverse(R + B.T @ X @ B) @ B.T @ X @ A if problem.dt else inverse(R) @ B.T @ X
            if abs(X - before).max() < 1e-12 * abs(X).max():
                break
            before = X
        return K.astype(float), X.astype(float)


def assert_right(solution, allowed=1e-5):
    K, X = refined(solution.problem, solution.gain())
    assert la.norm(solution.gain() - K) <= allowed * la.norm(K) + 1e-14
    assert la.norm(solution.matrix() - X) <= allowed * la.norm(X)


@pytest.mark.parametrize("name", EXAMPLES)
def test_benchmark_examples(name):
    assert_right(dre.lqr(*EXAMPLES[name], indefinite=name == "CAREX 2.5", dt=1 if "DAREX" in name else None))


def test_carex_2_8_with_poles_5e_13_from_the_axis():
    A, *rest = EXAMPLES["CAREX 2.8"]
    A = A - 0.999 * np.diag(A.diagonal())
    assert_right(dre.lqr(A, *rest, rtol=1e-5), 1e-4)
    assert_right(dre.lqr(A, *rest, rtol=1e-9), 1e-8)


def test_awkward_problems_are_right_and_refused_only_if_barely_driven(seeds=range(20)):
    refused = []
    for seed in seeds:
        try:
            assert_right(dre.solve(dre.Problem(**awkward_problem(seed).arguments() | {"t_final": np.inf})))
        except dre.ConvergenceError:
            refused.append(seed)
    assert {KINDS[seed % len(KINDS)] for seed in refused} <= {"barely driven"} and len(refused) <= len(seeds) / 10


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize("path", ["dense", "krylov"])
def test_random_problems_agree_with_scipy(dt, path):
    for seed in range(6):
        problem = dre.Problem(**random_problem(seed, 8).arguments() | {"t_final": np.inf, "dt": dt})
        A, B, Q, N, R, _ = explicit(problem)
        X = (la.solve_discrete_are if dt else la.solve_continuous_are)(A, B, (Q + Q.T) / 2, R, s=N)
        K = la.solve(R + B.T @ X @ B, B.T @ X @ A + N.T) if dt else la.solve(R, B.T @ X + N.T)
        assert distance(dre.solve(problem, dre.Projection(path=path)).gain([0, 50]), np.array([K, K])) <= 1e-5


def test_agrees_with_python_control():
    control = pytest.importorskip("control")
    system = control.ss(SKEWED, [[1], [0.5]], [[1, 0]], 0)
    assert_allclose(dre.lqr(system, np.eye(2), 2).gain(), control.lqr(system, np.eye(2), 2)[0], rtol=1e-6)
    found = dre.kalman(dre.Problem.from_system(system, t_final=np.inf), W=3, V=0.1)
    assert_allclose(found.gain(), control.lqe(system, 3, 0.1)[0], rtol=1e-6)


def rod_with(mode, driven=1.0, seen=0.0):
    n, size = 150, len(np.atleast_2d(mode))
    rod = (n + 1) ** 2 * sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n))
    B, C = np.r_[np.ones(n), np.full(size, driven)], np.r_[np.linspace(0, 1, n), np.full(size, seen)]
    return dre.Problem(sp.block_diag([rod, np.atleast_2d(mode)]), B, C, t_final=np.inf)


def test_a_basis_stabilises_a_mode_that_the_cost_does_not_see():
    problem = rod_with(0.3)
    solution = dre.solve(problem, dre.Projection(path="krylov"))
    X = la.solve_continuous_are(problem.A.toarray(), problem.B, problem.C.T @ problem.C, 1)
    assert solution.history.basis.shape[1] < 60
    assert la.norm(solution.gain() - problem.B.T @ X) <= 1e-5 * la.norm(solution.gain())


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (dre.Problem(np.diag([1.5, -1]), [0, 1], t_final=np.inf), "1.5 does not decay, and no input"),
        (dre.Problem(2 * (DOUBLE - DOUBLE.T), [0, 1], Q=0, t_final=np.inf), "0 ± 2i lies on the imaginary axis"),
        (dre.Problem(np.diag([-1, 0.5]), [1, 1], [0, 1], dt=1, t_final=np.inf), "-1 lies on the unit circle"),
        (dre.Problem(0, 1, 1, R=-1, indefinite=True, t_final=np.inf), "disturbance can raise the cost"),
        (dre.Problem(1, [[1, 1]], R=[1, -0.81], indefinite=True, t_final=np.inf), "disturbance can raise the cost"),
        (
            dre.Problem([[0, 1], [9.81, 0]], [[0, 0], [1, 1]], R=[1, -0.81], indefinite=True, t_final=np.inf),
            "disturbance",
        ),
        (dre.Problem(0, 1, Q=-1, indefinite=True, t_final=np.inf), "imaginary axis, so the cost has no lower bound"),
        (dre.Problem(np.kron(np.eye(2), DOUBLE), [0, 1, 0, 1], t_final=np.inf), "0 does not decay, and no input"),
        (rod_with(0.3, driven=0), "0.3 does not decay"),
        (rod_with(0.0), "lies on the imaginary axis"),
    ],
)
def test_the_mode_that_prevents_a_solution_is_named(problem, cause):
    with pytest.raises(dre.ConvergenceError, match=f"No stabilising solution.*{cause}"):
        dre.solve(problem, dre.Projection(path="krylov" if problem.n > 2 else "auto"))


def test_the_refusal_of_a_filter_speaks_of_sensors():
    with pytest.raises(dre.ConvergenceError, match="eigenvalue 1 does not decay, and no sensor sees it"):
        dre.kalman(dre.Problem(np.diag([1.0, -1]), [1, 1], [0, 1], t_final=np.inf))


def companion_problem(seed):
    """A low-pass filter of order 2 to 8 as `tf2ss` gives it: its regulator, or the dual of its Kalman filter."""
    rng = np.random.default_rng(seed)
    order, discrete, dual = rng.integers(2, 9), rng.random() < 0.5, rng.random() < 0.5
    cutoff = 10 ** rng.uniform(-10 / order, -0.5) if discrete else 10 ** rng.uniform(-2, 4)
    design = [signal.butter, partial(signal.cheby1, rp=1), signal.bessel][rng.integers(3)]
    A, B, C, _ = signal.tf2ss(*design(order, Wn=cutoff, analog=not discrete))
    matrices = (A.T, C.T, B.T) if dual else (A, B, np.eye(order))
    return dre.Problem(*matrices, R=10 ** rng.uniform(-2, 2), dt=1 if discrete else None, t_final=np.inf)


@pytest.mark.filterwarnings("ignore:Badly conditioned")
def test_companion_forms_are_right_and_seldom_refused():
    refused = []
    for seed in range(COUNT):
        try:
            assert_right(dre.solve(companion_problem(seed)))
        except dre.ConvergenceError as error:
            assert "does not decay" not in str(error), seed
            refused.append(seed)
    print(f"{len(refused)} of {COUNT} refused: {refused}")
    assert len(refused) <= COUNT / 100


@pytest.mark.parametrize("rtol", [1e-6, 1e-9])
def test_P_on_a_basis_is_as_right_as_the_gain(rtol):
    problem = dre.Problem(**dre.models.heat(13).problem.arguments() | {"t_final": np.inf})
    A, B, Q, _, R, _ = explicit(problem)
    K = la.solve(R, B.T @ la.solve_continuous_are(A, B, (Q + Q.T) / 2, R))
    X, E = la.solve_continuous_lyapunov((A - B @ K).T, -Q - K.T @ R @ K), problem.E.toarray()
    solution = dre.solve(problem, dre.Projection(path="krylov"), rtol=rtol)
    P = la.solve(E, la.solve(E, X).T)
    assert la.norm(solution.matrix() - P) <= 10 * rtol * la.norm(P)


@pytest.mark.parametrize("dt", [None, 0.5])
def test_tracking_simulation_and_filter_are_those_of_a_long_horizon(dt, tmp_path):
    given = {"A": [[0.2, 1], [-0.5, 0.3]], "B": [0, 1], "C": [[1, 0.2]], "N": 0.2, "dt": dt}
    dre.solve(dre.Problem(**given, t_final=np.inf)).save(tmp_path / "s.npz")
    steady, long = dre.load(tmp_path / "s.npz"), dre.solve(dre.Problem(**given, t_final=100))
    signals = {"output": 2.0, "input": 0.3, "drift": [0.1, -0.2]}
    controller, reference = dre.track(steady, **signals), dre.track(long, **signals)
    assert_allclose(controller.input(7.0, [1, 2]), reference.input(7.0, [1, 2]), rtol=1e-5)
    run = dre.simulate(controller, [1, 0], t_final=100, rtol=1e-5)
    assert_allclose(run.states[:50], dre.simulate(reference, [1, 0], rtol=1e-5).states[:50], atol=1e-4)
    estimator = dre.kalman(steady.problem, V=0.1)
    finite = dre.kalman(dre.Problem(**given, t_final=10), V=0.1, P0=estimator.covariance(), steps=20)
    outputs = np.sin(finite.times)
    assert_allclose(estimator.filter(outputs, times=finite.times), finite.filter(outputs), atol=1e-3)
    run = dre.simulate(steady, [1, 0], t_final=100, estimator=estimator)
    assert la.norm(run.states[-1]) < 1e-3


def test_what_needs_a_horizon_says_so():
    solution = dre.lqr(0, 1, 1, 1)
    for work in (
        lambda: dre.simulate(solution, 1.0),
        lambda: dre.track(solution, state=np.sin),
        lambda: dre.lqr(0, 1, 1, 1, Qf=1),
        lambda: dre.Problem(np.sin, 1, t_final=np.inf),
        lambda: dre.open_loop(solution.problem, 1.0),
        lambda: dre.solve(solution.problem, dre.NewtonKleinman()),
        lambda: dre.solve(solution.problem, dre.Projection("hold")),
        lambda: dre.lqr(0, 1, 1, 1, t_final=1).gain(),
    ):
        with pytest.raises(dre.InputError, match="t_final"):
            work()
