"""The outer iteration."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ..base import convert
from ..base.arrays import TINY, Array, norm
from ..base.errors import ConvergenceError
from ..base.report import Level, Listener, Report, Step
from ..problem.problem import Problem
from ..reduction.standard import NotLowRank, StandardForm
from ..solution.solution import Solution
from ..sparse.shifted import MASS
from ..sparse.solvers import SparseSolver, SuperLU
from ..tensor.svd import triangular_factor
from ..tensor.truncate import typical_rows
from ..tensor.tucker import SymmetricTucker
from .amen import SparseAmen
from .doubt import disagreement, doubtful
from .feedback import Feedback
from .finish import finished
from .start import rough_solution, second_opinion, stabilising_gain
from .system import InnerResult, InnerSolver, LyapunovSystem, Workspace

FORCING = 0.3  # times the last change to the fourth: the error that an exact Newton step would leave
LOOSEST = 1e-2  # inner tolerance
CAUTIOUS = 1e-4  # the same from a guess
LAST_RESORT = 1e-6  # the same after a failure
GAIN_SHARE = 0.01  # times the root of the inner tolerance: an error in the gain enters the next iterate squared
ACCEPTED = 4.0  # the last change of the gain plus the inner error, in units of rtol; the contract allows 10
CONTRACT = 10.0
DIVERGING = 10.0  # iterates decrease from the first on, so growth by this factor means lost stability
PATIENCE = 4  # steps without progress that count as stagnation
REMEDIES = {
    "diverged": "The iterates grow without bound: use more steps, a shorter horizon, or Projection()",
    "stagnated": "Use a larger rtol, tighter inner tolerances, or Projection()",
    "unconfirmed": "It disagrees with the projection, as round-off can make it do: use Projection()",
    "step limit": "Raise max_steps, or use Projection()",
}


@dataclass(frozen=True)
class NewtonKleinman:
    """The method of Breiten, Dolgov and Stoll: implicit Euler in time, and Newton's method on all times at once.

    `inner`: solves the Lyapunov system of each step.
    `newton_tol`: the relative Frobenius change of the whole tensor at which Newton stops (the paper: 1e-5).
    `amen_tol`: the inner tolerance of every step (the paper: 1e-9). By default it tightens as Newton converges.
    `truncation_tol`: the accuracy of the gain in the operator and the right-hand side (the paper: 1e-12).
    The three follow from `rtol` unless they are set. They never weaken its contract.
    `max_steps`: of Newton, on each mesh.
    `solver`: does the sparse solves.
    """

    inner: InnerSolver = field(default_factory=SparseAmen)
    newton_tol: float | None = None
    amen_tol: float | None = None
    truncation_tol: float | None = None
    max_steps: int = 60
    solver: SparseSolver = field(default_factory=SuperLU)

    def __post_init__(self) -> None:
        convert.instance("inner", self.inner, InnerSolver, "pass SparseAmen() or TtpyAmen()")
        convert.instance("solver", self.solver, SparseSolver, "pass an object with a factorize method")
        convert.count("max_steps", self.max_steps)
        for name in ("newton_tol", "amen_tol", "truncation_tol"):
            if getattr(self, name) is not None:
                convert.tolerance(name, getattr(self, name), least=1e-16)

    def solve(
        self, problem: Problem, times: Array, rtol: float, guess: SymmetricTucker | None, listener: Listener
    ) -> Solution:
        self.inner.check(problem.n, len(times) - 1)
        run = _Run(self, problem, times, rtol, listener)
        try:
            with np.errstate(all="ignore"):
                return run.solution(guess)
        except NotLowRank as error:
            raise ConvergenceError(str(error), run.report("not of low rank")) from None


class _Run:
    """One solve on one mesh."""

    def __init__(self, method: NewtonKleinman, problem: Problem, times: Array, rtol: float, listener: Listener) -> None:
        self.method, self.problem, self.times, self.rtol, self.listener = method, problem, times, rtol, listener
        self.began = time.perf_counter()
        self.steps: list[Step] = []
        self.last: InnerResult | None = None
        self.error = np.inf

    def report(self, reason: str) -> Report:
        level = Level(self.problem.n, tuple(self.steps), reason, time.perf_counter() - self.began)
        residual = self.last.residual if self.last else self.error
        return Report("NewtonKleinman", "euler", self.rtol, self.error, residual, (level,))

    def solution(self, guess: SymmetricTucker | None) -> Solution:
        self.form = form = StandardForm.of(self.problem)
        if not form.observed.size:
            self.error, zero = 0.0, SymmetricTucker.zero(len(self.times), self.problem.n)
            return Solution(self.problem, self.times, zero, self.report("no cost"))
        if form.round_off > ACCEPTED * self.rtol:
            message = f"A nearly singular R leaves the gain uncertain by {form.round_off:.0e}; use a larger rtol."
            raise ConvergenceError(message, self.report("stalled"))
        with form.pencil.shifted(self.method.solver, transposed=True) as shifted:
            observed, terminal = np.split(
                shifted.solve(MASS, np.hstack([form.observed, form.Cf.T])), [form.observed.shape[1]], axis=1
            )
            shifted.release(MASS)
            reason = "diverged"
            for P, feedback, loosest in self._starts(guess):
                reason = self._iterate(P, feedback, loosest, Workspace(shifted, observed))
                if reason != "diverged":
                    break
            solution = self._finished(terminal, reason)
            if solution and reason == "converged" and doubtful(form, shifted, terminal, self.times[-1]):
                other = self._second_opinion(solution)
                if not self._confirmed(solution, other):  # Newton has found another root, so it starts near this one
                    P = self._unknowns(other.tensor)
                    reason = self._iterate(P, Feedback.of(form, P), LAST_RESORT, Workspace(shifted, observed))
                    solution = self._finished(terminal, reason)
                    if solution and not self._confirmed(solution, other):
                        reason = "unconfirmed"
        if solution and reason == "converged":
            return solution
        raise ConvergenceError(
            f"NewtonKleinman stopped ({reason}) after {len(self.steps)} steps at n = {self.problem.n}, with a gain "
            f"error of about {self.error:.1e} against rtol = {self.rtol:g}. {REMEDIES[reason]}.",
            self.report(reason),
            solution,
        )

    def _finished(self, terminal: Array, reason: str) -> Solution | None:
        if not self.last:
            return None
        tensor, lost = finished(self.form, self.last.tensor, terminal, self.rtol / 2)
        self.error += lost + self.form.round_off
        return Solution(self.problem, self.times, tensor, self.report(reason))

    def _second_opinion(self, solution: Solution) -> Solution:
        try:
            return second_opinion(self.problem, self.times, self.method.solver, self.rtol)
        except ConvergenceError as error:
            message = f"NewtonKleinman converged, but its check by projection failed. {error}"
            raise ConvergenceError(message, self.report("unconfirmed"), solution) from None

    def _confirmed(self, solution: Solution, other: Solution) -> bool:
        distance = disagreement(solution, other)
        if distance + other.report.error_estimate <= CONTRACT * self.rtol:
            return True
        self.error = distance
        return False

    def _unknowns(self, P: SymmetricTucker) -> SymmetricTucker:
        return SymmetricTucker(P.time[:-1], P.core, P.basis / self.form.pencil.equations[:, None])

    def _starts(self, guess: SymmetricTucker | None) -> Iterator[tuple[SymmetricTucker, Feedback, float]]:
        """The first iterate, its gain and the loosest inner tolerance; then safer ones, in case it diverges."""
        form, count, solver, unknowns = self.form, len(self.times) - 1, self.method.solver, self._unknowns
        if guess is not None:
            yield unknowns(guess), Feedback.of(form, unknowns(guess)), CAUTIOUS
        zero = SymmetricTucker.zero(count, self.problem.n)
        with suppress(OverflowError):
            yield zero, Feedback.constant(stabilising_gain(form, self.times[-1], solver), count), LOOSEST
        with suppress(ConvergenceError):
            yield zero, Feedback.of(form, unknowns(rough_solution(self.problem, self.times, solver))), LAST_RESORT

    def _iterate(self, P: SymmetricTucker, feedback: Feedback, loosest: float, workspace: Workspace) -> str:
        """Take Newton steps, and return why they stopped."""
        method, form, rtol = self.method, self.form, self.rtol
        newton_tol = method.newton_tol or rtol
        tightest, errors, size = min(rtol, newton_tol), [1.0], norm(self._norms(P)) or np.inf
        while len(self.steps) < method.max_steps:
            began = time.perf_counter()
            inner_tol = method.amen_tol or max(min(FORCING * errors[-1] ** 4, loosest), tightest)
            compressed = feedback.truncated(method.truncation_tol or GAIN_SHARE * np.sqrt(inner_tol))
            system = LyapunovSystem(form, np.diff(self.times), compressed)
            try:
                result = method.inner.solve(system, P, inner_tol, workspace)
            except (OverflowError, np.linalg.LinAlgError):
                return "diverged"

            new_feedback, new_size = Feedback.of(form, result.tensor), norm(self._norms(result.tensor))
            change = norm(self._norms(result.tensor - P)) / (new_size + TINY)
            gain_change = new_feedback.change_from(feedback, form)
            ranks, seconds = result.tensor.ranks, time.perf_counter() - began
            step = Step(
                len(P.basis), change, gain_change, result.residual, ranks, result.sweeps, seconds, result.reason
            )
            self.steps.append(step)
            self.listener(step)
            if not new_size <= DIVERGING * size or result.error > 0.3 or _indefinite(result.tensor):
                return "diverged"
            P, feedback, size = result.tensor, new_feedback, new_size
            # A loose inner solve can fake a small change, so its own error counts, and its tolerance.
            self.last, self.error = result, gain_change + result.error
            if change <= newton_tol and self.error <= ACCEPTED * rtol and inner_tol <= ACCEPTED * rtol:
                return "converged"
            errors.append(max(change, gain_change))
            if len(errors) > PATIENCE and 0.5 * min(errors[:-PATIENCE]) < min(errors[-PATIENCE:]) < LOOSEST:
                return "stagnated"
        return "step limit"

    def _norms(self, P: SymmetricTucker) -> Array:
        """Of the slices, in the user's units."""
        return P.mapped(self.form.pencil.equations[:, None] * P.basis).slice_norms()


def _indefinite(P: SymmetricTucker) -> bool:
    """Steps that are too long for an unstable closed loop lead to another root of the equation, which is indefinite."""
    factor = triangular_factor(P.basis)
    values = np.linalg.eigvalsh(factor @ np.tensordot(P.time[typical_rows(len(P.time))], P.core, 1) @ factor.T)
    return bool(values.size and (values[:, 0] < -0.05 * np.abs(values[:, -1]) - 1e-6 * values.max()).any())
