"""The standard form at the nodes of an axis."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, Matrix, dense, transposed
from ..base.expansion import terms_of
from ..base.limits import require_memory
from ..standard_form.form import StandardForm
from ..sparse.scaling import scaled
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

    @classmethod
    def of(cls, form: StandardForm, axis: Axis) -> "Nodal":
        problem, plant = form.problem, form.plant
        if not plant.varying:
            return cls.constant(form, axis)
        pencil, to_go = form.pencil, axis.to_go
        require_memory(4 * len(to_go) * problem.p**2, f"{problem.p} outputs that vary", "use Projection()")

        def summands(matrix: Any, own: Matrix) -> list[Summand]:
            weights, matrices = terms_of(matrix, to_go)
            scales = pencil.equations, pencil.states
            return [
                Summand(w, scaled(M, *scales) if callable(matrix) else own)
                for w, M in zip(weights.T, matrices, strict=True)
            ]

        def mixed(mixings: Array, weights: Array, rows: list[Array]) -> Feedback:
            return Feedback.spanned(np.dstack([w[:, None, None] * mixings for w in weights.T]), np.vstack(rows))

        on_inputs, cross, on_outputs, _ = plant.weights.at(to_go)
        vectors, values, _ = np.linalg.svd(on_outputs.columns, full_matrices=False)
        root = vectors * values[..., None, :] @ transposed(vectors)  # the symmetric one is as smooth in time as Q
        input_map = np.broadcast_to(on_inputs.columns, (len(to_go), problem.m, problem.m))
        (in_B, Bs), (in_C, Cs) = terms_of(plant.B, to_go), terms_of(plant.C, to_go)
        inputs = mixed(transposed(input_map), in_B, [dense(B.T) * pencil.equations for B in Bs])
        if not len(inputs.frames):
            inputs = Feedback(np.ones((len(to_go), 1)), np.zeros((1, problem.m, problem.n)))
        outputs = (mixed(part, in_C, [dense(C) * pencil.states for C in Cs]) for part in (root, cross))
        dynamics, masses = summands(plant.A, pencil.A), summands(plant.E, pencil.E)
        return cls(form, axis, dynamics, masses, inputs, next(outputs), next(outputs), input_map)

    @property
    def varying(self) -> bool:
        return self.input_map.ndim == 3

    def feedback(self, P: SymmetricTucker) -> Feedback:
        """BᵀPE."""
        frames, rows = (self.inputs.frames @ P.basis)[:, None] @ P.core, [P.basis.T @ E for _, E in self.masses]
        if not self.varying or not P.core.size:
            return Feedback(P.time, np.tensordot(frames[0], rows[0], 1))
        inner = np.einsum("jb,js,bsmk->jmk", self.inputs.time, P.time, frames, optimize=True)
        return Feedback.spanned(
            np.dstack([values[:, None, None] * inner for values, _ in self.masses]), np.vstack(rows)
        )

    def strength(self, P: SymmetricTucker) -> float:
        """∫ trace BᵀPB dt, which bounds the feedback's relative effect on P. Infinite where that is not at hand."""
        if self.varying or not P.core.size:
            return np.inf
        inputs = self.inputs.frames[0] @ P.basis
        return abs(float(self.axis.steps @ P.time @ np.einsum("sak,ak->s", inputs @ P.core, inputs)))

    def norms(self, feedback: Feedback) -> Array:
        """Those of the rows of the user's gain, as `StandardForm.gain_norms` gives them, for each node."""
        frames, norms = feedback.frames / self.form.pencil.states, []
        if not frames.size:
            return np.zeros((len(feedback.time), 1 + len(self.form.units.weights), self.form.problem.m))
        for weights in (1.0, *self.form.units.weights):
            if self.varying:
                small = triangular_factor((frames * weights).reshape(-1, frames.shape[2]).T).T
                gains = self.input_map @ np.tensordot(feedback.time, small.reshape(*frames.shape[:2], -1), 1)
                norms.append(np.linalg.norm(gains, axis=-1).T)
            else:
                rows = np.tensordot(self.input_map, frames * weights, (1, 1))
                norms.append(np.array([combination_norms(feedback.time, row) for row in rows]))
        return np.moveaxis(norms, -1, 0)

    def sizes(self, feedback: Feedback) -> Array:
        """What errors of the gain are relative to."""
        norms = self.norms(feedback + self.cross)
        return np.maximum(norms, self.form.gain_floor(norms[self.axis.to_go >= self.axis.layer]))

    def distance(self, feedback: Feedback, other: Feedback, rtol: float) -> float:
        """The largest relative difference of the user's gains, of which the layer counts less."""
        errors = (self.norms(feedback - other) / self.sizes(feedback)).max(axis=(1, 2))
        return float((errors / self.axis.slack(rtol)).max())
