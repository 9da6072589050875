"""The feed-forward on a small equation (Anderson and Moore, Optimal Control, 1990, chapter 4).

The optimal cost is ½ xᵀX x + xᵀr + const, and r is the last column of X for a system with one more state, which stays
constant and carries the signals. So the solution's own stepper finds it, however heavy the terminal weight is. In
continuous time that is quick only by a scan. Otherwise that state carries only the last values of target and input, and
their rest drives the linear equation

    r' = (A − BK)ᵀr + (a source that needs only K),    r = 0 at t_final.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..base.accuracy import Accuracy
from ..base.arrays import TINY, Array, largest, norm, row_norms, transposed
from ..base.errors import InputError
from ..base.expansion import block, each_times, generic, mapped, settled, stack_of
from ..base.piecewise import Piecewise, interpolation_error
from ..problem.folding import FreePart
from ..reduction.plant import Plant
from ..riccati.discretise import discretise
from ..riccati.equation import Equation
from ..riccati.maps import SCANNED
from ..riccati.scanning import Scanning
from ..riccati.stepper import BREAKDOWNS, Effort
from ..riccati.weights import cross_gain
from ..solution.solution import Solution
from .sweep import AffineSweep, AffineSystem, Stride, Terms, Watch
from .target import Signal, Target

STAGES = 7
LEAST_STEPS = 16  # of the sweep


@dataclass(frozen=True, eq=False)
class Ahead:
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
        """At checked times, which for a scheme with steps are their starts."""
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
        """Of the outputs of the free part of the state."""
        desired, to_go = self.target.output.each(times), self.solution.times[-1] - times
        if self.solution.problem.constraints:
            desired = desired - stack_of(self.offset, to_go)[..., 0]
            desired -= each_times(self.D, self.target.input.each(times), to_go) if self.target.input else 0.0
        return desired[:, self.outputs]


class Carried(NamedTuple):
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
        self.ahead = Ahead(solution, target, plant.weights.R, plant.weights.N, plant.outputs, D, offset)
        self.terminal = target.terminal[plant.terminal_outputs, None]
        self.moving = self.kind == "exact" and target.moves

    @cached_property
    def whole(self) -> Carried:
        return self._carried(lambda name, signal: signal.column(name, self.ahead.solution))

    @cached_property
    def last(self) -> Carried:
        return self._carried(lambda _, signal: signal.at(self.ahead.solution.times[-1])[:, None])

    @cached_property
    def watch(self) -> Watch:
        return Watch(self.rest, self.ahead.solution.times[-1] - self.ahead.solution.times[::-1])

    def on(
        self, equation: Equation, coordinates: Callable[[Array], Array], accuracy: Accuracy, effort: Effort
    ) -> Ahead:
        """`coordinates` projects a right-hand side."""
        scans = len(equation) < SCANNED and isinstance(discretise(equation, self.kind, accuracy, effort), Scanning)
        if self.moving and scans:
            with suppress(InputError, *BREAKDOWNS):  # a signal that is too rough to expand, or a stiff equation
                return self._on(self.whole, equation, coordinates, accuracy, effort)[0]
        ahead, gains = self._on(self.last if self.moving else self.whole, equation, coordinates, accuracy, effort)
        if not self.moving:
            return ahead
        return replace(ahead, parts=(*ahead.parts, _swept(_Adjoint(self, equation, gains), self.watch, accuracy)))

    def rest(self, to_go: Array) -> Array:
        """Of the desired outputs and of the nominal input, beyond their last values."""
        times, nominal, last = (self.ahead.solution.times[-1] - to_go).clip(0), self.ahead.target.input, self.last
        inputs = nominal.each(times) - last.input[:, 0] if nominal else np.zeros((len(times), len(last.input)))
        return np.hstack([self.ahead.desired(times) - stack_of(last.desired, to_go)[..., 0], inputs])

    def _carried(self, column: Callable[[str, Signal], Any]) -> Carried:
        ahead, target = self.ahead, self.ahead.target
        nominal = column("input", target.input) if target.input else np.zeros((ahead.solution.problem.m, 1))
        passed = ahead.offset + ahead.D @ nominal if target.input else ahead.offset
        desired = column("output", target.output) + passed * -1.0
        return Carried(nominal, settled(mapped(desired, lambda column: column[ahead.outputs])))

    def _on(
        self,
        carried: Carried,
        equation: Equation,
        coordinates: Callable[[Array], Array],
        accuracy: Accuracy,
        effort: Effort,
    ) -> tuple[Ahead, Piecewise]:
        """For what the constant state carries, with the gains of the bordered equation."""
        bordered, scale = self._bordered(carried, equation, coordinates, accuracy)
        stepper = discretise(bordered, self.kind, accuracy, effort)
        iterate = stepper.completed(stepper.probe(accuracy.rtol))
        if iterate.escape:
            raise OverflowError("P escapes to infinity")
        gains = iterate.dense or iterate.gains
        return replace(self.ahead, parts=(gains.with_rows(-scale * gains.rows[:, :, -1]),)), gains

    def _bordered(
        self, carried: Carried, equation: Equation, coordinates: Callable[[Array], Array], accuracy: Accuracy
    ) -> tuple[Equation, float]:
        """For the state [x; scale]. Its input is u − input(t), or u itself where that is held."""
        (k, m), weights, C = equation.B.shape, equation.weights, equation.C
        desired, terminal = carried.desired, self.terminal
        if equation.compression:
            desired, terminal = mapped(desired, equation.compression.running), equation.compression.terminal(terminal)
        push = np.zeros((k, 1)) if self.drift is None else mapped(self.drift, coordinates)
        if self.kind != "hold":
            push = settled(push + equation.B @ carried.input)
        elif self.ahead.target.input:  # one more output, with the weights that make the cost see u − input(t)
            C, desired = block([[C], [np.zeros((m, k))]]), block([[desired], [carried.input]])
            joint = block([[weights.Q, weights.N], [weights.N.T, weights.R]])
            weights = replace(weights, Q=joint, N=block([[weights.N], [weights.R]]))
        duration = len(accuracy.to_go) if self.kind == "discrete" else accuracy.horizon
        sizes = [norm(generic(part, 0)) for part in (desired, C, terminal, equation.Cf, push)]
        scale = max(sizes[0] / (sizes[1] or 1.0), sizes[2] / (sizes[3] or 1.0), sizes[4] * duration) or 1.0
        below, corner = np.zeros((1, k)), np.full((1, 1), float(self.kind == "discrete"))
        bordered = replace(
            equation,
            A=block([[equation.A, push * (1 / scale)], [below, corner]]),
            B=block([[equation.B], [np.zeros((1, m))]]),
            C=block([[C, desired * (-1 / scale)]]),
            Cf=np.hstack([equation.Cf, -terminal / scale]),
            E=equation.E and block([[equation.E, below.T], [below, np.ones((1, 1))]]),
            weights=weights,
            border=1,
        )
        return bordered, scale


class _Adjoint(AffineSystem):
    """The linear equation for r, in time to go."""

    def __init__(self, signals: FeedForward, equation: Equation, gains: Piecewise) -> None:
        self.signals, self.equation, self.gains = signals, equation, gains
        self.varying, self.unit = equation.varying, np.eye(len(equation))

    def pencils(self, times: Array) -> list[tuple[Array, Array]]:
        return [(A.T, self.unit) for A in np.broadcast_to(self.equation.at(times).A, (len(times), *self.unit.shape))]

    def terms(self, times: Array) -> list[Terms]:
        at, (inputs, cross, outputs, _) = self.equation.at(times), self.equation.weights.at(times)
        rest, m = self.signals.rest(times)[:, :, None], self.equation.B.shape[1]
        if compression := self.equation.compression:
            rest = np.hstack([compression.running(rest[:, :-m, 0].T).T[:, :, None], rest[:, -m:]])
        unmixed, gains = np.linalg.inv(at.input_map), self.gains.each(times)[:, :, :-1]
        left = transposed(unmixed @ (gains if at.mass is None else gains @ at.mass))
        pushed = inputs.all_signs[..., None] * (unmixed @ rest[:, -m:] + cross @ rest[:, :-m])
        sources = left @ pushed - at.H.signed @ (transposed(outputs.columns) @ rest[:, :-m])
        rights = np.broadcast_to(transposed(at.G.columns), gains.shape)
        return [*map(Terms, left, rights, sources[:, :, 0])]

    def inputs(self, times: Array, states: Array) -> Array:
        """The feed-forward that goes with r."""
        at = self.equation.at(np.append(times[0] * (1 + 1e-15), times[1:]))
        return -(at.input_map @ (at.pull @ states[:, :, None]))[:, :, 0]


def _swept(system: _Adjoint, watch: Watch, accuracy: Accuracy) -> Piecewise:
    """A step gets a negligible share of rtol, since the feed-forward may be a thousandth of its largest."""
    sizes, tolerance = np.full(2, TINY), max(3 * accuracy.negligible, 1e-11)
    at = system.equation.at(np.linspace(0, accuracy.horizon, 9))
    least = 1e-6 * np.array([1, largest(at.input_map @ at.pull)])

    def measured(stride: Stride, states: Array) -> Array:
        return np.array([row_norms(states).max(), row_norms(system.inputs(stride.times, states)).max()])

    def judge(stride: Stride) -> float:
        reached, errors = np.maximum(sizes, measured(stride, stride.states)), measured(stride, stride.error[None])
        if system.varying:
            errors[1] += interpolation_error(sweep.nodes, system.inputs(stride.times, stride.states))
        return float(np.max([*errors / np.maximum(reached, reached[0] * least), watch.miss(stride)])) / tolerance

    with AffineSweep(system, STAGES, None) as sweep:
        for checked in (False, True):  # the first run gives only the sizes
            r, edges, values = np.zeros(len(system.unit)), [0.0], []
            sweep.tolerance = tolerance / 10 if checked else 1e-2
            for span in pairwise(system.equation.edges(accuracy.horizon)):
                share = (span[1] - span[0]) / accuracy.horizon
                units = max(round(share * (len(accuracy.to_go) - 1)), 1)
                longest = 2.0 ** np.floor(np.log2(units / max(LEAST_STEPS * share, 1)))
                for stride in sweep.strides(r, span, units, longest, longest, judge if checked else lambda _: 0.0):
                    r, sizes = (
                        stride.states[-1],
                        np.fmax(sizes, measured(stride, stride.states) / (1 if checked else 10)),
                    )
                    edges.append(stride.times[-1])
                    values.append(system.inputs(stride.times, stride.states))
    return Piecewise(np.array(edges), sweep.nodes, np.array(values))
