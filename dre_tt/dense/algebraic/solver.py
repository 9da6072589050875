"""The infinite horizon: the stabilising solution of the algebraic equation, in continuous or discrete time.

The difference between it and any X solves an equation of the same form, whose weight is the residual of X. Doubling
solves that one (Chu, Fan and Lin, LAA 396, 2005), so each round mends the round-off of the last, as in defect
correction (Mehrmann and Tan, IEEE Trans. Autom. Control 33, 1988).
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import scipy.linalg as la

from ...base.accuracy import ROUND_OFF_CAUTION
from ...base.arrays import EPS, TINY, Array, largest, norm, symmetrised
from ...base.clock import Clock
from ...time.expansion import Expansion
from ...time.piecewise import Piecewise
from ..discrete.recursion import square_root_step
from ..equation import Coefficients
from ..failures import ExcessiveGrowth, NotStabilising
from ..iterate import Iterate
from ..maps.fixed_point import MOST_DOUBLINGS, cayley_map, doubled
from ..maps.flow import DiscreteFlow, Flow
from ..maps.riccati_map import MatrixMap
from ..square_roots import Factor
from ..stepper import Stepper
from .extended_precision import LARGEST_EXTENDED, extended_solution
from .obstacles import Cause, NoSteadyState, has_value, likeliest_obstacle, obstacle, slowest_mode

SETTLED = 1e-7  # the norm of F, whose square is what the rest of the horizon would add
SLOW = 22  # doublings, beyond which round-off alone may be what damps a mode
CORRECTIONS = 8
UNDETERMINED = 0.1  # a gain that round-off moves by more than this may owe its existence to round-off
MOST_MAPS = 1500  # The flow in square roots may apply so many maps.


@dataclass(frozen=True, eq=False)
class ContinuousAlgebraic(Stepper):
    """The stepper for AᵀX + XA − XGX + H = 0."""

    discrete: ClassVar[bool] = False

    @property
    def square_roots(self) -> bool:
        """Whether it takes the slower way that keeps more digits: square roots, or for a small equation decimals."""
        equation = self.equation
        wanted = self.precision.square_roots_in_all or (self.precision.square_roots_in_maps and not equation.projected)
        return wanted and not (
            equation.border or equation.weights.singular or (equation.weights.signed and not self.small)
        )

    @property
    def small(self) -> bool:
        return len(self.equation) <= LARGEST_EXTENDED and not self.equation.projected

    @property
    def allowed(self) -> float:
        return self.accuracy.basis

    def solve(self, tolerance: float, known: Iterate | None = None) -> Iterate:
        """The stabilising solution: in matrices, or at a higher precision level in square roots or in many digits."""
        whole = self.equation.constant
        if self.square_roots:
            return self._extended() if self.small else self._in_square_roots()
        at = _without_border(whole) if self.equation.border else whole
        X, error = self._stabilising(at)
        if not has_value(at, X, self.discrete):
            raise NoSteadyState(Cause.NO_VALUE)
        return self._iterate(self._bordered(whole, X) if self.equation.border else X, error)

    def verified(self, iterate: Iterate) -> Iterate:
        """The error of a small equation is how far X moves under other rounding errors."""
        if iterate.previous:
            return iterate
        equation, at, X = self.equation, self.equation.constant, iterate.slices_at(iterate.to_go)[0]
        loop, _, residual = self._about(at, X)
        noise = EPS * ((norm(at.A) + norm(loop)) ** (1 + self.discrete) * norm(X) + norm(at.H.columns) ** 2)
        error = np.inf if equation.weights.singular else self._from_residual(iterate, norm(residual) + noise, norm(X))
        if not error <= self.accuracy.interpolation:
            error = ROUND_OFF_CAUTION * self._round_off(iterate, X)
        relative = equation.size(residual) / equation.size_of_terms(X)
        return replace(iterate, error=iterate.error + error, residual=relative)

    def _round_off(self, iterate: Iterate, X: Array) -> float:
        """How far the solution moves when each number of the equation changes in its last place."""
        equation, other = self.equation, self.on(self.equation.perturbed(0))
        if not self.square_roots:
            return iterate.distance(other._iterate(X + other._perturbation(X)), 1.0)
        moved = iterate.distance(other.solve(0.0), 1.0)
        if moved > UNDETERMINED and (found := obstacle(equation.constant, self.discrete, equation.projected)):
            raise found
        if self.accuracy.negligible < moved <= UNDETERMINED and self.small and equation.exact_A:
            # Decimals add no error to an A that is still the user's own.
            return iterate.distance(self.on(replace(other.equation, A=equation.A)).solve(0.0), 1.0)
        return moved

    def _perturbation(self, X: Array) -> Array:
        """The correction of X, for a residual that has the errors of its own rounding too.

        Where its terms cancel, the computed residual can be zero however far X is from the solution.
        """
        at, sizes = self.equation.constant, np.abs(X)
        loop, G, residual = self._about(at, X)
        terms = np.abs(loop).T @ sizes @ np.abs(loop) if self.discrete else sizes @ np.abs(at.A)
        noise = EPS * symmetrised(
            terms * np.random.default_rng(0).choice([-1, 1], X.shape) + np.diag(terms.diagonal()) / 2
        )
        return self._doubled(loop, G, residual + noise)[0]

    def _extended(self) -> Iterate:
        """The solution of a small equation in decimal arithmetic of many digits."""
        at = self.equation.constant
        try:
            X, feedback = extended_solution(at, self.discrete, self._scale(at))
        except NotStabilising:
            raise likeliest_obstacle(at, self.discrete, False) from None
        if not has_value(at, X, self.discrete):
            raise NoSteadyState(Cause.NO_VALUE)
        return self._iterate(X, 0.0, feedback)

    def _iterate(self, X: Array, error: float = 0.0, feedback: Array | None = None) -> Iterate:
        """The iterate that holds this X, and its gain, at all times."""
        at, edges = self.equation.constant, self.accuracy.to_go
        feedback = self._feedback(at, X) if feedback is None else feedback
        gains = Piecewise.constant(edges, (at.input_map @ feedback)[None])
        slices = Expansion.through(Piecewise.constant(edges, X[None]))
        return Iterate(
            self.equation, self.accuracy, edges[1:], np.ones(1), gains, slices, self.square_roots, error=error
        )

    def _in_square_roots(self) -> Iterate:
        """The flow from a definite X, until the slowest mode of the closed loop has died away."""
        at = self.equation.constant
        if found := obstacle(at, self.discrete, self.equation.projected):
            raise found
        clock = Clock(float(self.discrete))
        unit = clock.step or 1 / (norm(at.A) + norm(at.G.columns) * norm(at.H.columns))
        flow = (DiscreteFlow if self.discrete else Flow)(at.A, at.G, at.H, unit)
        decay = abs(clock.growth(slowest_mode(at, self.discrete)))
        X = Factor(np.sqrt(self._scale(at)) * np.eye(len(at.A)))
        with suppress(ExcessiveGrowth, NotStabilising, OverflowError, np.linalg.LinAlgError):
            for span in unit * 2.0 ** np.arange(MOST_DOUBLINGS - 8):
                X, before = flow.advance(X, span), X.matrix()
                feedback = square_root_step(at, X)[0] if self.discrete else X.rows(at.signed_Bt)
                change = norm(X.matrix() - before) / (norm(before) + TINY)
                if decay * span > 20 and change < self.accuracy.rtol:
                    return self._iterate(X.matrix(), change, feedback)
                if flow.maps_applied > MOST_MAPS:
                    break
        raise likeliest_obstacle(at, self.discrete, self.equation.projected)

    def _stabilising(self, at: Coefficients) -> tuple[Array, float]:
        """X, and the relative size of its last correction, if that was needed."""
        for attempt, start in enumerate(self._starts(at)):
            with suppress(ExcessiveGrowth, NotStabilising, OverflowError, np.linalg.LinAlgError):
                change, doublings = self._correction(at, start)
                if doublings > SLOW and not attempt and (found := obstacle(at, self.discrete, self.equation.projected)):
                    raise found
                X, size = start + change, np.inf
                if not attempt and self._relative(at, X, self._about(at, X)[2]) < 1e-3 * self.accuracy.negligible:
                    return X, 0.0
                for _ in range(CORRECTIONS):
                    change, last = self._correction(at, X)[0], size
                    X, size = X + change, norm(change) / (norm(X + change) + TINY)
                    if size <= self.accuracy.negligible or last / 2 < size <= self.accuracy.rtol:
                        return X, size
            if not attempt and (found := obstacle(at, self.discrete, self.equation.projected)):
                raise found
        raise likeliest_obstacle(at, self.discrete, self.equation.projected)

    def _starts(self, at: Coefficients) -> Iterator[Array]:
        """The first guesses of X to try in turn.

        From zero the flow tends to the least solution, and from a definite X to the stabilising one. In a game it may
        escape from both though there is such a solution, so SciPy's solver gives the last guess.
        """
        unit, B, H = np.eye(len(at.A)), at.G.columns, at.H.matrix()
        yield 0 * unit
        yield self._scale(at) * unit
        with suppress(ValueError):  # which includes LinAlgError
            solve = la.solve_discrete_are if self.discrete else la.solve_continuous_are
            yield solve(at.A, B, H, _input_weight(at))

    def _scale(self, at: Coefficients) -> float:
        """About the size of X."""
        strength, seen = norm(at.G.columns) ** 2 + TINY**0.25, norm(at.H.columns) ** 2
        return float(np.sqrt(seen / strength) + norm(at.A) / strength + self.discrete * seen)

    def _relative(self, at: Coefficients, X: Array, residual: Array) -> float:
        """The relative size of a residual. It is held against the weights alone, since the other terms may cancel."""
        return norm(residual) / (norm(at.H.columns) ** 2 + norm(self._feedback(at, X)) ** 2 + TINY)

    def _correction(self, at: Coefficients, X: Array) -> tuple[Array, int]:
        """The correction of X, and the number of doublings. Raises NotStabilising unless the sum stabilises."""
        return self._doubled(*self._about(at, X))

    def _doubled(self, A: Array, G: Array, H: Array) -> tuple[Array, int]:
        """The stabilising root by doubling, and the number of doublings. Raises if there is none."""
        step, doublings = doubled(self._map(A, G, H), SETTLED / len(A))
        if not largest(step.F) < SETTLED / len(A):
            raise NotStabilising
        return step.H, doublings

    def _feedback(self, at: Coefficients, X: Array) -> Array:
        return at.signed_Bt @ X

    def _about(self, at: Coefficients, X: Array) -> tuple[Array, Array, Array]:
        """A, G and H of the equation for the difference from X."""
        return at.A - at.G.columns @ self._feedback(at, X), at.G.matrix(), at.derivative(X)

    def _map(self, A: Array, G: Array, H: Array) -> MatrixMap:
        """A map whose fixed points are the roots of the equation."""
        return cayley_map(A, G, H)

    def _bordered(self, at: Coefficients, X: Array) -> Array:
        """X with the column of a constant state added, which solves a linear equation. Its corner is left at zero."""
        X = np.pad(X, (0, 1))
        loop, _, residual = self._about(at, X)
        X[:-1, -1] = X[-1, :-1] = -np.linalg.solve(
            loop[:-1, :-1].T - self.discrete * np.eye(len(X) - 1), residual[:-1, -1]
        )
        return X


class DiscreteAlgebraic(ContinuousAlgebraic):
    """The stepper for X = H + AᵀX(I + GX)⁻¹A."""

    discrete = True

    def _feedback(self, at: Coefficients, X: Array) -> Array:
        rows = at.G.columns.T @ X
        return np.linalg.solve(_input_weight(at) + rows @ at.G.columns, rows @ at.A)

    def _about(self, at: Coefficients, X: Array) -> tuple[Array, Array, Array]:
        """A, G and H of the equation for a correction of X: the closed loop, its input matrix and the residual."""
        B, R, K = at.G.columns, _input_weight(at), self._feedback(at, X)
        loop = at.A - B @ K
        residual = at.H.matrix() + K.T @ R @ K + loop.T @ X @ loop - X
        return loop, B @ np.linalg.solve(R + B.T @ X @ B, B.T), symmetrised(residual)

    def _map(self, A: Array, G: Array, H: Array) -> MatrixMap:
        return MatrixMap(A - np.eye(len(A)), G, H)


def _input_weight(at: Coefficients) -> Array:
    """The R of the standard form: a diagonal of signs, with zeros for inputs that have no weight."""
    return np.diag(at.G.all_signs * (1 if at.weighted is None else at.weighted[:, 0]))


def _without_border(at: Coefficients) -> Coefficients:
    """The coefficients without the last state, which is the constant one."""
    G, H = (Factor(factor.columns[:-1], factor.signs) for factor in (at.G, at.H))
    return at._replace(A=at.A[:-1, :-1], G=G, H=H)
