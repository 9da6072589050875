"""The closed loop of a plant, a controller and perhaps an estimator."""

from functools import partial
from typing import Any

import numpy as np

from ..base.arrays import Array, largest
from ..estimation.kalman import Estimator
from ..estimation.observer import Observer
from ..integration.collocation import Terms
from ..integration.constrained import applied, fixed_part
from ..integration.integrator import System
from ..integration.signal import Signal
from ..problem.folding import FreePart
from ..problem.problem import free_matrices
from ..tensor.lowrank import LowRank
from ..time.expansion import Expansion, each_times


class ClosedLoop(System):
    """A plant under a `Controller`, as a system that can be integrated, with its cost.

    With an estimator the state is [x; x̂]. With a singular E it is the free part of x.
    """

    def __init__(self, controller: Any, disturbance: Signal, estimator: Estimator | None, noise: Signal) -> None:
        solution, target, problem = controller.solution, controller.target, controller.solution.problem
        self.free, self.observer = (
            FreePart(problem.A, problem.E, problem.constraints),
            estimator and Observer(estimator),
        )
        parts = [self.free, self.observer.free] if self.observer else [self.free]
        super().__init__(solution.times, parts, solution.kind == "discrete")
        self.controller, self.problem, self.matrices = controller, problem, free_matrices(problem)
        self.disturbance, self.measuring, self.held = disturbance, noise, solution.kind == "hold"
        self.fixed = not (estimator or callable(problem.B) or self.free.change)
        signals = (disturbance, noise, target.output, target.input, target.drift)
        self.signals = tuple(signal.each for signal in signals if signal and signal.degree)
        self.signals += tuple(partial(_weights_at, part) for part in problem.expansions)
        self.marks = tuple(self.times[-1] - (problem.edges[1:] + problem.edges[:-1]) / 2)
        self._noise = problem.t_final * largest(problem.at(0.0).Q) * (1e-11 * largest(problem.at(0.0).C)) ** 2
        self._gains, self._input = solution.stacker(), np.zeros(problem.m)
        self._passing = self.free.passing(problem.C) if problem.constraints else None
        self._B = np.asfortranarray(self._driving(problem.B, self.times[:1])[0]) if self.fixed else None
        moves = disturbance.degree or (target.drift and target.drift.degree) or self.free.change
        self._source = None if moves else self._driving(self._outside(self.times[:1]).T, self.times[:1])[0, :, 0]

    def terms(self, times: Array) -> list[Terms]:
        """At each time, the feedback as a product of two thin matrices, and what drives the loop from outside."""
        problem, drift, ahead = self.problem, self.controller.target.drift, self._ahead(times)
        gains = np.zeros((len(times), problem.m, problem.n)) if self.held else self._gains(times)
        outside = (
            self._driving(self._outside(times)[:, :, None], times)[:, :, 0] if self._source is None else self._source
        )
        if self._B is not None:
            return [*map(Terms, [self._B] * len(times), gains, ahead @ self._B.T + outside)]
        B = self._driving(problem.B, times)
        sources = (B @ ahead[:, :, None])[:, :, 0] + outside
        if not self.observer:
            return [*map(Terms, B, gains, sources)]
        L, known, C = self.observer.ports(times)
        measured = self.measuring.each(times) + self.observer.passed(self.disturbance.each(times), times)
        estimated = known @ ahead[:, :, None] + L @ measured[:, :, None]
        if drift:
            estimated += self.observer.free.drivers_at(drift.each(times)[:, :, None], times, problem.t_final)
        left, right = np.block([[B, 0 * L], [known, L]]), np.block([[0 * gains, gains], [-C, C]])
        return [*map(Terms, left, right, np.hstack([sources, estimated[:, :, 0]]))]

    def hold(self, t: float, x: Array) -> None:
        """Fix the input for the step that starts at the time t in the state x."""
        self._input = self.controller.input(t, x[-self.problem.n :])

    def rates(self, times: Array, states: Array, terms: list[Terms], error: bool = False) -> Array:
        """The integrand of the cost at each time. With `error`, the states are errors, and the target plays no part."""
        problem, target, to_go = self.problem, self.controller.target, self.times[-1] - times

        def times_each(name: str, rows: Array) -> Array:
            return each_times(self.matrices[name], rows, to_go)

        u = -np.array([at.right[: problem.m].dot(x) for at, x in zip(terms, states, strict=True)])
        deviation = times_each("C", states[:, : problem.n])
        if not error:
            nominal = target.input.each(times) if target.input else 0 * u
            u, deviation = u + self._ahead(times) - nominal, deviation - target.output.each(times)
            if self._passing is not None:  # the weights hold only the feed-through of u − nominal
                deviation += each_times(
                    self._passing, self._outside(times) + each_times(problem.B, nominal, to_go), to_go
                )
        weighted = times_each("Q", deviation) + 2 * times_each("N", u)
        return ((deviation * weighted).sum(axis=1) + (u * times_each("R", u)).sum(axis=1)) / 2

    def final(self, x: Array) -> float:
        """The terminal cost of the state x, measured from the target."""
        deviation = self.problem.at(0.0).Cf @ x[: self.problem.n] - self.controller.target.terminal
        return float(deviation @ (self.problem.Qf @ deviation)) / 2

    def noise(self, size: float) -> float:
        """A cost that round-off in a state of this size could explain."""
        return self._noise * size**2

    def whole(self, states: Array, inputs: Array, estimated: bool = False) -> Array:
        """The states with the part added that the constraints fix. `estimated` states leave out the disturbance."""
        problem, times, drift = self.problem, self.times, self.controller.target.drift
        if not problem.constraints:
            return states
        driving = LowRank(np.zeros((len(times), 1)), np.zeros((problem.n, 1)))
        for signal in filter(None, [drift, None if estimated else self.disturbance]):
            driving += signal.sampled(times)
        driven = applied(problem.B, LowRank(inputs, np.eye(problem.m)), times[-1] - times)
        parts = (driving, driven) if self.held else (driving + driven, None)
        return states + np.asarray(fixed_part(self.free, times, states, *parts))

    def _ahead(self, times: Array) -> Array:
        """The part of the input that does not depend on the present state: the feed-forward, or the held input."""
        return np.tile(self._input, (len(times), 1)) if self.held else self.controller.ahead_at(times)

    def _driving(self, columns: Any, times: Array) -> Array:
        """The part of some columns that acts on the free part of the state, at each time."""
        return self.free.drivers_at(columns, times, self.problem.t_final)

    def _outside(self, times: Array) -> Array:
        """The disturbance and the drift."""
        drift = self.controller.target.drift
        return self.disturbance.each(times) + drift.each(times) if drift else self.disturbance.each(times)


def _weights_at(matrix: Expansion, times: Array) -> Array:
    """The weights of an expansion at each time, which show the integrator where the matrix changes."""
    return matrix.weights.each(matrix.t_final - times)
