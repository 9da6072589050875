"""Tensor trains whose first index is split into small modes, the fastest first."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ..base.arrays import Array, Sparse, norm
from .svd import rank_within

EXACTLY = 1e-15


def split_operator(matrices: list[Sparse], modes: list[int]) -> list[Array]:
    """Cores (rank, mode, mode, rank) whose last rank index runs over some banded matrices, of size prod(modes)."""
    entries = [sp.coo_array(matrix) for matrix in matrices]
    rows, columns = (np.concatenate([getattr(part, name) for part in entries]) for name in ("row", "col"))
    sizes = np.array([norm(part.data) or 1.0 for part in entries])
    values = la.block_diag(*(part.data[:, None] / size for part, size in zip(entries, sizes, strict=True)))
    values, cores = values[:, None], []
    for mode in modes:
        (rows, row), (columns, column) = np.divmod(rows, mode), np.divmod(columns, mode)
        (rows, columns), group = np.unique([rows, columns], axis=1, return_inverse=True)
        block = np.zeros((mode, mode, len(rows), *values.shape[1:]))
        np.add.at(block, (row, column, group.ravel()), values)
        core, rest = _factors(block.transpose(3, 0, 1, 2, 4).reshape(values.shape[1] * mode**2, -1))
        cores.append(core.reshape(values.shape[1], mode, mode, -1))
        values = rest.reshape(len(rest), len(rows), -1).swapaxes(0, 1)
    cores[-1] = cores[-1] @ (values[0] * sizes)
    return cores


def split(time: Array, modes: list[int]) -> list[Array]:
    """Cores (rank, mode, rank) whose last rank index runs over the columns of `time`."""
    rest, cores = time[None], []
    for mode in modes:
        block = rest.reshape(len(rest), -1, mode, time.shape[1]).swapaxes(1, 2)
        core, rest = _factors(block.reshape(len(block) * mode, -1))
        cores.append(core.reshape(len(block), mode, -1))
    cores[-1] = cores[-1] @ rest
    return cores


def joined(cores: list[Array]) -> Array:
    """The inverse of `split`."""
    time = cores[0][0]
    for core in cores[1:]:
        time = np.tensordot(time, core, 1).swapaxes(0, 1).reshape(-1, core.shape[2])
    return time


def _factors(matrix: Array) -> tuple[Array, Array]:
    """Two thin factors whose product is the matrix to round-off. The first has orthonormal columns."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    rank = max(rank_within(values, EXACTLY * norm(values)), 1)
    return left[:, :rank], values[:rank, None] * right[:rank]
