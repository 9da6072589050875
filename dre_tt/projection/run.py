"""One solve by projection: from the stages of a search to a solution, or to the reason why there is none."""

import time
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from itertools import islice
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.clock import Clock
from ..base.errors import ConvergenceError
from ..base.report import Level, Report
from ..base.threads import product
from ..dense.course import Unresolved
from ..problem.problem import Problem
from ..reduction.refinement import Escape
from ..reduction.search import ACCEPTED, ATTEMPTS, Search, Stalled
from ..reduction.standard import NotLowRank, StandardForm
from ..reduction.trace import Trace
from ..solution.solution import Solution
from ..tensor.tucker import SymmetricTucker
from .euler import euler
from .exact import exact
from .recorded import recorded
from .steps import steps

SCHEMES: dict[str, Callable[..., tuple[Any, float, float]]] = {
    "exact": exact,
    "euler": euler,
    "hold": steps,
    "discrete": steps,
}
BREAKDOWNS = OverflowError, Unresolved, np.linalg.LinAlgError
ILL_CONDITIONED = (
    "The problem may be ill-conditioned: look for an unstable mode that C barely sees or B barely drives, a nearly "
    "singular R, or weights that span too many orders of magnitude."
)


class Run:
    def __init__(self, problem: Problem, times: Array, scheme: str, rtol: float) -> None:
        self.problem, self.times, self.scheme, self.rtol = problem, times, scheme, rtol
        self.began, self.reached = time.perf_counter(), np.inf
        self.search: Search | None = None

    def solution(self, searches: Callable[[StandardForm], Iterable[Search]]) -> Solution:
        problem, times = self.problem, self.times
        stepped = self.scheme in ("hold", "discrete") and np.ptp(np.diff(times)) <= 1e-13 * times[-1]
        try:
            form = StandardForm.of(problem, Clock(stepped * times[-1] / (len(times) - 1), self.scheme == "discrete"))
            if not form.observed.size:
                return Solution(
                    problem, times, SymmetricTucker.zero(len(times), problem.n), self._report("no cost", 0, 0)
                )
            for search in searches(form):
                self.search = search
                # The flow of an indefinite equation is only a short cut: it can tell of no escape.
                failures = (Stalled, NotLowRank, *BREAKDOWNS) if search.form.signs else ()
                with np.errstate(all="ignore"), suppress(*failures):
                    if result := self._accepted(search):
                        return result
            raise Stalled("a larger basis does not reduce the error")
        except (Escape, NotLowRank, Stalled, *BREAKDOWNS) as error:
            reason, message = self._explained(error)
        last, latest = None, self.search and self.search.latest
        if self.search and latest and reason != "overflow" and not getattr(latest, "escaped", False):
            with np.errstate(all="ignore"), suppress(*BREAKDOWNS):
                last = self._finished(self.search, latest, min(max(self.rtol, self.search.latest.error), 1e-2), reason)
        raise ConvergenceError(message, last.report if last else self._report(reason), last)

    def _accepted(self, search: Search) -> Solution | None:
        with closing(search.stages()) as stages:
            for stage in islice(stages, 1 if search.form.signs else ATTEMPTS):
                # After a stage in matrices, the next is in roots.
                with suppress(*BREAKDOWNS * getattr(stage, "rough", False)):
                    result = self._finished(search, stage, self.rtol, "converged")
                    self.reached = result.report.error_estimate
                    if self.reached <= ACCEPTED * self.rtol:
                        return result
        return None

    def _finished(self, search: Search, stage: Any, rtol: float, reason: str) -> Solution:
        def lifted(columns: Array) -> Array:
            basis = product(stage.reduced.V, columns)
            basis *= search.form.pencil.equations[:, None]
            return basis

        finish: Any = recorded if isinstance(stage, Trace) else SCHEMES[self.scheme]
        P, error, residual = finish(stage, self.times, lifted, rtol)
        report = self._report(reason, stage.error + error + search.form.round_off, np.hypot(stage.residual, residual))
        if self.scheme != "euler":
            return Solution(self.problem, self.times, None, report, P)
        return Solution(self.problem, self.times, P.tensor if isinstance(stage, Trace) else P, report)

    def _report(self, reason: str, error: float = np.inf, residual: float = np.inf) -> Report:
        steps, solver = (self.search.steps, str(self.search.systems or "")) if self.search else ([], "")
        levels = (Level(self.problem.n, tuple(steps), reason, time.perf_counter() - self.began),)
        return Report(
            "Projection", self.scheme, self.rtol, float(error), float(residual), levels, self.problem.structure, solver
        )

    def _explained(self, error: Exception) -> tuple[str, str]:
        """The reason for the report, and the message."""
        t_final = self.problem.t_final
        if isinstance(error, Escape):
            return "escaped", (
                f"P escapes to infinity at t = {t_final - error.args[0]:.6g}, {error.args[0]:.6g} before t_final, so "
                "the problem has no solution on this horizon. Shorten it, or weigh the disturbance more."
            )
        if isinstance(error, NotLowRank):
            return "not of low rank", str(error)
        if isinstance(error, Stalled | Unresolved):
            message = f"Projection cannot reach rtol = {self.rtol:g}: {error}. Use a larger rtol."
            message += f" The gain is uncertain by {self.reached:.0e}." * bool(self.reached < np.inf)
            return "stalled", message + f" {ILL_CONDITIONED}" * (self.rtol > 1e-9)  # round-off needs no cause below
        return "overflow", (
            f"Projection failed: {error}. A mode that the inputs cannot stabilise grows too much over t_final = "
            f"{t_final:g}; shorten the horizon{' or the steps' * (self.scheme == 'euler')}."
        )
