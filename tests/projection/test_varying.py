"""Matrices that are functions of time."""

import pickle

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose

import dre_tt as dre
from dre_tt.standard_form.galerkin import Subspace

from changing import diffusion, riccati, varying_problem
from references import distance, full, gains, general_problem


def some_times(problem):
    return np.linspace(0, 0.999, 23) * problem.t_final


def test_closed_form():
    """With B(t) = t and no running cost, 1/P is 1 + (8 − t³)/3."""
    solution, t = dre.solve(dre.Problem(0, lambda t: t, Q=0, Qf=1, t_final=2), steps=3), np.linspace(0, 2, 12)
    assert_allclose(solution.gain(t).ravel(), t / (1 + (8 - t**3) / 3), rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("path", ["dense", "krylov"])
@pytest.mark.parametrize("seed", range(4))
def test_random_problems_against_an_ode_solver(seed, path):
    problem = varying_problem(seed, 14 if path == "krylov" else None)
    (K, X), solution, times = (
        riccati(problem),
        dre.solve(problem, dre.Projection(path=path), steps=7),
        some_times(problem),
    )
    assert distance(gains(solution, times), np.array([*map(K, times)])) < 1e-5
    assert solution.cost(np.ones(problem.n), times[5]) == pytest.approx(X(times[5]).sum() / 2, rel=1e-4)


def test_a_constant_problem_on_an_uneven_clock():
    plain = general_problem()

    def speeded(name):
        return lambda t: (1 + 0.8 * np.cos(np.pi * t)) * getattr(plain, name)

    solution, t = (
        dre.solve(dre.Problem(**plain.arguments() | {name: speeded(name) for name in "ABQRN"})),
        some_times(plain),
    )
    assert distance(gains(solution, t), gains(dre.solve(plain, rtol=1e-8), t + 0.8 * np.sin(np.pi * t) / np.pi)) < 1e-5


def test_a_constant_problem_in_moving_coordinates():
    """x = S(t) z."""
    d, spin = full(plain := general_problem()), 0.7 * (np.eye(8, k=1) - np.eye(8, k=-1)) + 0.1 * np.eye(8)

    def S(t):
        return la.expm(spin * t)

    moving = {
        "E": lambda t: d.E @ S(t),
        "A": lambda t: (d.A - d.E @ spin) @ S(t),
        "C": lambda t: d.C @ S(t),
        "Cf": d.Cf @ S(2),
    }
    solution, times = dre.solve(dre.Problem(**vars(d) | moving), steps=10), some_times(plain)
    assert distance(gains(solution, times), gains(dre.solve(plain, rtol=1e-8), times) @ [*map(S, times)]) < 1e-5


def test_a_large_constant_problem_in_disguise():
    plain = dre.Problem(**diffusion())
    scale = sp.diags_array(np.linspace(0, 1, plain.n))

    def mixed(matrix):
        return lambda t: matrix + np.sin(2 * t) * (scale @ matrix)

    disguised = dre.Problem(**diffusion(A=mixed(plain.A), B=mixed(plain.B), E=mixed(plain.E)))
    solution, times = dre.solve(disguised, rtol=1e-4, steps=10), some_times(plain)
    assert solution.report.steps[-1].ranks[1] < 100 and solution.report.structure == "time-varying"
    assert distance(gains(solution, times), gains(dre.solve(plain), times)) < 1e-3


def test_a_basis_that_is_cut_between_rounds_gives_the_same_gain(monkeypatch):
    plain, cuts = dre.Problem(**diffusion(Qf=0)), []
    for module in ("basis_loop", "enrichment.residual_directions"):
        monkeypatch.setattr(f"dre_tt.projection.{module}.WORTH_RESTARTING", 10)
    monkeypatch.setattr("dre_tt.projection.enrichment.residual_directions.MOST_KEPT", 0.99)
    restrict = Subspace.restrict
    monkeypatch.setattr(Subspace, "restrict", lambda space, columns: cuts.append(columns) or restrict(space, columns))
    scale = sp.diags_array(np.linspace(0, 1, plain.n))

    def mixed(matrix):
        return lambda t: matrix + np.sin(2 * t) * (scale @ matrix)

    disguised = dre.Problem(**diffusion(A=mixed(plain.A), B=mixed(plain.B), E=mixed(plain.E), Qf=0))
    solution, times = dre.solve(disguised, rtol=1e-5, steps=10), some_times(plain)
    assert cuts and all(columns.shape[1] < len(columns) for columns in cuts)
    assert distance(gains(solution, times), gains(dre.solve(plain, rtol=1e-7), times)) < 1e-4


def test_a_change_that_lasts_one_step_is_found():
    problem = dre.Problem(0, 0, 1, Q=lambda t: 1 + 1000.0 * (0.3003 <= t < 0.3013), t_final=1)
    assert dre.solve(problem).cost([1.0]) == pytest.approx(1.0, rel=1e-5)


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
def test_samples_are_linear_in_between(kind):
    d, knots = full(general_problem()), np.linspace(0, 2, 6)
    A = dre.Sampled(knots, [kind(d.A * (1 + j % 2)) for j in range(6)])
    K, times = riccati(dre.Problem(**vars(d) | {"A": A}, breaks=knots))[0], np.linspace(0, 1.99, 9)
    assert_allclose(A(0.1).sum(), 1.25 * d.A.sum())
    assert distance(gains(dre.solve(dre.Problem(**vars(d) | {"A": A})), times), np.array([*map(K, times)])) < 1e-5


@pytest.mark.parametrize("compact", [False, True])
def test_saved_and_pickled_with_the_whole_problem(tmp_path, compact):
    solution = dre.solve(problem := varying_problem(1), steps=5)
    solution.save(tmp_path / "s.npz", compact=compact)
    for again in (dre.load(tmp_path / "s.npz"), pickle.loads(pickle.dumps(solution))):
        assert_allclose(gains(again, [0.1, 0.37]), gains(solution, [0.1, 0.37]), rtol=1e-12)
        assert_allclose(again.problem.E(0.37), problem.E(0.37), atol=1e-9)
        assert again.problem.breaks == problem.breaks
    assert_allclose(dre.solve(dre.read_problem(tmp_path / "s.npz"), steps=5).gain(0), solution.gain(0), rtol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"B": lambda t: np.ones((2, 1 + (t < 0.5)))}, r"B at t = 0.*one shape"),
        ({"A": lambda t: [[np.nan if 0.5 < t < 0.6 else 0, 1], [0, 0]]}, r"A at t = 0\.5.*nan"),
        ({"R": lambda t: t - 0.25}, r"R at t = 0.*not positive definite"),
        ({"E": lambda t: np.diag([1, t - 0.4321])}, r"E turns singular at t = 0\.432"),
        ({"E": lambda t: np.diag([1, (t - 0.4321) ** 2])}, r"E turns singular at t = 0\.43"),
        ({"N": lambda t: [9 * t * (1 - t), 0]}, r"N at t = 0.*indefinite"),
        ({"Q": lambda t: 2 + np.sin(1e9 * t)}, r"Q is too rough.* t = .*breaks"),
        ({"Qf": lambda t: 1}, "Qf is a function"),
        ({"A": dre.Sampled([0.5, 1], np.zeros((2, 2, 2)))}, "A at t = 0.*samples run from 0.5"),
        ({"A": lambda t: np.eye(2), "breaks": [2]}, "breaks runs"),
    ],
)
def test_bad_functions_are_named_with_the_time(changes, message):
    with pytest.raises(dre.InputError, match=message):
        dre.solve(dre.Problem(**{"A": np.eye(2, k=1), "B": [0, 1], "t_final": 1} | changes))


def test_a_users_exception_passes_through_with_the_time():
    with pytest.raises(ZeroDivisionError) as caught:
        dre.solve(dre.Problem(lambda t: 1 / int(t > 0.5), 1, t_final=1))
    assert "in A at t = 0" in caught.value.__notes__[-1]
