"""The matrices of the standard form at the nodes of a time scheme, and the gain that they give an iterate.

In the paper they are constant. Then A and E are sums of one term, and Bᵀ, C and F are sequences of rank one.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, Matrix, dense, transposed
from ..base.limits import require_memory
from ..sparse.scaling import scaled
from ..standard_form.form import StandardForm
from ..tensor.svd import GRAM_ACCURACY, gram_factor
from ..tensor.tucker import SymmetricTucker, combination_norms
from ..time.expansion import terms_of
from .matrix_sequence import MatrixSequence
from .time_scheme import TimeScheme


class Summand(NamedTuple):
    """The term values[j] · matrix of a sparse matrix at node j."""

    values: Array
    matrix: Matrix


@dataclass(frozen=True, eq=False)
class NodeCoefficients:
    """The matrices at every node of a scheme. Each P and gain that it takes or gives is in the standard `form`."""

    form: StandardForm
    scheme: TimeScheme
    A: list[Summand]
    E: list[Summand]
    Bt: MatrixSequence
    C: MatrixSequence
    F: MatrixSequence  # the part of the gain that the cross term gives
    input_map: Array  # from the inputs of the form to the user's: one matrix, or one for each node

    @classmethod
    def of(cls, form: StandardForm, scheme: TimeScheme) -> "NodeCoefficients":
        """The coefficients of a standard form at the nodes of a scheme."""
        if form.plant.varying:
            return _of_varying_plant(form, scheme)
        ones = np.ones(len(scheme.steps))
        A, E = ([Summand(ones, matrix)] for matrix in (form.pencil.A, form.pencil.E))
        C, F = (MatrixSequence.constant(matrix, len(ones)) for matrix in (form.C, form.F))
        return cls(form, scheme, A, E, MatrixSequence(ones[:, None], form.B.T[None]), C, F, form.input_map)

    @property
    def varying(self) -> bool:
        return self.input_map.ndim == 3

    def feedback(self, P: SymmetricTucker) -> MatrixSequence:
        """BᵀPE, which is the gain without F."""
        driven = (self.Bt.core @ P.basis)[:, None] @ P.core  # (rank of B, time_rank, m, space_rank)
        rows = [(E.T @ P.basis).T for _, E in self.E]
        if not self.varying or not P.core.size:
            return MatrixSequence(P.time, np.tensordot(driven[0], rows[0], 1))
        at_nodes = np.einsum("jb,js,bsmk->jmk", self.Bt.time, P.time, driven, optimize=True)
        weighted = np.dstack([values[:, None, None] * at_nodes for values, _ in self.E])
        return MatrixSequence.of_products(weighted, np.vstack(rows))

    def feedback_strength(self, P: SymmetricTucker) -> float:
        """∫ trace BᵀPB dt, which bounds the feedback's relative effect on P. It is infinite if that is not known."""
        if self.varying or not P.core.size:
            return np.inf
        Bt = self.Bt.core[0] @ P.basis
        return abs(float(self.scheme.steps @ P.time @ np.einsum("sak,ak->s", Bt @ P.core, Bt)))

    def gain_norms(self, feedback: MatrixSequence, accuracy: float = 0.0) -> Array:
        """For each node, the norms of the rows of the user's gain, as `StandardForm.gain_norms` defines them.

        They may err by the `accuracy` times the size of their terms.
        """
        core, norms = feedback.core if self.varying else self.input_map @ feedback.core, []
        if not core.size:
            return np.zeros((len(feedback.time), 1 + len(self.form.units.weights), self.form.problem.m))
        for weights in (1.0, *self.form.units.weights):
            weighted = core * (weights / self.form.pencil.states)
            if self.varying:
                small = gram_factor(weighted.reshape(-1, core.shape[2]).T, accuracy).T.reshape(*core.shape[:2], -1)
                norms.append(np.linalg.norm(self.input_map @ np.tensordot(feedback.time, small, 1), axis=-1).T)
            else:
                norms.append([combination_norms(feedback.time, row, accuracy) for row in weighted.swapaxes(0, 1)])
        return np.moveaxis(np.array(norms), -1, 0)

    def gain_sizes(self, feedback: MatrixSequence, rtol: float) -> Array:
        """What the accuracy contract measures the errors of those rows against."""
        norms = self.gain_norms(feedback + self.F, GRAM_ACCURACY)
        return np.maximum(norms, self.form.gain_floor(norms[self.scheme.to_go >= self.scheme.layer], rtol))

    def gain_distance(self, feedback: MatrixSequence, other: MatrixSequence, rtol: float) -> float:
        """The largest relative difference between the rows of two gains. The boundary layer counts less."""
        errors = (self.gain_norms(feedback - other) / self.gain_sizes(feedback, rtol)).max(axis=(1, 2))
        return float((errors / self.scheme.relaxation(rtol)).max())


def _of_varying_plant(form: StandardForm, scheme: TimeScheme) -> NodeCoefficients:
    """The coefficients of a plant that varies. Each matrix is a short sum Σ fₖ(t) Mₖ, with the fₖ at the nodes."""
    problem, plant, pencil, to_go = form.problem, form.plant, form.pencil, scheme.to_go
    require_memory(4 * len(to_go) * problem.p**2, f"{problem.p} outputs that vary", "use Projection()")

    def summands(matrix: Any, constant: Matrix) -> list[Summand]:
        values, matrices = terms_of(matrix, to_go)
        matrices = [scaled(M, pencil.equations, pencil.states) for M in matrices] if callable(matrix) else [constant]
        return [*map(Summand, values.T, matrices)]

    def sequence(factors: Array, values: Array, rows: list[Array]) -> MatrixSequence:
        """The matrices factors[j] · Σₖ values[j, k] · rows[k]."""
        return MatrixSequence.of_products(np.dstack([f[:, None, None] * factors for f in values.T]), np.vstack(rows))

    on_inputs, cross, on_outputs, _ = plant.weights.at(to_go)
    vectors, values, _ = np.linalg.svd(on_outputs.columns, full_matrices=False)
    root = vectors * values[..., None, :] @ transposed(vectors)  # the symmetric square root is as smooth in time as Q
    input_map = np.broadcast_to(on_inputs.columns, (len(to_go), problem.m, problem.m))
    (in_B, Bs), (in_C, Cs) = terms_of(plant.B, to_go), terms_of(plant.C, to_go)
    Bt = sequence(transposed(input_map), in_B, [dense(B.T) * pencil.equations for B in Bs])
    if not Bt.rank:
        Bt = MatrixSequence(np.ones((len(to_go), 1)), np.zeros((1, problem.m, problem.n)))
    C, F = (sequence(factors, in_C, [dense(C) * pencil.states for C in Cs]) for factors in (root, cross))
    return NodeCoefficients(form, scheme, summands(plant.A, pencil.A), summands(plant.E, pencil.E), Bt, C, F, input_map)
