"""The closed loop of a plant, a controller and perhaps an estimator."""

from functools import lru_cache

import numpy as np
import scipy.sparse as sp
from scipy.interpolate import CubicSpline

from ..base.arrays import Array, Matrix, dense, largest
from ..base.expansion import Expansion
from ..tensor.lowrank import LowRank
from .estimation import Estimator
from .integration import System
from .radau import Terms
from .target import Signal
from .tracking import Controller


class ClosedLoop(System):
    """With an estimator the state is [x; x̂]. With a singular E it is the free part of x."""

    def __init__(self, controller: Controller, push: Signal, estimator: Estimator | None, noise: Signal) -> None:
        solution, target = controller.solution, controller.target
        self.controller, self.problem, self.times = controller, solution.problem, solution.times
        self.push, self.estimator, self.measuring = push, estimator, noise
        self.discrete, self.held = bool(self.problem.dt), solution.report.scheme == "hold"
        pencils = [self.problem, *([estimator.dual.problem] if estimator else [])]
        self.varying = any(callable(matrix) for part in pencils for matrix in (part.A, part.E))
        self.fixed = not (estimator or callable(self.problem.B))
        expansions: list[Expansion] = self.problem.expansions
        signals = (push, noise, target.output, target.input, target.drift)
        self.signals = (
            *(signal.at for signal in signals if signal and signal.degree),
            *(part.at for part in expansions),
        )
        self.marks = tuple(self.times[-1] - (self.problem.edges[1:] + self.problem.edges[:-1]) / 2)
        self._gains = solution.stacker()
        self._input, self._constant = np.zeros(self.problem.m), None
        self._left = lru_cache(1)(lambda t: np.asfortranarray(self._driving(dense(self.problem.at(t).B))))
        self._pushed = lru_cache(1)(lambda t: self._driving(push.at(t)[:, None])[:, 0])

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
        problem, target, found = self.problem, self.controller.target, []
        gains = [np.zeros((problem.m, problem.n))] * len(times) if self.held else self._gains(times)
        for t, gain in zip(times, gains, strict=True):
            B, ahead = self._left(t * callable(problem.B)), self._input if self.held else self.controller.ahead(t)
            drift = target.drift.at(t) if target.drift else 0.0
            source = B @ ahead + self._pushed(t * bool(self.push.degree)) + drift
            if not self.estimator:
                found.append(Terms(B, gain, source))
                continue
            L, (known, C) = self.estimator.gain(t), self.estimator.ports(t)
            left, right = np.block([[B, 0 * L], [known, L]]), np.block([[0 * gain, gain], [-C, C]])
            found.append(Terms(left, right, np.append(source, known @ ahead + drift + L @ self.measuring.at(t))))
        return found

    def hold(self, t: float, x: Array) -> None:
        self._input = self.controller.input(t, x[-self.problem.n :])

    def kept(self, states: Array) -> Array:
        constraints = self.problem.constraints
        return constraints.terms(self.problem.E @ states.T)[0].T if constraints else states

    def rate(self, t: float, x: Array, terms: Terms, error: bool = False) -> float:
        problem, target, at = self.problem, self.controller.target, self.problem.at(t)
        u, miss = -terms.right[: problem.m] @ x, at.C @ x[: problem.n]
        if not error:
            u = (
                u
                + (self._input if self.held else self.controller.ahead(t))
                - (target.input.at(t) if target.input else 0)
            )
            miss = miss - target.output.at(t)
        return float(miss @ (at.Q @ miss + 2 * (at.N @ u)) + u @ (at.R @ u)) / 2

    def final(self, x: Array) -> float:
        miss = self.problem.at(0.0).Cf @ x[: self.problem.n] - self.controller.target.terminal
        return float(miss @ (self.problem.Qf @ miss)) / 2

    def noise(self, size: float) -> float:
        at = self.problem.at(0.0)
        return self.times[-1] * largest(at.Q) * (1e-11 * size * largest(at.C)) ** 2

    def whole(self, states: Array, inputs: Array) -> Array:
        """With the part that the constraints add. Derivatives of what drives it come from a spline on the grid."""
        if not (constraints := self.problem.constraints):
            return states
        driving = LowRank(inputs, dense(self.problem.B)) + self.push.sampled(self.times)
        for order, response in enumerate(constraints.terms(driving.space)[1:]):
            slopes = CubicSpline(self.times, driving.time)(self.times, order) if order else driving.time.copy()
            slopes[:, : self.problem.m] *= not (order and self.held)
            states += slopes @ response.T
        return states

    def _driving(self, columns: Array) -> Array:
        """What of a right-hand side acts on the free part."""
        constraints = self.problem.constraints
        return self.problem.E @ constraints.terms(columns)[0] if constraints else columns
