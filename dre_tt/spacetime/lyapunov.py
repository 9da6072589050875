"""The linear system A p = f of one Newton step: the closed loop's Lyapunov equation at all times (section 3.2).

In the standard form the weights are the identity. With the last iterate's feedback G = BᵀPE and the gain K = G + F,
the equation of node j is

    Σₗ Dⱼₗ EᵀPₗE − τⱼ (A − BKⱼ)ᵀPⱼE − τⱼ EᵀPⱼ(A − BKⱼ) = τⱼ (CᵀC + GⱼᵀGⱼ).

For implicit Euler the sum is Eᵀ(Pⱼ − Pⱼ₊₁)E, and the known term EᵀP(t_final)E = CfᵀCf moves to the right. This is the
paper's (L + D − M(pᵢ)) pᵢ₊₁ = c + g(pᵢ), with each row multiplied by −τⱼ. Its symbols are the properties
`open_loop_terms` (L and D), `feedback_terms` (M), `cost_sources` (c) and `feedback_source` (g).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from ..base import threads
from ..base.arrays import TINY, Array, Sparse, diagonal
from ..sparse.scaling import scaled
from ..standard_form.form import StandardForm
from ..tensor.tucker import SymmetricTucker
from .assembly import as_ttpy
from .coefficients import NodeCoefficients
from .factorisations import Factorisations
from .matrix_sequence import MatrixSequence
from .trains import TensorTrain, as_tucker

SKETCH = 32  # random vectors on each side of the residual, which give its norm to about 15 %
LAGGED_RTOL = 1e-8  # The gains that `lagged` moves to the right-hand side are compressed to this tolerance.
CHUNK = 128  # The sketches of so many nodes are formed at once, which fit in the processor's cache.


class SymmetricTerm(NamedTuple):
    """time ⊗ (space ⊗ Mᵀ + Mᵀ ⊗ space), where M is the summand of E with the number `mass`."""

    time: Sparse
    space: Any  # sparse, or a LinearOperator of low rank
    mass: int


class Source(NamedTuple):
    """The part weights[j] · ΓⱼᵀΓⱼ of the right-hand side at node j, where Γ is the `factor`."""

    weights: Array
    factor: MatrixSequence


@dataclass(frozen=True, eq=False, repr=False)
class LyapunovSystem:
    """A p = f, where p holds the next iterate P[j, a, b] in the user's units, with the last index the fastest.

    `Discretisation.linearise` builds it. Its public members are `terms`, `rhs`, `residual` and `to_ttpy`. Its rows are
    scaled. All other members are in the units of the standard form.
    """

    coefficients: NodeCoefficients
    factorisations: Factorisations
    feedback: MatrixSequence  # G
    further_sources: tuple[Source, ...] = ()

    @cached_property
    def open_loop_terms(self) -> list[SymmetricTerm]:
        """D ⊗ Eᵀ ⊗ Eᵀ − τ ⊗ (Aᵀ ⊗ Eᵀ + Eᵀ ⊗ Aᵀ), for each summand of E in turn."""
        at, terms = self.coefficients, []
        for mass, (in_mass, _) in enumerate(at.E):
            terms += [SymmetricTerm(at.scheme.difference @ diagonal(in_mass * f / 2), E.T, mass) for f, E in at.E]
            terms += [SymmetricTerm(diagonal(-self.steps * in_mass * f), A.T, mass) for f, A in at.A]
        return terms

    @cached_property
    def feedback_terms(self) -> list[SymmetricTerm]:
        """τ ⊗ (KᵀBᵀ ⊗ Eᵀ + Eᵀ ⊗ KᵀBᵀ), with one term for each time rank of the gain."""
        K, Bt, weights = self.gain.core, self.coefficients.Bt.core, self.feedback_weights
        return [
            SymmetricTerm(diagonal(weights[mass, k, b]), aslinearoperator(K[k].T) @ aslinearoperator(Bt[b]), mass)
            for mass, k, b in np.ndindex(weights.shape[:3])
        ]

    @property
    def cost_sources(self) -> list[Source]:
        """τ CᵀC at every node, and CfᵀCf at those next to t_final."""
        at, terminal = self.coefficients, MatrixSequence.constant(self.form.Cf, len(self.steps))
        return [Source(self.steps, at.C), Source(at.scheme.terminal_weights, terminal)]

    @property
    def feedback_source(self) -> Source:
        """τ GᵀG."""
        return Source(self.steps, self.feedback)

    @cached_property
    def terms(self) -> list[tuple[Any, Any, Any]]:
        """Triples with A = Σ time ⊗ left ⊗ right. Each factor is a sparse matrix or a `LinearOperator`."""
        return self._triples(1 / self.form.pencil.equations)

    @cached_property
    def rhs(self) -> TensorTrain:
        """f."""
        total = SymmetricTucker.zero(len(self.steps), self.form.pencil.n)
        for source in self.sources:
            total += _as_tucker(source).orthonormalised()
        return TensorTrain(total.orthonormalised())

    def residual(self, P: Any) -> float:
        """‖f − A p‖ / ‖f‖ for a train P. It is exact for up to 32 states, and otherwise from a random sketch."""
        return _sketched_residual(self, self.balanced("P", P))

    def to_ttpy(self, time_modes: Sequence[int] | None = None, *, balanced: bool = False) -> tuple[Any, Any]:
        """A as a `tt.matrix` and f as a `tt.vector`. Their cores are dense, so n must be small.

        Parameters
        ----------
        time_modes : list of int, optional
            Small modes into which time is split, the fastest first. The product of two or more may exceed the number
            of steps. The further rows then come before t = 0, and repeat the first slice. By default time is one mode.
        balanced : bool
            Whether the unknown is in the units of the standard form, which suit a badly scaled model better.
        """
        units = np.ones(self.form.pencil.n) if balanced else 1 / self.form.pencil.equations
        return as_ttpy(self._triples(units), self.rhs.tucker, time_modes)

    def lagged(self, P: SymmetricTucker) -> "LyapunovSystem":
        """The system with the terms of G moved to the right-hand side, where they act on a known P.

        If P solves either system, it solves both.
        """
        own = self.coefficients.feedback(self.form.balanced(P)).truncated(LAGGED_RTOL)
        sources = Source(self.steps, (self.feedback - own).truncated(LAGGED_RTOL)), Source(-self.steps, own)
        return replace(
            self, feedback=MatrixSequence.constant(0 * self.form.F, len(self.steps)), further_sources=sources
        )

    def balanced(self, name: str, train: Any) -> SymmetricTucker:
        """A train that a user gave, checked and in the units of the standard form."""
        return self.form.balanced(as_tucker(name, train, len(self.steps), self.form.pencil.n))

    @property
    def form(self) -> StandardForm:
        return self.coefficients.form

    @property
    def steps(self) -> Array:
        """τ, the length or quadrature weight of each node's step."""
        return self.coefficients.scheme.steps

    @cached_property
    def gain(self) -> MatrixSequence:
        """K = G + F at each node."""
        return self.feedback + self.coefficients.F

    @cached_property
    def sources(self) -> list[Source]:
        """The right-hand side is the sum of these."""
        return [
            source for source in (*self.cost_sources, self.feedback_source, *self.further_sources) if source.factor.rank
        ]

    @cached_property
    def feedback_weights(self) -> Array:
        """The diagonals of the time factors of `feedback_terms`: (summands of E, rank of K, rank of B, nodes)."""
        at = self.coefficients
        return np.einsum("ej,jk,jb->ekbj", self.steps * np.array([f for f, _ in at.E]), self.gain.time, at.Bt.time)

    def __repr__(self) -> str:
        return f"LyapunovSystem(steps={len(self.steps)}, n={self.form.pencil.n}, gain of time rank {self.gain.rank})"

    def _triples(self, units: Array) -> list[tuple[Any, Any, Any]]:
        """The operator as Kronecker triples, for an unknown that `units` on both sides take to the standard form."""
        ones, triples = np.ones(len(units)), []
        masses = [scaled(E.T, ones, units) for _, E in self.coefficients.E]
        for number, (time, space, mass) in enumerate(self.open_loop_terms):
            summand = number % (len(masses) + len(self.coefficients.A))
            space = masses[summand] if summand < len(masses) else scaled(space, ones, units)
            if summand == mass:
                triples.append((2 * time, space, space))
            else:
                triples += [(time, space, masses[mass]), (time, masses[mass], space)]
        for time, space, mass in self.feedback_terms:
            space = space @ aslinearoperator(diagonal(units))
            triples += [(time, space, masses[mass]), (time, masses[mass], space)]
        return triples


def _as_tucker(source: Source) -> SymmetricTucker:
    """A source as a tensor. It has a time function for each pair of the factor's: the paper's Hadamard product."""
    weights, factor = source
    rank, rows, n = factor.core.shape
    pairs = np.transpose(np.triu_indices(rank))
    core = np.zeros((len(pairs), rank, rows, rank, rows))
    for matrix, (a, b) in zip(core, pairs, strict=True):
        matrix[a, :, b] = matrix[b, :, a] = np.eye(rows)
    time = weights[:, None] * factor.time[:, pairs].prod(axis=2)
    return SymmetricTucker(time, core.reshape(-1, rank * rows, rank * rows), factor.core.reshape(-1, n).T)


def _sketched_residual(system: LyapunovSystem, P: SymmetricTucker) -> float:
    """‖f − A p‖ / ‖f‖, with each slice R of both replaced by UᵀR W, for two thin random matrices U and W."""
    at, n = system.coefficients, system.form.pencil.n
    sketches = np.hstack([*np.random.default_rng(0).standard_normal((2, n, SKETCH))] if n > SKETCH else [np.eye(n)] * 2)

    def sketched(matrix: Any) -> list[Array]:
        """The products of the two sketches with matrixᵀ times the basis of P."""
        return np.split(threads.product((matrix @ sketches).T, P.basis), 2)

    masses = [sketched(E) for _, E in at.E]
    spaces = (masses + [sketched(A) for _, A in at.A]) * len(masses)  # in the order of the terms
    functions, slices = [], []  # of the open loop's terms
    for (time, _, mass), (left, right) in zip(system.open_loop_terms, spaces, strict=True):
        left_mass, right_mass = masses[mass]
        functions.append(time @ P.time)
        slices.append(left @ P.core @ right_mass.T + left_mass @ P.core @ right.T)
    open_loop = MatrixSequence(np.hstack(functions), np.concatenate(slices))
    K, G, *factors = (
        MatrixSequence(sequence.time, np.tensordot(sequence.core, sketches, 1))
        for sequence in (system.gain, at.feedback(P), *(source.factor for source in system.sources))
    )

    def product(first: MatrixSequence, second: MatrixSequence, rows: slice) -> Array:
        """The sketches of firstᵀ · second at some nodes."""
        left, right = (np.tensordot(part.time[rows], part.core, 1) for part in (first, second))
        return np.split(left, 2, axis=2)[0].swapaxes(1, 2) @ np.split(right, 2, axis=2)[1]

    squares = np.zeros((-(-len(system.steps) // CHUNK), 2))

    def measure(chunk: int) -> None:
        """Store the squared norms of the residual and of the right-hand side over one chunk of nodes."""
        rows, pairs = slice(chunk * CHUNK, (chunk + 1) * CHUNK), zip(system.sources, factors, strict=True)
        rhs = sum(weights[rows, None, None] * product(factor, factor, rows) for (weights, _), factor in pairs)
        image = system.steps[rows, None, None] * (product(K, G, rows) + product(G, K, rows))
        image += np.tensordot(open_loop.time[rows], open_loop.core, 1)
        squares[chunk] = np.sum(np.square(rhs - image)), np.sum(np.square(rhs))

    threads.side_by_side(measure, len(squares), CHUNK * open_loop.core.size)
    residual_square, rhs_square = squares.sum(axis=0)
    return float(np.sqrt(residual_square / (rhs_square + TINY)))
