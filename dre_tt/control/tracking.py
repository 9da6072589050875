"""The optimal feedback with a feed-forward, for following a target."""

import time
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice
from typing import Any

import numpy as np

from ..base import convert, grid
from ..base.arrays import TINY, Array, row_norms
from ..base.errors import ConvergenceError, InputError
from ..base.progress import listening
from ..base.report import Listener, Step
from ..base.threads import serial_blas
from ..dense.course import Unresolved
from ..dense.flow import RiccatiFlow
from ..dense.matrixflow import MatrixFlow
from ..dense.probes import LAYER, Kind
from ..reduction.reduced import SMALL_GAIN, Reduced
from ..reduction.search import ACCEPTED, ATTEMPTS, Search, Stalled
from ..reduction.standard import NotLowRank, StandardForm
from ..solution.history import History
from ..solution.solution import Solution
from ..sparse.automatic import Automatic
from ..sparse.solvers import SparseSolver
from ..tensor.lowrank import LowRank
from .bordered import Bordered
from .feedforward import Ahead, FeedForward, Small
from .target import Signal, Target

SMALLER = 0.8  # the share of the solution's basis on which the feed-forward is solved again, as a check
ROUGHER = 3.0  # the tolerance of that check, over the first
CHECKED_TIMES = 1000  # besides the grid

Pair = tuple[Array, Array, Ahead | None]  # the feed-forward at the checked times, a rougher one, and all of the first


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
        if self.between and self.between[0] is self.feedforward:
            return self.between[1](grid.within(self.solution.times, t))
        return self.feedforward.space @ grid.interpolate(self.solution.times, self.feedforward.time, t)

    def __repr__(self) -> str:
        return f"Controller({self.solution}, feed-forward of rank {self.feedforward.rank})"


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

    The target is a desired `state` or `output`: a constant, samples with one row for each of `solution.times`
    (linear in between), or a function of t. The feed-forward follows the solution's time scheme, and
    meets its rtol: for the exact scheme between grid points too.
    The cost weighs u − `input`, and `drift` is added to A x + B u. Both are given as targets are.
    """
    convert.instance("solution", solution, Solution, "pass the result of solve")
    if all(given is None for given in (state, output, input, drift)):
        raise InputError("track needs a target; give state, output, input or drift.")
    problem, times, solver = solution.problem, solution.times, solver or Automatic()
    target = replace(
        Target.of(problem, times, state, output),
        input=None if input is None else Signal.of("input", input, times, problem.m, "input"),
        drift=None if drift is None else Signal.of("drift", drift, times, problem.n, "state"),
    )
    plain = not (problem.varying or problem.indefinite or target.input or target.drift)
    with serial_blas(), np.errstate(all="ignore"), listening(progress, "tracking") as listener:
        if plain and solution.report.scheme in ("exact", "euler"):
            return _constant(solution, target, solver, listener)
        ahead = Bordered.of(solution, target, solver, listener)
        on_grid = LowRank(np.array([*map(ahead, times)]), np.eye(problem.m))
        return Controller(solution, target, on_grid, (on_grid, ahead))


def _constant(solution: Solution, target: Target, solver: SparseSolver, listener: Listener) -> Controller:
    """For a constant problem the feed-forward obeys a linear equation on the solution's own basis."""
    problem, times, rtol = solution.problem, solution.times, solution.report.rtol
    form = StandardForm.of(problem)
    if not form.observed.size:
        return Controller.regulating(solution, target)
    checked, cause = times, "a larger basis does not help"
    if solution.report.scheme == "exact":
        checked = np.append(times, (np.arange(CHECKED_TIMES) + 0.382) * (1 - LAYER) / CHECKED_TIMES * times[-1])
    try:
        with closing(_pairs(FeedForward(form, solution, target), checked, solver, listener)) as pairs:
            for inputs, rough, ahead in pairs:
                sizes = row_norms(inputs)
                error = row_norms(inputs - rough) / sizes.clip(SMALL_GAIN * sizes.max() + TINY)
                if error.max() <= 3 * ACCEPTED * rtol:  # this is the error of the rougher of the two
                    on_grid = LowRank(inputs[: len(times)], np.eye(problem.m))
                    on_grid = on_grid.truncated(SMALL_GAIN * rtol / np.sqrt(len(times)))
                    return Controller(solution, target, on_grid, (on_grid, ahead) if ahead else None)
    except (Stalled, Unresolved, NotLowRank, OverflowError) as failure:
        cause = str(failure)
    raise ConvergenceError(f"The feed-forward misses rtol = {rtol:g} ({cause}); use a larger rtol.", solution.report)


def _pairs(
    equation: FeedForward, times: Array, solver: SparseSolver, listener: Listener
) -> Generator[Pair, None, None]:
    """First on the solution's own small equation, then on ever larger bases: r may need more than K does."""
    solution, history = equation.solution, equation.solution.history
    rtol, exact = solution.report.rtol, solution.report.scheme == "exact"

    def solved(small: Small, tolerance: float, kind: Kind = RiccatiFlow) -> tuple[Array, Ahead]:
        began, ahead = time.perf_counter(), equation.exact(small, tolerance, kind)
        listener(Step(solution.problem.n, 0.0, 0.0, 0.0, (0, 0), 0, time.perf_counter() - began, "feed-forward"))
        return np.array([ahead(t) for t in times]), ahead

    @cache
    def on(reduced: Reduced, tolerance: float = rtol) -> tuple[Array, Ahead | None]:
        if exact:
            return solved(Small(reduced.A, reduced.B, reduced.C, reduced.Cf), tolerance)
        return equation.euler(reduced), None

    if isinstance(history, History):
        small, size = Small(history.A, history.B, history.C, history.last.T), len(history.A)
        smaller = small.leading(size if size == equation.form.pencil.free else int(np.ceil(SMALLER * size)))
        # Two bases have different rounding errors, so their agreement also shows that matrices serve.
        for kind in [MatrixFlow] * (len(smaller.A) < size) + [RiccatiFlow]:
            with suppress(OverflowError, Unresolved, np.linalg.LinAlgError):
                (inputs, ahead), (rough, _) = solved(small, rtol, kind), solved(smaller, ROUGHER * rtol, kind)
                yield inputs, rough, ahead
    with closing(Search(equation.form, equation.to_go, rtol, solver, listener=listener).stages()) as stages:
        for stage in islice(stages, 2 * ATTEMPTS):
            rougher = on(stage.previous) if stage.previous else on(stage.perturbed(), ROUGHER * rtol)
            yield on(stage.reduced)[0], rougher[0], on(stage.reduced)[1]
