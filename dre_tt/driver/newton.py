"""The paper's method, with the projection as its start and its check where it needs them."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array
from ..base.errors import ConvergenceError, InputError
from ..base.report import Listener
from ..newton.amen import SparseAmen
from ..newton.kleinman import Run
from ..newton.options import Options
from ..newton.start import STARTING_RTOL
from ..problem.problem import Problem
from ..projection.method import Projection
from ..standard_form.plant import NotLowRank
from ..solution.solution import Solution
from ..tensor.tucker import SymmetricTucker
from .verification import agree, needs_verification

COARSE_RTOL = 1e-2
USUAL_NODES = 200  # of the exact scheme


@dataclass(frozen=True)
class NewtonKleinman(Options):
    """Newton's method on all times at once, with P as a tensor train.

    Where a small change of the iterate does not prove that it is right, the result is compared with that of
    `Projection`, which takes its place if they disagree. `report.verification` says so.

    Parameters
    ----------
    inner : SparseAmen or TtpyAmen
        Solves the Lyapunov system of each step.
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

    References
    ----------
    Breiten, Dolgov and Stoll, Numer. Algebra Control Optim. 11 (2021). Kleinman, IEEE Trans. Autom. Control 13 (1968).
    """

    @property
    def coarse_rtol(self) -> float:
        """What is enough on a mesh that only gives the next one its start. The paper's scheme keeps rtol on all."""
        return COARSE_RTOL if self.scheme == "exact" else 0.0

    def solve(
        self, problem: Problem, times: Array, rtol: float, guess: SymmetricTucker | None, listener: Listener
    ) -> Solution:
        """As `Method.solve`."""
        problem.require_ordinary("NewtonKleinman", "Projection(), the default")
        if problem.filtering and callable(problem.E):
            raise InputError("NewtonKleinman cannot solve for a filter whose E varies; use Projection(), the default.")
        self.inner.check(problem.n, len(times) - 1 if self.scheme == "euler" else USUAL_NODES)
        run = Run(self, problem, times, rtol, listener)
        try:
            with np.errstate(all="ignore"), run:
                return self._verified(run, guess)
        except NotLowRank as error:
            raise ConvergenceError(str(error), run.report("not of low rank")) from None

    def _verified(self, run: Run, guess: SymmetricTucker | None) -> Solution:
        def projected(rtol: float) -> Solution:
            return Projection(self.scheme, solver=self.solver).solve(run.problem, run.times, rtol, None, lambda _: None)

        def told(solution: Solution, *words: str) -> Solution:
            return replace(solution, tensor=None, report=replace(solution.report, verification="; ".join(words)))

        reason, said = run.iterate_from(guess), []
        if run.is_lost(reason):
            with suppress(ConvergenceError):
                reason, said = run.iterate_near(projected(STARTING_RTOL)), ["started from a projection"]
        solution, converged = run.finished(reason), reason in ("converged", "no cost")
        matters = not isinstance(self, OnCoarseMesh) if converged else self._replaceable(reason)
        if reason == "no cost" or not (matters and needs_verification(run)):
            if solution and converged:
                return told(solution, *said)
            raise run.failure(reason, solution)
        try:
            other = projected(run.rtol)
        except ConvergenceError as error:
            if not converged:
                raise run.failure(reason, solution) from None
            message = f"NewtonKleinman converged, but its check by projection failed. {error}"
            raise ConvergenceError(message, run.report("unconfirmed"), solution) from None
        if solution and converged and agree(run.form, solution, other):
            return told(solution, *said, "confirmed by projection")
        cause = "disagreed with it" if converged else f"stopped ({reason})"
        report = replace(
            run.report("converged"), error_estimate=other.report.error_estimate, residual=other.report.residual
        )
        return told(
            replace(other, tensor=None, report=report), f"replaced by projection, since Newton's method {cause}"
        )

    def _replaceable(self, reason: str) -> bool:
        """Settings of the user's own may be the cause of a failure, which must then show."""
        tuned = self.newton_tol or self.amen_tol or self.truncation_tol or self.inner != SparseAmen()
        return not tuned and (reason != "step limit" or self.max_steps >= Options.max_steps)


class OnCoarseMesh(NewtonKleinman):
    """Its result is only a start, and needs no check: that on the finest mesh has one."""
