"""The settings of the Newton loop."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ..base import convert
from ..sparse.automatic import Automatic
from ..sparse.solvers import SparseSolver, require_solver
from .amen.external import FunctionSolver
from .amen.solver import SparseAmen
from .inner import InnerSolver


@dataclass(frozen=True)
class Settings:
    """The options of the Newton loop. `NewtonKleinman` inherits them, and describes each."""

    inner: InnerSolver | Callable[..., Any] = field(default_factory=SparseAmen)
    newton_tol: float | None = None
    amen_tol: float | None = None
    truncation_tol: float | None = None
    max_steps: int = 60
    solver: SparseSolver = field(default_factory=Automatic)
    scheme: str = "euler"

    def __post_init__(self) -> None:
        if isinstance(self.inner, type) or not callable(self.inner):
            remedy = "pass SparseAmen(), TtpyAmen(), or a function of (system, guess, tol)"
            convert.instance("inner", self.inner, InnerSolver, remedy)
        require_solver(self.solver)
        convert.choice("scheme", self.scheme, "euler", "exact")
        convert.count("max_steps", self.max_steps)
        for name in ("newton_tol", "amen_tol", "truncation_tol"):
            if getattr(self, name) is not None:
                convert.tolerance(name, getattr(self, name), least=1e-16)

    @property
    def inner_solver(self) -> InnerSolver:
        return self.inner if isinstance(self.inner, InnerSolver) else FunctionSolver(self.inner)
