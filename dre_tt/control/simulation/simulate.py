"""Simulation of the closed loop."""

import warnings
from typing import Any

import numpy as np

from ...base import convert
from ...base.accuracy import EACH_VALUE
from ...base.arrays import Array, largest, norm
from ...base.errors import ConvergenceError, InputError, Notice
from ...base.limits import require_memory
from ...base.progress import reporting_progress
from ...base.report import Listener
from ...base.threads import serial_blas
from ...dense.routes import STEPWISE
from ...driver.solve import DEFAULT_STEPS, grid_of
from ...estimation.kalman import Estimator, estimator_over
from ...integration.integrator import integrated
from ...integration.signal import Signal
from ...problem.problem import Problem, over
from ...solution.solution import Solution, feedback_over
from ...sparse.automatic import or_automatic
from ...sparse.solvers import SparseSolver
from ...tensor.lowrank import LowRank
from ...time.expansion import each_times, value_at
from ..closed_loop import ClosedLoop
from ..target import Target
from ..tracking.controller import Controller
from ..trajectory import Trajectory
from .on_a_basis import on_a_basis

CANCELLED = 0.1  # the share of the largest input that the error of the gain may reach without a Notice
LAST_STATE = 1e-3  # A state that feedback has brought to zero errs by about this times rtol, beside its peak.
COST_STEPS = 16
MOST_SPANS = 200  # An infinite horizon is simulated in at most so many spans, each longer than the last.


def simulate_regulator(
    controller_or_solution: Controller | Solution,
    x0: Any,
    *,
    disturbance: Any = None,
    substeps: int = 1,
    solver: SparseSolver | None = None,
    rtol: float = 1e-3,
    estimator: Estimator | None = None,
    noise: Any = None,
    progress: bool | Listener | None = None,
    t_final: float | None = None,
    steps: int = DEFAULT_STEPS,
) -> Trajectory:
    """Simulate a solution or a controller on its own plant, without limits. `simulate` describes the arguments."""
    controller = controller_or_solution
    solution = controller.solution if isinstance(controller, Controller) else controller
    convert.instance("controller_or_solution", solution, Solution, "pass the result of solve or track")
    if not isinstance(controller, Controller):
        controller = Controller.regulating(solution, Target.of(solution.problem, solution.times))
    if solution.problem.steady:
        controller = _running(controller, t_final, steps)
    elif t_final is not None or steps != DEFAULT_STEPS:
        raise InputError(
            "t_final and steps are for a solution of the infinite horizon; any other runs on its own grid."
        )
    solution, substeps = controller.solution, convert.count("substeps", substeps)
    problem, times = solution.problem, solution.times
    push = Signal.of(
        "disturbance", 0.0 if disturbance is None else disturbance, times, problem.n, "state", bool(problem.dt)
    )
    x0, rtol = convert.vector("x0", x0, problem.n, "state"), convert.tolerance("rtol", rtol)
    require_memory(len(times) * (problem.n + problem.p), f"The states at {len(times)} times", "solve on fewer steps")
    if estimator is not None:
        estimator = _fitting(estimator, problem, times)
        x0 = np.append(x0, 0 * x0)
    elif noise is not None:
        raise InputError("noise acts on what an estimator measures; pass estimator too, or use disturbance.")
    sensors = estimator.dual.problem.m if estimator else 1
    measuring = Signal.of("noise", 0.0 if noise is None else noise, times, sensors, "measured output")

    with (
        serial_blas(),
        np.errstate(all="ignore"),
        reporting_progress(progress, "simulating", problem.n) as report_progress,
    ):
        loop = ClosedLoop(controller, push, estimator, measuring)
        run = loop, loop.kept(x0[None])[0], rtol, substeps, or_automatic(solver), report_progress
        both, cost, change = on_a_basis(*run) or integrated(*run)
        feedback = solution.inputs(both[:, -problem.n :])
        inputs = feedback + controller.ahead_at(times)
        if loop.held or loop.discrete:
            inputs[-1] = inputs[-2]
        states = loop.whole(both[:, : problem.n], inputs)
        estimates = loop.whole(both[:, problem.n :], inputs, estimated=True) if estimator else None
    outputs = each_times(problem.C, states, times[-1] - times)
    if problem.D is not None:
        outputs = outputs + [value_at(problem.D, t) @ u for t, u in zip(times, inputs, strict=True)]
    trajectory = Trajectory(times, states, inputs, outputs, cost, None, estimates, controller.target.drawn(times))
    if not change <= rtol:
        message = f"simulate reached an error of about {change:.1e}, not rtol = {rtol:g}; use a larger rtol."
        raise ConvergenceError(message, solution=trajectory)
    _notice_cancellation(solution, both[:, -problem.n :], feedback, inputs)
    return trajectory


def _fitting(estimator: Estimator, problem: Problem, times: Array) -> Estimator:
    """The estimator, ready to run on the grid, or an InputError if it was not made for this problem."""
    convert.instance("estimator", estimator, Estimator, "pass the result of kalman")
    estimator = estimator_over(estimator, times) if estimator.dual.problem.steady else estimator
    own = estimator.dual.problem
    sizes = own.n, estimator.B.shape[1], own.t_final, own.dt
    alike = bool(own.constraints) == bool(problem.constraints)
    if sizes != (problem.n, problem.m, problem.t_final, problem.dt) or not alike:
        raise InputError(f"estimator does not fit {problem}; build it by kalman from the same problem.")
    return estimator


def _notice_cancellation(solution: Solution, states: Array, feedback: Array, inputs: Array) -> None:
    """Warn of inputs that have few correct digits, because a heavy weight makes them differences of huge terms.

    The terms are the feedback and the feed-forward, or at t_final those of K x itself, where x has all but vanished.
    """
    times, rtol = solution.times, solution.report.rtol
    errors = rtol * np.abs(feedback).max(axis=1)
    if largest(solution.problem.Qf) and solution.kind not in STEPWISE:
        peaks = np.maximum(states.max(axis=0), -states.min(axis=0))
        errors[-1] += LAST_STATE * rtol * (np.abs(solution.gain(float(times[-1]))) @ peaks).max()
    if inputs.any() and (unsure := errors > CANCELLED * np.abs(inputs).max()).any():
        message = (
            f"The inputs from t = {times[unsure][0]:.6g} on may be wrong, since a high gain makes them differences "
            "of huge terms. The states are not affected; for these inputs use lighter weights."
        )
        warnings.warn(message, Notice, stacklevel=4)


def _running(controller: Controller, t_final: float | None, steps: int) -> Controller:
    """A controller of the infinite horizon as one on a grid from 0 to t_final."""
    if t_final is None:
        raise InputError("t_final is missing; the solution's horizon is infinite, so say how long to run.")
    times = grid_of(over(controller.solution.problem, convert.positive("t_final", t_final)), steps, None)
    ahead = LowRank(np.ones((len(times), 1)), controller.ahead(0.0)[:, None])
    return Controller(feedback_over(controller.solution, times), controller.target, ahead)


def simulated_cost(solution: Solution, x: Array, t: float) -> float:
    """The cost from x at time t, for a constant problem. An error of the gain enters it only squared."""
    problem, times, rtol = solution.problem, solution.times, min(EACH_VALUE / 3 * solution.report.rtol, 1e-3)
    rtol, stepwise = max(rtol, 1e-10), solution.kind in STEPWISE
    if not problem.steady:
        if t == times[-1]:
            return float((z := problem.Cf @ x) @ (problem.Qf @ z)) / 2
        times = times[times >= t] - t if stepwise else np.linspace(0, times[-1] - t, COST_STEPS + 1)
        return simulate_regulator(feedback_over(solution, times), x, rtol=rtol, progress=False).cost
    span, cost, size = COST_STEPS * (problem.dt or largest(problem.E) / (largest(problem.A) or 1.0)), 0.0, norm(x)
    for _ in range(MOST_SPANS):
        steps = DEFAULT_STEPS if problem.dt else COST_STEPS
        run = simulate_regulator(solution, x, rtol=rtol, progress=False, t_final=span, steps=steps)
        x, cost = run.states[-1], cost + run.cost
        if run.cost <= rtol * cost and norm(x) <= np.sqrt(rtol) * size:
            return cost
        span = min(8 * span, problem.dt * DEFAULT_STEPS) if problem.dt else 8 * span
    raise ConvergenceError(f"The state has not settled when the cost is {cost:.6g}; use simulate, with a long t_final.")
