"""The settings of Newton's method."""

from dataclasses import dataclass, field

from ..base import convert
from ..sparse.automatic import Automatic
from ..sparse.solvers import SparseSolver
from .amen import SparseAmen
from .system import InnerSolver


@dataclass(frozen=True)
class Options:
    """As `NewtonKleinman` describes them."""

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
