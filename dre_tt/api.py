"""The public names."""

import importlib
from typing import TYPE_CHECKING, Any

from .balancing.gramians import gramian
from .balancing.truncation import ReducedModel, balanced_truncation
from .base.errors import ConvergenceError, InputError, Notice
from .base.report import Level, Report, Step
from .control.open_loop.solver import open_loop
from .control.tracking.controller import Controller, track
from .control.trajectory import Trajectory
from .driver.familiar import dlqr, lqr, lqrd
from .driver.newton import NewtonKleinman
from .driver.solve import Method, solve, solve_nested
from .estimation.familiar import dlqe, lqe
from .estimation.kalman import Estimator, kalman
from .io.export.python_control import to_control
from .io.saved import load
from .output_feedback.compensator import Compensator
from .output_feedback.design import compensator
from .output_feedback.simulation import simulate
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
    from .estimation.records.estimate import estimate
    from .estimation.records.estimates import Estimates
    from .io.export.gains import export_gains
    from .io.reader import read_problem

# These load when they are first used, since most programs need none of them.
_LATER = {
    "Estimates": "estimation.records.estimates",
    "estimate": "estimation.records.estimate",
    "export_gains": "io.export.gains",
    "read_problem": "io.reader",
}


def __getattr__(name: str) -> Any:
    if name not in _LATER:
        raise AttributeError(f"module 'dre_tt' has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_LATER[name]}", __package__), name)


__all__ = [
    "Automatic",
    "Cholmod",
    "Compensator",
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
    "ReducedModel",
    "Report",
    "Sampled",
    "Solution",
    "SparseAmen",
    "SparseSolver",
    "Step",
    "SuperLU",
    "Trajectory",
    "TtpyAmen",
    "balanced_truncation",
    "compensator",
    "dlqe",
    "dlqr",
    "estimate",
    "export_gains",
    "gramian",
    "kalman",
    "load",
    "lqe",
    "lqr",
    "lqrd",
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
