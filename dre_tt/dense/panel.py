"""One panel of Radau collocation for X' = AᵀX + XA − XBBᵀX + H, whose matrices differ from node to node."""

from collections.abc import Callable

import numpy as np

from ..base.arrays import Array, flattened, symmetrised
from .collocation import radau
from .modes import Modes

ITERATIONS = 25
BLUR = 0.01  # over the panel's length: a change of rate that the iteration hardly notices
SLOW = 0.7  # the contraction at which the iteration is given up


def collocate(
    start: Array,
    guess: Array,
    length: float,
    A: Array,
    B: Array,
    H: Array,
    excess: Callable[[Array, Array], float],
    signs: Array | float = 1.0,
) -> Array | None:
    """X at the nodes, by Newton's method with one Jacobian for all, or None if that fails.

    `excess` gives the size of a correction of X over what may be left. `signs` weigh the columns of B in BBᵀ.
    """
    slopes = np.linalg.inv(radau(len(A))[1]) / length
    rates, vectors = np.linalg.eig(slopes)
    middle, X, last = (len(A) - 1) // 2, guess, np.inf
    modes = Modes(A[middle] - (B * signs)[middle] @ (B[middle].T @ X[middle]), BLUR / length)
    into, reciprocals = np.linalg.inv(vectors), 1 / (rates[:, None] - modes.sums)
    for count in range(ITERATIONS):
        product, gain = X @ A, X @ B
        residual = product + product.swapaxes(1, 2) - (gain * signs) @ gain.swapaxes(1, 2) + H
        residual -= (slopes @ flattened(X - start)).reshape(X.shape)
        correction = symmetrised(modes.out_of(vectors @ (into @ modes.into(residual) * reciprocals)))
        X = X + correction
        size = excess(correction, X)
        contraction = size / last if count else 0.5
        if size * min(2 * contraction, 1) <= 1:
            return X
        if not contraction < (SLOW if count > 2 else 2):
            return None
        last = size
    return None
