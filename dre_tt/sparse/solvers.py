"""The interface behind every large sparse solve."""

import functools
import importlib
from contextlib import suppress
from types import ModuleType
from typing import Protocol, runtime_checkable

import numpy as np
import scipy.sparse as sp

from ..base import convert
from ..base.arrays import Array, Sparse, is_symmetric
from ..base.errors import InputError

DENSE_FILL = 0.2  # LAPACK beats SuperLU on a matrix that is fuller than this
BYTES_PER_ENTRY = 11  # An entry of a real factorisation takes a double and its share of the indices.


class Factorization(Protocol):
    """A prepared matrix. It may have `nnz`, its stored entries, for the cache, and a `name` for the report."""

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


def require_solver(solver: object) -> None:
    """Raise an InputError unless the argument `solver` is a `SparseSolver`."""
    convert.instance("solver", solver, SparseSolver, "pass an object with a factorize method")


def looks_definite(matrix: Sparse) -> bool:
    """Whether the matrix is real and symmetric with a positive diagonal, as a positive definite one must be."""
    return matrix.dtype == float and matrix.diagonal().min() > 0 and is_symmetric(matrix)


def narrow(matrix: Sparse) -> Sparse:
    """The `csc_matrix` with 32-bit indices that compiled libraries expect."""
    matrix.sum_duplicates()  # SuperLU would sort the entries, which the two share, by the indices of one
    parts = matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return sp.csc_matrix(parts, shape=matrix.shape)


@functools.cache
def available(module: str) -> bool:
    """Whether an optional library is installed, and works."""
    with suppress(InputError):
        return bool(extra(module, ""))
    return False


def extra(module: str, name: str) -> ModuleType:
    """Import an optional module, or raise an InputError that names the extra which installs it."""
    try:
        return importlib.import_module(module)
    except Exception as error:  # one that was built for another NumPy raises ValueError
        raise InputError(
            f"This solver needs {module}, which cannot be imported ({error}). "
            f"Install dre_tt with the extra [{name}], as by pip install '.[{name}]', or leave the solver out."
        ) from None
