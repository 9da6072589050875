"""The space-time system against its dense Kronecker form, written out from the equation."""

from functools import reduce

import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose

from dre_tt.newton.axis import Axis
from dre_tt.newton.feedback import Feedback
from dre_tt.newton.nodal import Nodal
from dre_tt.newton.system import LyapunovSystem
from dre_tt.newton.trains import Trains
from dre_tt.standard_form.form import StandardForm
from dre_tt.tensor.tucker import SymmetricTucker

from references import general_problem

N = 3


@pytest.fixture(scope="module", params=[3, 19], ids="{} steps".format)
def case(request):
    form, rng, count = StandardForm.of(general_problem(N)), np.random.default_rng(0), request.param
    steps = rng.uniform(0.02, 0.05, count)
    feedback = Feedback(rng.standard_normal((count, 2)), rng.standard_normal((2, 2, N)))
    A, E = form.pencil.A.toarray(), form.pencil.E.toarray()
    closed = [A - form.B @ (form.F + feedback.at(j)) for j in range(count)]
    operator = np.kron(np.eye(count) - np.eye(count, k=1), np.kron(E.T, E.T))
    operator -= la.block_diag(
        *(tau * (np.kron(M.T, E.T) + np.kron(E.T, M.T)) for tau, M in zip(steps, closed, strict=True))
    )
    rhs = np.array([tau * (form.C.T @ form.C + feedback.at(j).T @ feedback.at(j)) for j, tau in enumerate(steps)])
    rhs[-1] += form.Cf.T @ form.Cf
    axis = Axis(np.append(0, np.cumsum(steps[::-1])))
    return LyapunovSystem(Nodal.constant(form, axis), feedback), operator, rhs


def whole(cores):
    """Of a tensor-train matrix, with the first index the slowest."""

    def join(a, b):
        return np.einsum("xija,akly->xikjly", a, b).reshape(1, a.shape[1] * b.shape[1], a.shape[2] * b.shape[2], -1)

    return reduce(join, cores)[0, :, :, 0]


def test_the_trains_have_the_solution_of_the_dense_system(case):
    system, operator, rhs = case
    trains, P = Trains(system), la.solve(operator, rhs.ravel()).reshape(rhs.shape)
    cores = trains.cores(SymmetricTucker(np.eye(len(P)), P, np.eye(N)))
    solution, wanted = (whole([core[:, :, None] for core in train]) for train in (cores, trains.right_hand_side()))
    assert_allclose(la.solve(whole(trains.operator()), wanted), solution, atol=1e-9 * abs(P).max())
    back = trains.tensor(cores)
    assert_allclose(back.basis @ np.tensordot(back.time, back.core, 1) @ back.basis.T, P, atol=1e-11 * abs(P).max())


def test_residual(case):
    system, operator, rhs = case
    P, unit = la.solve(operator, rhs.ravel()).reshape(rhs.shape), np.eye(len(rhs))
    assert system.residual(SymmetricTucker(unit, P, np.eye(N))) < 1e-12
    wrong = P + np.eye(N)
    expected = la.norm(operator @ wrong.ravel() - rhs.ravel()) / la.norm(rhs)
    assert system.residual(SymmetricTucker(unit, wrong, np.eye(N))) == pytest.approx(expected)
