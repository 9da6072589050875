"""Sparse solvers that factorise."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from ..base.arrays import Array, Sparse
from ..base.limits import OutOfMemory, memory
from ..base.threads import WORTH_SHARING, together
from .dissection import dissection
from .scaling import saddle_scales, scaled
from .solvers import BYTES_PER_ENTRY, DENSE_FILL, Factorization, available, narrow

STRONG = 0.05  # a diagonal entry's share of its column, from which the pivots can stay on the diagonal
SYMMETRIC_MODE = {"diag_pivot_thresh": 0.01, "options": {"SymmetricMode": True}}
# From so many states on nested dissection pays: in general, and for a 3D mesh or a saddle point.
WORTH_DISSECTING = (20_000, 3000)
WIDE_SEPARATOR = 400  # vertices, from which a 2D mesh gains from wider panels of columns
# A solve is not split into parts with fewer columns, since reading the factors would take most of its time.
FEWEST_COLUMNS = 4
REMEDY = "allow more memory, use a coarser mesh, or for a symmetric 3D model the solver Multigrid()"


@dataclass(frozen=True)
class Factors:
    """A `Factorization`: its solve function, its number of stored entries, and the solver's name."""

    solve: Callable[..., Array]
    nnz: float
    name: str


@dataclass(frozen=True)
class SuperLU:
    """SciPy's sparse LU, with its own orderings."""

    concurrent: ClassVar[bool] = True

    def factorize(self, matrix: Sparse) -> Factorization:
        """An LU factorisation: by LAPACK if the matrix is nearly full, and otherwise by SuperLU."""
        if matrix.nnz > DENSE_FILL * matrix.shape[0] ** 2:
            *parts, singular = la.get_lapack_funcs("getrf", dtype=matrix.dtype)(matrix.toarray())
            if singular:
                raise RuntimeError("The matrix is singular.")

            def solve(rhs: Array, how: str = "N") -> Array:
                # SciPy changes the pivots while it solves, so threads must not share them.
                return la.lu_solve((parts[0], parts[1].copy()), rhs, "NT".index(how), check_finite=False)

            return Factors(solve, parts[0].size, "dense LU")
        # A symmetric ordering halves the fill.
        factors = (
            splu(matrix, "MMD_AT_PLUS_A", relax=4, panel_size=4, **SYMMETRIC_MODE) if _strong(matrix) else splu(matrix)
        )
        return Factors(partial(_solved, factors), factors.nnz, "SuperLU")


def lu(matrix: Sparse) -> Any:
    """SuperLU in the best ordering at hand. Its `solve` takes "T" too, for the transpose."""
    if not dissectable(matrix):
        return SuperLU().factorize(matrix)
    plan = dissection(matrix)
    if BYTES_PER_ENTRY * plan.entries * matrix.dtype.itemsize / 8 > 2 * memory():
        raise out_of_memory(matrix)
    scales, order, back = None if matrix.diagonal().all() else saddle_scales(matrix), plan.order, np.argsort(plan.order)
    permuted = sp.csc_array((scaled(matrix, *scales) if scales else matrix)[order][:, order])
    panel = 16 if plan.three_dimensional else 8 if plan.separator > WIDE_SEPARATOR else 4
    factors = splu(permuted, "NATURAL", relax=8 if plan.three_dimensional else 4, panel_size=panel, **SYMMETRIC_MODE)

    def solve(rhs: Array, how: str = "N") -> Array:
        """Solve in the permuted and scaled unknowns, and give the result in the original ones."""
        if not scales:
            return _solved(factors, rhs[order], how)[back]
        before, after = scales if how == "N" else scales[::-1]
        return (_solved(factors, (rhs.T * before).T[order], how)[back].T * after).T

    return Factors(solve, factors.nnz, "SuperLU with METIS")


def dissectable(matrix: Sparse) -> bool:
    """Whether nested dissection pays, and its order will survive the pivoting."""
    n, filled = matrix.shape[0], np.flatnonzero(matrix.diagonal())
    if n < WORTH_DISSECTING[len(filled) < n or matrix.nnz > 10 * n] or not 4 * n < matrix.nnz <= DENSE_FILL * n**2:
        return False
    if not available("pymetis"):
        return False
    if len(filled) == n:
        return _strong(matrix)
    pattern = matrix != 0
    saddle = len(filled) > 0.6 * n and (pattern + pattern.T).nnz < 1.1 * pattern.nnz
    return saddle and _strong(matrix[filled][:, filled])


def splu(matrix: Sparse, *arguments: Any, **options: Any) -> Any:
    """SciPy's, which reports a lack of memory in three ways, one of them as it does a singular matrix."""
    try:
        return spla.splu(narrow(sp.csc_array(matrix)), *arguments, **options)
    except (MemoryError, RuntimeError, SystemError) as error:
        if isinstance(error, RuntimeError) and not re.search("alloc|memory", str(error), re.IGNORECASE):
            raise
        raise out_of_memory(matrix) from None


def _solved(factors: Any, rhs: Array, how: str = "N") -> Array:
    """Solve with SuperLU's factors. Many columns are solved in two halves, in parallel."""
    if rhs.ndim < 2 or rhs.shape[1] < 2 * FEWEST_COLUMNS or factors.nnz * rhs.shape[1] < WORTH_SHARING:
        return factors.solve(rhs, how)
    return np.hstack(together(*(partial(factors.solve, half, how) for half in np.array_split(rhs, 2, axis=1))))


def _strong(matrix: Sparse) -> bool:
    """Whether each diagonal entry is large enough in its column to serve as the pivot."""
    magnitudes = abs(matrix)
    return bool((magnitudes.diagonal() >= STRONG * magnitudes.sum(axis=0)).all())


def out_of_memory(matrix: Sparse) -> OutOfMemory:
    """The error for a matrix whose factors do not fit into memory."""
    return OutOfMemory(f"a sparse factorisation of {matrix.shape[0]:,} unknowns", REMEDY)
