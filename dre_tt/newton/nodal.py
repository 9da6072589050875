"""The standard form at the nodes of an axis."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base.arrays import TINY, Array, Matrix, row_norms
from ..reduction.reduced import SMALL_GAIN
from ..reduction.standard import StandardForm
from ..tensor.svd import triangular_factor
from ..tensor.tucker import SymmetricTucker, combination_norms
from .axis import Axis
from .feedback import Feedback


class Summand(NamedTuple):
    """values[j] · matrix at node j."""

    values: Array
    matrix: Matrix


@dataclass(frozen=True, eq=False)
class Nodal:
    """`form` is the problem itself if that is constant, and otherwise one that stands for all times."""

    form: StandardForm
    axis: Axis
    dynamics: list[Summand]  # of A
    masses: list[Summand]  # of E
    inputs: Feedback  # Bᵀ
    outputs: Feedback  # C
    cross: Feedback  # F
    input_map: Array  # one, or one for each node

    @classmethod
    def constant(cls, form: StandardForm, axis: Axis) -> "Nodal":
        ones = np.ones(len(axis.steps))
        A, E, inputs = (
            Summand(ones, form.pencil.A),
            Summand(ones, form.pencil.E),
            Feedback(ones[:, None], form.B.T[None]),
        )
        outputs, cross = (Feedback.constant(matrix, len(ones)) for matrix in (form.C, form.F))
        return cls(form, axis, [A], [E], inputs, outputs, cross, form.input_map)

    @property
    def varying(self) -> bool:
        return self.input_map.ndim == 3

    def feedback(self, P: SymmetricTucker) -> Feedback:
        """BᵀPE."""
        frames, rows = (self.inputs.frames @ P.basis)[:, None] @ P.core, [P.basis.T @ E for _, E in self.masses]
        if not self.varying or not P.core.size:
            return Feedback(P.time, frames[0] @ rows[0])
        inner = np.einsum("jb,js,bsmk->jmk", self.inputs.time, P.time, frames, optimize=True)
        return Feedback.spanned(
            np.dstack([values[:, None, None] * inner for values, _ in self.masses]), np.vstack(rows)
        )

    def norms(self, feedback: Feedback) -> Array:
        """Those of the user's gain."""
        frames = feedback.frames / self.form.pencil.states
        if not self.varying or not frames.size:
            return combination_norms(feedback.time, (frames if self.varying else self.input_map @ frames))
        small = triangular_factor(frames.reshape(-1, frames.shape[2]).T).T.reshape(*frames.shape[:2], -1)
        return row_norms(self.input_map @ np.tensordot(feedback.time, small, 1))

    def sizes(self, feedback: Feedback) -> Array:
        """What errors of the gain are relative to."""
        norms = self.norms(feedback + self.cross)
        return norms.clip(max(SMALL_GAIN * norms[self.axis.to_go >= self.axis.layer].max(), np.sqrt(TINY)))

    def distance(self, feedback: Feedback, other: Feedback, rtol: float) -> float:
        """The largest relative difference of the user's gains, of which the layer counts less."""
        return float((self.norms(feedback - other) / self.sizes(feedback) / self.axis.slack(rtol)).max())
