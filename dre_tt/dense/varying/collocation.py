"""One panel of Radau collocation for X' = AᵀX + XA − XGX + H, whose matrices differ from node to node."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from ...base.arrays import Array, flattened, largest, symmetrised
from ...base.threads import stacked
from ...time.quadrature import radau
from ..eigenbasis import Eigenbasis
from ..square_roots import Factor

ITERATIONS = 25
BLUR = 0.01  # over the panel's length: a change of rate that the iteration hardly notices
SLOW = 0.7  # the contraction at which the iteration is given up,
STALE = 0.2  # or an earlier panel's Jacobian is
KEPT = 0.03  # the contraction with which a new Jacobian is worth trying on the next panel

Excess = Callable[[Array, Array], float]  # the size of a correction of X, over what may be left


class Collocation:
    """Newton's method, with one Jacobian for all nodes. It serves later panels too, as long as it does well."""

    def __init__(self, longest: float = 0.0) -> None:
        self._modes: Eigenbasis | None = None
        self._longest = longest  # of the panels that one Jacobian may come to serve
        self.growth = np.float64(0)  # the fastest rate at which a mode of the last closed loop grows

    def solve(
        self, start: Array, guess: Array, length: float, A: Array, G: Factor, H: Array, error_ratio: Excess
    ) -> Array | None:
        """X at the nodes, which `guess` has a slice for, or None if the iteration fails."""
        slopes, rates, vectors, into = _diagonalised(len(guess))
        slopes, middle = slopes / length, (len(guess) - 1) // 2
        A, B, signed, H = (np.broadcast_to(M, (len(guess), *M.shape[-2:])) for M in (A, G.columns, G.signed, H))

        def derivative(X: Array, nodes: Array) -> Array:
            on = slice(nodes[0], nodes[-1] + 1)
            half = X[on] @ (A[on] - signed[on] / 2 @ (B[on].swapaxes(1, 2) @ X[on]))
            return half + half.swapaxes(1, 2) + H[on]

        def iterated(modes: Eigenbasis, X: Array, slow: float, patience: int) -> tuple[Array, bool]:
            kind, last, last_step = np.result_type(modes.dtype, 1j), np.inf, 0.0
            mixed, unmixed, reciprocals = (
                M.astype(kind) for M in (into, vectors, 1 / (rates[:, None] - length * modes.sums))
            )
            for count in range(ITERATIONS):
                residual = stacked(partial(derivative, X), np.arange(len(A)), 2 * len(start) ** 3)
                residual -= (slopes @ flattened(X - start)).reshape(X.shape)
                unit = largest(residual) or 1.0  # for the range of single precision
                correction = modes.out_of(unmixed @ (mixed @ modes.into(residual / unit) * reciprocals))
                correction = np.multiply(correction, length * unit, dtype=float)
                size = error_ratio(correction, X := symmetrised(X + correction))
                contraction = size / last if count else 0.5
                if size * min(2 * contraction, 1) <= 1:
                    self._modes = modes if not count or contraction < (STALE / 2 if modes is known else KEPT) else None
                    self.growth = modes.rates.real.max()
                    return X, True
                # A gain that starts at zero is at first mostly round-off, so its relative error need not fall at once.
                if (step := largest(correction)) < KEPT * last_step:
                    contraction = min(contraction, KEPT)
                if count and not contraction < (slow if count > patience else 2):
                    return X if contraction < SLOW else guess, False
                last, last_step = size, step
            return guess, False

        known, self._modes, X, done = self._modes, None, guess, False
        if known:
            X, done = iterated(known, X, STALE, 0)
        for blur in dict.fromkeys([BLUR / max(length, self._longest), BLUR / length]):
            if not done:
                X, done = iterated(
                    Eigenbasis(A[middle] - signed[middle] @ (B[middle].T @ X[middle]), blur, True), X, SLOW, 2
                )
        return X if done else None


@cache
def _diagonalised(stages: int) -> tuple[Array, Array, Array, Array]:
    """The inverse of the integration matrix, with its eigenvalues, its eigenvectors and their inverse."""
    slopes = np.linalg.inv(radau(stages)[1])
    rates, vectors = np.linalg.eig(slopes)
    return slopes, rates, vectors, np.linalg.inv(vectors)
