"""The feed-forward on a small equation (Anderson and Moore, Optimal Control, 1990, chapter 4).

The optimal cost is ½ xᵀX x + xᵀr + const, and r is the last column of X for a system with one more state, which stays
constant and carries the signals. So the solution's own stepper finds it, however heavy the terminal weight is. In
continuous time that is quick only by a scan. Otherwise that state carries only the last values of target and input, and
their rest drives the linear equation for r. Implicit Euler is slow in X, and first tries that equation alone.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...base.accuracy import Accuracy
from ...base.arrays import Array, largest, norm
from ...base.errors import InputError
from ...dense.equation import Equation
from ...dense.failures import BREAKDOWNS, FiniteEscape
from ...dense.maps.riccati_map import SCANNED
from ...dense.routes import discretise
from ...dense.stepper import Precision
from ...dense.varying.prefix_scan import PrefixScan
from ...dense.weights import cross_gain
from ...integration.collocation import SignalMonitor
from ...integration.signal import Signal
from ...problem.folding import FreePart
from ...solution.gain import Gain
from ...solution.solution import Solution
from ...standard_form.plant import Plant
from ...time.expansion import block, each_times, mapped, random_combination, simplified, stack_of
from ...time.piecewise import Piecewise
from ..target import Target
from .adjoint import Adjoint


@dataclass(frozen=True, eq=False)
class FeedForwardFunction:
    """The feed-forward at any time: what the signals pass straight to the input, and parts by time to go."""

    solution: Solution
    target: Target
    R: Any
    N: Any
    outputs: Array | slice  # that have a weight
    D: Any  # from the input, and
    offset: Any  # from the drift, through the constraints to the outputs
    parts: tuple[Piecewise, ...] = ()

    def __call__(self, t: float) -> Array:
        return self.each(np.array([self.solution.start_of(t)]))[0]

    def each(self, times: Array) -> Array:
        """The feed-forward at each of the checked times. For a scheme with steps they must be starts of steps."""
        problem, nominal = self.solution.problem, self.target.input
        to_go = self.solution.times[-1] - times
        total = np.zeros((len(times), problem.m))
        for part in self.parts:
            total += part.each(to_go) if len(times) > 1 else part(to_go[0])
        if nominal:
            total += nominal.each(times)
        if callable(self.N) or largest(self.N):
            R, N = (stack_of(weight, to_go) for weight in (self.R, self.N))
            total += cross_gain(R, N, self.desired(times)[:, :, None], problem.indefinite)[:, :, 0]
        return total

    def desired(self, times: Array) -> Array:
        """The target for the weighted outputs of the free part of the state, with a row for each time."""
        desired, to_go = self.target.output.each(times), self.solution.times[-1] - times
        if self.solution.problem.constraints:
            desired = desired - stack_of(self.offset, to_go)[..., 0]
            desired -= each_times(self.D, self.target.input.each(times), to_go) if self.target.input else 0.0
        return desired[:, self.outputs]


class BorderColumns(NamedTuple):
    """The columns of the constant state, as arrays or expansions."""

    input: Any
    desired: Any


class FeedForward:
    """The signals, ready to be solved for on any basis."""

    def __init__(self, plant: Plant, solution: Solution, target: Target) -> None:
        problem, self.plant, self.kind = solution.problem, plant, solution.kind
        free = FreePart(problem.A, problem.E, problem.constraints)
        self.drift = target.drift and target.drift.column("drift", solution)
        D, offset = np.zeros((problem.p, problem.m if target.input else 0)), np.zeros((problem.p, 1))
        if problem.constraints and target.input:
            D = free.feed_through(problem.C, problem.B, "input")
        if problem.constraints and target.drift:
            moves = callable(self.drift)
            offset = (
                free.feed_through(problem.C, self.drift, "drift") if moves else free.passing(problem.C) @ self.drift
            )
            self.drift = free.driver(self.drift)
        self.ahead = FeedForwardFunction(solution, target, plant.weights.R, plant.weights.N, plant.outputs, D, offset)
        self.terminal = target.terminal[plant.terminal_outputs, None]
        self.moving = self.kind == "exact" and target.moves

    @cached_property
    def whole(self) -> BorderColumns:
        """The columns of the constant state when it carries the whole of each signal."""
        return self._carried(lambda name, signal: signal.column(name, self.ahead.solution))

    @cached_property
    def last(self) -> BorderColumns:
        """The columns of the constant state when it carries only the values at t_final."""
        return self._carried(lambda _, signal: signal.at(self.ahead.solution.times[-1])[:, None])

    @cached_property
    def monitor(self) -> SignalMonitor:
        return SignalMonitor(self.rest, self.ahead.solution.times[-1] - self.ahead.solution.times[::-1])

    def on(
        self, equation: Equation, coordinates: Callable[[Array], Array], accuracy: Accuracy, precision: Precision
    ) -> FeedForwardFunction:
        """The feed-forward on one small equation. `coordinates` projects a right-hand side on its basis."""
        scans = len(equation) < SCANNED and isinstance(discretise(equation, self.kind, accuracy, precision), PrefixScan)
        if self.moving and scans:
            with suppress(InputError, *BREAKDOWNS):  # a signal that is too rough to expand, or a stiff equation
                return self._on(self.whole, equation, coordinates, accuracy, precision)[0]
        ahead, gains = self._on(self.last if self.moving else self.whole, equation, coordinates, accuracy, precision)
        if not self.moving:
            return ahead
        adjoint = Adjoint(self.rest, equation, gains.with_rows(gains.rows[:, :, :-1]))
        return replace(ahead, parts=(*ahead.parts, adjoint.integrated(self.monitor, accuracy)))

    def from_known_gain(
        self, equation: Equation, coordinates: Callable[[Array], Array], error: float
    ) -> FeedForwardFunction:
        """The feed-forward by the linear equation alone, from the solution's gain with a relative `error` added.

        This serves implicit Euler on a constant equation with no drift.
        """
        solution = self.ahead.solution
        E, to_go = self.plant.E, solution.times[-1] - solution.times[::-1]
        nearest = np.linalg.solve(equation.metric, coordinates(E @ (E.T @ solution.history.basis)))
        own = Gain(solution.problem, solution.history, to_go[-1]).coefficients
        rows = np.array([*map(own, to_go)]) @ nearest.T
        sizes = equation.norms(equation.constant, rows, whole=True)
        noise = np.random.default_rng(0).standard_normal(rows.shape[1:])
        sizes = np.maximum(sizes, equation.floor(sizes[1:], solution.report.rtol))
        noise = noise * (sizes / equation.norms(None, noise)).min(axis=1)[..., None]
        gains = Piecewise.linear(to_go, rows + error * (rows + noise))
        last = -equation.terminal.signed @ (equation.weights.terminal.columns.T @ self.terminal[:, 0])
        return replace(self.ahead, parts=(Adjoint(self.values, equation, gains).stepped(last),))

    def values(self, to_go: Array) -> Array:
        """The desired outputs and the nominal input, side by side."""
        solution, nominal = self.ahead.solution, self.ahead.target.input
        times = (solution.times[-1] - to_go).clip(0)
        inputs = nominal.each(times) if nominal else np.zeros((len(times), solution.problem.m))
        return np.hstack([self.ahead.desired(times), inputs])

    def rest(self, to_go: Array) -> Array:
        """The desired outputs and the nominal input, less their values at t_final."""
        desired, inputs = np.hsplit(self.values(to_go), [self.last.desired.shape[0]])
        return np.hstack([desired - stack_of(self.last.desired, to_go)[..., 0], inputs - self.last.input[:, 0]])

    def _carried(self, column: Callable[[str, Signal], Any]) -> BorderColumns:
        """The nominal input and the desired outputs as columns, each made from its signal by `column`."""
        ahead, target = self.ahead, self.ahead.target
        nominal = column("input", target.input) if target.input else np.zeros((ahead.solution.problem.m, 1))
        desired = column("output", target.output)
        if ahead.solution.problem.constraints:
            desired = desired + (ahead.offset + ahead.D @ nominal if target.input else ahead.offset) * -1.0
        return BorderColumns(
            nominal, simplified(mapped(desired, lambda column: column[..., ahead.outputs, :], stacks=True))
        )

    def _on(
        self,
        carried: BorderColumns,
        equation: Equation,
        coordinates: Callable[[Array], Array],
        accuracy: Accuracy,
        precision: Precision,
    ) -> tuple[FeedForwardFunction, Piecewise]:
        """The feed-forward for the signals that the constant state carries, and the gains of the bordered equation."""
        bordered, scale = self._bordered(carried, equation, coordinates, accuracy)
        stepper = discretise(bordered, self.kind, accuracy, precision)
        iterate = stepper.completed(stepper.solve(accuracy.rtol))
        if iterate.escape:
            raise FiniteEscape
        gains = iterate.dense or iterate.gains
        return replace(self.ahead, parts=(gains.with_rows(-scale * gains.rows[:, :, -1]),)), gains

    def _bordered(
        self, carried: BorderColumns, equation: Equation, coordinates: Callable[[Array], Array], accuracy: Accuracy
    ) -> tuple[Equation, float]:
        """The equation for the state [x; scale], whose last entry stays constant, and that scale.

        Its input is u − input(t), or u itself where the input is held.
        """
        (k, m), weights, C = equation.B.shape, equation.weights, equation.C
        desired, terminal = carried.desired, self.terminal
        if equation.compression:
            desired, terminal = mapped(desired, equation.compression.running), equation.compression.terminal(terminal)
        push = np.zeros((k, 1)) if self.drift is None else mapped(self.drift, coordinates, stacks=True)
        if self.ahead.target.input and self.kind != "hold":
            push = push + equation.B @ carried.input
        elif self.ahead.target.input:  # one more output, with the weights that make the cost see u − input(t)
            C, desired = block([[C], [np.zeros((m, k))]]), block([[desired], [carried.input]])
            joint = block([[weights.Q, weights.N], [weights.N.T, weights.R]])
            weights = replace(weights, Q=joint, N=block([[weights.N], [weights.R]]))
        duration = len(accuracy.to_go) if self.kind == "discrete" else accuracy.horizon
        sizes = [norm(random_combination(part, 0)) for part in (desired, C, terminal, equation.Cf, push)]
        scale = max(sizes[0] / (sizes[1] or 1.0), sizes[2] / (sizes[3] or 1.0), sizes[4] * duration) or 1.0
        below, corner = np.zeros((1, k)), np.full((1, 1), float(self.kind == "discrete"))
        bordered = replace(
            equation,
            A=block([[equation.A, simplified(push) * (1 / scale)], [below, corner]]),
            B=block([[equation.B], [np.zeros((1, m))]]),
            C=block([[C, desired * (-1 / scale)]]),
            Cf=np.hstack([equation.Cf, -terminal / scale]),
            E=equation.E and block([[equation.E, below.T], [below, np.ones((1, 1))]]),
            weights=weights,
            border=1,
        )
        return bordered, scale
