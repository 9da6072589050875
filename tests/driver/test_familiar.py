"""The calls of MATLAB, against python-control."""

import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose

import dre_tt as dre

control = pytest.importorskip("control")

A, B, C = np.array([[0.5, 1], [-0.3, 1.1]]), np.array([[0], [1.0]]), np.array([[1.0, 0]])


@pytest.mark.parametrize(
    ("name", "arguments", "options"),
    [
        ("lqr", (A, B, np.eye(2), 2, [[0.1], [0.2]]), {}),
        ("lqr", (A, B, np.eye(3), 2), {"integral_action": C}),
        ("dlqr", (A, B, np.eye(3), 2), {"integral_action": C}),
        ("dlqr", (control.ss(A, B, C, 0, 0.1), np.eye(2), 2), {}),
        ("lqe", (A, B, C, 3, 0.1), {}),
        ("lqe", (control.ss(A, B, C, 0), 3, 0.1), {}),
        ("dlqe", (A, B, C, 3, 0.1), {}),
    ],
)
def test_a_result_unpacks_as_theirs(name, arguments, options):
    (K, S, poles), theirs = (getattr(library, name)(*arguments, **options) for library in (dre, control))
    assert_allclose(K, theirs[0], rtol=1e-6)
    assert_allclose(S, theirs[1], rtol=1e-6)
    assert_allclose(poles, np.sort_complex(theirs[2]), rtol=1e-5)


def test_complex_poles_come_in_exact_pairs():
    """`numpy.poly` and `scipy.signal.place_poles` need that."""
    random = np.random.default_rng(0)
    for _ in range(10):
        _, _, poles = dre.lqr(random.standard_normal((8, 8)), random.standard_normal((8, 2)), 1, 1)
        assert poles.imag.any() and np.array_equal(poles, np.sort_complex(poles.conj()))


def test_lqrd_is_the_limit_of_held_inputs_on_a_long_horizon():
    held = dre.lqr(A, B, [1, 2], 0.3, [[0.1], [0]], t_final=40, method=dre.Projection("hold"), steps=100)
    assert_allclose(dre.lqrd(A, B, [1, 2], 0.3, [[0.1], [0]], dt=0.4).gain(), held.gain(0.0), rtol=1e-5)


def test_a_small_solution_prints_its_gain_and_poles_and_a_finite_one_does_not_unpack():
    assert str(dre.lqr(0, 1, 4, 1)) == "K     = [[2.]]\npoles = [-2.+0.j]"
    with pytest.raises(dre.InputError, match="finite horizon"):
        _, _, _ = dre.lqr(0, 1, 4, 1, t_final=1)


def test_a_linear_compensator_is_a_state_space_system_and_one_with_limits_is_not():
    parts = dre.lqr(A, B, 1, 1), dre.lqe(A, B, C, 1, 0.1)
    loop = control.feedback(control.ss(A, B, C, 0), dre.to_control(dre.compensator(*parts)), sign=1)
    wanted = np.r_[la.eigvals(A - B @ parts[0].gain()), la.eigvals(A - parts[1].gain() @ C)]
    assert_allclose(np.sort_complex(loop.poles()), np.sort_complex(wanted), rtol=1e-8)
    clipped = dre.to_control(dre.compensator(*parts, limits=(-1, 1)))
    assert clipped.output(0.0, [50.0, 50.0], [0.0]) == [-1]
