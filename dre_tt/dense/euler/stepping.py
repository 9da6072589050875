"""Implicit Euler on the grid, which is the paper's scheme. Each step has the matrices of its earlier time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...base.accuracy import ROUND_OFF_CAUTION
from ...base.arrays import Array
from ...base.threads import together
from ...tensor.truncate import GainMeasure, sampled_rows
from ...time.piecewise import Piecewise
from ..constant.doubling import Doubling
from ..iterate import Iterate, gain_measure
from ..stepper import Stepper
from .step_equation import ChordNewton, root_in_factors

LARGEST_IN_SQUARE_ROOTS = 64  # states, up to which a doubling in square roots for every step is bearable
WORTH_A_THREAD = 64  # states, from which products take longer than the interpreter


@dataclass(frozen=True, eq=False)
class Euler(Stepper):
    """The stepper for implicit Euler on the user's grid."""

    @property
    def adaptive(self) -> bool:
        """Whether a tighter tolerance can help. In square roots it cannot, since each step is solved to round-off."""
        return not self.square_roots

    @property
    def square_roots(self) -> bool:
        return self.precision.square_roots_in_all and len(self.equation) <= LARGEST_IN_SQUARE_ROOTS

    def solve(self, tolerance: float, known: Iterate | None = None, measure: GainMeasure | None = None) -> Iterate:
        return self._on_grid(self._steps(tolerance), linear=True, measure=measure)

    def _steps(self, tolerance: float) -> Iterator[tuple[Array, Array]]:
        """Y and the gain at t_final, and after each implicit Euler step from there."""
        equation, to_go = self.equation, self.accuracy.to_go
        newton = ChordNewton(
            max(self.accuracy.at(tolerance).negligible * self.precision.tightening, 1e-14), bool(equation.border)
        )
        X: Any = equation.terminal if self.square_roots else equation.terminal.matrix()
        for j, tau in enumerate(np.diff(to_go, prepend=0.0)):
            at = equation.at(to_go[j : j + 1]).some(0) if equation.varying else equation.constant
            if self.square_roots:
                X, feedback = root_in_factors(at, X, tau) if j else (X, X.rows(at.signed_Bt))
            else:
                X = newton.root(at, X, tau) if j else X
                feedback = at.signed_Bt @ X
            yield (
                equation.solution_of(at, X.matrix() if self.square_roots else X)[None],
                equation.gains_of(at, feedback)[None],
            )


@dataclass(frozen=True, eq=False)
class ConstantEuler(Euler):
    """The stepper for implicit Euler and a constant equation.

    Each trial basis is judged by the exact flow, which costs far less. Only the last is stepped through.
    """

    @property
    def allowed(self) -> float:
        return self.accuracy.basis

    def solve(self, tolerance: float, known: Iterate | None = None, measure: GainMeasure | None = None) -> Iterate:
        return Doubling(self.equation, self.accuracy, self.precision).solve(tolerance)

    def completed(self, iterate: Iterate) -> Iterate:
        """The iterate of implicit Euler on the basis that the exact flow has approved."""
        measure = (
            None
            if self.equation.border
            else gain_measure(self.equation, self.equation.constant, iterate.floor, iterate.sizes)
        )
        return replace(
            super().solve(self.accuracy.rtol, measure=measure), error=iterate.error, previous=iterate.previous
        )

    def verified(self, iterate: Iterate) -> Iterate:
        """The completed iterate, checked against a looser run on the basis before, under other rounding errors."""
        other = (iterate.previous or self.equation).perturbed(0, entrywise=iterate.previous is None)
        runs: tuple[Any, ...] = partial(self.completed, iterate), partial(self.on(other).gains, 3 * self.accuracy.rtol)
        done, gains = together(*runs) if len(iterate) > WORTH_A_THREAD else [run() for run in runs]
        change = float(done.errors(Piecewise.linear(self.accuracy.to_go, gains).each(done.to_go)).max())
        error = done.error + (change / 3 if iterate.previous else ROUND_OFF_CAUTION * change)
        return replace(done, error=error, residual=float(np.hypot(iterate.residual, self._residual(done))))

    def gains(self, tolerance: float) -> Array:
        """The rows G at t_final and after each step, without keeping P."""
        return np.concatenate([G for _, G in self._steps(tolerance)])

    def _residual(self, iterate: Iterate) -> float:
        """The largest residual of a sample of the steps, relative to the size of their terms."""
        equation, to_go, worst = self.equation, self.accuracy.to_go, 0.0
        for j in len(to_go) - 1 - sampled_rows(len(to_go) - 1):
            (before, X), tau = iterate.slices_at(to_go[j - 1 : j + 1]), to_go[j] - to_go[j - 1]
            residual = equation.size(before - X + tau * equation.constant.derivative(X))
            worst = max(worst, residual / (tau * equation.size_of_terms(X) + equation.size(X)))
        return worst
