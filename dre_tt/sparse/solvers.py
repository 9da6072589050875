"""The interface behind every large sparse solve, and its implementations."""

import importlib
from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar, Protocol, runtime_checkable

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from ..base.arrays import Array, Sparse, is_symmetric
from ..base.errors import InputError

DENSE_FILL = 0.2  # LAPACK beats SuperLU on a matrix that is fuller than this


class Factorization(Protocol):
    """A prepared matrix. An optional attribute `nnz`, its stored entries, lets the cache bound its memory."""

    def solve(self, rhs: Array) -> Array:
        """Solve for every column of the 2-D array `rhs`, which has the matrix's dtype, to near working accuracy."""


@runtime_checkable
class SparseSolver(Protocol):
    """Anything with this one method can serve as the `solver` of a method.

    With an attribute `concurrent = True` it is called from several threads at once, though never for one
    factorisation. Each factorisation is released in the thread that made it.
    """

    def factorize(self, matrix: Sparse) -> Factorization:
        """Prepare a square CSC array, real or complex. Raise RuntimeError if it is singular."""


@dataclass(frozen=True)
class SuperLU:
    """SciPy's sparse LU, set up for the matrices of discretised PDEs. The default."""

    concurrent: ClassVar[bool] = True

    def factorize(self, matrix: Sparse) -> Factorization:
        if matrix.nnz > DENSE_FILL * matrix.shape[0] ** 2:
            return _DenseLU(matrix.toarray())
        # With a strong diagonal the pivots can stay on it, and a symmetric ordering halves the fill.
        magnitudes = abs(matrix)
        if (magnitudes.diagonal() >= 0.05 * magnitudes.sum(axis=0)).all():
            options = {"SymmetricMode": True}
            return spla.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, relax=4, panel_size=4, options=options)
        return spla.splu(matrix)


def guarded_lu(matrix: Sparse, transposable: bool = False) -> Factorization:
    return spla.splu(matrix)


class _DenseLU:
    def __init__(self, matrix: Array) -> None:
        *self.factors, singular = la.get_lapack_funcs("getrf", (matrix,))(matrix)
        if singular:
            raise RuntimeError("The matrix is singular.")
        self.nnz = matrix.size

    def solve(self, rhs: Array) -> Array:
        return la.lu_solve(self.factors, rhs, check_finite=False)


@dataclass(frozen=True)
class Cholmod:
    """Sparse Cholesky from scikit-sparse. A matrix that is not symmetric positive definite goes to SuperLU."""

    concurrent: ClassVar[bool] = True

    def __post_init__(self) -> None:
        _extra("sksparse.cholmod", "cholmod")

    def factorize(self, matrix: Sparse) -> Factorization:
        cholmod = _extra("sksparse.cholmod", "cholmod")
        if _looks_definite(matrix):
            try:
                return _Cholesky(cholmod.cholesky(_classic(matrix), mode="supernodal"))
            except cholmod.CholmodNotPositiveDefiniteError:
                pass
        return SuperLU().factorize(matrix)


class _Cholesky:
    def __init__(self, factor: Any) -> None:
        self.solve = factor.solve_A


@dataclass(frozen=True)
class Multigrid:
    """Conjugate gradients with PyAMG's algebraic multigrid: little memory, for large symmetric 3D problems.

    A matrix that is not symmetric, or on which the iteration fails, goes to SuperLU.
    """

    concurrent: ClassVar[bool] = False

    def __post_init__(self) -> None:
        _extra("pyamg", "amg")

    def factorize(self, matrix: Sparse) -> Factorization:
        return _Hierarchy(matrix) if _looks_definite(matrix) else SuperLU().factorize(matrix)


class _Hierarchy:
    RTOL, ITERATIONS = 1e-11, 200
    PLAIN_ITERATIONS = 60  # large shifts make the matrix so well conditioned that no preconditioner pays

    def __init__(self, matrix: Sparse) -> None:
        self.matrix, self.nnz = _classic(matrix).T, 3 * matrix.nnz
        self.preconditioner: Any = None
        self.direct: Factorization | None = None

    def solve(self, rhs: Array) -> Array:
        return np.column_stack([self._solve_one(column) for column in rhs.T])

    def _solve_one(self, rhs: Array) -> Array:
        if self.direct is not None:
            return self.direct.solve(rhs[:, None])
        iterations = self.PLAIN_ITERATIONS if self.preconditioner is None else self.ITERATIONS
        with np.errstate(all="ignore"):
            solution, failed = spla.cg(self.matrix, rhs, rtol=self.RTOL, maxiter=iterations, M=self.preconditioner)
        if not failed:
            return solution
        if self.preconditioner is None:
            self.preconditioner = _extra("pyamg", "amg").ruge_stuben_solver(self.matrix).aspreconditioner()
        else:
            self.direct = SuperLU().factorize(self.matrix.tocsc())
        return self._solve_one(rhs)


def _looks_definite(matrix: Sparse) -> bool:
    return matrix.dtype == float and matrix.diagonal().min() > 0 and is_symmetric(matrix)


def _classic(matrix: Sparse) -> Sparse:
    """The `csc_matrix` with 32-bit indices that the compiled extras expect."""
    parts = matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return sp.csc_matrix(parts, shape=matrix.shape)


def _extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This solver needs {module}, which cannot be imported ({error}). "
            f"Run pip install '.[{extra}]' in dre_tt's checkout, or use SuperLU()."
        ) from None
