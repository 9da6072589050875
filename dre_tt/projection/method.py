"""The default method."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from ..base import convert
from ..base.arrays import Array
from ..base.errors import InputError
from ..base.limits import require_memory
from ..base.report import Listener
from ..problem.problem import Problem
from ..reduction.refinement import Refinement
from ..reduction.search import DENSE_SHARE, MAX_RANK, Search, is_small
from ..reduction.standard import StandardForm
from ..solution.solution import Solution
from ..sparse.automatic import Automatic
from ..sparse.solvers import SparseSolver
from ..tensor.tucker import SymmetricTucker
from .run import Run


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
        convert.choice("scheme", self.scheme, "exact", "euler", "hold")
        convert.choice("path", self.path, "auto", "krylov", "dense")
        convert.count("max_rank", self.max_rank)
        convert.instance("solver", self.solver, SparseSolver, "pass an object with a factorize method")

    def solve(
        self, problem: Problem, times: Array, rtol: float, guess: SymmetricTucker | None, listener: Listener
    ) -> Solution:
        require_memory(60 * len(times), f"A solution on {len(times) - 1} steps", "use fewer steps")
        searches = partial(self._searches, problem, to_go=times[-1] - times[::-1], rtol=rtol, listener=listener)
        return Run(problem, times, self._scheme(problem), rtol).solution(searches)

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
