"""Scaling the rows and columns of a sparse matrix."""

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from ..base.arrays import Array, Sparse

EQUILIBRATIONS = 20


def scaled(matrix: Sparse, rows: Array, columns: Array) -> Sparse:
    """diag(rows) · matrix · diag(columns), as a new CSC array."""
    matrix = sp.csc_array(matrix)
    values = matrix.data * rows[matrix.indices] * np.repeat(columns, np.diff(matrix.indptr))
    return sp.csc_array((values, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)


def equilibrated(matrix: Sparse, by_logarithms: bool = False) -> tuple[Array, Array]:
    """Powers of two for the rows and the columns that bring the largest entry of each near one.

    Largest entries alone can leave a bad scaling in place. The fit `by_logarithms` of Curtis and Reid undoes any, but
    is misled by entries that are mere round-off.
    """
    entries, n = sp.coo_array(matrix), matrix.shape[0]
    kept = entries.data != 0
    places, sizes = (entries.row[kept], n + entries.col[kept]), np.log2(np.abs(entries.data[kept]))
    scales = np.zeros(2 * n)
    if by_logarithms:
        incidence = sp.csr_array((np.ones(2 * len(sizes)), (np.tile(np.arange(len(sizes)), 2), np.concatenate(places))))
        incidence.resize(len(sizes), 2 * n)
        scales = spla.lsqr(incidence, -sizes, iter_lim=2000)[0]
    for _ in range(EQUILIBRATIONS):
        peaks = np.full(2 * n, -np.inf)
        for side in places:
            np.maximum.at(peaks, side, sizes + scales[places[0]] + scales[places[1]])
        peaks[np.isinf(peaks)] = 0
        scales -= peaks / 2
        if np.abs(peaks).max() < 1:
            break
    return np.exp2(scales[:n].round()), np.exp2(scales[n:].round())


def saddle_scales(matrix: Sparse) -> tuple[Array, Array]:
    """Scales for the rows and the columns that put ones on the diagonal, and make each constraint's largest entry one.

    A mass matrix is far smaller than its constraints, so that equilibration would drive the pivots off its diagonal.
    """
    sizes = np.abs(matrix.diagonal())
    scales = np.where(sizes > 0, sizes, np.inf) ** -0.5
    peaks = (
        abs(scaled(part, np.ones(len(sizes)), scales)).max(axis=1).toarray().ravel() for part in (matrix, matrix.T)
    )
    rows, columns = (np.where(sizes > 0, scales, 1 / np.where(peak > 0, peak, 1)) for peak in peaks)
    return rows, columns
