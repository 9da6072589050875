"""The space-time system against one dense Lyapunov equation for each implicit Euler step."""

from functools import reduce

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose

import dre_tt as dre
from dre_tt import spacetime
from dre_tt.spacetime.assembly import operator_cores, vector_cores
from dre_tt.spacetime.trains import as_tucker

N = 3
RNG = np.random.default_rng(0)
E = np.diag([30, 1, 0.01]) @ (np.eye(N) + 0.2 * RNG.standard_normal((N, N)))
A, B, C = (
    E @ (RNG.standard_normal((N, N)) - 2 * np.eye(N)),
    E @ RNG.standard_normal((N, 2)),
    RNG.standard_normal((2, N)),
)
R, CROSS = np.diag([2.0, 5]), np.array([[0.3, 0], [0.1, -0.4]])
PROBLEM = dre.Problem(A, B, C, E=E, R=R, N=CROSS, Qf=[1, 2], t_final=1)
TIMES = np.linspace(0, 1, 8) ** 1.3


def slices(train):
    return np.einsum("aib,bjc,ckd->ijk", *train)


def train_of(P):
    return [np.eye(len(P))[None], P, np.eye(P.shape[1])[..., None]]


def newton_step(gains):
    X, found = C.T @ np.diag([1, 2]) @ C, []
    for step, K in zip(np.diff(TIMES)[::-1], gains[::-1], strict=True):
        cost = C.T @ C + K.T @ R @ K - C.T @ CROSS @ K - K.T @ CROSS.T @ C
        X = la.solve_continuous_lyapunov((step * la.solve(E, A - B @ K) - np.eye(N) / 2).T, -X - step * cost)
        found.insert(0, la.solve(E.T, la.solve(E.T, X).T))
    return np.array(found)


def gains_of(P):
    return np.linalg.inv(R) @ (B.T @ P @ E + CROSS.T @ C)


FIRST = newton_step(gains_of(np.zeros((7, N, N))))
SECOND = newton_step(gains_of(FIRST))


def solved_densely(system):
    whole = sum(reduce(np.kron, [M @ np.eye(M.shape[1]) for M in term]) for term in system.terms)
    return la.solve(whole, slices(system.rhs).ravel()).reshape(-1, N, N)


@pytest.mark.parametrize(("last", "wanted"), [(None, FIRST), (train_of(FIRST), SECOND)], ids=["first", "second"])
def test_the_terms_and_the_right_hand_side_give_the_next_iterate(last, wanted):
    system = spacetime.lyapunov_system(PROBLEM, TIMES, last)
    assert_allclose(solved_densely(system), wanted, rtol=1e-8)
    assert_allclose(slices(spacetime.amen_solve(system, last, 1e-10)), wanted, rtol=1e-6)


def test_a_constant_gain_takes_the_place_of_an_iterate():
    K = gains_of(FIRST[0])
    system = spacetime.Discretisation(PROBLEM, TIMES).linearise(gain=K)
    assert_allclose(solved_densely(system), newton_step([K] * 7), rtol=1e-8)


def test_the_residual_is_that_of_the_terms():
    system = spacetime.lyapunov_system(PROBLEM, TIMES, train_of(FIRST))
    whole = sum(reduce(np.kron, [M @ np.eye(M.shape[1]) for M in term]) for term in system.terms)
    rhs = slices(system.rhs).ravel()
    assert system.residual(train_of(SECOND)) < 1e-10
    assert system.residual(train_of(FIRST)) == pytest.approx(la.norm(whole @ FIRST.ravel() - rhs) / la.norm(rhs))


@pytest.mark.parametrize("modes", [[7], [3, 3]])
def test_the_cores_for_ttpy_hold_the_same_system(modes):
    def join(a, b):
        return np.einsum("xija,akly->xikjly", a, b).reshape(1, a.shape[1] * b.shape[1], a.shape[2] * b.shape[2], -1)

    system = spacetime.lyapunov_system(PROBLEM, TIMES, train_of(FIRST))
    cores = vector_cores(as_tucker("P", train_of(SECOND)), modes, "edge")
    operator = reduce(join, operator_cores(system.terms, modes))[0, :, :, 0]
    P, rhs = (
        reduce(join, [core[:, :, None] for core in train]).ravel()
        for train in (cores, vector_cores(system.rhs.tucker, modes, "constant"))
    )
    assert_allclose(la.solve(operator, rhs), P, atol=1e-7 * abs(P).max())
    assert spacetime.distance(train_of(SECOND), spacetime.TensorTrain(as_tucker("P", cores, 7, N))) < 1e-12


def test_a_large_system_has_no_dense_factor():
    n = 100_000
    system = spacetime.lyapunov_system(dre.Problem(-sp.eye_array(n), np.ones(n), np.ones(n), t_final=1), TIMES)
    assert len(system.terms) == 3 and all(sp.issparse(factor) for term in system.terms for factor in term)
    assert system.rhs.ranks == (1, 1)


@pytest.mark.parametrize("tol", [1e-1, 1e-4])
def test_rounding_lowers_the_ranks_within_its_tolerance(tol):
    P = dre.solve(dre.models.heat(7).problem, steps=30, rtol=1e-8).to_tt()
    smaller = spacetime.rounded(P, tol)
    error = la.norm(slices(smaller) - slices(P)) / la.norm(slices(P))
    assert tol / 30 < error <= tol and spacetime.distance(P, smaller) == pytest.approx(error)
    assert smaller.ranks[0] < P[0].shape[2] and smaller.ranks[1] < P[2].shape[0]


def test_prolongation_acts_on_both_sides():
    matrix = RNG.standard_normal((5, N))
    assert_allclose(slices(spacetime.prolong(train_of(FIRST), matrix)), matrix @ FIRST @ matrix.T, rtol=1e-9)


def test_a_solution_of_an_iterate_tells_what_one_more_step_would_change():
    solution = spacetime.as_solution(PROBLEM, TIMES, train_of(FIRST))
    K, next_K = gains_of(FIRST), gains_of(SECOND)
    assert_allclose(solution.gain(TIMES[:-1]), K, rtol=1e-9)
    change = (np.linalg.norm(K - next_K, axis=2) / np.linalg.norm(next_K, axis=2)).max()
    assert 0.99 * change <= solution.report.error_estimate <= 3 * change


def diagonal_only(blocks):
    sizes = np.outer(blocks.E.diagonal(), blocks.shifts) - blocks.A.diagonal()[:, None]
    return lambda rhs: rhs / sizes


@pytest.mark.parametrize("preconditioner", [None, diagonal_only])
def test_a_weak_preconditioner_is_right_or_raises(preconditioner):
    system = spacetime.lyapunov_system(dre.models.heat(13).problem, np.linspace(0, 10, 11))
    wanted = spacetime.amen_solve(system, None, 1e-7)
    found = spacetime.amen_solve(system, None, 1e-4, preconditioner=preconditioner, max_iterations=200)
    assert spacetime.distance(wanted, found) <= 3e-4
    with pytest.raises(dre.ConvergenceError, match="tol = 0.0001"):
        spacetime.amen_solve(system, None, 1e-4, preconditioner=preconditioner, max_iterations=1, max_sweeps=4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: spacetime.lyapunov_system(PROBLEM, TIMES, train_of(FIRST[:3])), "iterate has 3 times.*needs 7"),
        (lambda: spacetime.lyapunov_system(PROBLEM, TIMES, FIRST), "iterate .* not a tensor train"),
        (lambda: spacetime.lyapunov_system(PROBLEM, TIMES, [FIRST] * 3), "iterate has cores of the shapes"),
        (lambda: spacetime.lyapunov_system(PROBLEM, [0, 2]), "times runs"),
        (lambda: spacetime.lyapunov_system(dre.Problem(1, 1, dt=1, t_final=2), [0, 1, 2]), "is discrete"),
        (lambda: spacetime.Discretisation(PROBLEM, TIMES).linearise(gain=np.eye(N)), "gain is 3 x 3; it must be 2 x 3"),
        (lambda: spacetime.prolong(train_of(FIRST), np.eye(4)), "prolongation is 4 x 4"),
        (lambda: spacetime.amen_solve(PROBLEM, None, 1e-3), "system is"),
        (lambda: spacetime.lyapunov_system(PROBLEM, TIMES).to_ttpy([2, 3]), "time_modes"),
        (lambda: spacetime.lyapunov_system(PROBLEM, TIMES).to_ttpy([len(TIMES)]), "time_modes.*single mode"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(dre.InputError, match=message):
        call()


@pytest.mark.ttpy
def test_ttpy_solves_the_three_modes_of_the_paper():
    import tt.amen

    problem, times = dre.models.heat(4).problem, np.linspace(0, 10, 11)
    system = spacetime.lyapunov_system(problem, times)
    operator, rhs = system.to_ttpy()
    found = tt.amen.amen_solve(operator, rhs, rhs, 1e-9, verb=0, max_full_size=2000)
    assert [*rhs.n] == [10, 16, 16] and spacetime.distance(spacetime.amen_solve(system, None, 1e-8), found) < 1e-6
