"""The preconditioner of the core's system: its exact inverse for a closed loop that is constant in time.

That system is triangular in the Schur basis of its time matrices, and diagonal in the eigenvectors of the closed loop,
as in the method of Bartels and Stewart (Commun. ACM 15, 1972).
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg as la

from ...base.arrays import Array, flattened, row_norms
from ...base.threads import product
from ...dense.eigenbasis import Eigenbasis

BLOCK = 8  # rows of the triangular time matrix that are eliminated together
GAIN_RTOL = 1e-3  # to which the variation of the gain is kept, since a correction need not be exact


class ConstantGainInverse:
    """The inverse of X ↦ difference · X − steps · (AᵀX + XA), where the two time matrices mix the slices of X."""

    def __init__(self, A: Array, difference: Array, steps: Array, horizon: float) -> None:
        self.modes = Eigenbasis(A, 0.01 / horizon)
        self.triangle, self.unitary = la.schur(np.linalg.solve(steps, difference), output="complex")
        self.into_schur = self.unitary.conj().T @ np.linalg.inv(steps)
        self.reciprocals = 1 / (self.triangle.diagonal()[:, None] - self.modes.sums)

    def __call__(self, residual: Array) -> Array:
        return self.modes.out_of(self.unitary @ self._back_substituted(self.into_schur @ self.modes.into(residual)))

    def feedback_response(self, Bt: Array, in_time: Array, K: Array) -> Callable[[Array], Array]:
        """The map from W to Bᵀ · self(H + Hᵀ), for H = Σₖ in_time[k] · Wᵀ K[k]. All but one product is thin."""
        (S, inverse), weights = self.modes.vectors, row_norms(in_time)[:, None, None]
        _, values, rows = np.linalg.svd((weights * K).reshape(-1, len(S)), full_matrices=False)
        rows = rows[values >= GAIN_RTOL * values[0]]  # an orthonormal basis for the rows of all K[k]
        coordinates, right, left = (K @ rows.T).reshape(-1, len(rows)).T, rows @ S, Bt @ inverse.T
        in_time = np.ascontiguousarray(in_time.swapaxes(0, 1)).reshape(-1, len(self.triangle))
        parts_of_S = np.ascontiguousarray(S).view(float)  # A real factor multiplies these at half the cost.

        def response(W: Array) -> Array:
            mixed = coordinates @ (in_time @ flattened(W)).reshape(len(W), -1, len(S))
            in_modes = product(mixed.reshape(-1, len(S)), parts_of_S).view(complex)
            thin = product(self.into_schur, in_modes.reshape(len(W), -1)).reshape(mixed.shape)
            Y = self._back_substituted(np.array([self.modes.packed(part.T @ right) for part in thin]))
            driven = np.array([left @ self.modes.unpacked(row) for row in Y])
            return ((self.unitary @ flattened(driven)).reshape(W.shape) @ inverse).real

        return response

    def _back_substituted(self, Y: Array) -> Array:
        """Solve in place with the triangular time matrix, shifted for each column by its sum of two eigenvalues."""
        for end in range(len(Y), 0, -BLOCK):
            start = max(end - BLOCK, 0)
            Y[start:end] -= self.triangle[start:end, end:] @ Y[end:]
            for s in reversed(range(start, end)):
                Y[s] = (Y[s] - self.triangle[s, s + 1 : end] @ Y[s + 1 : end]) * self.reciprocals[s]
        return Y
