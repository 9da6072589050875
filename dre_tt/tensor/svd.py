"""Singular value decompositions of very oblong matrices."""

import numpy as np
from scipy.linalg import lapack

from ..base.arrays import EPS, Array

GRAM_ACCURACY = 1e-7  # The best relative accuracy that a Gram matrix can give, since it squares the condition number.


def triangular_factor(matrix: Array) -> Array:
    """R of matrix = QR. On tall matrices LAPACK's recursive routine is twice as fast as the one behind `qr`."""
    size = min(matrix.shape)
    if not size:
        return np.zeros((0, matrix.shape[1]))
    return np.triu(lapack.dgeqrt(min(32, size), matrix)[0][:size])


def gram_factor(matrix: Array, accuracy: float) -> Array:
    """A small matrix F with |F x| = |matrix x| for all x, to an `accuracy` relative to the columns that x combines.

    Where half of the digits are enough it comes from the Gram matrix, five times faster than by QR.
    """
    if accuracy < GRAM_ACCURACY or len(matrix) <= 2 * matrix.shape[1]:
        return triangular_factor(matrix)
    gram = matrix.T @ matrix
    lengths = np.sqrt(gram.diagonal()).clip(1e-150)
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    kept = values > EPS * values.max(initial=0)
    return (vectors[:, kept] * np.sqrt(values[kept])).T * lengths


def right_singular(matrix: Array) -> tuple[Array, Array]:
    """The singular values, and the right singular vectors as columns."""
    _, values, vectors = np.linalg.svd(triangular_factor(matrix), full_matrices=False)
    return values, vectors.T


def rank_within(values: Array, allowed: float) -> int:
    """The fewest leading singular values whose tail has at most the `allowed` 2-norm."""
    return int(np.count_nonzero(np.sqrt(np.cumsum(values[::-1] ** 2)) > allowed))
