"""A thin matrix at every node, such as the gain, which is all that a Newton step needs of the last iterate."""

from dataclasses import dataclass

import numpy as np

from ..base.accuracy import SMALL_GAIN
from ..base.arrays import TINY, Array, flattened, row_norms
from ..tensor.svd import triangular_factor
from ..tensor.tucker import combination_norms

EXACTLY = 1e-13


@dataclass(frozen=True, eq=False)
class Feedback:
    """The matrices Σₛ time[j, s] · frames[s], such as BᵀP(tⱼ)E in the standard form."""

    time: Array  # (steps, rank)
    frames: Array  # (rank, rows, n)

    @classmethod
    def constant(cls, matrix: Array, steps: int) -> "Feedback":
        rank = int(matrix.any())
        return cls(np.ones((steps, rank)), matrix[None][:rank])

    @classmethod
    def spanned(cls, coefficients: Array, rows: Array) -> "Feedback":
        """The matrices coefficients[j] · rows."""
        orthonormal, factor = np.linalg.qr(rows.T)
        small = coefficients @ factor.T
        time, back = _leading(flattened(small), EXACTLY)
        return cls(time, np.tensordot(back, small, 1) @ orthonormal.T)

    def __add__(self, other: "Feedback") -> "Feedback":
        return Feedback(np.hstack([self.time, other.time]), np.concatenate([self.frames, other.frames]))

    def __sub__(self, other: "Feedback") -> "Feedback":
        return self + Feedback(-other.time, other.frames)

    def at(self, j: int) -> Array:
        return np.tensordot(self.time[j], self.frames, 1)

    def truncated(self, rtol: float) -> "Feedback":
        """Fewer frames, with each row within about `rtol` of its own size."""
        if not len(self.frames):
            return self
        sizes = np.array([combination_norms(self.time, row).max() for row in self.frames.swapaxes(0, 1)])
        levelled = self.frames / sizes.clip(SMALL_GAIN**2 * sizes.max() + TINY)[:, None]
        time, back = _leading(self.time @ triangular_factor(flattened(levelled).T).T, rtol)
        return Feedback(time, np.tensordot(back @ self.time, self.frames, 1))


def _leading(rows: Array, rtol: float) -> tuple[Array, Array]:
    """Thin factors with time · back · rows within `rtol` of each row."""
    sizes = row_norms(rows).clip(max(SMALL_GAIN**4 * row_norms(rows).max(), np.sqrt(TINY)))[:, None]
    left, values, _ = np.linalg.svd(rows / sizes, full_matrices=False)
    tails = np.sqrt(np.cumsum((left * values)[:, ::-1] ** 2, axis=1)).max(axis=0)
    left = left[:, : np.count_nonzero(tails > rtol)]
    return left * sizes, (left / sizes).T
