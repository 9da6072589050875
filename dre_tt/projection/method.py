"""The default method."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..base import convert
from ..base.accuracy import Accuracy
from ..base.arrays import Array, largest
from ..base.errors import ConvergenceError, InputError
from ..base.limits import require_memory
from ..base.log import log
from ..base.report import Listener
from ..base.threads import serial_blas
from ..dense.routes import STEPWISE
from ..problem.problem import Problem
from ..solution.history import GainFirst, History
from ..solution.solution import Solution
from ..sparse.automatic import Automatic
from ..sparse.solvers import SparseSolver, require_solver
from ..standard_form.form import StandardForm
from ..standard_form.high_rank import HighRankForm, allows_high_rank, has_rank, observes_over
from ..tensor.tucker import SymmetricTucker
from .acceptance import Acceptance
from .basis_loop import BLOCKS_NEEDED, MAX_RANK, BasisLoop
from .without_basis import applies, is_quick, solve_without_basis

BLOCKS_PER_DIGIT = 1.5  # vectors of a basis for each output and digit of rtol, at the least
MANY_OUTPUTS = 60  # The gain is found faster without P if there are more outputs than this,
OUTPUTS_PER_INPUT = 12  # and more than this for each input.

Forms = list[type[StandardForm]]


@dataclass(frozen=True)
class Projection:
    """Galerkin projection on a block rational Krylov basis, which grows until the gain has converged.

    Parameters
    ----------
    scheme : {"exact", "euler", "hold"}
        How the projected equation is solved: exactly in time, by implicit Euler as in the paper, or for an input
        that is constant over each step of the grid. A discrete problem needs none.
    path : {"auto", "krylov", "dense"}
        "auto" takes the dense path, with no projection, where that is faster. The others force one.
    max_rank : int
        The largest basis, and the largest n for the automatic dense path.
    solver : SparseSolver
        Does the sparse solves.

    References
    ----------
    Kirsten and Simoncini, SIAM J. Sci. Comput. 42 (2020), for the projection. Anderson, Int. J. Control 28 (1978), for
    the doubling that solves the projected equation.
    """

    scheme: str = "exact"
    path: str = "auto"
    max_rank: int = MAX_RANK
    solver: SparseSolver = field(default_factory=Automatic)

    def __post_init__(self) -> None:
        convert.choice("scheme", self.scheme, "exact", "euler", "hold")
        convert.choice("path", self.path, "auto", "krylov", "dense")
        convert.count("max_rank", self.max_rank)
        require_solver(self.solver)

    def solve(
        self, problem: Problem, times: Array, rtol: float, guess: SymmetricTucker | None, listener: Listener
    ) -> Solution:
        """The solution on the grid `times`, within the contract of `solve`. A guess is not used."""
        require_memory(60 * len(times), f"A solution on {len(times) - 1} steps", "use fewer steps")
        if self._has_many_outputs(problem, rtol) and (solution := self._gain_first(problem, times, rtol, listener)):
            return solution
        if self._kind(problem) != "discrete" or self.path != "auto" or not applies(problem):
            return self._projected(problem, times, rtol, listener)
        stepped = partial(
            solve_without_basis, problem, times, rtol, self.solver, partial(self.history, problem, times, rtol)
        )
        quick = is_quick(problem, len(times) - 1)
        try:
            if not (quick and (solution := stepped())):
                return self._projected(problem, times, rtol, listener)
        except ConvergenceError as error:
            if quick or not (error.report and error.report.reason == "not of low rank" and (solution := stepped())):
                raise
        log.info("Route: no basis, Chandrasekhar recursion.")
        listener(solution.report.steps[-1])
        return solution

    def history(self, problem: Problem, times: Array, rtol: float) -> History:
        """P on a basis, for a solution that has only its gain so far."""
        with serial_blas():
            history = self._projected(problem, times, rtol, lambda step: None).history
        assert isinstance(history, History)
        return history

    def search(self, form: StandardForm, to_go: Array, rtol: float, listener: Listener) -> BasisLoop:
        """The loop that adapts a basis for a standard form, on the grid of times `to_go`."""
        if self.path == "dense":
            require_memory(150 * form.free**2, f"The dense path for n = {form.problem.n}", "use path='auto'")
        kind = self._kind(form.problem)
        accuracy = Accuracy(rtol, to_go, between=kind not in STEPWISE, steady=form.problem.steady)
        return BasisLoop(form, kind, accuracy, self.solver, self.path, int(self.max_rank), listener)

    def _has_many_outputs(self, problem: Problem, rtol: float) -> bool:
        """Whether a basis could hold P, but would be far larger than one that serves only the gain.

        The first grows with the outputs, and the second with the inputs. A filter is wanted for its P as much as for
        its gain, and so is a problem without inputs.
        """
        is_plain = self._kind(problem) == "exact" and self.path == "auto" and not (problem.steady or problem.filtering)
        if not (is_plain and problem.n > self.max_rank and allows_high_rank(problem) and largest(problem.B)):
            return False
        many = max(MANY_OUTPUTS, OUTPUTS_PER_INPUT * problem.m)
        return has_rank(problem, many) and StandardForm in self._forms(problem, rtol)

    def _gain_first(self, problem: Problem, times: Array, rtol: float, listener: Listener) -> Solution | None:
        """The gain alone, with P put off until it is read. None if that fails, since the solve for P may not."""
        with suppress(ConvergenceError):
            solution = self._projected(problem, times, rtol, listener, [HighRankForm])
            history, find_P = solution.history, partial(self.history, problem, times, rtol)
            assert history.gains
            return replace(solution, history=GainFirst(times, history.gains, find_P, history.basis))
        log.info("The gain was not found alone, so it is sought with P.")
        return None

    def _projected(
        self, problem: Problem, times: Array, rtol: float, listener: Listener, forms: Forms | None = None
    ) -> Solution:
        """Solve on a basis. The `forms` are tried in turn, and by default are those that suit the problem."""
        loop_for = partial(self.search, to_go=times[-1] - times[::-1], rtol=rtol, listener=listener)
        return Acceptance(problem, times, self._kind(problem), rtol, self.solver).solution(
            forms or self._forms(problem, rtol), loop_for
        )

    def _forms(self, problem: Problem, rtol: float) -> Forms:
        """The standard forms to try in turn: with P wherever a basis may hold it, and else for the gain alone."""
        if self.path == "dense" or (problem.constraints.free if problem.constraints else problem.n) <= self.max_rank:
            return [StandardForm]
        if not allows_high_rank(problem):
            return [] if observes_over(problem, 2 * int(self.max_rank) // BLOCKS_NEEDED) else [StandardForm]
        outputs = int(self.max_rank / max(-BLOCKS_PER_DIGIT * np.log10(rtol), 4.0))
        return [HighRankForm] if has_rank(problem, outputs) else [StandardForm, HighRankForm]

    def _kind(self, problem: Problem) -> str:
        """The time scheme that serves this problem, which is one of `KINDS` in dense/routes.py."""
        if problem.dt and self.scheme != "exact":
            raise InputError(f"scheme is {self.scheme!r}, but the problem is discrete; use the default, Projection().")
        if problem.indefinite and self.scheme == "euler":
            raise InputError("scheme is 'euler', but the problem is indefinite; use the default, Projection().")
        if problem.filtering and self.scheme == "hold":
            raise InputError("scheme is 'hold', which is for control and not for a filter; use Projection(), or dt.")
        if problem.steady and self.scheme == "hold":
            raise InputError(
                "scheme is 'hold', which needs the steps of a finite t_final; use that, or sample the plant."
            )
        return "discrete" if problem.dt else "exact" if problem.steady else self.scheme
