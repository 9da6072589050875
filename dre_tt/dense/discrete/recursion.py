"""Discrete time: the Riccati recursion, step by step or by a scan."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from ...base.arrays import EPS, TINY, Array, largest, norm, row_norms, transposed
from ..equation import Coefficients
from ..failures import BREAKDOWNS, FiniteEscape, Undetermined
from ..iterate import Iterate, blocks_of
from ..maps.riccati_map import STRONGEST, MatrixMap, scan
from ..square_roots import Factor, compressed_columns, eliminated
from ..stepper import Precision, Stepper

FEW_STATES = 8  # Up to so many states a scan is faster than a loop,
MANY_STEPS = 400  # if there are more than so many steps.
IN_CACHE = 30_000  # numbers of the matrices that the loop prepares at once


def square_root_step(at: Coefficients, X: Factor) -> tuple[Array, Factor]:
    """The feedback of a step after which the cost is X, and the cost before it, from a least-squares problem.

    This is the array form of the recursion (Morf and Kailath, IEEE Trans. Autom. Control 20, 1975).
    """
    (k, m), p = at.G.columns.shape, at.H.columns.shape[1]
    own = np.zeros((k + m, p + m))
    own[:k, :p], own[k:, p:] = at.H.columns, np.eye(m)
    if at.weighted is not None:
        own[k:] *= at.weighted
        _require_determined(at, X)
    signs = None if at.H.signs is None and at.G.signs is None else np.append(at.H.all_signs, at.G.all_signs)
    return eliminated(X.mapped(np.vstack([at.A.T, at.G.columns.T])).plus(Factor(own, signs)), m, at.G.signs)[:2]


def _require_determined(at: Coefficients, X: Factor) -> None:
    """Raise Undetermined if an input without a weight has no effect on the cost either, but for round-off."""
    assert at.weighted is not None
    effects = np.hstack([at.G.columns.T @ X.columns, np.diagflat(at.weighted)])
    bounds = row_norms(np.abs(at.G.columns.T) @ np.abs(X.columns))[:, None] + at.weighted
    free = at.weighted[:, 0] == 0
    if not np.linalg.svd(effects[free] / bounds[free].clip(TINY), compute_uv=False).min(initial=1) > 1e-13:
        raise Undetermined


def feedback_of(at: Coefficients, rows: Array) -> Array:
    """The feedback (R + BᵀXB)⁻¹BᵀXA of each step, where `rows` is a stack of BᵀX for the costs X after the steps."""
    weights = rows @ at.G.columns + np.eye(rows.shape[-2]) * at.G.all_signs[..., None]
    require_sound(weights, at.G.signs)
    return np.linalg.solve(weights, rows @ at.A)


def require_sound(weights: Array, signs: Array | None) -> None:
    """Raise unless each of the `weights` R + BᵀXB has the inertia of R, and is small enough for matrices."""
    if not largest(weights) < STRONGEST:
        raise OverflowError("P overflows")
    if signs is None:
        np.linalg.cholesky(weights)
    elif (np.sign(np.linalg.eigvalsh(weights)).sum(axis=-1) != signs.sum(axis=-1)).any():
        raise FiniteEscape


@dataclass(frozen=True, eq=False)
class Recursion(Stepper):
    """The stepper for a discrete equation that varies, or whose R is singular.

    Each step has the matrices of its earlier time.
    """

    @property
    def square_roots(self) -> bool:
        return self.precision.square_roots_in_maps or self.equation.weights.singular

    @property
    def _scans(self) -> bool:
        """Whether a prefix scan is faster than a loop over the steps."""
        return len(self.equation) <= FEW_STATES and len(self.accuracy.to_go) > MANY_STEPS

    def solve(self, tolerance: float, known: Iterate | None = None) -> Iterate:
        """Every step of the grid: in matrices if those do not break down, and otherwise in square roots."""
        if self.square_roots:
            return self._on_grid(self._in_square_roots())
        with suppress(*BREAKDOWNS):
            if not (iterate := self._on_grid(self._in_matrices())).escape:
                return iterate
        return replace(self, precision=Precision(True)).solve(tolerance)

    def _round_off_bound(self, iterate: Iterate) -> float:
        """A bound on the relative round-off in the gain of the plain loop, or infinity where none is known.

        A step rounds each term of the cost of [u; x], which leaves a residual in its equation.
        """
        equation, slices = self.equation, iterate.slices
        plain = not (equation.weights.varying or callable(equation.C) or equation.E or iterate.square_roots)
        if not (plain and slices and slices.core_slices is None and not self._scans):
            return np.inf
        at = equation.at(np.zeros(1), dynamics=False).some(0)
        if at.F.any():
            return np.inf
        size = max(row_norms(slices.weights.values).max(), norm(equation.terminal.columns) ** 2)
        A, B = (row_norms(M.table).max() if callable(M) else norm(M) for M in (equation.A, equation.B))
        terms = size * (A / np.sqrt(len(equation)) + B * row_norms(iterate.gains.rows).max()) ** 2
        return self._from_residual(iterate, EPS * terms, size) + EPS * size * (B * norm(at.input_map)) ** 2

    def _blocks(self) -> Iterator[tuple[Coefficients, int]]:
        """The coefficients of as many steps at a time as fit into memory, each with their number."""
        ends = self.accuracy.to_go[1:]
        for block in blocks_of(len(ends), len(self.equation)):
            yield self.equation.at(ends[block]), len(ends[block])

    def _in_square_roots(self) -> Iterator[tuple[Array, Array]]:
        """Y and the gain after each step of the Riccati recursion, with X held as a factor."""
        equation, X = self.equation, self.equation.terminal
        ends = iter(self.accuracy.to_go[1:])
        for block, count in self._blocks():
            for at, end in zip(map(block.some, range(count)), ends, strict=False):
                try:
                    feedback, X = square_root_step(at, X)
                except Undetermined:
                    raise Undetermined(end) from None
                X = compressed_columns(X)
                yield equation.solution_of(at, X.matrix())[None], equation.gains_of(at, feedback)[None]

    def _in_matrices(self) -> Iterator[tuple[Array, Array]]:
        """Y and the gain after each step of the Riccati recursion, in stacks, with X held as a matrix."""
        equation, X = self.equation, self.equation.terminal.matrix()
        for at, count in self._blocks():
            slices, feedback = (scanned if self._scans else _looped)(at, X, count)
            X = slices[-1]
            yield equation.solution_of(at, slices), equation.gains_of(at, feedback)


def scanned(at: Coefficients, X: Array, count: int) -> tuple[Array, Array]:
    """X before each of so many steps, and their feedback."""
    slices = scan(MatrixMap(at.A - np.eye(len(X)), at.G.matrix(), at.H.matrix()), X, count)
    return slices, feedback_of(at, transposed(at.G.columns) @ np.concatenate([X[None], slices[:-1]]))


def _looped(at: Coefficients, X: Array, count: int) -> tuple[Array, Array]:
    """X before each of `count` steps and their feedback, by a plain loop.

    A step forms the cost of [u; x], and eliminates u. BLAS reads one triangle of X, which so stays symmetric.
    """
    (k, m), blas = at.G.columns.shape[-2:], la.blas
    slices, feedback = np.empty((count, k, k)), np.empty((count, m, k))
    for part in blocks_of(count, m + k, IN_CACHE):
        some, block = at.some(part), slices[part]
        steps, costs = np.empty((len(block), m + k, k)), np.zeros((len(block), m + k, m + k))  # in Fortran's order
        steps[:, :m], steps[:, m:] = transposed(some.G.columns), transposed(some.A)
        costs[:, :m, :m], costs[:, m:, m:] = np.eye(m) * some.G.all_signs[..., None], some.H.matrix()
        for j, (step, cost) in enumerate(zip(transposed(steps), transposed(costs), strict=True), part.start):
            blas.dgemm(1.0, step, blas.dsymm(1.0, X, step), 1.0, cost, 1, 0, 1)  # cost += stepᵀ X step
            feedback[j] = K = la.lapack.dgesv(cost[:m, :m], cost[:m, m:])[2]
            slices[j] = X = blas.dgemm(-1.0, cost[m:, :m], K, 1.0, cost[m:, m:])
        require_sound(costs[:, :m, :m], some.G.signs)
        np.copyto(block, transposed(block), where=np.tri(k, dtype=bool))
    return slices, feedback
