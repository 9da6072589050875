"""Square roots of semidefinite matrices."""

import numpy as np
import scipy.linalg as la

from ..base.arrays import EPS, Array, row_norms


def square_root(matrix: Array) -> Array:
    """A factor F with FᵀF = matrix and as few rows as the numerical rank, whatever the units of the variables."""
    size = matrix.diagonal().clip(0)
    # A variable whose diagonal entry is mere round-off has entries that no semidefinite matrix could have.
    scale = np.sqrt(np.maximum(size, np.abs(matrix).max(axis=0, initial=0) ** 2 / (size.max(initial=0) or 1.0)))
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(matrix / np.outer(safe, safe))
    if values.min(initial=0) < -1e-9:  # scaling has magnified round-off
        scale = np.ones(len(matrix))
        values, vectors = np.linalg.eigh(matrix)
    kept = values > 4 * EPS * np.sqrt(len(values)) * values.max(initial=0)
    return (vectors[:, kept] * np.sqrt(values[kept])).T * scale


def thinned(L: Array, idle: Array | None = None) -> Array:
    """A factor with the same L Lᵀ, to round-off in each variable's own scale, and no more columns than that needs.

    Columns that are zero outside the rows `idle` are not mixed with the others, which they may dwarf.
    """
    if not L.size:
        return L
    if idle is not None:
        apart = ~L[~idle].any(axis=0)
        rest = L[:, ~apart]
        if rest.size:
            rotation, R, order = la.qr(rest[~idle].T, pivoting=True, check_finite=False)
            R[(np.abs(R) <= 4 * EPS * row_norms(rest[~idle])[order]).all(axis=1)] = 0
            rest[idle], rest[np.flatnonzero(~idle)[order]] = rest[idle] @ rotation, R.T
        used = rest[~idle].any(axis=0)
        return np.hstack([rest[:, used], thinned(np.hstack([L[:, apart], rest[:, ~used]]))])
    packed, order = la.lapack.dgeqp3(L.T, lwork=34 * (len(L) + 1))[:2]
    R = np.empty((min(L.shape), len(L)))
    R[:, order - 1] = np.triu(packed[: len(R)])
    return R[~(np.abs(R) <= 4 * EPS * row_norms(L)).all(axis=1)].T
