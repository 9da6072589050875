"""Array types, and the few operations that must work alike on dense and sparse matrices."""

import math
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # a scipy.sparse array; SciPy ships no types
Matrix: TypeAlias = Any  # an Array or a Sparse

EPS = float(np.finfo(float).eps)
TINY = 1e-300  # stands in for a zero denominator


def dense(matrix: Matrix) -> Array:
    """The matrix as a NumPy array."""
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def by_columns(matrix: Matrix) -> Sparse:
    """The matrix as a CSC array, which may be the matrix itself. For a small one this is faster than `csc_array`."""
    if not isinstance(matrix, np.ndarray):
        return matrix if type(matrix) is sp.csc_array else sp.csc_array(matrix)
    columns, rows = matrix.T.nonzero()
    starts = columns.searchsorted(np.arange(matrix.shape[1] + 1))
    index = np.int32 if matrix.size < 2**31 else np.int64
    return sp.csc_array((matrix[rows, columns], rows.astype(index), starts.astype(index)), shape=matrix.shape)


def entries(matrix: Matrix) -> Array:
    """The stored entries."""
    return matrix.data if sp.issparse(matrix) else matrix


def largest(matrix: Matrix) -> float:
    """The largest magnitude of an entry."""
    values = entries(matrix)
    if values.size > 10_000 and values.dtype == float:  # without a copy
        return float(np.maximum(values.max(), -values.min()))
    return float(np.maximum.reduce(np.abs(values), axis=None, initial=0.0))


def is_diagonal(matrix: Matrix) -> bool:
    """Whether all entries off the diagonal are zero."""
    return bool(np.count_nonzero(entries(matrix)) == np.count_nonzero(matrix.diagonal()))


def is_symmetric(matrix: Matrix) -> bool:
    """Whether the matrix is symmetric, but for round-off."""
    return largest(matrix - matrix.T) <= 16 * EPS * largest(matrix)


def identity(size: int) -> Sparse:
    """The sparse identity matrix."""
    places = np.arange(size + 1, dtype=np.int32)
    return sp.csc_array((np.ones(size), places[:-1].copy(), places), shape=(size, size))  # faster than eye_array


def diagonal(values: Array) -> Sparse:
    """The sparse matrix with these values on its diagonal."""
    return sp.diags_array(values, format="csc")


def symmetrised(matrices: Array) -> Array:
    """The symmetric part of a matrix, or of each in a stack."""
    return (matrices + transposed(matrices)) / 2


def norm(values: Array) -> float:
    """The Frobenius norm."""
    return float(np.linalg.norm(values))


def row_norms(rows: Array) -> Array:
    """The Frobenius norm of each item along the first axis."""
    flat = flattened(rows)
    return np.sqrt(np.einsum("ij,ij->i", flat, flat))


def flattened(stack: Array) -> Array:
    """One row for each item along the first axis. Unlike reshape(len, -1), it accepts an empty stack."""
    return stack.reshape(len(stack), math.prod(stack.shape[1:]))


def transposed(matrices: Array) -> Array:
    """The transpose of a matrix, or of each in a stack."""
    return matrices.swapaxes(-1, -2)


def finite_eigenvalues(A: Matrix, E: Matrix, count: int) -> Array:
    """The `count` eigenvalues of least magnitude of the real pencil (A, E), with complex ones in exact pairs.

    LAPACK lists a pair side by side, but the two can differ in their last digits, which would decide how they sort.
    """
    values = la.eigvals(dense(A), dense(E))
    first = np.flatnonzero((values[:-1].imag > 0) & (values[1:].imag < 0))
    values[first + 1] = values[first].conj()
    return values[np.argsort(np.nan_to_num(np.abs(values), nan=np.inf), kind="stable")[:count]]
