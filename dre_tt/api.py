"""The public names."""

import importlib
from typing import TYPE_CHECKING, Any

from .base.errors import ConvergenceError, InputError, Notice
from .base.report import Level, Report, Step
from .control.bridge import to_control
from .control.kalman import Estimator, kalman
from .control.openloop import open_loop
from .control.simulation import simulate
from .control.tracking import Controller, track
from .control.trajectory import Trajectory
from .driver.newton import NewtonKleinman
from .driver.solve import Method, lqr, solve, solve_nested
from .io.saved import load
from .problem.functions import Sampled
from .problem.problem import Problem
from .projection.method import Projection
from .solution.solution import Solution
from .spacetime.amen.external import TtpyAmen
from .spacetime.amen.solver import SparseAmen
from .sparse.automatic import Automatic
from .sparse.cholesky import Cholmod
from .sparse.direct import SuperLU
from .sparse.multigrid import Multigrid
from .sparse.petsc import Petsc
from .sparse.solvers import Factorization, SparseSolver
from .tensor.lowrank import LowRank

if TYPE_CHECKING:
    from . import models, plots, spacetime
    from .estimation.estimate import estimate
    from .estimation.estimates import Estimates
    from .io.export import export_gains
    from .io.reader import read_problem

# These load when they are first used, since most programs need none of them.
_LATER = {
    "Estimates": "estimation.estimates",
    "estimate": "estimation.estimate",
    "export_gains": "io.export",
    "read_problem": "io.reader",
}


def __getattr__(name: str) -> Any:
    if name not in _LATER:
        raise AttributeError(f"module 'dre_tt' has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_LATER[name]}", __package__), name)


__all__ = [
    "Automatic",
    "Cholmod",
    "Controller",
    "ConvergenceError",
    "Estimates",
    "Estimator",
    "Factorization",
    "InputError",
    "Level",
    "LowRank",
    "Method",
    "Multigrid",
    "NewtonKleinman",
    "Notice",
    "Petsc",
    "Problem",
    "Projection",
    "Report",
    "Sampled",
    "Solution",
    "SparseAmen",
    "SparseSolver",
    "Step",
    "SuperLU",
    "Trajectory",
    "TtpyAmen",
    "estimate",
    "export_gains",
    "kalman",
    "load",
    "lqr",
    "models",
    "open_loop",
    "plots",
    "read_problem",
    "simulate",
    "solve",
    "solve_nested",
    "spacetime",
    "to_control",
    "track",
]
