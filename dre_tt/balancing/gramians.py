"""The Gramians of a model. A Lyapunov equation is a Riccati equation with B = 0, so `solve` finds them."""

import re
from typing import Any

import numpy as np
import scipy.linalg as la

from ..base import convert
from ..base.arrays import Array
from ..base.errors import ConvergenceError, InputError
from ..base.progress import listening
from ..base.report import Listener
from ..base.threads import serial_blas
from ..driver.solve import grid_of
from ..estimation.noise import problem_of
from ..problem.problem import Problem
from ..projection.method import Projection
from ..solution.solution import Solution
from ..solution.sources import OutOfReach


def gramian(
    model: Any, kind: str, *, t_final: float = np.inf, rtol: float = 1e-6, progress: bool | Listener | None = None
) -> Array:
    """A matrix Z with n rows and few columns, for which the Gramian is P = ZZᵀ.

    Parameters
    ----------
    model : Problem, or a model of python-control, scipy.signal or pyMOR
        With constant matrices. Its weights and its horizon play no part.
    kind : {"controllability", "observability"}
        The first solves APEᵀ + EPAᵀ + BBᵀ = 0, and the second AᵀPE + EᵀPA + CᵀC = 0, or their discrete counterparts.
    t_final : float
        A finite one gives the time-limited Gramian, which an unstable model has too.
    rtol, progress : optional
        As for `solve`. P is within 10 · rtol in norm.

    Examples
    --------
    >>> Z = gramian(Problem(A=-2, B=1, t_final=1), "controllability")
    >>> round((Z @ Z.T).item(), 6)
    0.25
    """
    convert.choice("kind", kind, "controllability", "observability")
    rtol = max(convert.tolerance("rtol", rtol) / 4, convert.TIGHTEST_RTOL)  # no gain holds the basis to a margin here
    return square_root(solved(lyapunov_problem(constant_model(model), kind, t_final), rtol, progress))


def constant_model(model: Any) -> Problem:
    """The model as a `Problem`, or an InputError if its matrices vary."""
    problem = problem_of(model)
    if problem.varying:
        raise InputError(
            "model has matrices that vary, and so has no constant Gramians; pass its matrices at one time."
        )
    return problem


def lyapunov_problem(model: Problem, kind: str, t_final: float) -> Problem:
    """The problem without inputs whose P(0) is the Gramian."""
    A, C, E = (model.A, model.C, model.E) if kind == "observability" else (model.A.T, model.B.T, model.E.T)
    return Problem(A, np.zeros(model.n), C, E=E, t_final=t_final, dt=model.dt)


def projected(problem: Problem, rtol: float, progress: bool | Listener | None) -> Solution:
    """The solution by projection, for an rtol that may be near round-off, which `solve` would refuse."""
    times = grid_of(problem, None, None)
    with listening(progress) as listener, serial_blas():
        return Projection().solve(problem.resolved(times, rtol), times, rtol, None, listener)


def solved(problem: Problem, rtol: float, progress: bool | Listener | None) -> Solution:
    """The solution of a problem without inputs. Without a steady state, the error says that the model is unstable."""
    try:
        return projected(problem, rtol, progress)
    except ConvergenceError as error:
        if not (error.report and error.report.reason in ("no steady state", "unstable")):
            raise
        mode = re.search(r"the mode with the eigenvalue \S+( ± \S+)?", str(error))
        raise InputError(
            f"model is not stable: {mode[0] if mode else 'a mode'} does not decay, so it has no Gramians. Give a "
            "finite t_final, or reduce it by balanced_truncation with kind='lqg'."
        ) from None


def square_root(solution: Solution) -> Array:
    """Z with ZZᵀ = P(0), whose columns fall in size."""
    if isinstance(solution.history.source, OutOfReach):
        raise InputError("model has too many inputs or outputs for a Gramian of low rank; give B and C fewer.")
    basis, small = solution.factors(0.0)
    values, vectors = la.eigh(small) if small.size else (np.zeros(0), small)
    return basis @ (vectors * np.sqrt(values.clip(0)))[:, values > 0][:, ::-1]
