import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose

from dre_tt.dense.flow import RiccatiFlow
from dre_tt.dense.twopoint import solve_two_point


def scalar_solution(a, g, q, x0, t):
    rate = np.sqrt(a * a + g * q)
    tanh = np.tanh(rate * t)
    return (rate * x0 + (a * x0 + q) * tanh) / (rate + (g * x0 - a) * tanh)


@pytest.mark.parametrize("duration", [1e-7, 0.1, 0.3712, 50.0])
def test_flow_matches_the_closed_form_across_twelve_orders_of_stiffness(duration):
    a, x0 = np.array([-1e12, -1.0, 3.0]), np.array([1.0, 2.0, 0.0])
    X = RiccatiFlow(np.diag(a), np.eye(3), np.eye(3), unit=0.1).advance(np.diag(x0), duration)
    assert_allclose(X.diagonal(), scalar_solution(a, 1, 1, x0, duration), rtol=1e-10, atol=1e-12)


def test_unobserved_unstable_mode_is_crossed_in_parts():
    X = RiccatiFlow(np.array([[40.0]]), np.eye(1), np.zeros((1, 1)), unit=1.0).advance(np.eye(1), 100.0)
    assert X.item() == pytest.approx(80.0, rel=1e-10)


def test_samples_in_the_slow_space_equal_full_steps():
    rng = np.random.default_rng(0)
    A, B = -np.diag(np.geomspace(1, 1e4, 80)) + 0.1 * rng.standard_normal((80, 80)), rng.standard_normal((80, 2))
    flow = RiccatiFlow(A, B @ B.T, np.ones((80, 80)), unit=0.05)
    start = flow.advance(np.eye(80), 0.4)
    expected = [flow.advance(np.eye(80), 0.4 + 0.05 * j) for j in range(4)]
    assert_allclose(flow.samples(start, 0.05, 3, elapsed=0.4), expected, atol=1e-11)


@pytest.mark.parametrize("steps", [1, 2, 7, 12])
def test_cyclic_reduction_satisfies_the_two_point_problem(steps):
    rng = np.random.default_rng(steps)
    step = RiccatiFlow(rng.standard_normal((3, 3)), np.eye(3), la.hilbert(3), 0.2).step(0.2)
    (a, b), (start, r), X = rng.standard_normal((2, steps, 3)), rng.standard_normal((2, 3)), la.hilbert(3)
    x, adjoint = solve_two_point(step, a, b, start, X, r)
    assert_allclose(x[1:], x[:-1] @ step.F.T - adjoint[1:] @ step.G + a, atol=1e-10)
    assert_allclose(adjoint[:-1], x[:-1] @ step.H + adjoint[1:] @ step.F + b, atol=1e-10)
    assert_allclose([x[0], adjoint[-1]], [start, X @ x[-1] + r], atol=1e-10)
