"""The closed loop of a plant, a controller and perhaps an estimator."""

from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, Matrix, dense, largest
from ..base.expansion import value_at
from ..problem.folding import FreePart
from ..tensor.lowrank import LowRank
from .constrained import applied, fixed_part
from .estimation import Estimator
from .integration import System
from .observer import Observer
from .sweep import Terms
from .target import Signal
from .tracking import Controller


class ClosedLoop(System):
    """With an estimator the state is [x; x̂]. With a singular E it is the free part of x."""

    def __init__(self, controller: Controller, push: Signal, estimator: Estimator | None, noise: Signal) -> None:
        solution, target, problem = controller.solution, controller.target, controller.solution.problem
        self.controller, self.problem, self.times = controller, problem, solution.times
        self.push, self.estimator, self.measuring = push, estimator, noise
        self.discrete, self.held = solution.kind == "discrete", solution.kind == "hold"
        self.free, self.observer = (
            FreePart(problem.A, problem.E, problem.constraints),
            estimator and Observer(estimator),
        )
        self.parts = [self.free, self.observer.free] if self.observer else [self.free]
        pencils = [problem, *([estimator.dual.problem] if estimator else [])]
        self.varying = any(callable(matrix) for part in pencils for matrix in (part.A, part.E))
        self.fixed = not (estimator or callable(problem.B) or self.free.change)
        expansions = self.problem.expansions
        signals = (push, noise, target.output, target.input, target.drift)
        self.signals = (
            *(signal.at for signal in signals if signal and signal.degree),
            *(part.at for part in expansions),
        )
        self.marks = tuple(self.times[-1] - (self.problem.edges[1:] + self.problem.edges[:-1]) / 2)
        self._gains = solution.stacker()
        self._input, self._constant = np.zeros(self.problem.m), None
        self._left = lru_cache(1)(lambda t: np.asfortranarray(self.free.pushed(dense(value_at(problem.B, t)), t)))
        self._pushed = lru_cache(1)(lambda t: self.free.pushed(self._outside(t)[:, None], t)[:, 0])
        self._moves = bool(push.degree or (target.drift and target.drift.degree) or self.free.change)
        self._passing = self.free.passing(problem.C) if problem.constraints else None

    def pencil(self, t: float) -> tuple[Matrix, Matrix]:
        if self._constant:
            return self._constant
        at = self.problem.at(t)
        A, E = at.A, at.E
        if self.estimator:
            A, E = (
                sp.block_diag([*map(sp.csc_array, pair)], format="csc")
                for pair in zip((A, E), self.estimator.pencil(t), strict=True)
            )
        self._constant = None if self.varying else (A, E)  # type: ignore[assignment]
        return A, E

    def terms(self, times: Array) -> list[Terms]:
        problem, drift, found = self.problem, self.controller.target.drift, []
        gains = [np.zeros((problem.m, problem.n))] * len(times) if self.held else self._gains(times)
        for t, gain in zip(times, gains, strict=True):
            B, ahead = self._left(0.0 if self.fixed else t), self._input if self.held else self.controller.ahead(t)
            source = B @ ahead + self._pushed(t if self._moves else 0.0)
            if not (self.estimator and self.observer):
                found.append(Terms(B, gain, source))
                continue
            L, (known, C, _) = self.estimator.gain(t), self.observer.ports(t)
            left, right = np.block([[B, 0 * L], [known, L]]), np.block([[0 * gain, gain], [-C, C]])
            estimated = known @ ahead + L @ (self.measuring.at(t) + self.observer.passed(self.push.at(t), t))
            if drift:
                estimated += self.observer.free.pushed(drift.at(t)[:, None], t)[:, 0]
            found.append(Terms(left, right, np.append(source, estimated)))
        return found

    def hold(self, t: float, x: Array) -> None:
        self._input = self.controller.input(t, x[-self.problem.n :])

    def rate(self, t: float, x: Array, terms: Terms, error: bool = False) -> float:
        problem, target, at = self.problem, self.controller.target, self.problem.at(t)
        u, miss = -terms.right[: problem.m] @ x, at.C @ x[: problem.n]
        if not error:
            u = u + (self._input if self.held else self.controller.ahead(t))
            nominal = target.input.at(t) if target.input else 0 * u
            u, miss = u - nominal, miss - target.output.at(t)
            if self._passing is not None:  # the weights hold only the feed-through of u − nominal
                miss += value_at(self._passing, t) @ (self._outside(t) + value_at(problem.B, t) @ nominal)
        return float(miss @ (at.Q @ miss + 2 * (at.N @ u)) + u @ (at.R @ u)) / 2

    def final(self, x: Array) -> float:
        miss = self.problem.at(0.0).Cf @ x[: self.problem.n] - self.controller.target.terminal
        return float(miss @ (self.problem.Qf @ miss)) / 2

    def noise(self, size: float) -> float:
        at = self.problem.at(0.0)
        return self.times[-1] * largest(at.Q) * (1e-11 * size * largest(at.C)) ** 2

    def whole(self, states: Array, inputs: Array, estimated: bool = False) -> Array:
        """With the part that the constraints add. An estimator does not know the disturbance."""
        problem, times, drift = self.problem, self.times, self.controller.target.drift
        if not problem.constraints:
            return states
        driving = LowRank(np.zeros((len(times), 1)), np.zeros((problem.n, 1)))
        for signal in filter(None, [drift, None if estimated else self.push]):
            driving += signal.sampled(times)
        driven = applied(problem.B, LowRank(inputs, np.eye(problem.m)), times[-1] - times)
        parts = (driving, driven) if self.held else (driving + driven, None)
        return states + np.asarray(fixed_part(self.free, times, states, *parts))

    def _outside(self, t: float) -> Array:
        """The disturbance and the drift."""
        drift = self.controller.target.drift
        return self.push.at(t) + drift.at(t) if drift else self.push.at(t)
