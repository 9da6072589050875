"""Inputs that are constant over each step of the grid.

Within a step they are further states, whose cost obeys a Lyapunov equation (Van Loan, IEEE Trans. Autom. Control 23,
1978). At the start of the step they are chosen, by completing the square.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import pairwise

import numpy as np
import scipy.linalg as la

from ...base.arrays import Array, largest, row_norms
from ...time.expansion import block, random_combination
from ..equation import LARGEST, Coefficients, Equation
from ..failures import ExcessiveGrowth, FiniteEscape
from ..iterate import Iterate
from ..maps.flow import spectral_bound
from ..maps.gauss import gauss_map
from ..maps.riccati_map import SquareRootMap
from ..square_roots import Factor, compressed_columns, eliminated, factor_of
from ..stepper import Stepper
from ..varying.doubling import flows
from ..varying.panels import LocalErrorEstimator
from ..varying.radau import Radau, RadauMarch
from ..weights import Weights
from .doubling import DiscreteDoubling

MAGNIFIED = 30.0  # about how much completing the square adds to the relative error of the cost


class ZeroOrderHold:
    """An equation with its held inputs as further states. `extended` is for [x; u / units], and has no input."""

    def __init__(self, equation: Equation, step: float) -> None:
        (k, m), p, weights = equation.B.shape, equation.C.shape[0], equation.weights
        units = 1 / (step * row_norms(random_combination(equation.B, 0).T)).clip(1e-100, 1e100)
        self.equation, self.units = equation, np.diag(np.minimum(units, 1e8 * units.min()))
        across = np.zeros((m, k))
        joint = block([[weights.Q, weights.N], [weights.N.T, weights.R]])
        self.extended = Equation(
            block([[equation.A, equation.B @ self.units], [across, np.zeros((m, m))]]),
            np.zeros((k + m, 1)),
            block([[equation.C, np.zeros((p, m))], [across, self.units]]),
            np.pad(equation.Cf, ((0, 0), (0, m))),
            Weights(joint, np.eye(1), np.zeros((p + m, 1)), weights.terminal, weights.indefinite),
            np.eye(k + m),
            None if equation.E is None else block([[equation.E, across.T], [across, np.eye(m)]]),
        )

    def chosen(self, cost: Factor, at: Coefficients) -> tuple[Array, Factor, Factor]:
        """Minimise a cost in the extended state over the held input. The results are those of `eliminated`."""
        return eliminated(cost, len(self.units), at.G.signs)

    def gains(self, at: Coefficients, feedback: Array) -> Array:
        """The rows G, for a feedback of the scaled inputs."""
        rows = self.units @ feedback - at.input_map @ at.F
        return rows if at.inverse is None else rows @ at.inverse


@dataclass(frozen=True, eq=False)
class HeldDoubling(DiscreteDoubling):
    """The stepper for held inputs, a constant equation and an even grid. That is one discrete equation."""

    @cached_property
    def _step(self) -> tuple[Coefficients, Array]:
        """The coefficients of that discrete equation, and the rows that the gain has besides its feedback."""
        holding, own, k = ZeroOrderHold(self.equation, self.accuracy.step), self.equation.constant, len(self.equation)
        step = _map_over(holding.extended, self.accuracy.step)
        try:
            feedback, H, inverse = holding.chosen(step.H, own)
        except FiniteEscape:
            raise FiniteEscape(self.accuracy.step) from None
        A, B = np.hsplit(step.F[:k], [k])
        at = Coefficients(
            A - B @ feedback, inverse.mapped(B), compressed_columns(H), 0 * own.F, holding.units @ inverse.columns
        )
        return at, holding.gains(own, feedback)

    @property
    def coefficients(self) -> Coefficients:
        return self._step[0]

    def _gains(self, feedback: Array) -> Array:
        return super()._gains(feedback) + self._step[1]


@dataclass(frozen=True, eq=False)
class HeldRecursion(Stepper):
    """The stepper for held inputs on an uneven grid, or for a small equation that varies, in square roots."""

    @property
    def square_roots(self) -> bool:
        return True

    def solve(self, tolerance: float, known: Iterate | None = None) -> Iterate:
        return self._on_grid(self._steps(tolerance))

    def _steps(self, tolerance: float) -> Iterator[tuple[Array, Array]]:
        """Y and the gain of each step.

        The cost to go is advanced with the input as a state, and then minimised over it.
        """
        equation, to_go, X = self.equation, self.accuracy.to_go, self.equation.terminal
        holding = ZeroOrderHold(equation, float(np.median(np.diff(to_go))))
        advance = self._advance(holding.extended, tolerance)
        for start, end in pairwise(to_go):
            cost = advance(X.mapped(np.eye(len(holding.extended), len(equation))), start, end)
            at = equation.at(np.array([end])).some(0)
            feedback, X, _ = holding.chosen(cost, at)
            X = compressed_columns(X)
            yield equation.solution_of(at, X.matrix())[None], holding.gains(at, feedback)[None]

    def _advance(self, extended: Equation, tolerance: float) -> Callable[[Factor, float, float], Factor]:
        """A function that takes the cost of the extended state from one time to go to a later one."""
        edges, over = extended.edges(self.accuracy.horizon), lru_cache(4)(partial(_map_over, extended))

        def advance(X: Factor, start: float, end: float) -> Factor:
            """The cost at the time to go `end`, from the cost X at `start`."""
            if not extended.varying:
                return over(float(f"{end - start:.13e}"))(X)  # steps that differ only by round-off are one
            for flow in flows(extended, edges, start, end, tolerance):
                X = flow.advance(X, 0.0, 0)
            return X

        return advance


@dataclass(frozen=True, eq=False)
class HeldRadau(HeldRecursion):
    """The stepper for held inputs and a large equation that varies, by Radau collocation in matrices."""

    adaptive = True

    @property
    def square_roots(self) -> bool:
        return False

    def _advance(self, extended: Equation, tolerance: float) -> Callable[[Factor, float, float], Factor]:
        radau, tolerance = Radau(extended, self.accuracy, self.precision), tolerance / MAGNIFIED
        marching = RadauMarch(LocalErrorEstimator(radau, radau.nodes(tolerance), tolerance, None), None)

        def advance(X: Factor, start: float, end: float) -> Factor:
            deque(marching.over(X.matrix(), start, end), 0)
            return factor_of(marching.X, extended.weights.signed)

        return advance


def _map_over(extended: Equation, duration: float) -> SquareRootMap:
    """The map of a constant equation without inputs over the duration, by doubling a short step.

    Nothing cancels without an input, so the map may grow as long as it does not overflow.
    """
    at = extended.constant
    doublings = max(math.ceil(math.log2(duration * spectral_bound(at.A) + 1e-300)), 0)
    step = gauss_map(at.A, at.G, at.H, duration / 2**doublings, None)
    for _ in range(doublings):
        if not largest((step := step.after(step)).D) < LARGEST**0.25:
            raise ExcessiveGrowth("the system grows too much within one step")
    return step


def held_step(A: Array, B: Array, weight: Array, duration: float) -> tuple[Array, Array]:
    """Sample x' = Ax + Bu with a held u. Returns the matrix from [x; u] to the next x, and the step's weight on [x; u].

    `weight` is that of the running cost. Van Loan's exponential serves for a short step, which is then doubled.
    """
    rates, size = np.pad(np.hstack([A, B]), ((0, B.shape[1]), (0, 0))), len(weight)
    doublings, scale = max(math.ceil(math.log2(duration * spectral_bound(A) + 1e-300)), 0), largest(weight) or 1.0
    short = la.expm(duration / 2**doublings * np.block([[-rates.T, weight / scale], [0 * rates, rates]]))
    step, cost = short[size:, size:], short[size:, size:].T @ short[:size, size:]
    with np.errstate(all="ignore"):
        for _ in range(doublings):
            step, cost = step @ step, cost + step.T @ cost @ step
    return step[: len(A)], scale * cost
