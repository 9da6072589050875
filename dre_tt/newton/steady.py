"""The core's system for a closed loop that is constant: triangular in time, and diagonal in the loop's modes."""

from collections.abc import Callable

import numpy as np
import scipy.linalg as la

from ..base.arrays import Array, flattened, row_norms
from ..riccati.modes import Modes

BLOCK = 8  # rows of the triangular time matrix that are eliminated together
ROUGHLY = 3e-4  # a change of gain is kept to this share, since a correction need not be exact


class SteadyLoop:
    """The inverse of X ↦ difference · X − steps · (AᵀX + XA), where the two matrices mix the frames of X."""

    def __init__(self, A: Array, difference: Array, steps: Array, horizon: float) -> None:
        self.modes = Modes(A, 0.01 / horizon)
        self.triangle, self.unitary = la.schur(np.linalg.solve(steps, difference), output="complex")
        self.into = self.unitary.conj().T @ np.linalg.inv(steps)
        self.reciprocals = 1 / (self.triangle.diagonal()[:, None] - self.modes.sums)

    def __call__(self, residual: Array) -> Array:
        return self.modes.out_of(self.unitary @ self._substituted(self.into @ self.modes.into(residual)))

    def seen_through(self, Bt: Array, mixings: Array, gains: Array) -> Callable[[Array], Array]:
        """The map from W to Bᵀ · self(H + Hᵀ), for H = Σ mixings[g] · Wᵀ gains[g]. All but one product is thin."""
        (S, inverse), weights = self.modes.vectors, row_norms(mixings)[:, None, None]
        _, values, rows = np.linalg.svd((weights * gains).reshape(-1, len(S)), full_matrices=False)
        rows = rows[values >= ROUGHLY * values[0]]
        shares, right, left = (gains @ rows.T).reshape(-1, len(rows)).T, rows @ S, Bt @ inverse.T
        mixings = np.ascontiguousarray(mixings.swapaxes(0, 1)).reshape(-1, len(self.into))

        def response(W: Array) -> Array:
            mixed = shares @ (mixings @ flattened(W)).reshape(len(W), -1, len(S))
            thin = (self.into @ flattened(mixed.reshape(-1, len(S)) @ S).reshape(len(W), -1)).reshape(mixed.shape)
            Y = self._substituted(np.array([self.modes.packed(part.T @ right) for part in thin]))
            seen = np.array([left @ self.modes.unpacked(row) for row in Y])
            return ((self.unitary @ flattened(seen)).reshape(W.shape) @ inverse).real

        return response

    def _substituted(self, Y: Array) -> Array:
        for end in range(len(Y), 0, -BLOCK):
            start = max(end - BLOCK, 0)
            Y[start:end] -= self.triangle[start:end, end:] @ Y[end:]
            for s in reversed(range(start, end)):
                Y[s] = (Y[s] - self.triangle[s, s + 1 : end] @ Y[s + 1 : end]) * self.reciprocals[s]
        return Y
