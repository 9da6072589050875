"""A matrix with few rows at every node, such as the gain, stored with a low rank in time."""

from dataclasses import dataclass

import numpy as np

from ..base.accuracy import SMALL_GAIN
from ..base.arrays import TINY, Array, flattened, row_norms
from ..tensor.svd import GRAM_ACCURACY, gram_factor
from ..tensor.tucker import combination_norms

LOSSLESS = 1e-13  # a relative tolerance that drops nothing but round-off


@dataclass(frozen=True, eq=False)
class MatrixSequence:
    """The matrix at node j is Σₛ time[j, s] · core[s]."""

    time: Array  # (nodes, rank)
    core: Array  # (rank, rows, n)

    @classmethod
    def constant(cls, matrix: Array, nodes: int) -> "MatrixSequence":
        rank = int(matrix.any())
        return cls(np.ones((nodes, rank)), matrix[None][:rank])

    @classmethod
    def of_products(cls, coefficients: Array, rows: Array) -> "MatrixSequence":
        """The matrices coefficients[j] · rows."""
        orthonormal, factor = np.linalg.qr(rows.T)
        small = coefficients @ factor.T
        time, projector = _low_rank(flattened(small), LOSSLESS)
        return cls(time, np.tensordot(projector, small, 1) @ orthonormal.T)

    @property
    def rank(self) -> int:
        return len(self.core)

    def __add__(self, other: "MatrixSequence") -> "MatrixSequence":
        return MatrixSequence(np.hstack([self.time, other.time]), np.concatenate([self.core, other.core]))

    def __sub__(self, other: "MatrixSequence") -> "MatrixSequence":
        return self + MatrixSequence(-other.time, other.core)

    def truncated(self, rtol: float) -> "MatrixSequence":
        """The sequence with the lowest rank in time that keeps each row within about `rtol` of its own size."""
        if not self.rank:
            return self
        sizes = np.array([combination_norms(self.time, row, GRAM_ACCURACY).max() for row in self.core.swapaxes(0, 1)])
        levelled = self.core / sizes.clip(SMALL_GAIN**2 * sizes.max() + TINY)[:, None]
        time, projector = _low_rank(self.time @ gram_factor(flattened(levelled).T, SMALL_GAIN * rtol).T, rtol)
        return MatrixSequence(time, np.tensordot(projector @ self.time, self.core, 1))


def _low_rank(rows: Array, rtol: float) -> tuple[Array, Array]:
    """Thin factors for which time · projector · rows is within `rtol` of each of the rows."""
    sizes = row_norms(rows).clip(max(SMALL_GAIN**4 * row_norms(rows).max(), np.sqrt(TINY)))[:, None]
    left, values, _ = np.linalg.svd(rows / sizes, full_matrices=False)
    tails = np.sqrt(np.cumsum((left * values)[:, ::-1] ** 2, axis=1)).max(axis=0)
    left = left[:, : np.count_nonzero(tails > rtol)]
    return left * sizes, (left / sizes).T
