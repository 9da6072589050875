import sys
import threading

import numpy as np
import pytest
import scipy.sparse.linalg as spla
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info

import dre_tt as dre
from dre_tt.sparse import shifted
from dre_tt.sparse.basis import Basis
from dre_tt.sparse.matrices import MatrixPencil

from references import distance, gains

HEAT = dre.models.heat(15).problem


@pytest.mark.parametrize(
    ("solver", "module"), [(dre.SuperLU, "scipy"), (dre.Multigrid, "pyamg"), (dre.Cholmod, "sksparse")]
)
@pytest.mark.parametrize("shift", [0.3, 1e6, 2 + 5j, -30.0])
def test_each_solver_handles_definite_complex_and_indefinite_shifts(solver, module, shift):
    pytest.importorskip(module)
    rhs = np.random.default_rng(0).standard_normal((HEAT.n, 2))
    with shifted.ShiftedSystems(HEAT.A, HEAT.E, solver()) as systems:
        assert_allclose((shift * HEAT.E - HEAT.A) @ systems.solve(shift, rhs), rhs, atol=1e-8)


def test_missing_extra_names_its_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyamg", None)
    with pytest.raises(dre.InputError, match=r"pip install '\.\[amg\]'"):
        dre.Multigrid()


@pytest.mark.parametrize("method", [dre.Projection, dre.NewtonKleinman])
def test_a_users_solver_does_all_sparse_solves(method, monkeypatch):
    class Dense:
        calls = 0

        def factorize(self, matrix):
            Dense.calls += 1
            return type("Inverse", (), {"solve": staticmethod(np.linalg.inv(matrix.toarray()).dot)})

    expected = dre.solve(HEAT, method(), steps=10, rtol=1e-4)
    monkeypatch.delattr(spla, "splu")
    assert distance(gains(dre.solve(HEAT, method(solver=Dense()), steps=10, rtol=1e-4)), gains(expected)) < 1e-3
    assert Dense.calls > 2


def test_factorisations_die_in_the_thread_that_made_them(monkeypatch):
    monkeypatch.setattr(shifted, "PARALLEL_SIZE", 0)
    monkeypatch.setattr(shifted, "CACHE_COUNT", 3)
    monkeypatch.setattr(shifted, "cores", lambda: 2)
    lives = []

    class Watched:
        concurrent = True

        def factorize(self, matrix):
            watched = Watched()
            watched.solve, watched.born = np.copy, threading.get_ident()
            return watched

        def __del__(self):
            if hasattr(self, "born"):
                lives.append((self.born, threading.get_ident()))

    with shifted.ShiftedSystems(HEAT.A, HEAT.E, Watched()) as systems:
        systems.solve_each([(float(shift), HEAT.B) for shift in range(1, 9)])
        assert len(lives) == 5
    assert len(lives) == 8
    assert all(born == died != threading.get_ident() for born, died in lives)


def test_blas_threads_are_restored():
    before = threadpool_info()
    dre.solve(dre.Problem(-1, 1, t_final=1), steps=2)
    assert threadpool_info() == before


@pytest.mark.parametrize("definite", [True, False])
def test_basis_deflates_and_stays_biorthogonal(definite):
    pencil = MatrixPencil(HEAT.A, HEAT.E, np.ones(HEAT.n), np.ones(HEAT.n), definite)
    vectors = np.random.default_rng(0).standard_normal((HEAT.n, 5))
    basis = Basis(pencil)
    basis.extend(vectors[:, :3])
    basis.extend(
        np.column_stack([vectors[:, 0], 0 * vectors[:, 0], vectors[:, 1] + 1e-8 * vectors[:, 3], *[vectors[:, 4]] * 2])
    )
    U = basis.trial(basis.V)
    assert_allclose(basis.V.T @ HEAT.E @ U, np.eye(5), atol=1e-12)
    assert_allclose(basis.A, basis.V.T @ HEAT.A @ U, atol=1e-9)
