"""Discrete time, held inputs and indefinite weights."""

import re

import control
import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.signal
import scipy.sparse as sp
from numpy.testing import assert_allclose

import dre_tt as dre
from dre_tt.cli import main

from changing import diffusion, held, quick, recursion, riccati, varying_problem
from references import distance, full, gains, general_problem, random_problem

CART = {"A": np.array([[1, 0.1], [0, 1]]), "B": np.array([[0.005], [0.1]])}


def assert_steps(solution, stage):
    problem, times = solution.problem, solution.times
    K, X = recursion(stage, problem.Cf.T @ problem.Qf @ problem.Cf, len(times) - 1)
    for share in (0, 0.99):
        assert distance(gains(solution, times[:-1] + share * np.diff(times)), K) < 1e-5
    assert solution.cost(np.ones(problem.n)) == pytest.approx(X.sum() / 2, rel=1e-4)
    assert dre.simulate(solution, np.ones(problem.n)).cost == pytest.approx(X.sum() / 2, rel=1e-3)


@pytest.mark.parametrize("path", ["dense", "krylov"])
@pytest.mark.parametrize("make", [random_problem, varying_problem])
@pytest.mark.parametrize("seed", range(3))
def test_discrete(seed, make, path, tmp_path):
    given = make(seed, 16)
    A = given.A if callable(given.A) else 0.5 * given.A.toarray() * (np.arange(16) > 1)  # singular
    problem = dre.Problem(**given.arguments() | {"A": A}, dt=given.t_final / 12)
    dre.solve(problem, dre.Projection(path=path)).save(tmp_path / "s.npz", compact=bool(seed % 2))
    assert_steps(dre.load(tmp_path / "s.npz"), lambda k: quick(problem)(k * problem.dt))


@pytest.mark.parametrize("varies", [False, True])
def test_discrete_on_a_basis(varies):
    A, unit = diffusion()["A"] / 100, sp.eye_array(150)
    ahead = (lambda t: unit * (1 + t / 20) + A) if varies else unit + A
    problem = dre.Problem(**diffusion(A=ahead, E=unit - A, R=1.0), dt=0.02)
    solution, stage = dre.solve(problem), quick(problem)
    assert solution.report.steps[-1].reason == "converged"
    assert_steps(solution, lambda k: stage(k * 0.02))


@pytest.mark.parametrize("times", [None, [0, 0.3, 1.1, 1.2, 2]])
@pytest.mark.parametrize("path", ["dense", "krylov"])
def test_hold(path, times, tmp_path):
    problem = general_problem(14)
    dre.solve(problem, dre.Projection("hold", path), steps=9, times=times).save(tmp_path / "s.npz")
    solution = dre.load(tmp_path / "s.npz")
    assert_steps(solution, lambda k: held(quick(problem)(0), np.diff(solution.times)[k]))


def test_long_horizons_settle_at_the_algebraic_solutions():
    A, B = CART.values()
    for system in (scipy.signal.StateSpace(A, B, np.eye(2), 0 * B, dt=0.1), control.ss(A, B, np.eye(2), 0, 0.1)):
        assert_allclose(
            dre.solve(dre.Problem.from_system(system, t_final=1e4)).gain(0),
            control.dlqr(A, B, np.eye(2), 1)[0],
            rtol=1e-5,
        )
    cart = dre.Problem(np.eye(2, k=1), [0, 1], t_final=100)
    d = held(quick(cart)(0), 0.1)
    X = la.solve_discrete_are(d.A, d.B, (d.H + d.H.T) / 2, d.R, s=d.N)
    assert_allclose(dre.solve(cart, dre.Projection("hold")).matrix(0), X, rtol=1e-5)
    B, R = np.array([[0, 1.0], [1, 0]]), np.diag([1, -9.0])
    game = dre.Problem(cart.A, B, R=R, t_final=100, indefinite=True)
    assert_allclose(dre.solve(game).matrix(0), la.solve_continuous_are(np.eye(2, k=1), B, np.eye(2), R), rtol=1e-5)


def test_Ts_makes_a_file_discrete_and_dt_does_not(tmp_path):
    expected, path = dre.solve(dre.Problem(**CART, t_final=1, dt=0.1)).gain(0), str(tmp_path / "cart.mat")
    scipy.io.savemat(path, CART | {"Ts": 0.1, "t_final": 1})
    assert_allclose(dre.solve(dre.read_problem(path)).gain(0), expected)
    scipy.io.savemat(path, CART | {"dt": 0.1, "t_final": 1})
    with pytest.warns(dre.Notice, match="dt is left aside"):
        assert dre.read_problem(path).dt is None
    assert main(["solve", path, "--dt", "0.1", "-o", str(tmp_path / "s.npz")]) == 0
    assert_allclose(dre.load(tmp_path / "s.npz").gain(0), expected)


@pytest.mark.parametrize("path", ["dense", "krylov"])
@pytest.mark.parametrize(
    "changes", [{"R": np.diag([1, -300.0])}, {"Q": np.diag([1, -0.02, 1]), "Qf": np.diag([1, -0.01])}]
)
def test_indefinite_weights(changes, path, tmp_path):
    arguments = vars(full(general_problem(12))) | changes | {"N": None, "t_final": 1.0}
    with pytest.raises(dre.InputError, match="indefinite=True"):
        dre.Problem(**arguments)
    problem, times = dre.Problem(**arguments, indefinite=True), np.linspace(0, 0.99, 8)
    dre.solve(problem, dre.Projection(path=path), steps=3).save(tmp_path / "s.npz")
    (K, X), solution = riccati(problem), dre.load(tmp_path / "s.npz")
    assert distance(gains(solution, times), np.array([*map(K, times)])) < 1e-5
    assert dre.simulate(solution, np.ones(12)).cost == pytest.approx(X(0).sum() / 2, rel=1e-3)


@pytest.mark.parametrize("t_final", [2, 1.5708, 4 * np.pi + 0.1])
@pytest.mark.parametrize("n", [1, 120])
def test_an_escape_is_found_even_within_one_step(n, t_final):
    """The first state has P = tan(t_final − t)."""
    problem = dre.Problem(
        -sp.diags_array(np.arange(n) * 1.0), np.eye(n, 1), np.eye(1, n), R=-1, t_final=t_final, indefinite=True
    )
    with pytest.raises(dre.ConvergenceError, match="escapes") as caught:
        dre.solve(problem, steps=1)
    assert float(re.search(r"t = (\S+),", str(caught.value))[1]) == pytest.approx(t_final - np.pi / 2, abs=1e-4)


@pytest.mark.parametrize("changes", [{"R": [1e-2, -1.0], "N": 0.01 * np.eye(2)}, {"Q": [1, -0.01], "Qf": [0.3, -0.01]}])
def test_a_large_indefinite_problem(changes, tmp_path):
    problem, times = dre.Problem(**diffusion(**changes), indefinite=True), np.linspace(0, 0.99, 8)
    dre.solve(problem, steps=7).save(tmp_path / "s.npz", compact=True)
    solution, d, X = dre.load(tmp_path / "s.npz"), quick(problem)(0), problem.Cf.T @ problem.Qf @ problem.Cf
    A, G = d.A - d.B @ la.solve(d.R, d.N.T), d.B @ la.solve(d.R, d.B.T)
    step, slices = la.expm(np.block([[-A, G], [d.H - d.N @ la.solve(d.R, d.N.T), A.T]]) / 700), [X]
    for _ in range(700):
        before, after = np.split(step @ np.vstack([np.eye(150), slices[0]]), 2)
        slices.insert(0, la.solve(before.T, after.T))
    expected = np.array(slices)[(700 * times).round().astype(int)]
    assert solution.report.steps[-1].reason == "converged" and solution.nbytes < 1e6
    assert distance(gains(solution, times), np.linalg.solve(d.R, d.B.T @ expected + d.N.T)) < 1e-5
    assert distance(np.array([*map(solution.matrix, times)]), expected) < 1e-5
    assert distance(np.array([*map(solution.matrix, solution.times)]), np.array(slices[::100])) < 1e-5


def test_a_large_problem_escapes_when_the_dense_path_says():
    problem, found = dre.Problem(**diffusion(102, R=[1e-2, -2e-2], t_final=3.0), indefinite=True), []
    for path in ("auto", "dense"):
        with pytest.raises(dre.ConvergenceError, match="escapes") as caught:
            dre.solve(problem, dre.Projection(path=path), rtol=1e-3)
        found.append(float(re.search(r"t = (\S+),", str(caught.value))[1]))
    assert found[0] == pytest.approx(found[1], abs=1e-3)
