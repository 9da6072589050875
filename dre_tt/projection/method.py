"""The default method."""

import time
from contextlib import closing, suppress
from dataclasses import dataclass, field

import numpy as np

from ..base import convert
from ..base.arrays import Array
from ..base.errors import ConvergenceError
from ..base.limits import require_memory
from ..base.report import Level, Listener, Report
from ..problem.problem import Problem
from ..reduction.search import ACCEPTED, ATTEMPTS, MAX_RANK, Search, Stage, Stalled
from ..reduction.standard import NotLowRank, StandardForm
from ..solution.solution import Solution
from ..sparse.solvers import SparseSolver, SuperLU
from ..tensor.tucker import SymmetricTucker
from .schemes import SCHEMES, Integrated


@dataclass(frozen=True)
class Projection:
    """Galerkin projection on a block rational Krylov basis, which grows until the gain has converged.

    `scheme`: "exact" solves the projected equation exactly in time; "euler" by implicit Euler, as the paper does.
    `path`: "auto" takes the dense path, with no projection, where that is faster; "krylov" and "dense" force one.
    `max_rank`: the largest basis, and the largest n for the automatic dense path.
    `solver`: does the sparse solves.
    """

    scheme: str = "exact"
    path: str = "auto"
    max_rank: int = MAX_RANK
    solver: SparseSolver = field(default_factory=SuperLU)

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
        search = None

        def report(reason: str, error: float = np.inf, residual: float = np.inf) -> Report:
            level = Level(problem.n, tuple(search.steps if search else ()), reason, time.perf_counter() - start)
            return Report("Projection", self.scheme, rtol, float(error), float(residual), (level,))

        def solution(stage: Stage, result: Integrated, reason: str) -> Solution:
            basis = form.pencil.equations[:, None] * (stage.reduced.V @ result.tensor.basis)
            error, residual = stage.error + result.error, np.hypot(stage.residual, result.residual)
            return Solution(problem, times, result.tensor.mapped(basis), report(reason, error, residual))

        try:
            form = StandardForm.of(problem)
            if not form.observed.size:
                return Solution(problem, times, SymmetricTucker.zero(len(times), problem.n), report("no cost", 0, 0))
            search = self.search(form, to_go, rtol, listener)
            with np.errstate(all="ignore"), closing(search.stages()) as stages:
                for _, stage in zip(range(ATTEMPTS), stages, strict=False):
                    result = SCHEMES[self.scheme](stage, to_go, rtol)
                    if stage.error + result.error <= ACCEPTED * rtol:
                        return solution(stage, result, "converged")
            raise Stalled("a larger basis does not reduce the error")
        except NotLowRank as error:
            reason, message = "not of low rank", str(error)
        except Stalled as error:
            reason, message = "stalled", f"Projection cannot reach rtol = {rtol:g}: {error}. Use a larger rtol."
        except (OverflowError, np.linalg.LinAlgError) as error:
            reason, message = (
                "overflow",
                (
                    f"Projection failed: {error}. A mode that the inputs cannot stabilise grows too much over "
                    f"t_final = {problem.t_final:g}; shorten the horizon" + " or the steps." * (self.scheme == "euler")
                ),
            )
        last = None
        if search and search.latest and reason != "overflow":
            with np.errstate(all="ignore"), suppress(OverflowError, np.linalg.LinAlgError):
                rough = SCHEMES[self.scheme](search.latest, to_go, min(max(rtol, search.latest.error), 1e-2))
                last = solution(search.latest, rough, reason)
        raise ConvergenceError(message, last.report if last else report(reason), last)

    def search(self, form: StandardForm, to_go: Array, rtol: float, listener: Listener) -> Search:
        if self.path == "dense":
            require_memory(150 * form.pencil.n**2, f"The dense path for n = {form.pencil.n}", "use path='auto'")
        return Search(form, to_go, rtol, self.solver, self.path, int(self.max_rank), listener)
