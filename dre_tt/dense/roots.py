"""Square roots of semidefinite matrices."""

import numpy as np

from ..base.arrays import EPS, Array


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
