"""Simulation of the closed loop."""

from typing import Any

import numpy as np

from ..base import convert
from ..base.errors import ConvergenceError, InputError
from ..base.expansion import each_times
from ..base.limits import require_memory
from ..base.progress import ticking
from ..base.report import Listener
from ..base.threads import serial_blas
from ..solution.solution import Solution
from ..sparse.automatic import Automatic
from ..sparse.solvers import SparseSolver
from .estimation import Estimator
from .integration import integrated
from .loop import ClosedLoop
from .target import Signal, Target
from .tracking import Controller, feed_forward_at
from .trajectory import Trajectory


def simulate(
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
) -> Trajectory:
    """Integrate E x' = A x + B u + disturbance(t) from x0, where u is the controller's input, and its cost.

    `disturbance` has one entry per state: a constant, one row per grid time, or a function of t. For one that acts
    like the inputs, pass B times it. The steps adapt, and the run is repeated more tightly until two agree to `rtol`
    in the cost and in the states, relative to the largest. A function is looked at in every step of the grid, or
    `substeps` times in each; a pulse that is shorter than that can be missed.

    A discrete problem takes its steps, and the scheme "hold" holds its input. With an `estimator` the controller acts
    on the estimate, which starts at zero, and `noise` is added to what it measures. Where E is singular, only the
    free part of x0 counts.
    """
    controller = controller_or_solution
    solution = controller.solution if isinstance(controller, Controller) else controller
    convert.instance("controller_or_solution", solution, Solution, "pass the result of solve or track")
    problem, times, substeps = solution.problem, solution.times, convert.count("substeps", substeps)
    if not isinstance(controller, Controller):
        controller = Controller.regulating(solution, Target.of(problem, times))
    push = Signal.of(
        "disturbance", 0.0 if disturbance is None else disturbance, times, problem.n, "state", bool(problem.dt)
    )
    x0, rtol = convert.vector("x0", x0, problem.n, "state"), convert.tolerance("rtol", rtol)
    require_memory(len(times) * (problem.n + problem.p), f"The states at {len(times)} times", "solve on fewer steps")
    if estimator is not None:
        convert.instance("estimator", estimator, Estimator, "pass the result of kalman")
        own = estimator.dual.problem
        sizes = own.n, estimator.B.shape[1], own.t_final, own.dt
        if sizes != (problem.n, problem.m, problem.t_final, problem.dt) or bool(own.constraints) != bool(
            problem.constraints
        ):
            raise InputError(f"estimator does not fit {problem}; build it by kalman from the same problem.")
        x0 = np.append(x0, 0 * x0)
    elif noise is not None:
        raise InputError("noise acts on what an estimator measures; pass estimator too, or use disturbance.")
    measuring = Signal.of("noise", 0.0 if noise is None else noise, times, own.m if estimator else 1, "measured output")

    with serial_blas(), np.errstate(all="ignore"), ticking(progress, "simulating", problem.n) as tick:
        loop = ClosedLoop(controller, push, estimator, measuring)
        both, cost, change = integrated(loop, loop.kept(x0[None])[0], rtol, substeps, solver or Automatic(), tick)
        inputs = solution.inputs(both[:, -problem.n :]) + feed_forward_at(controller, times)
        if loop.held or loop.discrete:
            inputs[-1] = inputs[-2]
        states = loop.whole(both[:, : problem.n], inputs)
        estimates = loop.whole(both[:, problem.n :], inputs, estimated=True) if estimator else None
    outputs = each_times(problem.C, states, times[-1] - times)
    trajectory = Trajectory(times, states, inputs, outputs, cost, None, estimates, controller.target.drawn(times))
    if not change <= rtol:
        message = f"simulate reached an error of about {change:.1e}, not rtol = {rtol:g}; use a larger rtol."
        raise ConvergenceError(message, solution=trajectory)
    return trajectory
