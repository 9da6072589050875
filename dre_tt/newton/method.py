"""The paper's method."""

from dataclasses import dataclass, field

import numpy as np

from ..base import convert
from ..base.arrays import Array
from ..base.errors import ConvergenceError, InputError
from ..base.report import Listener
from ..problem.problem import Problem
from ..reduction.standard import NotLowRank
from ..solution.solution import Solution
from ..sparse.automatic import Automatic
from ..sparse.solvers import SparseSolver
from ..tensor.tucker import SymmetricTucker
from .amen import SparseAmen
from .kleinman import Run
from .system import InnerSolver

COARSE_RTOL = 1e-2
TYPICAL_NODES = 200  # of the exact scheme


@dataclass(frozen=True)
class NewtonKleinman:
    """The method of Breiten, Dolgov and Stoll: Newton's method on all times at once.

    `inner`: solves the Lyapunov system of each step.
    `newton_tol`: the relative Frobenius change of the whole tensor at which Newton stops (the paper: 1e-5).
    `amen_tol`: the same for each step's AMEn sweeps (the paper: 1e-9). By default it tightens as Newton converges.
    `truncation_tol`: the accuracy of the gain in the operator and the right-hand side (the paper: 1e-12).
    The three follow from `rtol` unless they are set. They never weaken its contract.
    `max_steps`: of Newton, on each mesh.
    `solver`: does the sparse solves.
    `scheme`: "euler" is implicit Euler on the grid, as in the paper. "exact" is collocation of high order on panels of
    its own, under the contract of the default method.
    """

    inner: InnerSolver = field(default_factory=SparseAmen)
    newton_tol: float | None = None
    amen_tol: float | None = None
    truncation_tol: float | None = None
    max_steps: int = 60
    solver: SparseSolver = field(default_factory=Automatic)
    scheme: str = "euler"

    def __post_init__(self) -> None:
        convert.instance("inner", self.inner, InnerSolver, "pass SparseAmen() or TtpyAmen()")
        convert.instance("solver", self.solver, SparseSolver, "pass an object with a factorize method")
        convert.choice("scheme", self.scheme, "euler", "exact")
        convert.count("max_steps", self.max_steps)
        for name in ("newton_tol", "amen_tol", "truncation_tol"):
            if getattr(self, name) is not None:
                convert.tolerance(name, getattr(self, name), least=1e-16)

    @property
    def coarse_rtol(self) -> float:
        """What is enough on a mesh that only gives the next one its start. The paper's scheme keeps rtol on all."""
        return COARSE_RTOL * (self.scheme == "exact")

    def solve(
        self, problem: Problem, times: Array, rtol: float, guess: SymmetricTucker | None, listener: Listener
    ) -> Solution:
        problem.require_ordinary("NewtonKleinman", "Projection(), the default")
        if problem.filtering and callable(problem.E):
            raise InputError("NewtonKleinman cannot solve for a filter whose E varies; use Projection(), the default.")
        self.inner.check(problem.n, len(times) - 1 if self.scheme == "euler" else TYPICAL_NODES)
        run = Run(self, problem, times, rtol, listener)
        try:
            with np.errstate(all="ignore"):
                return run.solution(guess)
        except NotLowRank as error:
            raise ConvergenceError(str(error), run.report("not of low rank")) from None
