import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose

from dre_tt.dense.flow import RiccatiFlow
from dre_tt.dense.step import FlowStep
from dre_tt.dense.twopoint import solve_two_point


def scalar_solution(a, g, q, x0, t):
    rate = np.sqrt(a * a + g * q)
    tanh = np.tanh(rate * t)
    return (rate * x0 + (a * x0 + q) * tanh) / (rate + (g * x0 - a) * tanh)


@pytest.mark.parametrize("duration", [1e-7, 0.1, 0.3712, 50.0])
def test_flow_matches_the_closed_form_across_twelve_orders_of_stiffness(duration):
    a, x0 = np.array([-1e12, -1.0, 3.0]), np.array([1.0, 2.0, 0.0])
    L = RiccatiFlow(np.diag(a), np.eye(3), np.eye(3), unit=0.1).advance(np.diag(np.sqrt(x0)), duration)
    assert_allclose((L @ L.T).diagonal(), scalar_solution(a, 1, 1, x0, duration), rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("duration", [1.0, 1e7])
def test_unobserved_unstable_mode_beside_a_slow_one(duration):
    L = RiccatiFlow(np.diag([40.0, 0]), np.eye(2), np.zeros((1, 2)), unit=1.0).advance(np.eye(2), duration)
    assert_allclose((L @ L.T).diagonal(), [80, 1 / (1 + duration)], rtol=1e-8)


@pytest.mark.parametrize("size", [1.0, 1e6])
def test_rows_after_a_step_are_those_of_the_whole_step(size):
    A, L = np.random.default_rng(0).standard_normal((2, 6, 6))
    step = RiccatiFlow(A, A[:, :2], A[:1], unit=0.1).step(0.1)
    after = step(size * L)
    assert_allclose(step.rows(A[:2], size * L), A[:2] @ after @ after.T, atol=1e-9 * np.abs(after).max() ** 2)


@pytest.mark.parametrize("steps", [1, 2, 7, 12])
def test_cyclic_reduction_satisfies_the_two_point_problem(steps):
    rng = np.random.default_rng(steps)
    step = FlowStep(0.2 * rng.standard_normal((3, 3)), 0.2 * np.eye(3), la.hilbert(3))
    (a, b), (start, r), X = rng.standard_normal((2, steps, 3)), rng.standard_normal((2, 3)), la.hilbert(3)
    x, adjoint = solve_two_point(step, a, b, start, X, r)
    assert_allclose(x[1:], x[:-1] @ step.F.T - adjoint[1:] @ step.G + a, atol=1e-10)
    assert_allclose(adjoint[:-1], x[:-1] @ step.H + adjoint[1:] @ step.F + b, atol=1e-10)
    assert_allclose([x[0], adjoint[-1]], [start, X @ x[-1] + r], atol=1e-10)
