"""The default method."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from ..base import convert
from ..base.arrays import Array
from ..base.clock import Clock
from ..base.errors import ConvergenceError, InputError
from ..base.limits import require_memory
from ..base.report import Level, Listener, Report
from ..base.threads import product
from ..dense.course import Unresolved
from ..problem.problem import Problem
from ..reduction.refinement import Escape, Refinement
from ..reduction.search import ACCEPTED, ATTEMPTS, DENSE_SHARE, MAX_RANK, Search, Stalled, is_small
from ..reduction.stage import Stage
from ..reduction.standard import NotLowRank, StandardForm
from ..reduction.trace import Trace
from ..solution.solution import Solution
from ..sparse.automatic import Automatic
from ..sparse.solvers import SparseSolver
from ..tensor.tucker import SymmetricTucker
from .euler import euler
from .exact import exact
from .recorded import recorded
from .steps import steps

SCHEMES: dict[str, Callable[..., tuple[Any, float, float]]] = {"exact": exact, "euler": euler, "hold": steps}
BREAKDOWNS = OverflowError, Unresolved, np.linalg.LinAlgError
ILL_CONDITIONED = (
    "The problem may be ill-conditioned: look for an unstable mode that C barely sees or B barely drives, a nearly "
    "singular R, or weights that span too many orders of magnitude."
)


@dataclass(frozen=True)
class Projection:
    """Galerkin projection on a block rational Krylov basis, which grows until the gain has converged.

    `scheme`: "exact" solves the projected equation exactly in time; "euler" by implicit Euler, as the paper does;
    "hold" for an input that is constant over each step of the grid. A discrete problem needs none.
    `path`: "auto" takes the dense path, with no projection, where that is faster; "krylov" and "dense" force one.
    `max_rank`: the largest basis, and the largest n for the automatic dense path.
    `solver`: does the sparse solves.
    """

    scheme: str = "exact"
    path: str = "auto"
    max_rank: int = MAX_RANK
    solver: SparseSolver = field(default_factory=Automatic)

    def __post_init__(self) -> None:
        convert.choice("scheme", self.scheme, *SCHEMES)
        convert.choice("path", self.path, "auto", "krylov", "dense")
        convert.count("max_rank", self.max_rank)
        convert.instance("solver", self.solver, SparseSolver, "pass an object with a factorize method")

    def solve(
        self, problem: Problem, times: Array, rtol: float, guess: SymmetricTucker | None, listener: Listener
    ) -> Solution:
        start, to_go = time.perf_counter(), times[-1] - times[::-1]
        require_memory(60 * len(times), f"A solution on {len(times) - 1} steps", "use fewer steps")
        search, reached, scheme = None, np.inf, self._scheme(problem)

        def report(reason: str, error: float = np.inf, residual: float = np.inf) -> Report:
            level = Level(problem.n, tuple(search.steps if search else ()), reason, time.perf_counter() - start)
            names = problem.structure, str(search and search.systems or "")
            return Report("Projection", scheme, rtol, float(error), float(residual), (level,), *names)

        def solution(stage: Stage | Trace, tolerance: float, reason: str) -> Solution:
            def lifted(columns: Array) -> Array:
                basis = product(stage.reduced.V, columns)
                basis *= form.pencil.equations[:, None]
                return basis

            finish: Any = recorded if isinstance(stage, Trace) else SCHEMES.get(scheme, steps)
            P, error, residual = finish(stage, times, lifted, tolerance)
            done = report(
                reason,
                stage.error + error + max(form.round_off, search.form.round_off if search else 0),
                np.hypot(stage.residual, residual),
            )
            P = P.tensor if scheme == "euler" and isinstance(stage, Trace) else P
            if isinstance(P, SymmetricTucker):
                return Solution(problem, times, P, done)
            return Solution(problem, times, None, done, P)

        try:
            stepped = scheme in ("hold", "discrete") and np.ptp(np.diff(times)) <= 1e-13 * times[-1]
            form = StandardForm.of(problem, Clock(stepped * times[-1] / (len(times) - 1), scheme == "discrete"))
            if not form.observed.size:
                return Solution(problem, times, SymmetricTucker.zero(len(times), problem.n), report("no cost", 0, 0))
            for search in self._searches(problem, form, to_go, rtol, listener):
                # The flow of an indefinite equation is only a short cut: it can tell of no escape.
                failures = (Stalled, NotLowRank, *BREAKDOWNS) if search.form.signs else ()
                with np.errstate(all="ignore"), suppress(*failures), closing(search.stages()) as stages:
                    for stage in islice(stages, 1 if search.form.signs else ATTEMPTS):
                        try:
                            result = solution(stage, rtol, "converged")
                        except BREAKDOWNS:
                            if getattr(stage, "rough", False):  # the next stage is in roots
                                continue
                            raise
                        if (reached := result.report.error_estimate) <= ACCEPTED * rtol:
                            return result
            raise Stalled("a larger basis does not reduce the error")
        except Escape as escape:
            raise ConvergenceError(
                f"P escapes to infinity at t = {problem.t_final - escape.args[0]:.6g}, {escape.args[0]:.6g} before "
                "t_final, so the problem has no solution on this horizon. Shorten it, or weigh the disturbance more.",
                report("escaped"),
            ) from None
        except NotLowRank as error:
            reason, message = "not of low rank", str(error)
        except (Stalled, Unresolved) as error:
            reason, message = "stalled", f"Projection cannot reach rtol = {rtol:g}: {error}. Use a larger rtol."
            if reached < np.inf:
                message += f" The gain is uncertain by {reached:.0e}."
            if rtol > 1e-9:  # below that, round-off needs no other cause
                message += f" {ILL_CONDITIONED}"
        except (OverflowError, np.linalg.LinAlgError) as error:
            reason, message = (
                "overflow",
                (
                    f"Projection failed: {error}. A mode that the inputs cannot stabilise grows too much over "
                    f"t_final = {problem.t_final:g}; shorten the horizon" + " or the steps." * (self.scheme == "euler")
                ),
            )
        last = None
        if search and search.latest and reason != "overflow" and not getattr(search.latest, "escaped", False):
            with np.errstate(all="ignore"), suppress(*BREAKDOWNS):
                last = solution(search.latest, min(max(rtol, search.latest.error), 1e-2), reason)
        raise ConvergenceError(message, last.report if last else report(reason), last)

    def search(self, form: StandardForm, to_go: Array, rtol: float, listener: Listener) -> Search:
        return Search(form, to_go, rtol, self.solver, self.path, int(self.max_rank), listener, self.scheme == "exact")

    def _searches(
        self, problem: Problem, form: StandardForm, to_go: Array, rtol: float, listener: Listener
    ) -> Iterator[Search]:
        if self.path == "dense":
            require_memory(150 * form.pencil.free**2, f"The dense path for n = {form.pencil.n}", "use path='auto'")
        scheme, rank = self._scheme(problem), int(self.max_rank)
        if not (problem.varying or problem.indefinite or (scheme == "hold" and not form.clock.step)):
            yield self.search(form, to_go, rtol, listener)
            return
        if problem.constraints:
            raise InputError("times is uneven, which the scheme 'hold' cannot take with a singular E; use steps.")
        if (
            problem.indefinite
            and not (problem.varying or self.path == "dense" or is_small(form))
            and max(problem.p, problem.Cf.shape[0]) < rank
        ):
            most = min(rank, int(DENSE_SHARE * problem.n))
            yield Search(form.signed(problem), to_go, rtol, self.solver, "krylov", most, listener)
        yield Refinement(form, to_go, rtol, self.solver, self.path, rank, listener, problem=problem, scheme=scheme)

    def _scheme(self, problem: Problem) -> str:
        kind = "discrete" if problem.dt else "indefinite" if problem.indefinite else ""
        if problem.dt and problem.indefinite:
            raise InputError("indefinite=True needs continuous time; give a continuous problem, without dt.")
        if kind and self.scheme != "exact":
            raise InputError(f"scheme is {self.scheme!r}, but the problem is {kind}; use the default, Projection().")
        if self.scheme == "hold" and (problem.varying or problem.filtering):
            raise InputError("scheme is 'hold', which is for the control of constant systems; use Projection(), or dt.")
        return "discrete" if problem.dt else self.scheme
