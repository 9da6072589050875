"""The gain over the whole horizon, which is all that a Newton step needs of the last iterate."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import TINY, Array, flattened, row_norms
from ..reduction.reduced import SMALL_GAIN
from ..reduction.standard import StandardForm
from ..tensor.svd import triangular_factor
from ..tensor.tucker import SymmetricTucker, combination_norms


@dataclass(frozen=True, eq=False)
class Feedback:
    """The matrices Σₛ time[j, s] · frames[s], such as BᵀP(tⱼ)E in the standard form."""

    time: Array  # (steps, rank)
    frames: Array  # (rank, rows, n)

    @classmethod
    def of(cls, form: StandardForm, P: SymmetricTucker) -> "Feedback":
        return cls(P.time, (form.B.T @ P.basis) @ P.core @ (form.pencil.Et @ P.basis).T)

    @classmethod
    def constant(cls, matrix: Array, steps: int) -> "Feedback":
        rank = int(matrix.any())
        return cls(np.ones((steps, rank)), matrix[None][:rank])

    def __add__(self, other: "Feedback") -> "Feedback":
        return Feedback(np.hstack([self.time, other.time]), np.concatenate([self.frames, other.frames]))

    def at(self, j: int) -> Array:
        return np.tensordot(self.time[j], self.frames, 1)

    def truncated(self, rtol: float) -> "Feedback":
        """Fewer frames, with each matrix within `rtol`."""
        if not len(self.frames):
            return self
        rows = self.time @ triangular_factor(flattened(self.frames).T).T
        sizes = _floored(row_norms(rows))[:, None]
        left, values, _ = np.linalg.svd(rows / sizes, full_matrices=False)
        tails = np.sqrt(np.cumsum((left * values)[:, ::-1] ** 2, axis=1)).max(axis=0)
        left = left[:, : np.count_nonzero(tails > rtol)]
        return Feedback(left * sizes, np.tensordot((left / sizes).T @ self.time, self.frames, 1))

    def change_from(self, other: "Feedback", form: StandardForm) -> float:
        """The largest relative difference of the user's gains."""

        def norms(feedback: Feedback) -> Array:
            return combination_norms(feedback.time, form.input_map @ feedback.frames / form.pencil.states)

        sizes = _floored(norms(self + Feedback.constant(form.F, len(self.time))))
        return float((norms(self + Feedback(-other.time, other.frames)) / sizes).max())


def _floored(norms: Array) -> Array:
    return norms.clip(max(SMALL_GAIN * norms.max(), np.sqrt(TINY)))
