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
# The Jacobian is changed at random by this much over the panel's length, which the iteration hardly notices.
PERTURBATION = 0.01
SLOW = 0.7  # At this contraction the iteration is given up.
STALE = 0.2  # At this contraction the Jacobian of an earlier panel is given up.
KEPT = 0.03  # A new Jacobian that gives this contraction is tried on the next panel too.

ErrorRatio = Callable[[Array, Array], float]  # the size of a correction of X, over what may be left


class Collocation:
    """Solves the collocation equations of a panel by Newton's method, with one Jacobian for all nodes.

    The Jacobian is diagonal in the eigenvectors of the closed loop and of the integration matrix. It serves later
    panels too, as long as it does well.
    """

    def __init__(self, longest: float = 0.0) -> None:
        self._modes: Eigenbasis | None = None
        self._longest = longest  # of the panels that one Jacobian may come to serve
        self.growth = np.float64(0)  # the fastest rate at which a mode of the last closed loop grows

    def solve(
        self, start: Array, guess: Array, length: float, A: Array, G: Factor, H: Array, error_ratio: ErrorRatio
    ) -> Array | None:
        """X at the nodes of a panel of this length that begins with `start`, or None if the iteration fails.

        `guess`, A, G and H have a matrix for each node. `error_ratio` gives the size of a correction of X over what may
        be left.
        """
        slopes, rates, vectors, into = _diagonalised(len(guess))
        slopes, middle = slopes / length, (len(guess) - 1) // 2
        A, B, signed, H = (np.broadcast_to(M, (len(guess), *M.shape[-2:])) for M in (A, G.columns, G.signed, H))

        def derivative(X: Array, nodes: Array) -> Array:
            """AᵀX + XA − XGX + H at a run of nodes."""
            on = slice(nodes[0], nodes[-1] + 1)
            half = X[on] @ (A[on] - signed[on] / 2 @ (B[on].swapaxes(1, 2) @ X[on]))
            return half + half.swapaxes(1, 2) + H[on]

        def iterated(modes: Eigenbasis, X: Array, slow: float, patience: int) -> tuple[Array, bool]:
            """Newton's iteration with one Jacobian. Returns the best X, and whether it has converged."""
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
        for perturbation in dict.fromkeys([PERTURBATION / max(length, self._longest), PERTURBATION / length]):
            if not done:
                X, done = iterated(
                    Eigenbasis(A[middle] - signed[middle] @ (B[middle].T @ X[middle]), perturbation, True), X, SLOW, 2
                )
        return X if done else None


@cache
def _diagonalised(stages: int) -> tuple[Array, Array, Array, Array]:
    """The inverse of the integration matrix, with its eigenvalues, its eigenvectors and their inverse."""
    slopes = np.linalg.inv(radau(stages)[1])
    rates, vectors = np.linalg.eig(slopes)
    return slopes, rates, vectors, np.linalg.inv(vectors)
