"""One panel of Radau collocation for X' = AᵀX + XA − XBBᵀX + H, whose matrices differ from node to node."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..base.arrays import Array, flattened, symmetrised
from ..base.threads import stacked
from .collocation import radau
from .modes import Modes

ITERATIONS = 25
BLUR = 0.01  # over the panel's length: a change of rate that the iteration hardly notices
SLOW = 0.7  # the contraction at which the iteration is given up,
STALE = 0.2  # or an earlier panel's Jacobian is
KEPT = 3  # iterations, within which a Jacobian must have served to be tried again

Excess = Callable[[Array, Array], float]  # the size of a correction of X, over what may be left


class Collocation:
    """Newton's method, with one Jacobian for all nodes. It serves later panels too, as long as it does well."""

    def __init__(self, longest: float = 0.0) -> None:
        self._modes: Modes | None = None
        self._longest = longest  # of the panels that one Jacobian may come to serve

    def solve(
        self,
        start: Array,
        guess: Array,
        length: float,
        A: Array,
        B: Array,
        H: Array,
        excess: Excess,
        signs: Array | float = 1.0,
    ) -> Array | None:
        """X at the nodes, or None if the iteration fails. `signs` weigh the columns of B in BBᵀ."""
        slopes = np.linalg.inv(radau(len(A))[1]) / length
        rates, vectors = np.linalg.eig(slopes)
        into, signed, middle = np.linalg.inv(vectors), B * signs, (len(A) - 1) // 2

        def derivative(X: Array, nodes: Array) -> Array:
            on = slice(nodes[0], nodes[-1] + 1)
            half = X[on] @ (A[on] - signed[on] / 2 @ (B[on].swapaxes(1, 2) @ X[on]))
            return half + half.swapaxes(1, 2) + H[on]

        def iterated(modes: Modes, X: Array, slow: float, patience: int) -> tuple[Array, bool]:
            reciprocals, last = 1 / (rates[:, None] - modes.sums), np.inf
            for count in range(ITERATIONS):
                residual = stacked(partial(derivative, X), np.arange(len(A)), 2 * len(start) ** 3)
                residual -= (slopes @ flattened(X - start)).reshape(X.shape)
                correction = modes.out_of(vectors @ (into @ modes.into(residual) * reciprocals))
                size = excess(correction, X := symmetrised(X + correction))
                contraction = size / last if count else 0.5
                if size * min(2 * contraction, 1) <= 1:
                    self._modes = modes if count < KEPT else None
                    return X, True
                if count and not contraction < (slow if count > patience else 2):
                    return X if contraction < SLOW else guess, False
                last = size
            return guess, False

        known, self._modes, X, done = self._modes, None, guess, False
        if known:
            X, done = iterated(known, X, STALE, 0)
        for blur in dict.fromkeys([BLUR / max(length, self._longest), BLUR / length]):
            if not done:
                X, done = iterated(Modes(A[middle] - signed[middle] @ (B[middle].T @ X[middle]), blur), X, SLOW, 2)
        return X if done else None
