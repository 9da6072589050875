"""Inner solvers from elsewhere: ttpy's AMEn, and any function of the user's. The results of both are checked."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ...base import convert
from ...tensor import ttpy
from ...tensor.tucker import SymmetricTucker
from ..assembly import require_room, vector_cores
from ..inner import InnerResult, Workspace
from ..lyapunov import LyapunovSystem
from ..trains import TensorTrain, as_tucker
from .sweep import change_by_a_sweep

TYPICAL_RANK = 12  # The rank that the operator is taken to have, for the check of its size before the first step.
# Up to so many nodes, time is one mode. ttpy's preconditioner then solves for all times at once, and the operator keeps
# its rank, which a split raises where the matrices or the lengths of the steps vary.
UNSPLIT = 400
LARGEST_MODE = 16  # ttpy's cores are dense, so more nodes are split into modes up to this size.
# The solver's tolerance is these shares of rtol in turn, since it bounds the residual and not the gain.
RESIDUAL_SHARES = (0.15, 0.02, 2e-3, 1e-4)
USABLE = 0.1  # the residual below which the result of one call starts the next
RHS_SHARE = 0.03  # The right-hand side is rounded to this share of that tolerance.
DIRECT = (50, 2000)  # unknowns up to which ttpy solves a local system directly: at first, and once its GMRES has failed
WEAK = 0.3  # a feedback of less strength moves to the right, since ttpy's work grows with the square of the terms
TIGHTEST = 1e-12


@dataclass(frozen=True)
class TtpyAmen:
    """Calls `tt.amen.amen_solve`. Its matrix cores are dense, so n must be small, and a long grid is split into modes.

    ttpy tells neither whether it converged nor after how many sweeps, so the result is checked here, and the report
    counts calls as sweeps.

    Parameters
    ----------
    enrichment, max_sweeps : int
        ttpy's `kickrank` and `nswp`.

    References
    ----------
    Dolgov and Savostyanov, SIAM J. Sci. Comput. 36 (2014).
    """

    enrichment: int = 8
    max_sweeps: int = 20

    def __post_init__(self) -> None:
        convert.count("enrichment", self.enrichment)
        convert.count("max_sweeps", self.max_sweeps)

    def check(self, n: int, steps: int, terms: int = TYPICAL_RANK) -> None:
        """Raise an InputError if ttpy is missing, or if its dense cores for this size would not fit into memory."""
        require_room(n, _time_modes(steps, 1), terms)
        ttpy.library()

    def solve(self, system: LyapunovSystem, guess: SymmetricTucker, rtol: float, workspace: Workspace) -> InnerResult:
        """Solve by ttpy's AMEn, and repeat with tighter tolerances until a check finds the result within `rtol`."""
        tt, form, modes = ttpy.library(), system.form, _time_modes(len(system.steps), system.coefficients.scheme.stages)
        weak, calls = system.coefficients.feedback_strength(form.balanced(guess)) < WEAK, itertools.count(1)

        def solve(start: SymmetricTucker, tol: float) -> SymmetricTucker:
            lagging = (call := next(calls)) < len(RESIDUAL_SHARES) and weak
            A, f = (system.lagged(start) if lagging else system).to_ttpy(modes, balanced=True)
            rhs, direct = f.round(max(RHS_SHARE * tol, 1e-14)), DIRECT[call > 1]
            first = ttpy.as_vector(vector_cores(form.balanced(start), modes, "edge")) if start.core.any() else rhs
            options = {"kickrank": int(self.enrichment), "nswp": int(self.max_sweeps), "max_full_size": direct}
            train = tt.amen.amen_solve(A, rhs, first, tol, local_prec="c", verb=0, **options)
            if not np.isfinite(train.core).all():
                raise OverflowError("the iterate overflows")
            return form.in_users_units(as_tucker("ttpy's result", train, len(system.steps), form.pencil.n))

        with threadpool_limits(1, "blas"):  # ttpy brings a BLAS of its own, which came too late for `serial_blas`
            return _checked(solve, system, guess, rtol, workspace)


@dataclass(frozen=True)
class FunctionSolver:
    """An `InnerSolver` around a function of (system, guess, tol) that returns a tensor train."""

    function: Callable[..., Any]

    def check(self, n: int, steps: int) -> None:
        """Nothing is known of the function's limits."""

    def solve(self, system: LyapunovSystem, guess: SymmetricTucker, rtol: float, workspace: Workspace) -> InnerResult:
        """Call the user's function, and repeat with tighter tolerances until a check finds the result within `rtol`."""

        def solve(start: SymmetricTucker, tol: float) -> SymmetricTucker:
            train = self.function(system, TensorTrain(start) if start.core.any() else None, tol)
            return as_tucker("The result of inner", [] if train is None else train, len(guess.time), len(guess.basis))

        return _checked(solve, system, guess, rtol, workspace)


def _checked(
    solve: Callable[[SymmetricTucker, float], SymmetricTucker],
    system: LyapunovSystem,
    guess: SymmetricTucker,
    rtol: float,
    workspace: Workspace,
) -> InnerResult:
    """Call `solve` with ever tighter tolerances, until its residual and a further sweep of our own show `rtol`."""
    start = guess
    for calls, share in enumerate(RESIDUAL_SHARES, 1):
        tensor = solve(start, max(min(share * rtol, workspace.whole_tol or 1.0), TIGHTEST))
        residual = system.residual(tensor)
        error = max(residual, change_by_a_sweep(system, tensor, rtol))
        if error <= rtol:
            return InnerResult(tensor, error, residual, calls, "converged")
        start = tensor if residual < USABLE else guess
    return InnerResult(tensor, error, residual, calls, "stagnated")


def _time_modes(nodes: int, stages: int) -> list[int]:
    """One mode for few nodes, and else modes of about equal size whose product is just over the number of nodes.

    The stages of a panel are the first of those.
    """
    if nodes <= UNSPLIT:
        return [nodes]
    modes = [stages] * (stages > 1)
    for left in range(max(math.ceil(math.log(nodes / stages, LARGEST_MODE) - 1e-9), 1), 0, -1):
        modes.append(math.ceil((nodes / math.prod(modes)) ** (1 / left) - 1e-9))
    return modes
