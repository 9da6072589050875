from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
import teneva
from numpy.testing import assert_allclose

import dre_tt as dre

from references import full, general_problem, ode_solution

PROBLEM = general_problem()
SOLUTION = dre.solve(PROBLEM, steps=12, rtol=1e-9)


@pytest.mark.parametrize("t", [0.0, 0.77, 2.0])
def test_all_views_describe_one_matrix(t):
    d, P, (L, D), x = full(PROBLEM), SOLUTION.matrix(t), SOLUTION.factors(t), np.arange(8.0)
    assert_allclose(L @ D @ L.T, P, atol=1e-10)
    assert_allclose(d.R @ SOLUTION.gain(t), d.B.T @ P @ d.E + d.N.T @ d.C, atol=1e-10)
    assert_allclose(SOLUTION.input(t, x), -SOLUTION.gain(t) @ x)
    assert SOLUTION.cost(x, t) == pytest.approx(x @ d.E.T @ P @ d.E @ x / 2)


@pytest.mark.parametrize("times_per_block", [0, 5, 100])
def test_gains_in_blocks_are_those_at_each_time(times_per_block, monkeypatch):
    monkeypatch.setattr("dre_tt.solution.solution.GAIN_BLOCK", times_per_block * PROBLEM.m * PROBLEM.n)
    assert_allclose(list(SOLUTION.gains()), [SOLUTION.gain(t) for t in SOLUTION.times], atol=1e-12)


def test_tensor_train_is_read_back_by_teneva():
    E, Y = full(PROBLEM).E, ode_solution(PROBLEM, SOLUTION.times)[1]
    assert_allclose(E.T @ teneva.full(SOLUTION.to_tt()) @ E, Y, atol=1e-7 * np.abs(Y).max())


@pytest.mark.ttpy
def test_to_ttpy():
    assert_allclose(SOLUTION.to_ttpy().full(), [SOLUTION.matrix(t) for t in SOLUTION.times], atol=1e-10)


@pytest.mark.parametrize("method", [None, dre.NewtonKleinman()])
def test_without_a_cost_everything_is_zero(method, tmp_path):
    dre.solve(dre.Problem(-1, 1, 0, t_final=1), method, steps=3).save(tmp_path / "zero.npz")
    solution = dre.load(tmp_path / "zero.npz")
    assert solution.gain(0.5) == solution.matrix(0) == solution.cost(1) == 0
    assert dre.track(solution, output=1).input(0.2, 1) == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SOLUTION.gain(2.1), "t = 2.1 is outside"),
        (lambda: SOLUTION.gain(np.nan), "t = nan"),
        (lambda: SOLUTION.gain([0, 1e9]), "outside the horizon"),
        (lambda: SOLUTION.cost([1, 2]), "x0 is a vector of length 2"),
        (lambda: dre.solve(PROBLEM, steps=0), "steps is 0"),
        (lambda: dre.solve(PROBLEM, steps=2.5), "steps is 2.5"),
        (lambda: dre.solve(PROBLEM, steps=10**12), "steps is 1000000000000"),
        (lambda: dre.solve(PROBLEM, rtol=0), "rtol is 0"),
        (lambda: dre.solve(PROBLEM, rtol=1), "rtol is 1"),
        (lambda: dre.solve(PROBLEM, times=[0, 1]), "times runs from"),
        (lambda: dre.solve(PROBLEM, times=[0, 1, 1, 2]), r"times\[1\] = 1"),
        (lambda: dre.solve(PROBLEM, "newton"), "method is"),
        (lambda: dre.solve(PROBLEM, dre.Projection), "method is"),
        (lambda: dre.solve("A"), "problem is"),
        (lambda: dre.Projection("bdf"), "scheme is 'bdf'"),
        (lambda: dre.NewtonKleinman(amen_tol=-1), "amen_tol is -1"),
        (lambda: dre.solve(dre.Problem(1, 1, t_final=1), guess=SOLUTION), "guess has 8 states"),
        (lambda: dre.solve_nested([PROBLEM] * 2, []), "2 problems and 0 prolongations"),
        (lambda: dre.solve_nested([PROBLEM] * 2, [np.eye(3)]), r"prolongations\[0\] is 3 x 3"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(dre.InputError, match=message):
        call()


def test_a_dense_matrix_that_cannot_fit_is_refused():
    n = 400_000
    solution = dre.solve(dre.Problem(-sp.eye_array(n), np.ones(n), np.ones(n) / n, t_final=1), steps=2)
    with pytest.raises(dre.InputError, match=r"matrix\(t\).*factors"):
        solution.matrix(0)


def test_tensor_is_built_on_demand_and_counted_from_then_on():
    solution = dre.solve(dre.models.heat(9).problem)
    before, tensor = solution.nbytes, solution.tensor
    assert solution.nbytes == before + tensor.time.nbytes + tensor.core.nbytes


def test_replacing_the_tensor_replaces_the_gain_and_replacing_the_report_does_not():
    solution = dre.solve(dre.Problem(0, 1, 1, t_final=2), steps=2)
    assert replace(solution, report=solution.report).gain(1.5).item() == pytest.approx(np.tanh(0.5), rel=1e-6)
    doubled = replace(solution, tensor=solution.tensor + solution.tensor)
    assert doubled.gain(1.5).item() == pytest.approx(np.tanh(1), rel=1e-6)  # linear between 2 tanh(1) and 0
