"""One solve by projection: from the candidates of the basis loop to a solution, or to the reason why there is none."""

import time
import warnings
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.errors import ConvergenceError, Notice
from ..base.log import log
from ..base.report import Level, Report
from ..dense.algebraic.obstacles import NoSteadyState
from ..dense.failures import BREAKDOWNS, ExcessiveGrowth, FiniteEscape, NoEulerRoot, Undetermined
from ..problem.problem import Problem
from ..solution.solution import Solution
from ..sparse.solvers import SparseSolver
from ..standard_form.form import StandardForm
from ..standard_form.plant import NotLowRank
from ..tensor.tucker import SymmetricTucker
from ..time.step_control import Unresolved
from . import messages
from .basis_loop import BasisLoop, Candidate, Stalled
from .compression import history_of
from .stability.hidden_modes import NOT_SHOWN, UnstableLoop

LOOSEST = 1e-2  # The last iterate of a failed solve is completed to this tolerance at least.
ILL_CONDITIONED = (
    "The problem may be ill-conditioned: look for an unstable mode that C barely sees or B barely drives, a nearly "
    "singular R, a large output that no input moves, or weights that span too many orders of magnitude."
)


class Acceptance:
    """Finishes each candidate of the basis loop, and accepts the first whose errors add up to within the contract."""

    def __init__(self, problem: Problem, times: Array, kind: str, rtol: float, solver: SparseSolver) -> None:
        self.problem, self.times, self.kind, self.rtol, self.solver = problem, times, kind, rtol, solver
        self.began = time.perf_counter()
        self.reached = np.inf  # the least error estimate of a solution that was rejected
        self.breakdown: Exception | None = None  # why the last candidate gave none
        self.loop: BasisLoop | None = None

    def solution(self, forms: list[type[StandardForm]], loop_for: Callable[[StandardForm], BasisLoop]) -> Solution:
        """The solution, or a ConvergenceError that explains the failure.

        The `forms` are tried in turn, as long as P has too high a rank for them. `loop_for` gives the basis loop of
        each.
        """
        with np.errstate(all="ignore"):
            try:
                if not forms:
                    p, n = self.problem.p, self.problem.n
                    raise NotLowRank(f"the cost observes {p} outputs of a system with {n} states")
                for form in forms[:-1]:
                    with suppress(NotLowRank):
                        return self._solved(form.of(self.problem, self.solver), loop_for)
                    log.info("P is not of low rank, so the gain is sought alone.")
                return self._solved(forms[-1].of(self.problem, self.solver), loop_for)
            except (NotLowRank, Stalled, UnstableLoop, *BREAKDOWNS) as error:
                reason, message = self._explained(self.breakdown or error if isinstance(error, Stalled) else error)
            last = self._last_iterate(reason) if reason in ("stalled", "not of low rank") else None
        raise ConvergenceError(message, last.report if last else self._report(reason), last)

    def _solved(self, form: StandardForm, loop_for: Callable[[StandardForm], BasisLoop]) -> Solution:
        """The solution of one standard form. It is zero if the cost sees nothing of the state."""
        if not form.has_cost:
            zero = SymmetricTucker.zero(len(self.times), self.problem.n)
            return Solution(self.problem, self.times, zero, self._report("no cost", 0, 0), kind=self.kind)
        self.loop = loop_for(form)
        return self._accepted(self.loop)

    def _accepted(self, loop: BasisLoop) -> Solution:
        """The first candidate whose finished solution has an estimated error within the contract."""
        with closing(loop.candidates()) as candidates:
            while True:
                candidate = next(candidates)
                try:
                    result = self._finished(candidate, "converged", loop.form.round_off)
                except BREAKDOWNS as error:
                    if isinstance(error, FiniteEscape) and error.args and candidate.iterate.square_roots:
                        raise
                    self.breakdown = error
                    loop.reject()
                    continue
                if result.report.error_estimate <= loop.accuracy.accepted:
                    if loop.stability == NOT_SHOWN:
                        warnings.warn(f"The stability of the closed loop is {NOT_SHOWN}.", Notice, stacklevel=2)
                    return result
                self.reached, self.breakdown = min(self.reached, result.report.error_estimate), None
                if loop.form.round_off > loop.accuracy.accepted:
                    raise Stalled("round-off limits the accuracy")
                loop.reject()

    def _finished(self, candidate: Candidate, reason: str, round_off: float, verified: bool = True) -> Solution:
        """A candidate as a solution: with its gain at all times, compressed, and with all its errors added up."""
        stepper = candidate.stepper
        iterate = (stepper.verified if verified else stepper.completed)(candidate.iterate)
        if iterate.escape:
            raise Unresolved("it is unclear whether P escapes to infinity")
        history, lost = history_of(candidate._replace(iterate=iterate), self.kind, self.times)
        report = self._report(reason, iterate.error + lost + round_off, iterate.residual)
        return Solution(self.problem, self.times, None, report, history, self.kind)

    def _last_iterate(self, reason: str) -> Solution | None:
        """The last iterate as a solution, at the accuracy that it has reached, to go with a ConvergenceError."""
        if self.loop and self.loop.latest:
            space, stepper, iterate = self.loop.latest
            accuracy = stepper.accuracy.at(min(max(self.rtol, iterate.error), LOOSEST))
            error = max(iterate.error, self.reached if self.reached < np.inf else 0.0)
            candidate = Candidate(
                space, replace(stepper, accuracy=accuracy), replace(iterate, accuracy=accuracy, error=error)
            )
            with suppress(*BREAKDOWNS):
                return self._finished(candidate, reason, 0.0, verified=False)
        return None

    def _report(self, reason: str, error: float = np.inf, residual: float = np.inf) -> Report:
        """The report of all bases so far."""
        steps, solver = (self.loop.steps, str(self.loop.systems or "")) if self.loop else ([], "")
        levels = (Level(self.problem.n, tuple(steps), reason, time.perf_counter() - self.began),)
        return Report(
            "Projection",
            self.kind,
            self.rtol,
            float(error),
            float(residual),
            levels,
            self.problem.structure,
            solver,
            stability=self.loop.stability if self.loop and reason == "converged" else "",
        )

    def _explained(self, error: Exception) -> tuple[str, str]:
        """The reason for the report, and the message."""
        t_final = self.problem.t_final
        if isinstance(error, FiniteEscape) and error.args:
            return "escaped", (
                f"P escapes to infinity at t = {t_final - error.args[0]:.6g}, {error.args[0]:.6g} before t_final, so "
                "the problem has no solution on this horizon. Shorten it, or weigh the disturbance more."
            )
        if isinstance(error, NoSteadyState):
            return "no steady state", messages.no_steady_state(self.problem, error.cause, error.value)
        if isinstance(error, UnstableLoop):
            return "unstable", messages.unstable_loop(complex(error.args[0]))
        if isinstance(error, Undetermined):
            step, filtering = error.args[0], self.problem.filtering
            matrix, t = ("V + CΣCᵀ", step - self.times[1]) if filtering else ("R + BᵀXB", t_final - step)
            return "undetermined", (
                f"{matrix} is singular at t = {t:.9g}, so the gain of that step is not determined. Make {matrix[0]} "
                f"positive definite there, or give {'P0' if filtering else 'Qf'} a weight that the step can change."
            )
        if isinstance(error, NotLowRank):
            return "not of low rank", str(error)
        if isinstance(error, Stalled | Unresolved):
            message = f"Projection cannot reach rtol = {self.rtol:g}: {error}. Use a larger rtol."
            if self.reached < np.inf:
                message += f" The gain is uncertain by {self.reached:.0e}."
            return (
                "stalled",
                f"{message} {ILL_CONDITIONED}" if self.rtol > 1e-9 else message,
            )  # round-off needs no cause below
        cause = error if isinstance(error, OverflowError | ExcessiveGrowth | NoEulerRoot) else "P overflows"
        remedy = "the horizon or the steps" if self.kind == "euler" else "the horizon"
        return "overflow", (
            f"Projection failed: {cause}. A mode that the inputs cannot stabilise grows too much over t_final = "
            f"{t_final:g}; shorten {remedy}."
        )
