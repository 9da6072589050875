"""The paper's method as a `Method`: its loop, with a start and a check by projection where it needs them."""

import time
import warnings
from dataclasses import dataclass, replace

import numpy as np

from ..base import convert
from ..base.accuracy import CONTRACT
from ..base.arrays import Array
from ..base.errors import ConvergenceError, Notice
from ..base.log import log
from ..base.report import Level, Listener, Report
from ..problem.problem import Problem
from ..projection.method import Projection
from ..solution.solution import Solution
from ..spacetime.amen.solver import SparseAmen
from ..spacetime.discretisation import Discretisation, require_supported
from ..spacetime.kleinman import Progress, Stop, newton_kleinman
from ..spacetime.panels import time_errors
from ..spacetime.result import compressed, solution_of
from ..spacetime.safeguards import LOOSEST
from ..spacetime.settings import Settings
from ..standard_form.plant import NotLowRank
from ..tensor.tucker import SymmetricTucker
from .starts import starts
from .verification import agree, euler_gains_by_projection, needs_verification

COARSE_RTOL = 1e-2  # The tolerance on a coarse mesh. Two meshes seldom agree better than this.
USUAL_NODES = 200  # The exact scheme has about so many nodes, which an inner solver must have room for.
REMEDIES = {
    Stop.NO_START: "It needs a gain that stabilises the system, and the projection that was to give one failed",
    Stop.DIVERGED: "The iterates grow without bound: use more steps, a shorter horizon, or Projection()",
    Stop.INNER_FAILED: "The inner solver did not solve its linear system: use another as inner, or Projection()",
    Stop.STAGNATED: "Use a larger rtol, a tighter amen_tol or none, or Projection()",
    Stop.TOO_MANY_PANELS: "The gain oscillates or is rough: use Projection()",
    Stop.STEP_LIMIT: "Raise max_steps, or use Projection()",
}


@dataclass(frozen=True)
class NewtonKleinman(Settings):
    """Newton's method on all times at once, with P as a tensor train. `dre_tt.spacetime` has its pieces.

    `report.start` says where it started. Where a small change of the iterate does not prove that it is right, the
    result is compared with that of `Projection`, and `report.verification` says so.

    Parameters
    ----------
    inner : SparseAmen, TtpyAmen or function
        Solves the Lyapunov system of each step. A function takes (system, guess, tol), as `spacetime.amen_solve` does,
        and returns a tensor train. Its results are checked.
    newton_tol, amen_tol : float, optional
        The relative Frobenius change of the whole tensor at which Newton stops (the paper: 1e-5), and at which each
        step's sweeps do (1e-9). By default the second tightens as Newton converges.
    truncation_tol : float, optional
        The accuracy of the gain in the operator and the right-hand side (1e-12). The three tolerances follow from
        `rtol` unless they are set, and never weaken its contract.
    max_steps : int
        Of Newton, on each mesh.
    solver : SparseSolver
        Does the sparse solves.
    scheme : {"euler", "exact"}
        Implicit Euler on the grid, as in the paper; or collocation of high order on panels of its own, under the
        contract of the default method.
    fallback : bool
        Whether the result of `Projection` is returned, with a `Notice`, where Newton's method fails or disagrees with
        it. `report.method` is then "Projection". Otherwise that raises, as does a failure under settings of your own.

    References
    ----------
    Breiten, Dolgov and Stoll, Numer. Algebra Control Optim. 11 (2021). Kleinman, IEEE Trans. Autom. Control 13 (1968).
    """

    fallback: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        convert.flag("fallback", self.fallback)

    @property
    def coarse_rtol(self) -> float:
        """What is enough on a mesh that only gives the next one its start.

        With `newton_tol`, the paper's scheme solves every mesh to that, as the paper does.
        """
        return 0.0 if self.newton_tol and self.scheme == "euler" else COARSE_RTOL

    def solve(
        self, problem: Problem, times: Array, rtol: float, guess: SymmetricTucker | None, listener: Listener
    ) -> Solution:
        """The solution on the grid `times`, within the contract of `solve`. `guess` is P on that grid."""
        return NewtonSolve(self, problem, times, rtol, listener).solution(guess, verified=True)


class NewtonSolve:
    """One solve by Newton's method on one mesh: its starts, its result, and what happens if it fails."""

    def __init__(self, method: NewtonKleinman, problem: Problem, times: Array, rtol: float, listener: Listener) -> None:
        require_supported(problem, "NewtonKleinman")
        method.inner_solver.check(problem.n, len(times) - 1 if method.scheme == "euler" else USUAL_NODES)
        self.method, self.problem, self.times, self.rtol = method, problem, times, rtol
        self.progress, self.began = Progress(listener), time.perf_counter()
        self.start = self.solvers = self.no_start = ""  # for the report and the message of a failure

    def solution(self, guess: SymmetricTucker | None, verified: bool, rough_guess: bool = False) -> Solution:
        """Iterate, compress the result, and confirm it if it is to be `verified`, as a mere start need not be."""
        problem, method = self.problem, self.method
        try:
            discretisation = Discretisation(
                problem, self.times, scheme=method.scheme, solver=method.solver, rtol=self.rtol
            )
        except ConvergenceError as error:
            raise ConvergenceError(str(error), self._report("not of low rank")) from None
        try:
            with np.errstate(all="ignore"), discretisation:
                stop = self._iterate(discretisation, guess, rough_guess)
                self.solvers = str(discretisation.factorisations.shifted)
                solution = self._finished(stop)
                # An iterate that hovers near a loose tolerance is a good enough start for the next mesh.
                near = not verified and stop is Stop.STAGNATED and self.progress.error <= CONTRACT * self.rtol
                if not solution or not (near or stop in (Stop.CONVERGED, Stop.NO_COST)):
                    return self._after_failure(stop, solution)
                check = verified and stop is Stop.CONVERGED and needs_verification(discretisation)
                return self._confirmed(discretisation, solution) if check else solution
        except NotLowRank as error:
            raise ConvergenceError(str(error), self._report("not of low rank")) from None

    def _iterate(self, discretisation: Discretisation, guess: SymmetricTucker | None, rough: bool) -> Stop:
        """Run Newton's method from one start after another, until one of them comes near the solution."""
        form, stop = discretisation.form, Stop.NO_START
        if not form.observed.size:
            return Stop.NO_COST
        if form.round_off > discretisation.accuracy.accepted:
            message = f"A nearly singular R leaves the gain uncertain by {form.round_off:.0e}; use a larger rtol."
            raise ConvergenceError(message, self._report("stalled"))
        waiting = starts(discretisation, guess, self._projected, rough)
        while stop in (Stop.NO_START, Stop.DIVERGED, Stop.INNER_FAILED) or (
            stop is Stop.STAGNATED and self.progress.error > LOOSEST
        ):
            try:
                start = next(waiting)
            except (StopIteration, ConvergenceError) as error:
                self.no_start = str(error)
                break
            log.info("Newton's method starts from %s at n = %d.", start.origin, self.problem.n)
            self.start, stop = start.origin, newton_kleinman(start, self.method, self.progress)
        return stop

    def _finished(self, stop: Stop) -> Solution | None:
        """The latest sound iterate, compressed, with all its errors added up."""
        if stop is Stop.NO_COST:
            self.progress.error, zero = 0.0, SymmetricTucker.zero(len(self.times), self.problem.n)
            return Solution(self.problem, self.times, zero, self._report(stop.value))
        if not self.progress.latest:
            return None
        discretisation, result = self.progress.latest
        tensor, lost = compressed(discretisation, result.tensor)
        in_time = time_errors(discretisation, result.tensor).max() / 2 if discretisation.kind == "exact" else 0.0
        self.progress.error += lost + float(in_time) + discretisation.form.round_off
        return solution_of(discretisation, tensor, self._report(stop.value))

    def _confirmed(self, discretisation: Discretisation, solution: Solution) -> Solution:
        """Newton's solution if projection agrees with it. Otherwise that of projection, if `fallback` allows it."""
        confirmed = solution.with_report(verification=self._started() + "confirmed by projection")
        quick = euler_gains_by_projection(discretisation)
        if quick and agree(discretisation.form, solution, quick):
            return confirmed
        try:
            other = self._projected(self.rtol)
        except ConvergenceError as error:
            message = f"NewtonKleinman converged, but its check by projection failed. {error}"
            raise ConvergenceError(message, self._report("unconfirmed"), solution) from None
        if agree(discretisation.form, solution, other):
            return confirmed
        if not self.method.fallback:
            message = "NewtonKleinman converged, but its check by projection disagrees. Use Projection()."
            raise ConvergenceError(message, self._report("unconfirmed"), solution)
        return self._replaced(other, "unconfirmed", "disagreed with it")

    def _after_failure(self, stop: Stop, last: Solution | None) -> Solution:
        """The result of projection, if `fallback` allows it. Otherwise raise, with the `last` iterate.

        Settings of the user's own may be the cause of a failure, so with those it always raises.
        """
        method = self.method
        tuned = method.newton_tol or method.amen_tol or method.truncation_tol or method.inner != SparseAmen()
        if method.fallback and not tuned and (stop is not Stop.STEP_LIMIT or method.max_steps >= Settings.max_steps):
            try:
                return self._replaced(self._projected(self.rtol), stop.value, f"stopped ({stop.value})")
            except ConvergenceError:
                pass  # Newton's own failure is the one to report
        message = (
            f"NewtonKleinman stopped ({stop.value}) after {len(self.progress.steps)} steps at n = {self.problem.n}, "
            f"with a gain error of about {self.progress.error:.1e} against rtol = {self.rtol:g}. {REMEDIES[stop]}."
        )
        if stop is Stop.NO_START:
            message = f"{message} {self.no_start}".strip()
        raise ConvergenceError(message, self._report(stop.value), last)

    def _replaced(self, other: Solution, reason: str, cause: str) -> Solution:
        """The solution by projection, with a Notice, and with Newton's steps in its report before its own."""
        verification = f"replaced by projection, since Newton's method {cause}"
        message = f"The result at n = {self.problem.n} was {verification}. With fallback=False this raises."
        warnings.warn(message, Notice, stacklevel=2)
        (level,), own = self._report(reason).levels, other.report.levels
        level = replace(level, seconds=max(level.seconds - other.report.seconds, 0.0))
        return other.with_report(levels=(level, *own), verification=verification)

    def _projected(self, rtol: float) -> Solution:
        """The solution by projection in the same time scheme."""
        method = Projection(self.method.scheme, solver=self.method.solver)
        return method.solve(self.problem, self.times, rtol, None, lambda _: None)

    def _started(self) -> str:
        return "started from a projection; " * (self.start == "projection")

    def _report(self, reason: str) -> Report:
        """The report of all Newton steps so far."""
        progress, problem = self.progress, self.problem
        level = Level(problem.n, tuple(progress.steps), reason, time.perf_counter() - self.began)
        residual = progress.latest[1].residual if progress.latest else progress.error
        report = Report("NewtonKleinman", self.method.scheme, self.rtol, progress.error, residual, (level,))
        verification = self._started().removesuffix("; ")
        return replace(
            report, structure=problem.structure, solver=self.solvers, verification=verification, start=self.start
        )
