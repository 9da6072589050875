"""The outer iteration (Kleinman, IEEE Trans. Autom. Control 13, 1968)."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..base import grid
from ..base.accuracy import Accuracy
from ..base.arrays import TINY, Array, norm
from ..base.errors import ConvergenceError
from ..base.report import Level, Listener, Report, Step
from ..problem.problem import Problem
from ..standard_form.form import StandardForm
from ..riccati.stepper import BREAKDOWNS
from ..solution.solution import Solution
from ..sparse.shifted import MASS, ShiftedSystems
from ..tensor.svd import triangular_factor
from ..tensor.truncate import sampled_rows
from ..tensor.tucker import SymmetricTucker
from .axis import Axis
from .feedback import Feedback
from .finish import completed, finished, solution_of
from .nodal import Nodal
from .options import Options
from .panels import first_axis, time_errors
from .start import at_nodes, stabilising_gain
from .system import InnerResult, LyapunovSystem, Workspace

FORCING = 0.3  # times the last change to the fourth: the error that an exact Newton step would leave
LOOSEST = 1e-2  # inner tolerance
CAUTIOUS = 1e-4  # the same from a guess
LAST_RESORT = 1e-6  # the same after a failure
GAIN_SHARE = 0.1  # an error in the gain enters the next iterate squared, and times the feedback's strength,
STRENGTHS = (1e-2, 1e2)  # which counts within these bounds
FIRST_GAIN = 0.01
REFINING = 0.2  # the change below which an iterate shows where the panels are too long
TIME_SHARE = 2.0  # of rtol, for the last term of a panel's series, which is about twice its error
MOST_NODES = 20_000
REFINEMENTS = 3  # of the panels for a start near another solution
DIVERGING = 10.0  # iterates decrease from the first on, so growth by this factor means lost stability
PATIENCE = 4  # steps without progress that count as stagnation
CREEPING = 20  # the same far from the solution
REMEDIES = {
    "diverged": "The iterates grow without bound: use more steps, a shorter horizon, or Projection()",
    "stagnated": "Use a larger rtol, tighter inner tolerances, or Projection()",
    "too many panels": "The gain oscillates or is rough: use Projection()",
    "step limit": "Raise max_steps, or use Projection()",
}


Start = tuple[Nodal, SymmetricTucker, Feedback, float]  # with the loosest inner tolerance


class Run:
    """One solve on one mesh, as a context that holds its factorisations. `last` is the latest sound iterate."""

    def __init__(self, method: Options, problem: Problem, times: Array, rtol: float, listener: Listener) -> None:
        self.method, self.problem, self.times, self.rtol, self.listener = method, problem, times, rtol, listener
        self.began = time.perf_counter()
        self.accuracy = Accuracy(rtol, times[-1] - times[::-1])
        self.steps: list[Step] = []
        self.last: tuple[Nodal, InnerResult] | None = None
        self.error = np.inf
        self.shifted: ShiftedSystems | None = None

    def __enter__(self) -> "Run":
        self.form = StandardForm.of(self.problem, self.method.solver)
        self.shifted = self.form.pencil.shifted(self.method.solver, transposed=True)
        return self

    def __exit__(self, *_: object) -> None:
        if self.shifted:
            self.shifted.__exit__()

    def report(self, reason: str) -> Report:
        level = Level(self.problem.n, tuple(self.steps), reason, time.perf_counter() - self.began)
        residual, solver = self.last[1].residual if self.last else self.error, str(self.shifted or "")
        scheme, structure = self.method.scheme, self.problem.structure
        return Report("NewtonKleinman", scheme, self.rtol, self.error, residual, (level,), structure, solver)

    def failure(self, reason: str, solution: Solution | None) -> ConvergenceError:
        return ConvergenceError(
            f"NewtonKleinman stopped ({reason}) after {len(self.steps)} steps at n = {self.problem.n}, with a gain "
            f"error of about {self.error:.1e} against rtol = {self.rtol:g}. {REMEDIES[reason]}.",
            self.report(reason),
            solution,
        )

    def iterate_from(self, guess: SymmetricTucker | None) -> str:
        """From the guess, and from a safer start if that fails. Returns why the iteration stopped."""
        form, shifted, reason = self.form, self.shifted, "diverged"
        assert shifted
        if not form.observed.size:
            self.error = 0.0
            return "no cost"
        if form.round_off > self.accuracy.accepted:
            message = f"A nearly singular R leaves the gain uncertain by {form.round_off:.0e}; use a larger rtol."
            raise ConvergenceError(message, self.report("stalled"))
        solved = shifted.solve(MASS, np.hstack([form.observed, form.Cf.T]))
        observed, self.terminal = np.hsplit(solved, [form.observed.shape[1]])
        shifted.release(MASS)
        self.workspace = Workspace(shifted, observed, self.method.amen_tol)
        for start in self._starts(guess):
            if not self.is_lost(reason := self._iterate(*start)):
                break
        return reason

    def iterate_near(self, other: Solution) -> str:
        """The same from another solution, on panels that resolve its P, and not only its gain."""
        nodal = self._nodal(other.history.gains.edges if other.history.gains else None)
        for _ in range(REFINEMENTS):
            start = self._from(nodal, at_nodes(other, nodal.axis, other.report.rtol / 10), LAST_RESORT)
            if nodal.axis.stages == 1:
                break
            excess = time_errors(nodal, completed(start[1], self.terminal), self.rtol) / other.report.rtol
            if excess.max() <= 1:
                break
            nodal = Nodal.of(self.form, nodal.axis.split(excess))
        return self._iterate(*start)

    def is_lost(self, reason: str) -> bool:
        """Far from the solution, a mode that is barely driven lets Newton advance by only a few steps at a time."""
        return reason == "diverged" or (reason == "stagnated" and self.error > LOOSEST)

    def finished(self, reason: str) -> Solution | None:
        if reason == "no cost":
            zero = SymmetricTucker.zero(len(self.times), self.problem.n)
            return Solution(self.problem, self.times, zero, self.report(reason))
        if not self.last:
            return None
        nodal, result = self.last
        tensor, lost = finished(nodal, result.tensor, self.terminal, self.accuracy.truncation)
        self.error += lost + self.form.round_off
        return solution_of(self.problem, self.times, nodal, tensor, self.report(reason))

    def _nodal(self, edges: Array | None = None) -> Nodal:
        """On the grid, or on the first panels of the exact scheme."""
        if self.method.scheme == "euler":
            return Nodal.of(self.form, Axis(self.accuracy.to_go))
        edges = self.problem.edges if edges is None else np.union1d(edges, self.problem.edges)
        axis = first_axis(self.form, self.terminal, self.accuracy, edges)
        jumps = tuple(self.form.plant.E.jumps) if callable(self.form.plant.E) else ()
        return Nodal.of(self.form, replace(axis, jumps=jumps))

    def _starts(self, guess: SymmetricTucker | None) -> Iterator[Start]:
        """A first iterate, and then safer ones, in case it fails."""
        if guess is not None:
            nodal = self._nodal(guess.between.edges if guess.between else None)
            if self.method.scheme == "euler":
                rows = guess.time[:-1]
            elif guess.between:
                rows = guess.between.each(nodal.axis.to_go)
            else:
                rows = np.array(
                    [grid.interpolate(self.times, guess.time, t) for t in self.times[-1] - nodal.axis.to_go]
                )
            yield self._from(
                nodal, SymmetricTucker(rows, guess.core, guess.basis), CAUTIOUS if nodal.axis.stages == 1 else self.rtol
            )
        nodal, solver = self._nodal(), self.method.solver
        with suppress(*BREAKDOWNS):
            always = nodal.axis.stages > 1 and not nodal.varying  # only the paper's scheme keeps the paper's start
            gain, count = stabilising_gain(self.form, solver, always), len(nodal.axis.steps)
            if not (nodal.varying and gain.any()):  # no constant gain need stabilise a system that varies
                gain = np.zeros((self.problem.m, self.problem.n)) if nodal.varying else gain
                yield nodal, SymmetricTucker.zero(count, self.problem.n), Feedback.constant(gain, count), LOOSEST

    def _from(self, nodal: Nodal, P: SymmetricTucker, loosest: float) -> Start:
        P = P.mapped(P.basis / self.form.pencil.equations[:, None])
        return nodal, P, nodal.feedback(P), loosest

    def _iterate(self, nodal: Nodal, P: SymmetricTucker, feedback: Feedback, loosest: float) -> str:
        """Take Newton steps, with inner tolerances up to `loosest`, and return why they stopped."""
        method, rtol, accepted = self.method, self.rtol, self.accuracy.accepted
        # On panels the change holds the noise of truncating the layer, which is no error of the gain.
        settled = method.newton_tol or (rtol if nodal.axis.stages == 1 else accepted)
        tightest, errors, first = min(rtol, settled), [1.0], not P.core.size
        refined = False
        while len(self.steps) < method.max_steps:
            began = time.perf_counter()
            inner_tol = max(method.amen_tol or min(FORCING * errors[-1] ** 4, loosest), tightest)
            share = GAIN_SHARE / np.sqrt(np.clip(nodal.strength(P), *STRENGTHS))
            truncation = method.truncation_tol or share * np.sqrt(inner_tol)
            # The fine detail of a first gain is only noise, such as the kinks of a coarser mesh, but it costs rank.
            compressed = feedback.truncated(
                max(truncation, FIRST_GAIN * np.sqrt(loosest) * (len(errors) == 1 and not refined))
            )
            try:
                result = method.inner.solve(LyapunovSystem(nodal, compressed), P, inner_tol, self.workspace)
            except (OverflowError, np.linalg.LinAlgError):
                return "diverged"

            new_feedback, (size, new_size, moved) = nodal.feedback(result.tensor), self._sizes(nodal, P, result.tensor)
            change, gain_change = moved / (new_size + TINY), nodal.distance(new_feedback, feedback, rtol)
            ranks, seconds = result.tensor.ranks, time.perf_counter() - began
            step = Step(
                len(P.basis), change, gain_change, result.residual, ranks, result.sweeps, seconds, result.reason
            )
            self.steps.append(step)
            self.listener(step)
            grown = not new_size <= (np.inf if first else DIVERGING * size)
            if grown or result.error > 0.3 or _indefinite(result.tensor, nodal.axis):
                return "diverged"
            P, feedback, first = result.tensor, new_feedback, False
            # A loose inner solve can fake a small change, so its own error counts, and its tolerance.
            self.last, self.error = (nodal, result), gain_change + result.error
            errors.append(max(change, gain_change))
            if nodal.axis.stages > 1 and errors[-1] < REFINING:
                whole = completed(P, self.terminal)
                in_time = time_errors(nodal, whole, rtol)
                if (excess := in_time / (TIME_SHARE * max(rtol, inner_tol))).max() > 1:
                    if len((axis := nodal.axis.split(excess)).steps) > MOST_NODES:
                        return "too many panels"
                    P = replace(whole, time=nodal.axis.pieces(whole.time).each(axis.to_go))
                    nodal = Nodal.of(self.form, axis)
                    feedback, errors, refined = nodal.feedback(P), errors[-1:], True
                    continue
            if change <= settled and self.error <= accepted and inner_tol <= accepted:
                self.error += in_time.max() / 2 if nodal.axis.stages > 1 else 0.0
                return "converged"
            if len(errors) > PATIENCE and 0.5 * min(errors[:-PATIENCE]) < min(errors[-PATIENCE:]) < LOOSEST:
                return "stagnated"
            if len(errors) > CREEPING and min(errors[-CREEPING:]) > LOOSEST and loosest > LAST_RESORT:
                return "stagnated"
        return "step limit"

    def _sizes(self, nodal: Nodal, old: SymmetricTucker, new: SymmetricTucker) -> list[float]:
        """Of the two tensors and their difference, in the user's units."""
        both = new - old
        both = both.mapped(self.form.pencil.equations[:, None] * both.basis)
        parts = [
            both.time * (np.arange(both.ranks[0]) >= new.ranks[0]),
            both.time * (np.arange(both.ranks[0]) < new.ranks[0]),
        ]
        norms = replace(both, time=np.vstack([*parts, both.time])).slice_norms().reshape(3, -1)
        return [norm(row / nodal.axis.slack(self.rtol)) for row in norms]


def _indefinite(P: SymmetricTucker, axis: Axis) -> bool:
    """Steps that are too long for an unstable closed loop lead to another root of the equation, which is indefinite."""
    factor, rows = triangular_factor(P.basis), sampled_rows(int(np.sum(axis.to_go >= axis.layer)))
    values = np.linalg.eigvalsh(factor @ np.tensordot(P.time[rows], P.core, 1) @ factor.T)
    return bool(values.size and (values[:, 0] < -0.05 * np.abs(values[:, -1]) - 1e-6 * values.max()).any())
