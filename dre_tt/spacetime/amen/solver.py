"""AMEn on sparse matrices: sweeps are repeated until they no longer change the gain."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...base import convert
from ...base.arrays import Array
from ...base.errors import ConvergenceError, InputError
from ...base.limits import require_memory
from ...base.threads import serial_blas
from ...standard_form.plant import NotLowRank
from ...tensor.truncate import SLICE_FACTOR
from ...tensor.tucker import SymmetricTucker
from ..inner import InnerResult, Workspace
from ..lyapunov import LyapunovSystem
from ..trains import TensorTrain, as_tucker
from .block_jacobi import SHIFT_RATIO, Preconditioner, block_jacobi, shared_shifts
from .local_systems import FEW_ITERATIONS
from .sweep import TIGHTEST, TRUNCATION_SHARE, AmenIterate, change_by_a_sweep

SLOW = 0.5  # a sweep that shrinks the change by less than this makes the next ones more careful
ROUGHLY_SOLVED = 0.25  # the change of a sweep on panels, after which the next is better spent on a new gain
NEARLY_SOLVED = 0.1  # After a larger change, no sweep is skipped.
FASTEST = 0.1  # No sweep is expected to shrink the change by more than this factor.
SETTLED = 1e-2  # P has settled once a sweep changes it by less than this.
FINEST_FOR_FAINT = 1e-8  # A faint gain lowers the truncation to this at most. Below it, the rank grows by round-off.
PATIENCE = 4  # sweeps without progress that count as stagnation


@dataclass(frozen=True)
class SparseAmen:
    """AMEn with sparse block-Jacobi preconditioning: the default inner solver.

    Parameters
    ----------
    enrichment : int
        Directions of the residual that each sweep adds in time and in space.
    max_sweeps : int
        For each Newton step.
    max_rank : int
        In space.
    preconditioner : function or None
        Of the space factor's system: from `spacetime.DiagonalBlocks` to a function that solves with them roughly. With
        any other than `spacetime.block_jacobi`, a small change proves little, so a sweep with that one confirms it.
    max_iterations : int
        Of GMRES on that system, in each sweep. It stops earlier once its residual has fallen to 0.3, or with more than
        the default to 0.1.

    References
    ----------
    Dolgov and Savostyanov, SIAM J. Sci. Comput. 36 (2014).
    """

    enrichment: int = 4
    max_sweeps: int = 30
    max_rank: int = 500
    preconditioner: Preconditioner | None = block_jacobi
    max_iterations: int = FEW_ITERATIONS

    def __post_init__(self) -> None:
        for name in ("enrichment", "max_sweeps", "max_rank", "max_iterations"):
            convert.count(name, getattr(self, name))
        if not (self.preconditioner is None or callable(self.preconditioner)):
            raise InputError(f"preconditioner is {self.preconditioner!r:.60}; pass a function of the blocks, or None.")

    def check(self, n: int, steps: int) -> None:
        """Raise an InputError if a system with so many steps would not fit into memory."""
        require_memory(500 * steps, f"SparseAmen with {steps} steps", "use fewer steps, or Projection()")

    def solve(self, system: LyapunovSystem, guess: SymmetricTucker, rtol: float, workspace: Workspace) -> InnerResult:
        """Sweep from the guess until the change is within `rtol`, or the sweeps stop making progress."""
        if not system.sources:
            return InnerResult(SymmetricTucker.zero(len(system.steps), system.form.pencil.n), 0.0, 0.0, 0, "converged")
        with system.factorisations:
            if (outputs := system.factorisations.observed.shape[1]) > self.max_rank:
                raise NotLowRank(f"the cost observes {outputs} independent outputs")
            iterate = AmenIterate(system, guess, rtol, self.preconditioner, int(self.max_iterations))
            error, sweeps, reason = self._sweep(iterate, rtol, workspace)
        tensor = iterate.tensor()
        return InnerResult(tensor, error, system.residual(tensor), sweeps, reason)

    def _sweep(self, iterate: AmenIterate, rtol: float, workspace: Workspace) -> tuple[float, int, str]:
        """Repeat sweeps. Returns the estimated error, the number of sweeps, and why they stopped."""
        system, changes = iterate.system, []
        # The error of the whole tensor gathers in a few slices, so each may have nearly all of it.
        whole_tol = min(workspace.whole_tol, rtol) if workspace.whole_tol else np.inf
        slice_tol = min(rtol, whole_tol * max(np.sqrt(len(system.steps)) / SLICE_FACTOR, 1))
        truncation, careful = min(TRUNCATION_SHARE * slice_tol, workspace.truncation), False
        iterate.floor_factor, first_judged = rtol / slice_tol, 0
        seeds = _starting_vectors(system, rtol, workspace)
        for _ in range(int(self.max_sweeps)):
            rank = len(iterate.basis)
            error, seeds = iterate.sweep(truncation, int(self.enrichment), careful, seeds), None
            if len(iterate.basis) > self.max_rank:
                raise NotLowRank(f"the space rank passed max_rank = {self.max_rank}")
            if error <= rtol and (
                self.preconditioner is not block_jacobi or self.max_iterations < SparseAmen.max_iterations
            ):
                error = max(error, change_by_a_sweep(system, iterate.tensor(), rtol))
            changes.append(max(error, iterate.whole_change / whole_tol * rtol))
            if changes[-1] <= rtol:
                return error, len(changes), "converged"
            if workspace.inexact and _is_nearly_converged(changes, rtol):
                return error, len(changes), "converged"
            # On panels one sweep solves for the time factor exactly.
            if workspace.inexact and system.coefficients.scheme.stages > 1 and error < ROUGHLY_SOLVED:
                return error, len(changes), "one sweep"
            if _gain_is_faint(error, iterate.whole_change, len(changes)) and truncation > FINEST_FOR_FAINT:
                workspace.truncation = truncation = max(truncation / 10, FINEST_FOR_FAINT)
                first_judged = len(changes)
                continue
            ranks_settled = error < 0.5 or len(iterate.basis) <= rank
            # The first sweep from a guess finds only a part of its error, so the second is not judged against it.
            if ranks_settled and len(changes) > 2 and changes[-1] > SLOW * changes[-2]:
                # A stiff system can magnify what truncation drops by more than the usual margin.
                truncation, careful = max(truncation / 10, min(truncation, TIGHTEST)), True
            if _has_stagnated(changes[first_judged:]):
                return error, len(changes), "stagnated"
        return error, len(changes), "sweep limit"


def amen_solve(
    system: LyapunovSystem,
    guess: Any,
    tol: float,
    *,
    preconditioner: Preconditioner | None = block_jacobi,
    **options: int,
) -> TensorTrain:
    """Solve A p = f by AMEn, without forming any matrix of size n x n.

    Parameters
    ----------
    system : LyapunovSystem
    guess : tensor train or None
    tol : float
        The relative error of the gain at each time, and a third of that of each slice of P. This is stricter than the
        paper's measure of the whole tensor.
    preconditioner, **options
        Those of `SparseAmen`.

    Raises
    ------
    ConvergenceError
        If the sweeps miss `tol`. Its `solution` is the last train, if there is one.
    """
    convert.instance("system", system, LyapunovSystem, "build one with lyapunov_system(problem, times, iterate)")
    solver, tol = SparseAmen(preconditioner=preconditioner, **options), convert.tolerance("tol", tol)
    start = as_tucker("guess", guess, len(system.steps), system.form.pencil.n)
    try:
        with serial_blas(), np.errstate(all="ignore"):
            result = solver.solve(system, start, tol, Workspace())
    except (OverflowError, np.linalg.LinAlgError) as error:
        raise ConvergenceError(f"AMEn broke down: {error}. Linearise around a gain that stabilises.") from None
    except NotLowRank as error:
        raise ConvergenceError(str(error)) from None
    if not result.error <= tol:
        raise ConvergenceError(
            f"AMEn stopped ({result.reason}) after {result.sweeps} sweeps, with an error of about {result.error:.1e} "
            f"against tol = {tol:g}. Use a larger tol, more max_sweeps, or a better preconditioner. If A is unstable, "
            "linearise around a gain that stabilises it.",
            solution=TensorTrain(result.tensor),
        )
    return TensorTrain(result.tensor)


def _is_nearly_converged(changes: list[float], rtol: float) -> bool:
    """Whether the next sweep is expected to change less than `rtol`, if it gains as much as the last one did.

    That sweep would only confirm the result, which the next Newton step does too. The error that is reported is still
    the last change, so this cannot end Newton's method early.
    """
    if len(changes) < 2 or changes[-1] > NEARLY_SOLVED:
        return False
    return changes[-1] * max(changes[-1] / changes[-2], FASTEST) <= rtol


def _gain_is_faint(of_gain: float, of_P: float, sweeps: int) -> bool:
    """Whether the gain still changes entirely after a few sweeps, though the last has hardly changed P.

    The gain is then a faint part of P. Each truncation drops directions that it needs, so P must be kept more finely.
    """
    return sweeps > 2 and of_gain > ROUGHLY_SOLVED and of_P < SETTLED


def _has_stagnated(changes: list[float]) -> bool:
    """Whether the last sweeps have failed to lower the change.

    While the ranks are still far too low every sweep changes everything, so twice as many are waited for then.
    """
    patience = PATIENCE if min(changes) < 0.1 else 2 * PATIENCE
    return len(changes) > patience and min(changes[-patience:]) > 0.7 * min(changes[:-patience])


def _starting_vectors(system: LyapunovSystem, rtol: float, workspace: Workspace) -> Array | None:
    """Rational Krylov vectors for all the time scales that graded panels span, which sweeps would find slowly.

    They are added once for each order of magnitude of `rtol`. Implicit Euler needs none.
    """
    pencil, scheme, observed = system.form.pencil, system.coefficients.scheme, system.factorisations.observed
    if scheme.stages == 1 or rtol > workspace.seeded_for / 30 or 3 * observed.shape[1] > pencil.n:
        return None
    workspace.seeded_for, shifted = rtol, system.factorisations.shifted
    slowest = shared_shifts(np.zeros(1), scheme.edges[-1])[0]
    shifts = slowest * SHIFT_RATIO ** np.arange(1, np.log(2 + pencil.fastest / slowest) / np.log(SHIFT_RATIO) + 1)
    first = shifted.solve_each([(shift, pencil.Et @ observed) for shift in shifts])
    # The rates that act outside the boundary layer need more accuracy, and get a second solve.
    slow = [(shift, pencil.Et @ block) for shift, block in zip(shifts, first, strict=True) if shift * scheme.layer < 30]
    return np.hstack([*first, *shifted.solve_each(slow if rtol < 1e-3 else [])])
