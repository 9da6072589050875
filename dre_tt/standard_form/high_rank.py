"""Weights of high rank, such as the mean square of the state, which are never factored at their full size.

P has no low rank then. But K(t)ᵀ is the costate of the optimal motion that starts from B, so the gain needs the weights
only on the states that B reaches. A basis that holds those and their costates gives K, though not the rest of P.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ..base.arrays import TINY, Array, dense, largest, row_norms, symmetrised
from ..dense.equation import Equation
from ..dense.square_roots import Factor, factor_of
from ..dense.weights import Weights, cross_gain
from ..problem.problem import Problem, free_matrices
from ..sparse.automatic import Automatic
from ..sparse.basis import Basis
from ..sparse.solvers import SparseSolver
from ..time.expansion import value_at
from .form import StandardForm
from .galerkin import Subspace
from .penalty import without_penalty
from .plant import FEW_OUTPUTS, Plant

SPARE_SAMPLES = 200  # states beyond the rank in question, since many share their outputs
MOST_SAMPLED = 5e7  # The random states that test a rank may hold so many numbers.


def allows_high_rank(problem: Problem) -> bool:
    """Whether the gain may be sought without P: for many outputs, constant matrices and a regular E.

    The cost must not be indefinite, since its P can escape along states that B does not reach.
    """
    many = problem.p + problem.Cf.shape[0] > FEW_OUTPUTS
    return many and not (problem.varying or problem.indefinite or problem.constraints)


def has_rank(problem: Problem, rank: int) -> bool:
    """Whether a sample of the states shows that the weights on the state have over this rank."""
    parts = [(problem.C, problem.Q)] + [(problem.Cf, problem.Qf)] * (not problem.steady)
    states = np.flatnonzero(sum(_weights_of_states(C, Q) for C, Q in parts))
    if len(states) <= rank:
        return False
    states = states[np.unique(np.linspace(0, len(states) - 1, rank + max(rank // 4, SPARE_SAMPLES)).astype(int))]
    blocks = [dense(C[:, states].T @ (Q @ C[:, states])) for C, Q in parts]
    return factor_of(np.sum([block / (largest(block) or 1.0) for block in blocks], axis=0)).columns.shape[1] > rank


def observes_over(problem: Problem, rank: int) -> bool:
    """Whether the cost surely weighs more independent outputs than this at t = 0. Random states show that quickly."""
    matrices = free_matrices(problem)
    C, Q = value_at(matrices["C"], 0.0), value_at(matrices["Q"], 0.0)
    if min(C.shape) <= rank or problem.n * rank > MOST_SAMPLED:
        return False
    rng = np.random.default_rng(0)
    outputs = Q @ (C @ rng.standard_normal((problem.n, rank + 10)))
    outputs /= row_norms(outputs).clip(TINY)[:, None]
    values = np.linalg.eigvalsh(outputs.T @ outputs)
    return bool(values[-rank - 1] > 1e-10 * values[-1])


def _weights_of_states(C: Any, Q: Any) -> Array:
    """The diagonal of CᵀQC, where Q is taken to be diagonal: how strongly the cost weighs each state."""
    return (C * C).T @ Q.diagonal()


@dataclass(frozen=True, eq=False)
class HighRankForm(StandardForm):
    """The standard form for the gain alone. Its plant has all outputs, and weights that are not factored."""

    Qf: Any

    @classmethod
    def of(cls, problem: Problem, solver: SparseSolver | None = None) -> "HighRankForm":
        """The form of a problem. Only R and N become dense."""
        given, error = (free_matrices(problem), 0.0) if problem.dt else without_penalty(free_matrices(problem))
        weights = Weights(given["Q"], dense(given["R"]), dense(given["N"]), Factor(np.zeros((0, 0))), False)
        matrices = (given[name] for name in ("A", "E", "B", "C", "Cf"))
        plant = Plant(*matrices, weights, slice(None), slice(None), error)  # type: ignore[call-arg, arg-type]
        return cls(problem, plant, given["Qf"] * (not problem.steady), solver=solver or Automatic())

    @cached_property
    def unweighted(self) -> StandardForm:
        """The standard form of the same plant without outputs."""
        none, m = np.zeros((0, self.problem.n)), self.problem.m
        weights = replace(self.plant.weights, Q=np.zeros((0, 0)), N=np.zeros((0, m)))
        return StandardForm(self.problem, replace(self.plant, C=none, Cf=none, weights=weights))

    @property
    def has_cost(self) -> bool:
        return True

    @property
    def round_off(self) -> float:
        return self.unweighted.round_off

    @cached_property
    def cross(self) -> Array:
        """R⁻¹Nᵀ."""
        weights = self.plant.weights
        return cross_gain(weights.R, weights.N, sp.eye_array(self.problem.p, format="csc"), False)

    def running(self, outputs: Array) -> Array:
        """Cᵀ(Q − N R⁻¹Nᵀ) times columns of outputs."""
        weights = self.plant.weights
        return self.plant.C.T @ (weights.Q @ outputs - (weights.N @ (self.cross @ outputs) if weights.N.any() else 0))

    def terminal(self, outputs: Array) -> Array:
        """CfᵀQf times columns of terminal outputs."""
        return self.plant.Cf.T @ (self.Qf @ outputs)

    @property
    def _unscaled(self) -> tuple[Array, ...]:
        """B, C, F and Cf as the scaling needs them. One row stands for all of C, and one for Cf."""
        B, _, F, _ = self.unweighted._unscaled
        C, Cf = _weights_of_states(self.plant.C, self.plant.weights.Q), _weights_of_states(self.plant.Cf, self.Qf)
        return B, np.sqrt(C)[None], F, np.sqrt(Cf)[None]


class Compression(NamedTuple):
    """The map from the user's outputs to the few of a projected equation.

    It keeps all terms of the cost that hold the state, so that a target can be tracked on that equation.
    """

    space: "HighRankSubspace"
    root: Array
    terminal_root: Array

    def running(self, outputs: Array) -> Array:
        """The projected equation's outputs for columns of the user's running outputs."""
        form = self.space.form
        own = self._solved(self.root, form.running(outputs))
        return np.vstack([own, form.cross @ outputs]) if form.plant.weights.N.any() else own

    def terminal(self, outputs: Array) -> Array:
        """The projected equation's terminal outputs for columns of the user's."""
        return self._solved(self.terminal_root, self.space.form.terminal(outputs))

    def _solved(self, root: Array, columns: Array) -> Array:
        return np.linalg.lstsq(root, self.space.tested(columns)[: len(root)], rcond=1e-10)[0]


class HighRankSubspace(Subspace):
    """The outputs of its equation are square roots of the projected weights, and the rows of the cross term."""

    form: HighRankForm

    def __init__(self, form: HighRankForm, basis: Basis) -> None:
        super().__init__(form, basis, form.unweighted.plant)
        self._weights = np.zeros((2, 0, 0))  # running and terminal
        self._equation: Equation | None = None

    def states(self, vectors: Array) -> Array:
        """The columns of U for those of V, in the user's units."""
        return self.form.pencil.states[:, None] * self.basis.trial(vectors)

    def tested(self, columns: Array) -> Array:
        """Uᵀ times columns in the user's units."""
        return self.basis.observed((self.form.pencil.states[:, None] * columns).T).T

    def equation(self) -> Equation:
        """The projected equation. The weights are projected first and factored then, so that their rank is small."""
        if self._equation and len(self._equation) == len(self.basis):
            return self._equation
        form, plant, old = self.form, self.form.plant, self._weights.shape[1]
        added = self.states(np.ascontiguousarray(self.basis.V[:, old:]))
        self._weights = np.pad(self._weights, ((0, 0), *[(0, added.shape[1])] * 2))
        for weight, image, C in zip(self._weights, (form.running, form.terminal), (plant.C, plant.Cf), strict=True):
            weight[:, old:] = self.tested(image(C @ added))
            weight[old:, :old] = weight[:old, old:].T
        root, terminal_root = (factor_of(symmetrised(weight)).columns for weight in self._weights)
        R, count = plant.weights.R, root.shape[1]
        C, Q, N = root.T, np.eye(count), np.zeros((count, len(R)))
        if plant.weights.N.any():
            C = np.vstack([C, self.tested(plant.C.T @ form.cross.T).T])
            Q, N = la.block_diag(Q, R), np.vstack([N, R])
        weights = Weights(Q, R, N, Factor(np.eye(terminal_root.shape[1])), False)
        compression = Compression(self, root, terminal_root)
        self._equation = replace(super().equation(), C=C, Cf=terminal_root.T, weights=weights, compression=compression)
        return self._equation
