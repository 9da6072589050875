"""`simulate`: the closed loop of any controller with any plant.

A linear regulator on its own plant goes to `control.simulation`. All else is a law that may be nonlinear. It runs on
a small plant directly, and on a large one through ever larger rational Krylov bases, until two runs agree.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ..base import convert
from ..base.arrays import TINY, Array, dense, norm, row_norms
from ..base.errors import ConvergenceError, InputError
from ..base.limits import require_memory
from ..base.progress import reporting_progress
from ..base.report import Listener
from ..base.threads import product, serial_blas
from ..control.simulation.on_a_basis import reachable_bases
from ..control.simulation.simulate import simulate_regulator
from ..control.tracking.controller import Controller
from ..control.trajectory import Trajectory
from ..driver.solve import DEFAULT_STEPS
from ..estimation.kalman import Estimator
from ..integration.signal import Signal
from ..problem.folding import FreePart
from ..problem.problem import Problem
from ..solution.solution import Solution
from ..sparse.automatic import Automatic, or_automatic
from ..sparse.shifted import MASS, ShiftedSystems
from ..sparse.solvers import SparseSolver
from ..time import grid
from ..time.expansion import value_at
from .compensator import Compensator, as_plant, checked_limits, require_period
from .design import compensator
from .running import Law, Matrices, Run, SmallLoop

FEW_STATES = 200  # up to which a continuous plant is run as it is,
MOST_STATES = 2000  # or if it varies
TIGHTENING = 10.0  # Each run on the same plant has a tolerance this many times tighter than the one before.
RUNS = 5


def simulate(
    controller_or_solution: Any,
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
    steps: int = 1000,
    plant: Any = None,
    limits: Any = None,
    set_point: Any = None,
) -> Trajectory:
    """Integrate E x' = A x + B u + disturbance(t) from x0, where u is the controller's input, and its cost.

    A discrete plant takes its steps. The scheme "hold", and a controller with a period, hold their input.

    Parameters
    ----------
    controller_or_solution : Solution, Controller, Compensator or function
        A compensator starts from its present state, and is left as it was. A function gives u from t and x.
    x0 : array
        Where E is singular, only its free part counts.
    disturbance : signal, optional
        With one entry per state: a constant, one row per grid time, or a function of t. For one that acts like the
        inputs, pass B times it. It is added to any drift that the controller was designed for.
    substeps : int
        How often a function is looked at in each step of the grid. A shorter pulse can be missed.
    rtol : float
        The run is repeated with tighter steps until two agree to this: in the cost, and in the states relative to
        the largest.
    estimator, noise : Estimator and signal, optional
        The controller then acts on the estimate, which starts at zero. The noise is added to what is measured.
    t_final, steps : optional
        The grid of the run, where the controller has none: on an infinite horizon, or with `plant`.
    plant : Problem or a model of another library, optional
        Takes the place of the controller's own. A compensator measures its outputs, and its weights give the cost,
        which is measured from zero.
    limits : (low, high), optional
        They clip the input. Each is a number, or one for each input.
    set_point : signal, optional
        The r of a compensator.
    solver, progress : optional
        As for `Projection` and `solve`.
    """
    given = controller_or_solution
    if set_point is not None and not isinstance(given, Compensator):
        raise InputError("set_point is for a compensator; for a solution, use track.")
    if plant is None and limits is None and not (callable(given) or isinstance(given, Compensator)):
        options = {"disturbance": disturbance, "substeps": substeps, "solver": solver, "rtol": rtol, "noise": noise}
        return simulate_regulator(
            given, x0, **options, estimator=estimator, progress=progress, t_final=t_final, steps=steps
        )
    given, plant, times = _parts(given, estimator, plant, limits, t_final, steps)
    discrete, rtol = bool(plant.dt), convert.tolerance("rtol", rtol)
    plant, x0 = plant.resolved(times, rtol) if plant.varying else plant, convert.vector("x0", x0, plant.n, "state")
    require_memory(len(times) * plant.n, f"The states at {len(times)} times", "use fewer steps")
    pushes = [Signal.of("disturbance", 0.0 if disturbance is None else disturbance, times, plant.n, "state", discrete)]
    if isinstance(given, Controller) and given.target.drift:
        pushes.append(given.target.drift)
    law = _law(given, plant, times, limits, noise, set_point)
    with (
        serial_blas(),
        np.errstate(all="ignore"),
        reporting_progress(progress, "simulating", plant.n) as report_progress,
    ):
        runner = _stepped if discrete else _converged
        run = runner(plant, law, x0, times, pushes, rtol, or_automatic(solver), report_progress)
    return _trajectory(plant, run, times, pushes, given.model.n if isinstance(given, Compensator) else 0)


def _parts(given: Any, estimator: Any, plant: Any, limits: Any, t_final: Any, steps: int) -> tuple[Any, Problem, Array]:
    """The controller, the plant and the grid, from the arguments of `simulate`, checked against each other."""
    if estimator is not None:
        if callable(given) or isinstance(given, Compensator):
            raise InputError("estimator is for a solution or a controller; leave it out.")
        given = compensator(given, estimator)
    own, period = None, None
    if isinstance(given, Compensator):
        plant, period = given.fitting(plant), given.dt
        given = given if limits is None else _with_limits(given, limits)
    elif callable(given):
        if plant is None:
            raise InputError("plant is missing; a function u(t, x) needs a Problem to act on.")
        period = (plant := as_plant(plant)).dt
    else:
        solution = given.solution if isinstance(given, Controller) else given
        convert.instance("controller_or_solution", solution, Solution, "pass a controller, or a function u(t, x)")
        plant, period = solution.problem if plant is None else as_plant(plant), solution.problem.dt
        if (plant.n, plant.m) != (solution.problem.n, solution.problem.m):
            raise InputError(f"plant is {plant}, which does not fit the state feedback of {solution.problem}.")
        require_period(plant, period)
        own = None if solution.problem.steady else solution.times
    return given, plant, _grid(given, plant, own, period, t_final, steps)


def _grid(controller: Any, plant: Problem, own: Array | None, period: float | None, t_final: Any, steps: int) -> Array:
    """The times of the run. By default they are the controller's `own`, and a sampled loop has one for each period."""
    if own is not None and t_final is None and steps == DEFAULT_STEPS:
        return own
    ends = [plant.t_final, np.inf if own is None else own[-1]]
    if t_final is None and (t_final := getattr(controller, "t_final", 0) or min(ends)) == np.inf:
        raise InputError("t_final is missing; the horizon is infinite, so say how long to run.")
    latest = min(ends) if plant.varying else ends[1]  # a constant plant may run beyond its horizon
    if (t_final := convert.positive("t_final", t_final)) > latest * (1 + grid.SLACK):
        raise InputError(f"t_final is {t_final:g}, beyond the horizon of the plant or the controller; shorten it.")
    return grid.time_grid(t_final, round(t_final / grid.period(period, t_final)) if period else steps)


def _with_limits(given: Compensator, limits: Any) -> Compensator:
    """A copy of a compensator with other limits, in the same state."""
    other = replace(given, limits=checked_limits(limits, given.model.m))
    other.state, other.steps = given.state, given.steps
    return other


def _law(given: Any, plant: Problem, times: Array, limits: Any, noise: Any, set_point: Any) -> Law:
    """A compensator, a controller or a user's function, in the one form that the loop calls."""
    if isinstance(given, Compensator):
        began, sampled = given.steps * (given.dt or 0.0), bool(given.dt)
        measuring = Signal.of("noise", 0.0 if noise is None else noise, times, plant.p, "measured output", sampled)
        size = given.coefficients(0.0).N.shape[1]
        r = Signal.of("set_point", 0.0 if set_point is None else set_point, times, size, "output", sampled)

        def compensate(t: float, own: Array, _: Any, y: Array) -> tuple[Array, Array]:
            return given.advance(given.coefficients(began + t), own, y + measuring.at(t), r.at(t))

        return Law(compensate, given.state, sampled)
    if noise is not None:
        raise InputError("noise acts on what an estimator measures; pass estimator too, or use disturbance.")
    (low, high), function = checked_limits(limits, plant.m), given if callable(given) else given.input

    def feed_back(t: float, own: Array, state: Callable[[], Array], _: Array) -> tuple[Array, Array]:
        return convert.vector(f"The input at t = {t:g}", function(t, state().copy()), plant.m, "input").clip(
            low, high
        ), own

    held = not callable(given) and getattr(given, "solution", given).kind in ("hold", "discrete")
    return Law(feed_back, np.zeros(0), held)


def _stepped(
    plant: Problem,
    law: Law,
    x0: Array,
    times: Array,
    pushes: list[Signal],
    _: float,
    solver: SparseSolver,
    report_progress: Any,
) -> Run:
    """A discrete plant of any size."""
    free = FreePart(plant.A, plant.E, plant.constraints)
    states, own_states, inputs, cost = [free.kept(x0[None])[0]], [law.start], [], 0.0

    @lru_cache(1)
    def mass_solver(t: float) -> ShiftedSystems:
        return ShiftedSystems(E := sp.csc_array(value_at(plant.E, t)), E, Automatic() if callable(plant.E) else solver)

    for t in times[:-1].tolist():
        at, x, D = plant.at(t), states[-1], _feed_through(plant, t)
        u, own = law.advance(t, own_states[-1], x.view, y := at.C @ x)
        u, own = law.advance(t, own_states[-1], x.view, y + D @ u) if D.any() else (u, own)
        side = (at.A @ x + at.B @ u + sum(push.at(t) for push in pushes))[:, None]
        states.append(
            (free.solved(side) if plant.constraints else mass_solver(t * callable(plant.E)).solve(MASS, side))[:, 0]
        )
        own_states.append(own)
        inputs.append(u)
        if not np.isfinite(cost := cost + (y @ (at.Q @ y) + 2 * y @ (at.N @ u) + u @ (at.R @ u)) / 2):
            raise ConvergenceError(f"The state overflows at t = {t:g}; shorten the horizon.")
        report_progress(f"t = {t:.3g}")
    return Run(np.array(states), np.array(own_states), np.array([*inputs, inputs[-1]]), float(cost))


def _converged(
    plant: Problem,
    law: Law,
    x0: Array,
    times: Array,
    pushes: list[Signal],
    rtol: float,
    solver: SparseSolver,
    report_progress: Any,
) -> Run:
    """A continuous plant, in ever better coordinates and with ever tighter steps, until two runs agree."""
    last, change, size = None, np.inf, 0.0
    for left, right, tolerance in _coordinates(plant, x0, times, pushes, rtol, solver):
        constant = not plant.varying and not any(push.degree for push in pushes)
        matrices = lru_cache(8)(partial(_small, plant, pushes, left, right))
        loop = SmallLoop(matrices, constant, right.dot, law, times)
        z0 = left.T @ (value_at(plant.E, 0.0) @ x0) if not callable(plant.E) else x0
        try:
            run = loop.run(z0, tolerance, size or norm(z0))
        except ConvergenceError:
            if len(left.T) == _free(plant):
                raise
            continue  # a basis that is too small may have an unstable loop
        size = float(row_norms(np.hstack([run.states, run.own_states])).max())
        run = run._replace(states=product(run.states, right.T))
        if last:
            in_states = row_norms(run.states - last.states).max() / (row_norms(run.states).max() + TINY)
            change = max(in_states, abs(run.cost - last.cost) / (abs(run.cost) + TINY))
        report_progress(f"{len(left.T)} states, change {change:.0e}")
        if change <= rtol:
            return run
        last = run
    raise ConvergenceError(f"simulate reached an error of about {change:.1e}, not rtol = {rtol:g}; use a larger rtol.")


def _coordinates(
    plant: Problem, x0: Array, times: Array, pushes: list[Signal], rtol: float, solver: SparseSolver
) -> Iterator[tuple[Array, Array, float]]:
    """Columns with leftᵀE right = I for the state x = right · z, each pair with a tolerance for the integrator."""
    if plant.n > FEW_STATES and not plant.varying:
        spaces = [push.sampled(times, rtol / 100).space.T for push in pushes]
        drivers = np.vstack([dense(plant.B).T, plant.E @ x0, *spaces])
        for number, (left, right, _) in enumerate(reachable_bases(plant, drivers, float(times[-1]), solver)):
            yield left, right, max(rtol / (10 if number % 2 else 30), 1e-13)
    if plant.n > MOST_STATES:
        if plant.varying:
            raise InputError(f"plant varies and has {plant.n} states; with such a law the limit is {MOST_STATES}.")
        return
    left, right = np.eye(plant.n), np.eye(plant.n)
    if plant.constraints:
        free = FreePart(value_at(plant.A, plant.t_final), plant.E, plant.constraints)
        right = la.svd(free.solved(dense(plant.E)))[0][:, : _free(plant)]
        left = (right.T @ free.solved(left)).T
    for run in range(RUNS):
        yield (
            left if plant.constraints or callable(plant.E) else la.inv(dense(plant.E)).T,
            right,
            max(rtol / TIGHTENING ** (run + 1), 1e-13),
        )


def _small(plant: Problem, pushes: list[Signal], left: Array, right: Array, t: float) -> Matrices:
    """The plant's matrices at the time t for the state z with x = right · z, tested with the columns of `left`."""
    at = plant.at(min(t, plant.t_final) * plant.varying)
    left = la.inv(dense(at.E)).T if callable(plant.E) else left
    C, N, source = dense(at.C @ right), dense(at.N), sum(push.at(t) for push in pushes)
    weight = np.block([[C.T @ (at.Q @ C), C.T @ N], [N.T @ C, dense(at.R)]])
    return Matrices(
        left.T @ (at.A @ right), dense(at.B.T @ left).T, C, _feed_through(plant, t), left.T @ source, weight
    )


def _feed_through(plant: Problem, t: float) -> Array:
    """The model's own, and what its constraints pass from the inputs to the outputs."""
    D = np.zeros((plant.p, plant.m)) if plant.D is None else dense(value_at(plant.D, t))
    if not plant.constraints:
        return D
    A, B, C = (value_at(matrix, t) for matrix in (plant.A, plant.B, plant.C))
    return D + FreePart(A, plant.E, plant.constraints).feed_through(C, B, "input")


def _free(plant: Problem) -> int:
    """The number of states that no constraint fixes."""
    return plant.constraints.free if plant.constraints else plant.n


def _trajectory(plant: Problem, run: Run, times: Array, pushes: list[Signal], estimated: int) -> Trajectory:
    """A run as a `Trajectory`, with the part of the state that constraints fix, the outputs and the terminal cost."""
    states, cost = run.states, run.cost
    if np.isclose(times[-1], plant.t_final):
        z = plant.at(0.0).Cf @ states[-1]
        cost += float(z @ (plant.Qf @ z)) / 2
    if plant.constraints:
        sides = [
            value_at(plant.B, t) @ u + sum(push.at(t) for push in pushes)
            for t, u in zip(times, run.inputs, strict=True)
        ]
        states = states + FreePart(None, plant.E, plant.constraints).fixed(np.transpose(sides)).T
    outputs = np.array([value_at(plant.C, t) @ x for t, x in zip(times, states, strict=True)])
    if plant.D is not None:
        outputs += [value_at(plant.D, t) @ u for t, u in zip(times, run.inputs, strict=True)]
    estimates = run.own_states[:, :estimated] if estimated else None
    return Trajectory(times, states, run.inputs, outputs, cost, None, estimates)
