"""A sequence of symmetric matrices in Tucker form."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from ..base.arrays import Array, flattened, row_norms, symmetrised
from ..time.piecewise import Piecewise
from .svd import gram_factor, triangular_factor


@dataclass(frozen=True, eq=False)
class SymmetricTucker:
    """The tensor whose slice j is basis · (Σₛ time[j, s] · core[s]) · basisᵀ, with each core[s] symmetric."""

    time: Array  # (times, time_rank)
    core: Array  # (time_rank, space_rank, space_rank)
    basis: Array  # (n, space_rank)
    between: Piecewise | None = None  # `time` at any time to go, where that is known: a better guess for Newton

    @classmethod
    def zero(cls, times: int, n: int) -> "SymmetricTucker":
        return cls(np.zeros((times, 0)), np.zeros((0, 0, 0)), np.zeros((n, 0)))

    @classmethod
    def from_tt(cls, cores: list[Array]) -> "SymmetricTucker":
        """The symmetric part of a three-core tensor train, projected on the span of its last core."""
        basis, factor = np.linalg.qr(cores[2][:, :, 0].T)
        return cls(cores[0][0], symmetrised(basis.T @ cores[1] @ factor.T), basis)

    @property
    def ranks(self) -> tuple[int, int]:
        return self.core.shape[0], self.core.shape[1]

    @property
    def nbytes(self) -> int:
        return self.time.nbytes + self.core.nbytes + self.basis.nbytes

    def to_tt(self) -> list[Array]:
        """Cores of shapes (1, times, time_rank), (time_rank, n, space_rank) and (space_rank, n, 1)."""
        return [self.time[None].copy(), self.basis @ self.core, self.basis.T[:, :, None].copy()]

    def mapped(self, basis: Array) -> "SymmetricTucker":
        """The slices M · slice · Mᵀ, given M · basis."""
        return replace(self, basis=basis)

    def without_last(self) -> "SymmetricTucker":
        return replace(self, time=self.time[:-1])

    def __add__(self, other: "SymmetricTucker") -> "SymmetricTucker":
        (time_rank, space_rank), (more_time, more_space) = self.ranks, other.ranks
        core = np.pad(self.core, ((0, more_time), (0, more_space), (0, more_space)))
        core[time_rank:, space_rank:, space_rank:] = other.core
        return SymmetricTucker(np.hstack([self.time, other.time]), core, np.hstack([self.basis, other.basis]))

    def __sub__(self, other: "SymmetricTucker") -> "SymmetricTucker":
        return self + replace(other, time=-other.time)

    def orthonormalised(self) -> "SymmetricTucker":
        """The same tensor with an orthonormal basis."""
        basis, factor = la.qr(self.basis, mode="economic") if self.basis.size else (self.basis, np.zeros((0, 0)))
        return SymmetricTucker(self.time, factor @ self.core @ factor.T, basis)

    def slice_norms(self) -> Array:
        """The Frobenius norm of each slice."""
        factor = triangular_factor(self.basis)
        return combination_norms(self.time, factor @ self.core @ factor.T)

    def singular_values(self) -> tuple[Array, Array]:
        """The singular values of the unfolding with a row for each time, and of that with one for each state."""
        factor = triangular_factor(self.basis)
        core = np.tensordot(triangular_factor(self.time), factor @ self.core @ factor.T, 1)
        unfoldings = flattened(core).T, flattened(core.T).T
        in_time, in_space = (np.linalg.svd(triangular_factor(matrix), compute_uv=False) for matrix in unfoldings)
        return in_time, in_space


def combination_norms(time: Array, core_slices: Array, accuracy: float = 0.0) -> Array:
    """The Frobenius norms of Σₛ time[j, s] · core_slices[s] for all j, without forming the sums.

    They may err by the `accuracy` times the size of the terms.
    """
    return row_norms(time @ gram_factor(flattened(core_slices).T, accuracy).T)


def rough_combination_norms(time: Array, core_slices: Array) -> Array:
    """The same norms from the Gram matrix of the slices. They have half of the digits, which is enough for an error."""
    rows = flattened(core_slices)
    return np.sqrt(np.abs(np.einsum("js,js->j", time @ (rows @ rows.T), time)))
