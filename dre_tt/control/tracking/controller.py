"""The optimal feedback with a feed-forward, for following a target."""

import math
import warnings
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...base import convert
from ...base.accuracy import LAYER, SMALL_GAIN, floor_of, gain_error
from ...base.arrays import Array, row_norms
from ...base.errors import ConvergenceError, InputError, Notice
from ...base.progress import listening, reporting_progress
from ...base.report import Listener
from ...base.threads import serial_blas
from ...dense.equation import Equation
from ...dense.failures import BREAKDOWNS
from ...dense.routes import STEPWISE
from ...dense.stepper import PRECISIONS, Precision
from ...integration.integrator import integrated
from ...integration.signal import Signal
from ...projection.basis_loop import BasisLoop, Stalled
from ...projection.method import Projection
from ...solution.solution import Solution
from ...solution.sources import Checkpoints, Interpolant, OutOfReach
from ...sparse.automatic import Automatic, or_automatic
from ...sparse.solvers import SparseSolver
from ...standard_form.form import StandardForm
from ...standard_form.high_rank import HighRankForm
from ...standard_form.plant import NotLowRank
from ...tensor.lowrank import LowRank
from ...time import grid
from ...time.piecewise import Piecewise
from ..closed_loop import ClosedLoop
from ..target import Target
from .feedforward import FeedForward, FeedForwardFunction

SMALLER = 0.8  # the share of the solution's basis on which the feed-forward is solved again, as a check
LOOSER = 3.0  # That check has a tolerance this many times looser.
TIGHTER = 30.0  # Each further attempt has a tolerance this many times tighter,
FINEST = 1e-10  # down to this
# The check for implicit Euler perturbs the gain by this share of its estimated error, at all times alike.
AS_ERROR = 0.5
CHECKED_TIMES = 1000  # Besides the grid, two feed-forwards are compared at so many times.


# An equation, a second one that checks it, the function that projects a right-hand side, and the precision for both.
Pair = tuple[Equation, Equation, Callable[[Array], Array], Precision]


@dataclass(frozen=True, eq=False, repr=False)
class Controller:
    """u = −K(t) x + ahead(t). `feedforward` has it on the grid; without `between`, it is linear in each step."""

    solution: Solution
    target: Target
    feedforward: LowRank  # (times, m)
    between: tuple[LowRank, Callable[[float], Array]] | None = None  # serves only beside the feed-forward that it holds

    @classmethod
    def regulating(cls, solution: Solution, target: Target) -> "Controller":
        """The feedback alone, which is optimal if the target is zero or has no weight."""
        return cls(solution, target, LowRank(np.zeros((len(solution.times), 0)), np.zeros((solution.problem.m, 0))))

    def input(self, t: float, x: Any) -> Array:
        """The optimal input at time t in state x."""
        return self.solution.input(t, x) + self.ahead(t)

    def ahead(self, t: float) -> Array:
        """The feed-forward at time t."""
        t = self.solution.start_of(t) if self.solution.problem.steady else t
        if self.between and self.between[0] is self.feedforward:
            return self.between[1](grid.within(self.solution.times, t))
        return self.feedforward.space @ grid.interpolate(self.solution.times, self.feedforward.time, t)

    def ahead_at(self, times: Array) -> Array:
        """The feed-forward at many times, as rows."""
        times, (rows, ahead) = convert.real_array("times", times).reshape(-1), self.between or (None, None)
        if rows is self.feedforward and isinstance(ahead, FeedForwardFunction):
            grid_times = self.solution.times
            return ahead.each(grid.step_starts(grid_times, times) if self.solution.kind in STEPWISE else times)
        if not (self.feedforward.rank or ahead):
            return np.zeros((len(times), self.solution.problem.m))
        if ahead and rows is self.feedforward:
            return np.array([*map(self.ahead, times)])
        rows = self.feedforward
        return Piecewise.linear(self.solution.times, rows.time).each(times) @ rows.space.T

    def cost(self, x0: Any) -> float:
        """The optimal cost from x0, with the target and the drift. It is that of a run, within 100 · rtol of itself."""
        solution, problem, times = self.solution, self.solution.problem, self.solution.times
        if problem.steady:
            raise InputError("t_final is inf, so the cost of a target may have no end; simulate with a t_final.")
        x0, rtol = convert.vector("x0", x0, problem.n, "state"), float(np.clip(30 * solution.report.rtol, 1e-10, 1e-3))
        none = [Signal.of("disturbance", 0.0, times, size, "state") for size in (problem.n, 1)]
        with serial_blas(), np.errstate(all="ignore"):
            loop = ClosedLoop(self, none[0], None, none[1])
            _, cost, error = integrated(loop, loop.kept(x0[None])[0], rtol, 1, Automatic(), lambda _: None)
        if not error <= rtol:
            raise ConvergenceError(f"The cost is uncertain by {error:.0e}; use simulate, with a larger rtol.")
        return cost

    def __repr__(self) -> str:
        return f"Controller({self.solution!r}, feed-forward of rank {self.feedforward.rank})"


def track(
    solution: Solution,
    *,
    state: Any = None,
    output: Any = None,
    solver: SparseSolver | None = None,
    input: Any = None,
    drift: Any = None,
    progress: bool | Listener | None = None,
) -> Controller:
    """The optimal controller for the cost with y − y_desired in place of y, and likewise at t_final.

    The feed-forward follows the solution's time scheme, and meets its rtol as the gain does.

    Parameters
    ----------
    solution : Solution
    state, output : signal, optional
        The target, as one or the other. A signal is a constant, samples with one row for each of `solution.times`
        (linear in between), or a function of t. On an infinite horizon it must be constant.
    input, drift : signal, optional
        The cost weighs u − input, and the drift is added to A x + B u.
    solver, progress : optional
        As for `Projection` and `solve`.

    References
    ----------
    Anderson and Moore, Optimal Control: Linear Quadratic Methods (1990), chapter 4.
    """
    convert.instance("solution", solution, Solution, "pass the result of solve")
    if all(given is None for given in (state, output, input, drift)):
        raise InputError("track needs a target; give state, output, input or drift.")
    problem, times, solver = solution.problem, solution.times, or_automatic(solver)
    target = replace(
        Target.of(problem, times, state, output),
        input=None if input is None else Signal.of("input", input, times, problem.m, "input", bool(problem.dt)),
        drift=None if drift is None else Signal.of("drift", drift, times, problem.n, "state", bool(problem.dt)),
    )
    if output is not None and problem.outputs_left_out:
        message = (
            "output is taken for the state, since lqr(system, ...) weighs the state and leaves out the system's C. "
            "Pass it as state, or for a target of y = C x solve Problem.from_system(system, ...)."
        )
        warnings.warn(message, Notice, stacklevel=2)
    if problem.steady and target.drift and target.drift.degree:
        raise InputError("drift varies, but t_final is inf; give a constant one, or solve on a finite horizon.")
    if problem.steady and target.moves:
        raise InputError(
            "t_final is inf, so the target must be constant; for one that moves, solve on a finite horizon."
        )
    with serial_blas(), np.errstate(all="ignore"), listening(progress, "tracking") as listener:
        form = (HighRankForm if _is_of_high_rank(solution) else StandardForm).of(problem, solver)
        if not (form.has_cost or target.input):
            return Controller.regulating(solution, target)
        method = Projection(solution.kind.replace("discrete", "exact"), solver=solver)
        loop = method.search(form, times[-1] - times[::-1], solution.report.rtol, listener)
        return _controller(solution, FeedForward(form.plant, solution, target), loop)


def _is_of_high_rank(solution: Solution) -> bool:
    """Whether the gain was found on a basis that does not hold P, as the feed-forward then is."""
    history = solution.history
    return history.gain_alone and (history.gain_basis is not None or isinstance(history.source, OutOfReach))


def _controller(solution: Solution, signals: FeedForward, loop: BasisLoop) -> Controller:
    """Solve for the feed-forward on one pair of equations after another, until the two of a pair agree."""
    times, accuracy, cause = solution.times, loop.accuracy, "a larger basis does not help"
    checked = times[:-1] if solution.kind in STEPWISE else times
    if solution.kind == "exact":
        checked = np.append((np.arange(CHECKED_TIMES) + 0.382) * (1 - LAYER) / CHECKED_TIMES * times[-1], times)

    def accepted(ahead: FeedForwardFunction) -> Controller:
        """The controller with this feed-forward, whose values on the grid are compressed."""
        rows = ahead.each(times)
        sizes = row_norms(rows).clip(floor_of(row_norms(rows[:-1])))[:, None]  # the last row can dwarf all others
        scaled = LowRank(rows / sizes, np.eye(solution.problem.m)).truncated(accuracy.truncation / np.sqrt(len(times)))
        on_grid = LowRank(scaled.time * sizes, scaled.space)
        return Controller(solution, ahead.target, on_grid, None if solution.kind == "euler" else (on_grid, ahead))

    def agree(ahead: FeedForwardFunction, check: FeedForwardFunction) -> bool:
        return _difference(check, ahead, checked) <= LOOSER * accuracy.accepted

    if not loop.form.has_cost:
        return accepted(signals.ahead)
    try:
        with (
            closing(_equation_pairs(solution, loop, signals.drift is None)) as pairs,
            reporting_progress(loop.listener, "", solution.problem.n) as report_progress,
        ):
            for attempt, (equation, other, coordinates, precision) in enumerate(pairs):
                # Where a moving feed-forward passes through zero, it needs more digits than the gain that it rests on.
                share = max(TIGHTER**-attempt, SMALL_GAIN) if signals.moving else 1.0
                rtol = max(share * accuracy.rtol, min(accuracy.rtol, FINEST))
                leading = partial(_leading, coordinates, len(other))
                if solution.kind == "euler" and not (attempt or equation.varying or signals.drift is not None):
                    with suppress(*BREAKDOWNS):  # the check shows what the error of the gain does too
                        error = AS_ERROR * max(solution.report.error_estimate, rtol)
                        ahead = signals.from_known_gain(equation, coordinates, 0.0)
                        if agree(ahead, signals.from_known_gain(other, leading, error)):
                            return accepted(ahead)
                with suppress(*BREAKDOWNS):
                    ahead = signals.on(equation, coordinates, accuracy.at(rtol / LOOSER), precision)
                    report_progress("feed-forward")
                    if agree(ahead, signals.on(other, leading, accuracy.at(rtol), precision)):
                        return accepted(ahead)
    except (Stalled, NotLowRank, *BREAKDOWNS) as failure:
        cause = str(failure)
    message = f"The feed-forward misses rtol = {accuracy.rtol:g} ({cause}); use a larger rtol."
    raise ConvergenceError(message, solution.report)


def _leading(coordinates: Callable[[Array], Array], count: int, rhs: Array) -> Array:
    """The `coordinates` of a right-hand side on the first `count` vectors of the basis."""
    return coordinates(rhs)[..., :count, :]


def _difference(check: FeedForwardFunction, ahead: FeedForwardFunction, times: Array) -> float:
    """The largest relative difference of two feed-forwards, with the floor that a gain has.

    One that is zero until t_final is measured against the feed-forward for the target's last value.
    """
    values, last = ahead.each(times), ahead.parts[0].each(times[-1] - times[:-1])
    floor = float(floor_of(row_norms(last)))
    vanishes = len(ahead.parts) > 1 and floor_of(row_norms(values[:-1])) < SMALL_GAIN * floor
    return gain_error(check.each(times), values, floor if vanishes else 0.0)


def _equation_pairs(solution: Solution, loop: BasisLoop, narrow: bool) -> Generator[Pair, None, None]:
    """Pairs of equations on which to solve for the feed-forward. The second of each checks the first.

    The solution's own equation comes first, if it was kept and its `narrow` basis will do. Ever larger bases follow,
    since the feed-forward may need more vectors than the gain.
    """
    source = None if _is_of_high_rank(solution) else solution.history.source
    if (
        isinstance(source, Checkpoints)
        and source.original
        and (narrow or len(source.columns) == source.columns.shape[1])
    ):
        basis = solution.history.basis
        norm_factor = source.columns @ np.hsplit(source.measure.right, len(source.measure.scales))[0]
        own = replace(source.equation, metric=norm_factor @ norm_factor.T)
        whole = len(own) == loop.form.free
        other = own.perturbed(0) if whole else own.restricted(np.eye(len(own), math.ceil(SMALLER * len(own))))
        # Two bases have different rounding errors, so their agreement also shows that matrices serve.
        for precision in PRECISIONS[:2]:
            yield own, other, lambda rhs: source.columns @ (basis.T @ rhs), precision
    if isinstance(source, Interpolant) and source.equation:
        yield source.equation, source.equation.perturbed(0), partial(np.matmul, solution.history.basis.T), PRECISIONS[0]
    with closing(loop.candidates()) as candidates:
        for space, stepper, iterate in candidates:
            V = space.lifted(np.eye(len(iterate))) if not narrow or solution.kind == "euler" else np.zeros((0, 0))
            yield (
                iterate.equation,
                iterate.previous or iterate.equation.perturbed(0),
                partial(np.matmul, V.T),
                stepper.precision,
            )
            loop.reject()
