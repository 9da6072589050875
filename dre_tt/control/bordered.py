"""Tracking as regulation: one more state, which stays constant, carries the target, the nominal input and the drift."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base.arrays import TINY, Array, Matrix, dense, largest, norm
from ..base.errors import InputError
from ..base.expansion import value_at
from ..base.report import Listener
from ..problem.problem import Problem
from ..problem.weights import LARGEST_DENSE
from ..projection import Projection
from ..solution.solution import Solution
from ..sparse.solvers import SparseSolver
from .target import Target

DOMINANCE = 3.0  # of the feed-forward in the bordered gain, whose relative accuracy it then shares
LOOKS = 200


@dataclass(frozen=True, eq=False)
class Bordered:
    """The feed-forward: the nominal input, plus the feedback of the last state alone."""

    solution: Solution
    state: Array
    target: Target

    @classmethod
    def of(cls, solution: Solution, target: Target, solver: SparseSolver, listener: Listener) -> "Bordered":
        problem, times, scheme, rtol = solution.problem, solution.times, solution.report.scheme, solution.report.rtol
        signals = [signal for signal in (target.output, target.input, target.drift) if signal]
        if problem.constraints and len(signals) > 1:
            raise InputError("track takes no input or drift where E is singular; give only a desired state or output.")
        if scheme == "hold" and any(signal.degree for signal in signals):
            raise InputError(
                "With the scheme 'hold', track takes constant targets only; use a discrete problem, with dt."
            )
        looks, method = (
            times[:: 1 + len(times) // LOOKS],
            Projection(scheme.replace("discrete", "exact"), solver=solver),
        )
        gain = max(map(norm, solution.gains(looks)))
        sizes = [largest(signal.sampled(times, 1e-3).singular_values()) / np.sqrt(len(times)) for signal in signals]
        at = problem.at(problem.t_final)
        units = [
            largest(at.C),
            *[gain] * bool(target.input),
            *[largest(at.E) / (problem.t_final / (problem.dt or 1))] * bool(target.drift),
        ]
        scale = max(
            size / (unit or 1.0)
            for size, unit in zip([*sizes, norm(target.terminal)], [*units, largest(at.Cf)], strict=True)
        )
        scale, last = scale / DOMINANCE or 1.0, np.eye(1, problem.n + 1, problem.n)[0]
        for _ in range(2):
            larger = _bordered(problem, target, scale, times).resolved(times, rtol)
            found = cls(method.solve(larger, times, rtol, None, listener), scale * last, target)
            share = max(norm(found.solution.input(t, last)) for t in looks) / (gain + TINY)
            if not 1e-10 < share < 0.5:
                break
            scale *= share / DOMINANCE
        return found

    def __call__(self, t: float) -> Array:
        nominal = self.target.input.at(self.solution.start_of(t)) if self.target.input else 0.0
        return self.solution.input(t, self.state) + nominal


def _bordered(problem: Problem, target: Target, scale: float, times: Array) -> Problem:
    """For the state [x; scale] and the input u − input(t)."""
    n, degrees = problem.n, [signal.degree if signal else 0 for signal in (target.output, target.input, target.drift)]

    def joined(*rows: list[Any]) -> Matrix:
        if n <= LARGEST_DENSE:
            return np.block([[dense(block) for block in row] for row in rows])
        return sp.vstack(
            [sp.hstack([sp.csc_array(block) for block in row], format="csc") for row in rows], format="csc"
        )

    def A(t: float) -> Matrix:
        push = value_at(problem.B, t) @ target.input.at(t) if target.input else np.zeros(n)
        push = push + target.drift.at(t) if target.drift else push
        return joined(
            [value_at(problem.A, t), push[:, None] / scale], [np.zeros((1, n)), np.full((1, 1), bool(problem.dt))]
        )

    def E(t: float) -> Matrix:
        return joined([value_at(problem.E, t), np.zeros((n, 1))], [np.zeros((1, n)), np.ones((1, 1))])

    def B(t: float) -> Matrix:
        return joined([value_at(problem.B, t)], [np.zeros((1, problem.m))])

    def C(t: float) -> Matrix:
        return joined([value_at(problem.C, t), -target.output.at(t)[:, None] / scale])

    def made(function: Callable[[float], Matrix], varies: Any) -> Any:
        return function if varies else function(0.0)

    matrices = {
        "A": made(A, callable(problem.A) or any(degrees[1:]) or (target.input and callable(problem.B))),
        "E": made(E, callable(problem.E)),
        "B": made(B, callable(problem.B)),
        "C": made(C, callable(problem.C) or degrees[0]),
        "Cf": joined([problem.Cf, -target.terminal[:, None] / scale]),
        "breaks": np.append(problem.t_final - problem.edges, times if 1 in degrees and not problem.dt else []),
    }
    return Problem(**problem.arguments() | matrices)
