import sys
import threading

import numpy as np
import pytest
import scipy.sparse.linalg as spla
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info

import dre_tt as dre
from dre_tt.sparse import direct, multigrid, shifted
from dre_tt.sparse.basis import Basis
from dre_tt.sparse.matrices import MatrixPencil

from references import distance, gains

HEAT = dre.models.heat(15).problem


@pytest.mark.parametrize(
    ("solver", "module"),
    [(dre.Automatic, "pymetis"), (dre.SuperLU, "scipy"), (dre.Multigrid, "pyamg"), (dre.Cholmod, "cvxopt")],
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


@pytest.mark.parametrize("problem", [dre.models.heat_3d(15).problem, dre.models.oseen(21).problem])
@pytest.mark.parametrize("shift", [3.0, 2 + 5j])
def test_nested_dissection_solves_both_ways_with_less_fill_and_predicts_it(problem, shift):
    matrix, rhs = shift * problem.E - problem.A, np.random.default_rng(0).standard_normal((problem.n, 2)) * shift
    factors = direct.lu(matrix)
    assert_allclose(matrix @ factors.solve(rhs), rhs, atol=1e-8)
    assert_allclose(matrix.T @ factors.solve(rhs, "T"), rhs, atol=1e-8)
    assert factors.name == "SuperLU with METIS" and factors.nnz < dre.SuperLU().factorize(matrix).nnz
    assert 0.5 < direct.dissection(matrix).entries / factors.nnz < 2


def test_large_factorisations_make_room_for_each_other(monkeypatch):
    expected = dre.solve(HEAT, steps=5)
    monkeypatch.setattr(shifted, "CACHE_BYTES", 1)
    alive = []
    monkeypatch.setattr(shifted, "LARGE", 0)
    original = shifted.ShiftedSystems._run

    def run(systems, jobs):
        results = original(systems, jobs)
        alive.append(len(systems.shifts))
        return results

    monkeypatch.setattr(shifted.ShiftedSystems, "_run", run)
    assert distance(gains(dre.solve(HEAT, steps=5)), gains(expected)) < 1e-5
    assert max(alive) == 1


@pytest.mark.parametrize(("shift", "iterates"), [(1e4, True), (1.0, False)])
def test_a_well_conditioned_matrix_in_3d_is_not_factorised(shift, iterates, monkeypatch):
    monkeypatch.setattr("dre_tt.sparse.automatic.NARROWEST", 0)
    problem = dre.models.heat_3d(15).problem
    matrix, rhs = shift * problem.E - problem.A, np.random.default_rng(0).standard_normal((problem.n, 5))
    rhs[:, 2] = 0
    prepared = dre.Automatic().factorize(matrix)
    assert (prepared.name == "conjugate gradients") == iterates
    assert_allclose(matrix @ prepared.solve(rhs), rhs, atol=1e-10)


def test_factorising_leaves_a_matrix_with_unsorted_entries_as_it_is():
    order = np.random.default_rng(0).permutation(HEAT.n)
    matrix = (HEAT.E - HEAT.A)[order][:, order].tocsc()
    before = matrix.copy().toarray()
    matrix = matrix[order]
    assert not matrix.has_sorted_indices
    direct.splu(matrix)
    assert_allclose(matrix.toarray(), before[order])


@pytest.mark.parametrize("how", "NT")
def test_many_columns_are_solved_in_halves(how):
    A = dre.models.convection_diffusion(65).problem.A
    rhs = np.random.default_rng(0).standard_normal((A.shape[0], 21))
    assert_allclose((A if how == "N" else A.T) @ direct.lu(A).solve(rhs, how), rhs, atol=1e-8)


@pytest.mark.parametrize("points", [33, 129])
def test_multigrid_needs_few_cycles_on_any_mesh_and_no_factorisation(points, monkeypatch):
    pytest.importorskip("pyamg")
    heat = dre.models.heat(points).problem
    monkeypatch.delattr(spla, "splu")
    monkeypatch.setitem(multigrid.PLAIN, "maxiter", 1)
    monkeypatch.setitem(multigrid.WITH_MULTIGRID, "maxiter", 25)
    matrix, rhs = heat.E - heat.A, np.random.default_rng(0).standard_normal((heat.n, 3))
    assert_allclose(matrix @ dre.Multigrid().factorize(matrix).solve(rhs), rhs, atol=1e-9)
