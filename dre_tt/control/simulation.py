"""Simulation of the closed loop."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ..base import convert, grid
from ..base.arrays import Array, dense
from ..base.errors import ConvergenceError
from ..base.limits import require_memory
from ..base.threads import serial_blas
from ..solution.solution import Solution
from ..sparse.shifted import ShiftedSystems, woodbury
from ..sparse.solvers import SparseSolver, SuperLU
from .target import Signal, Target
from .tracking import Controller
from .trajectory import Trajectory

THIRD_ORDER = 0.43586652150845900  # the diagonal at which the method below is of third order (Alexander, 1977)


def simulate(
    controller_or_solution: Controller | Solution,
    x0: Any,
    *,
    disturbance: Any = None,
    substeps: int = 1,
    solver: SparseSolver | None = None,
) -> Trajectory:
    """Integrate E x' = A x + B u + disturbance(t) from x0, where u is the controller's input, and its cost.

    `disturbance` has one entry per state: a constant, one row per grid time, or a function of t. For one that acts
    like the inputs, pass B times it. The scheme is L-stable, and of at least second order in the step, which is
    that of the solution's grid divided by `substeps`. Steps within a factor of two share one sparse factorisation.
    """
    controller = controller_or_solution
    solution = controller.solution if isinstance(controller, Controller) else controller
    convert.instance("controller_or_solution", solution, Solution, "pass the result of solve or track")
    problem, times, substeps = solution.problem, solution.times, convert.count("substeps", substeps)
    if not isinstance(controller, Controller):
        controller = Controller.regulating(solution, Target.of(problem, times))
    push = Signal.of("disturbance", 0.0 if disturbance is None else disturbance, times, problem.n, "state")
    x = convert.vector("x0", x0, problem.n, "state")
    require_memory(len(times) * (problem.n + problem.p), f"The states at {len(times)} times", "solve on fewer steps")

    states, inputs, cost = np.empty((len(times), problem.n)), np.empty((len(times), problem.m)), 0.0
    states[0], inputs[0] = x, controller.input(0.0, x)
    with serial_blas(), ShiftedSystems(problem.A, problem.E, solver or SuperLU()) as shifted, np.errstate(all="ignore"):
        stepper = _Stepper(controller, push, shifted, (times[1] - times[0]) / substeps)
        for j, (tau, ends) in enumerate(zip(np.diff(times) / substeps, pairwise(solution.gains()), strict=True)):
            gain_at = partial(grid.interpolate, times[j : j + 2], np.array(ends))
            for substep in range(substeps):
                x, increment = stepper.step(times[j] + substep * tau, tau, x, gain_at)
                cost += increment
            if not np.isfinite(cost):
                raise ConvergenceError(f"The state overflows at t = {times[j + 1]:g}; shorten the horizon or the step.")
            states[j + 1], inputs[j + 1] = x, controller.ahead(times[j + 1]) - ends[1] @ x
    miss = problem.Cf @ x - controller.target.terminal
    return Trajectory(times, states, inputs, states @ problem.C.T, float(cost + miss @ (problem.Qf @ miss) / 2))


def _tableau(diagonal: float) -> Array:
    """A stiffly accurate three-stage SDIRK method of order two.

    It is L-stable for any diagonal from 0.19 to 2.18 (Hairer and Wanner, Solving Ordinary Differential Equations II,
    section IV.6), so steps of different lengths can keep diagonal · step, and hence the factorisation, the same.
    """
    gap = (1 - diagonal) / 2
    second = (0.5 - 2 * diagonal + diagonal**2) / gap
    return np.array([[diagonal, 0, 0], [gap, diagonal, 0], [1 - diagonal - second, second, diagonal]])


class _Stepper:
    def __init__(self, controller: Controller, disturbance: Signal, shifted: ShiftedSystems, first_step: float) -> None:
        self.controller, self.disturbance, self.shifted, self.first_step = controller, disturbance, shifted, first_step
        self.spreads: dict[float, Array] = {}  # (σE − A)⁻¹B for each shift σ

    def step(self, t: float, tau: float, x: Array, gain_at: Callable[[float], Array]) -> tuple[Array, float]:
        """The next state, and the cost on the way."""
        problem, desired = self.controller.solution.problem, self.controller.target.output
        shift = 2.0 ** -np.floor(np.log2(tau / self.first_step) + 1e-6) / (THIRD_ORDER * self.first_step)
        if shift not in self.spreads:
            self.spreads[shift] = self.shifted.solve(shift, dense(problem.B))
        tableau, spread = _tableau(1 / (shift * tau)), self.spreads[shift]
        slopes, cost = np.zeros((3, problem.n)), 0.0
        for stage, (row, weight) in enumerate(zip(tableau, tableau[-1], strict=True)):
            time, known = t + row.sum() * tau, x + tau * row @ slopes
            gain, ahead = gain_at(time), self.controller.ahead(time)
            rhs = shift * (problem.E @ known) + self.disturbance.at(time)
            state = woodbury(self.shifted.solve(shift, rhs[:, None])[:, 0] + spread @ ahead, spread, gain)
            slopes[stage] = shift * (state - known)
            miss, u = problem.C @ state - desired.at(time), ahead - gain @ state
            cost += tau * weight * (miss @ (problem.Q @ miss + 2 * (problem.N @ u)) + u @ (problem.R @ u)) / 2
        return state, cost
