"""Simulation of the closed loop."""

from typing import Any

import numpy as np

from ..base import convert
from ..base.arrays import TINY, Array, dense, largest, norm, row_norms
from ..base.errors import ConvergenceError
from ..base.limits import require_memory
from ..base.threads import serial_blas
from ..solution.solution import Solution
from ..sparse.shifted import ShiftedSystems
from ..sparse.solvers import SparseSolver, SuperLU
from .radau import Loop, Radau, Stride, Terms, Watch
from .target import Signal, Target
from .tracking import Controller
from .trajectory import Trajectory

LARGE = 2000  # states, from which factorisations cost more than steps
STAGES = {True: 3, False: 5}  # for a large and for a small system
FIRST_STEPS = 8  # of the unchecked run that gives the sizes of state and cost
RUNS = 6
TIGHTENING = 10.0  # of the tolerance of a step, from run to run


def simulate(
    controller_or_solution: Controller | Solution,
    x0: Any,
    *,
    disturbance: Any = None,
    substeps: int = 1,
    solver: SparseSolver | None = None,
    rtol: float = 1e-3,
) -> Trajectory:
    """Integrate E x' = A x + B u + disturbance(t) from x0, where u is the controller's input, and its cost.

    `disturbance` has one entry per state: a constant, one row per grid time, or a function of t. For one that acts
    like the inputs, pass B times it. The steps adapt, and the run is repeated more tightly until two agree to `rtol`
    in the cost and in the states, relative to the largest. A function is looked at in every step of the grid, or
    `substeps` times in each; a pulse that is shorter than that can be missed.
    """
    controller = controller_or_solution
    solution = controller.solution if isinstance(controller, Controller) else controller
    convert.instance("controller_or_solution", solution, Solution, "pass the result of solve or track")
    problem, times, substeps = solution.problem, solution.times, convert.count("substeps", substeps)
    if not isinstance(controller, Controller):
        controller = Controller.regulating(solution, Target.of(problem, times))
    push = Signal.of("disturbance", 0.0 if disturbance is None else disturbance, times, problem.n, "state")
    x0, rtol = convert.vector("x0", x0, problem.n, "state"), convert.tolerance("rtol", rtol)
    require_memory(len(times) * (problem.n + problem.p), f"The states at {len(times)} times", "solve on fewer steps")

    with serial_blas(), ShiftedSystems(problem.A, problem.E, solver or SuperLU()) as shifted, np.errstate(all="ignore"):
        loop = _ClosedLoop(controller, push, shifted, substeps)
        loop.run(x0, np.inf, 0)
        for run in range(RUNS):
            change = loop.run(x0, rtol / TIGHTENING ** (run - 1) if problem.n >= LARGE else rtol / TIGHTENING**run, run)
            if run and change <= rtol:
                break
        inputs = solution.inputs(loop.states) + [controller.ahead(t) for t in times]
    trajectory = Trajectory(times, loop.states, inputs, loop.states @ problem.C.T, loop.cost)
    if not change <= rtol:
        message = f"simulate reached an error of about {change:.1e}, not rtol = {rtol:g}; use a larger rtol."
        raise ConvergenceError(message, solution=trajectory)
    return trajectory


class _ClosedLoop:
    """`states` and `cost` are those of the last run."""

    def __init__(self, controller: Controller, push: Signal, shifted: ShiftedSystems, substeps: int) -> None:
        self.controller, self.problem, self.times = controller, controller.solution.problem, controller.solution.times
        problem, B = self.problem, np.asfortranarray(dense(self.problem.B))

        def terms(times: Array) -> list[Terms]:
            gains = zip(times, controller.solution.gains(times), strict=True)
            return [Terms(B, gain, problem.B @ controller.ahead(t) + push.at(t)) for t, gain in gains]

        self.radau = Radau(Loop(problem.A, problem.E, shifted.solve_each, terms, True), STAGES[problem.n >= LARGE])
        self._rated: tuple[Stride | None, Array] = None, np.zeros(0)
        self.steps, self.substeps = len(self.times) - 1, substeps
        looks = np.interp(np.arange(self.steps * substeps + 1) / substeps, np.arange(self.steps + 1), self.times)
        self.watches = [Watch(signal.at, looks) for signal in (push, controller.target.output) if signal.degree]
        self.states, self.cost, self.size = np.zeros((len(self.times), problem.n)), 0.0, 0.0

    def run(self, x0: Array, tolerance: float, number: int) -> float:
        """Integrate anew, and return the relative change from the last run."""
        problem, times, radau = self.problem, self.times, self.radau
        cost, size, change, done = 0.0, norm(x0), 0.0, 1
        self.states[0] = x0

        def judge(stride: Stride) -> float:
            if tolerance == np.inf:
                return 0.0
            span, error = stride.times[-1] - stride.times[0], stride.error
            typical = max(self._rates(stride).max(), max(self.cost, cost, 1e6 * self._noise(size)) / times[-1], TINY)
            in_cost = np.sqrt(abs(self._rate(problem.C @ error, -stride.terms[0].right @ error)) / typical)
            in_state = norm(error) / max(self.size, size, norm(stride.states[-1]), TINY)
            # A step far shorter than the grid's holds no grid time and little cost, if it follows a dying transient.
            brief = max(min(span * self.steps / times[-1], 1.0), 0.01) if stride.times[0] < times[1] else 1.0
            return (
                max(brief * max(in_cost, in_state), *(watch.miss(radau, stride) for watch in self.watches), 0)
                / tolerance
            )

        longest = 2.0 ** np.floor(np.log2(self.steps / FIRST_STEPS)) / 2 ** min(number, 3)
        if tolerance < np.inf and self.substeps > 1:
            longest = min(longest, 2.0 ** -np.ceil(np.log2(self.substeps) - 1 + min(number, 1)))
        for stride in radau.march(x0, times[-1], self.steps, longest, judge):
            cost += (stride.times[-1] - stride.times[0]) * radau.weights @ self._rates(stride)
            if not np.isfinite(cost):
                raise ConvergenceError(f"The state overflows at t = {stride.times[-1]:g}; shorten the horizon.")
            size, end = max(size, norm(stride.states[-1])), int(times.searchsorted(stride.times[-1], "right"))
            if end > done:
                states = radau.between(stride, times[done:end]) @ stride.states
                change = max(change, row_norms(states - self.states[done:end]).max())
                self.states[done:end], done = states, end
        miss = problem.Cf @ stride.states[-1] - self.controller.target.terminal
        cost += miss @ (problem.Qf @ miss) / 2
        change = max(change / (size + TINY), abs(cost - self.cost) / (abs(cost) + self._noise(size) + TINY))
        self.cost, self.size = float(cost), size
        return float(change)

    def _rates(self, stride: Stride) -> Array:
        """Of the cost, at the nodes."""
        if self._rated[0] is not stride:
            desired, ahead, C = self.controller.target.output.at, self.controller.ahead, self.problem.C
            nodes = zip(stride.times[1:], stride.states[1:], stride.terms[1:], strict=True)
            self._rated = (
                stride,
                np.array([self._rate(C @ x - desired(t), ahead(t) - at.right @ x) for t, x, at in nodes]),
            )
        return self._rated[1]

    def _rate(self, miss: Array, u: Array) -> float:
        problem = self.problem
        return float(miss @ (problem.Q @ miss + 2 * (problem.N @ u)) + u @ (problem.R @ u)) / 2

    def _noise(self, size: float) -> float:
        """A cost that round-off in the outputs of a state of this size can explain many times over."""
        return self.times[-1] * largest(self.problem.Q) * (1e-11 * size * largest(self.problem.C)) ** 2
