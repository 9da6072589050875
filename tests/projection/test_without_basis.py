"""Discrete plants that move by products with A alone, against the plain recursion."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import dre_tt as dre

from references import distance

N, STEPS = 160, 30
RANDOM = np.random.default_rng(0)
WIND = sp.csr_array(0.1 * np.eye(N) + 0.9 * np.roll(np.eye(N), 1, 0))
PLUME = {
    "A": WIND,
    "B": RANDOM.standard_normal((N, 2)),
    "C": np.eye(N)[[3, 50, 110]],
    "R": 0.1,
    "dt": 1,
    "t_final": STEPS,
}
MASSES = sp.diags_array(10 ** RANDOM.uniform(-2, 2, N))
CASES = {
    "plume": PLUME,
    "terminal weight and cross term": PLUME | {"Qf": 5, "N": 0.05 * RANDOM.standard_normal((3, 2))},
    "lumped masses": PLUME | {"A": MASSES @ WIND, "E": MASSES},
    "dense": PLUME | {"A": 1.02 * WIND.toarray()},
}


def recursion(problem):
    """All gains, and P at t = 0."""
    A, B, C, E, Q, R, cross, Qf = (sp.csr_array(getattr(problem, name)).toarray() for name in [*"ABCEQRN", "Qf"])
    A, B, X, gains = np.linalg.solve(E, A), np.linalg.solve(E, B), C.T @ Qf @ C, []
    for _ in range(round(problem.t_final)):
        pulled = B.T @ X @ A + cross.T @ C
        gains.append(np.linalg.solve(R + B.T @ X @ B, pulled))
        X = A.T @ X @ A + C.T @ Q @ C - pulled.T @ gains[-1]
        X = (X + X.T) / 2
    return np.array(gains[::-1]), np.linalg.solve(E.T, np.linalg.solve(E.T, X).T)


@pytest.mark.parametrize("name", CASES)
def test_the_gain_comes_first_and_P_on_demand(name):
    problem = dre.Problem(**CASES[name])
    solution, (gains, P) = dre.solve(problem), recursion(problem)
    x, size = RANDOM.standard_normal(N), solution.nbytes
    assert distance(solution.gain(np.arange(STEPS)), gains) < 1e-10
    assert_allclose(solution.input(4, x), -gains[4] @ x)
    assert solution.cost(x) == pytest.approx((problem.E @ x) @ P @ (problem.E @ x) / 2)
    assert solution.nbytes == size < 1.1 * gains.nbytes
    assert_allclose(pickle.loads(pickle.dumps(solution)).matrix(0), P, atol=1e-5 * np.abs(P).max())


@pytest.mark.parametrize("compact", [False, True])
def test_a_saved_one_gives_P_too(compact, tmp_path):
    solution = dre.solve(dre.Problem(**PLUME))
    solution.save(tmp_path / "s.npz", compact=compact)
    loaded, (gains, P) = dre.load(tmp_path / "s.npz"), recursion(solution.problem)
    assert distance(loaded.gain(np.arange(STEPS)), gains) < 1e-5
    assert_allclose(loaded.matrix(0), P, atol=1e-5 * np.abs(P).max())
    with np.load(tmp_path / "s.npz") as file:
        assert ("core" in file) != compact


def test_tracking_and_filtering_agree_with_the_dense_path():
    problem, dense = dre.Problem(**PLUME), dre.Projection(path="dense")
    ours, theirs = (dre.track(dre.solve(problem, method), output=[1, 2, 3]) for method in (None, dense))
    assert_allclose(ours.ahead(2), theirs.ahead(2), rtol=1e-4)
    ours, theirs = (dre.kalman(problem, W=1, V=0.1, method=method) for method in (None, dense))
    assert_allclose(ours.gain(20), theirs.gain(20), atol=1e-6)
    assert_allclose(ours.covariance(20), theirs.covariance(20), atol=1e-3)


def test_a_basis_of_the_differences_holds_P_where_a_rational_one_is_slow():
    problem = dre.Problem(**PLUME)
    solution = dre.solve(problem, dre.Projection(path="krylov"))
    assert solution.report.steps[-1].reason == "Chandrasekhar"
    assert distance(solution.gain(np.arange(STEPS)), recursion(problem)[0]) < 1e-5


def test_many_steps_give_the_gain_though_no_basis_holds_P():
    problem = dre.Problem(**PLUME | {"t_final": 1600})
    solution = dre.solve(problem, dre.Projection(max_rank=50))
    assert distance(solution.gain(np.arange(1600)), recursion(problem)[0]) < 1e-8
    with pytest.raises(dre.ConvergenceError, match="not of low rank"):
        solution.matrix(0)


def test_round_off_sends_a_heavy_terminal_weight_to_the_square_roots():
    problem = dre.Problem(**PLUME | {"Qf": 1e5, "R": 1e-2, "Q": 1e-8})
    solution, dense = dre.solve(problem), dre.solve(problem, dre.Projection(path="dense"))
    assert not solution.history.gain_alone
    assert distance(solution.gain(np.arange(STEPS)), dense.gain(np.arange(STEPS))) < 1e-5
