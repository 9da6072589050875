"""A matrix kept as the product of two thin factors."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.arrays import Array, Matrix, norm
from .svd import rank_within, triangular_factor


@dataclass(frozen=True, eq=False)
class LowRank:
    """The matrix time · spaceᵀ, with one row for each time.

    It is indexed like an array and computes only what is asked for. `numpy.asarray` forms all of it.

    >>> LowRank(np.array([[1.0], [2.0]]), np.array([[1.0], [10.0], [100.0]]))[-1]
    array([  2.,  20., 200.])
    """

    time: Array  # (times, rank)
    space: Array  # (n, rank)

    @classmethod
    def from_blocks(cls, blocks: Iterable[Array], rtol: float) -> "LowRank":
        """Compress blocks of rows as they arrive, so that only one is in memory at a time."""
        times: list[Array] = []
        space = np.zeros((0, 0))
        for block in blocks:
            space = space if times else np.zeros((block.shape[1], 0))
            rest = block - block @ space @ space.T
            if norm(rest) > rtol * norm(block):
                vectors, values, _ = np.linalg.svd(rest.T, full_matrices=False)
                space = appended(space, vectors[:, : rank_within(values, rtol * norm(block))])
            times.append(block @ space)
        time = np.vstack([np.pad(part, ((0, 0), (0, space.shape[1] - part.shape[1]))) for part in times])
        return cls(time, space).truncated(rtol)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.time), len(self.space)

    @property
    def rank(self) -> int:
        return self.time.shape[1]

    @property
    def nbytes(self) -> int:
        return self.time.nbytes + self.space.nbytes

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, index: Any) -> Array:
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        return self.time[rows] @ self.space[columns].T

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self.time @ self.space.T, dtype)

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, LowRank):
            return np.asarray(self) + other
        return LowRank(np.hstack([self.time, other.time]), np.hstack([self.space, other.space]))

    def __neg__(self) -> "LowRank":
        return LowRank(-self.time, self.space)

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def mapped(self, matrix: Matrix) -> "LowRank":
        """The rows matrix · row."""
        return LowRank(self.time, matrix @ self.space)

    def inner(self, other: "LowRank") -> float:
        """The sum of the products of all entries."""
        return float(np.sum((self.time.T @ other.time) * (self.space.T @ other.space)))

    def singular_values(self) -> Array:
        product = triangular_factor(self.time) @ triangular_factor(self.space).T
        return np.linalg.svd(product, compute_uv=False)

    def truncated(self, rtol: float) -> "LowRank":
        """The lowest rank within a relative Frobenius error. Its time factor is orthonormal."""
        orthonormal, factor = np.linalg.qr(self.time)
        _, values, vectors = np.linalg.svd(triangular_factor(self.space) @ factor.T, full_matrices=False)
        kept = vectors[: rank_within(values, rtol * norm(values))].T
        return LowRank(orthonormal @ kept, self.space @ (factor.T @ kept))


def appended(basis: Array, vectors: Array) -> Array:
    """Extend orthonormal columns by as many as `vectors` has, so that they span those too."""
    return np.hstack([basis, np.linalg.qr(np.hstack([basis, vectors]))[0][:, basis.shape[1] :]])
