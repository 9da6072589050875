"""The space-time system against its dense Kronecker form, written out from the equation."""

import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose

from dre_tt.newton.feedback import Feedback
from dre_tt.newton.system import LyapunovSystem
from dre_tt.reduction.standard import StandardForm
from dre_tt.tensor.tucker import SymmetricTucker

from references import general_problem

N, STEPS = 4, np.array([0.5, 0.2, 0.3])


@pytest.fixture(scope="module")
def case():
    form, rng = StandardForm.of(general_problem(N)), np.random.default_rng(0)
    feedback = Feedback(rng.standard_normal((3, 2)), rng.standard_normal((2, 2, N)))
    A, E = form.pencil.A.toarray(), form.pencil.E.toarray()
    closed = [A - form.B @ (form.F + feedback.at(j)) for j in range(3)]
    operator = np.kron(np.eye(3) - np.eye(3, k=1), np.kron(E.T, E.T))
    operator -= la.block_diag(
        *(tau * (np.kron(M.T, E.T) + np.kron(E.T, M.T)) for tau, M in zip(STEPS, closed, strict=True))
    )
    rhs = np.array([tau * (form.C.T @ form.C + feedback.at(j).T @ feedback.at(j)) for j, tau in enumerate(STEPS)])
    rhs[-1] += form.Cf.T @ form.Cf
    return LyapunovSystem(form, STEPS, feedback), operator, rhs


def test_operator_cores(case):
    system, operator, _ = case
    whole = np.einsum("xija,aklb,bmny->ikmjln", *system.operator_cores())
    assert_allclose(whole.reshape(operator.shape), operator, atol=1e-12)


def test_right_hand_side_cores(case):
    system, _, rhs = case
    assert_allclose(np.einsum("xja,akb,bmy->jkm", *system.right_hand_side_cores()), rhs, atol=1e-12)


def test_residual(case):
    system, operator, rhs = case
    P = la.solve(operator, rhs.ravel()).reshape(rhs.shape)
    assert system.residual(SymmetricTucker(np.eye(3), P, np.eye(N))) < 1e-12
    wrong = P + np.eye(N)
    expected = la.norm(operator @ wrong.ravel() - rhs.ravel()) / la.norm(rhs)
    assert system.residual(SymmetricTucker(np.eye(3), wrong, np.eye(N))) == pytest.approx(expected)


@pytest.mark.ttpy
def test_ttpy_objects_apply_the_same_system(case):
    import tt

    system, operator, rhs = case
    matrix, vector = system.to_ttpy()
    assert isinstance(matrix, tt.matrix)
    assert_allclose(vector.full(), rhs, atol=1e-12)
    assert_allclose(tt.matvec(matrix, vector).full().ravel(), operator @ rhs.ravel(), atol=1e-10)
