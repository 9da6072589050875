"""Gramians and balanced truncation, against dense Lyapunov and Riccati solvers and the frequency response."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.signal
import scipy.sparse as sp

import dre_tt as dre
from dre_tt.cli import main

from unequal import rod

HEAT = dre.models.heat(13).problem
COOLED = HEAT.replace(A=HEAT.A - HEAT.E)


def explicit(problem):
    E = problem.E.toarray()
    return la.solve(E, problem.A.toarray()), la.solve(E, problem.B), problem.C


def root(X):
    values, vectors = la.eigh((X + X.T) / 2)
    return vectors * np.sqrt(values.clip(0))


def gramians(A, B, C, discrete=False):
    solve = la.solve_discrete_lyapunov if discrete else lambda A, Q: la.solve_continuous_lyapunov(A, -Q)
    return solve(A, B @ B.T), solve(A.T, C.T @ C)


def assert_values(reduced, first, second):
    wanted = la.svdvals(root(first).T @ root(second))
    wanted = wanted[wanted > 1e-6 * wanted[0]]
    assert reduced.singular_values[: len(wanted)] == pytest.approx(wanted, rel=1e-3)


def response(problem, points):
    A, E, D = problem.A.toarray(), problem.E.toarray(), 0 if problem.D is None else problem.D
    return np.array([problem.C @ la.solve(s * E - A, problem.B) + D for s in points])


def largest_error(problem, reduced):
    points = np.exp(1j * np.linspace(0, np.pi, 30)) if problem.dt else 1j * np.geomspace(1e-3, 1e4, 30)
    return np.linalg.norm(response(problem, points) - response(reduced.problem, points), 2, axis=(1, 2)).max()


def damped_string():
    T, x = rod(60, 1.0, 0).A, np.linspace(0, 1, 60)
    return dre.Problem.second_order(sp.eye_array(60), 2 * sp.eye_array(60) - 1e-2 * T, -T, x, x[None] ** 2, t_final=1)


def sampled_heat():
    return COOLED.replace(A=COOLED.E, B=0.01 * COOLED.B, E=COOLED.E - 0.01 * COOLED.A, dt=0.01)


@pytest.mark.parametrize("t_final", [np.inf, 0.05])
def test_gramians(t_final):
    (A, B, C), E = explicit(COOLED), COOLED.E.toarray()
    flow, (reach, sight) = la.expm(A * t_final) if t_final < np.inf else 0 * A, gramians(A, B, C)
    Zc, Zo = (dre.gramian(COOLED, kind, t_final=t_final) for kind in ("controllability", "observability"))
    for Z, wanted in ((Zc, reach - flow @ reach @ flow.T), (E.T @ Zo, sight - flow.T @ sight @ flow)):
        assert la.norm(Z @ Z.T - wanted) <= 1e-5 * la.norm(wanted)


@pytest.mark.parametrize("problem", [COOLED, sampled_heat(), damped_string()], ids=["heat", "discrete", "second order"])
def test_the_values_are_right_and_the_error_lies_between_the_next_value_and_the_bound(problem):
    reduced = dre.balanced_truncation(problem, 8)
    assert_values(reduced, *gramians(*explicit(problem), bool(problem.dt)))
    assert reduced.singular_values[8] / 2 < largest_error(problem, reduced) <= reduced.error_bound
    assert (reduced.problem.n, reduced.problem.dt, reduced.problem.t_final) == (8, problem.dt, problem.t_final)


def test_what_constraints_pass_to_the_outputs_becomes_feed_through():
    A, E = np.array([[-1, 0, 1.0], [1, -3, 0], [0, 1, -2]]), np.diag([1, 1, 0.0])
    problem = dre.Problem(A, [1, 0, 1], [0, 1, 1], E=E, R=0.3, t_final=2)
    reduced = dre.balanced_truncation(problem, 2)
    assert largest_error(problem, reduced) < 1e-9 and pytest.approx(0.5) == reduced.problem.D
    x0 = np.array([1.0, 2, 0])
    assert dre.solve(reduced.problem).cost(reduced.restrict(x0)) == pytest.approx(dre.solve(problem).cost(x0), rel=1e-4)


def test_a_time_limit_takes_a_model_that_is_not_stable():
    A, B, C = np.diag([0.5, -1, -5]), np.ones((3, 1)), np.ones((1, 3))
    sums = np.add.outer(A.diagonal(), A.diagonal())
    assert_values(
        dre.balanced_truncation(scipy.signal.StateSpace(A, B, C, 0), 2, t_final=1), *2 * [np.expm1(sums) / sums]
    )


def test_lqg_balancing_of_an_unstable_model():
    problem = dre.models.convection_diffusion(13).problem
    A, B, C = explicit(problem)
    P, covariance = (
        la.solve_continuous_are(A, B, C.T @ C, problem.R),
        la.solve_continuous_are(A.T, C.T, B @ B.T, 1e-3 * np.eye(9)),
    )
    assert_values(dre.balanced_truncation(problem, 10, kind="lqg", V=1e-3), P, covariance)
    with pytest.raises(dre.InputError, match="not stable.*eigenvalue.*lqg"):
        dre.balanced_truncation(problem, 10)


def test_a_tolerance_takes_the_least_order():
    reduced = dre.balanced_truncation(COOLED, tol=1e-5)
    assert reduced.error_bound <= 1e-5 < reduced.error_bound + 2 * reduced.singular_values[reduced.problem.n - 1]
    z = np.arange(reduced.problem.n)
    assert reduced.restrict(reduced.lift(z)) == pytest.approx(z, abs=1e-6)
    assert [line.get_label() for line in dre.plots.singular_values(reduced).lines][:2] == [
        "singular value",
        "error bound",
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "one of order and tol"),
        ({"order": 4}, "order is 4"),
        ({"order": 3}, "only 2 states"),
        ({"order": 1, "V": 2}, "V is the noise"),
        ({"order": 1, "kind": "hankel"}, "kind is"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(dre.InputError, match=message):
        dre.balanced_truncation(dre.Problem(np.diag([-1.0, -2, -3]), [1, 1, 0], [1, 1, 1], t_final=1), **arguments)


@pytest.mark.filterwarnings("ignore::dre_tt.Notice")
def test_the_command_writes_a_model_that_reads_back_with_its_weights_and_feed_through(tmp_path):
    A, B, C = np.diag([-1.0, -3, -50]), np.ones((3, 1)), np.ones((1, 3))
    scipy.io.savemat(big := tmp_path / "big.mat", {"A": A, "B": B, "C": C, "D": 0.5, "R": 0.1, "t_final": 2})
    assert main(["reduce", str(big), "--order", "2", "--output", str(small := tmp_path / "small.mat")]) == 0
    found, wanted = dre.read_problem(small), dre.balanced_truncation(dre.read_problem(big), 2).problem
    assert found.D == 0.5 and dre.solve(found).gain(0.0) == pytest.approx(dre.solve(wanted).gain(0.0))
    assert scipy.io.loadmat(small)["R"] == pytest.approx(0.1)
