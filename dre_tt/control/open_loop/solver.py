"""The open-loop optimal control, by a preconditioned low-rank iteration on its optimality system.

State and adjoint share one small basis. Each iteration solves the system projected on it at all times at once,
preconditions the residual with shifted sparse solves, and adds the result to the basis.
"""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...base import convert
from ...base.arrays import TINY, Array, Matrix, dense, largest, norm
from ...base.errors import ConvergenceError, Notice
from ...base.limits import require_memory
from ...base.progress import ProgressReporter, reporting_progress
from ...base.report import Listener
from ...base.threads import serial_blas
from ...problem.problem import Problem
from ...sparse.automatic import or_automatic
from ...sparse.basis import Basis
from ...sparse.descriptor import pencil_of
from ...sparse.shifted import MASS, ShiftedSystems
from ...sparse.solvers import SparseSolver
from ...tensor.lowrank import LowRank
from ...time import grid
from ..target import Target
from ..trajectory import Trajectory
from .optimality_system import OpenLoopIterate, OptimalitySystem

MAX_RANK = 1000
MAX_ITERATIONS = 100
DIRECTIONS = 16  # So many directions of each residual are added in one iteration, and more once the basis is large.
SHIFT_RATIO = 6.0  # The ratio between the shifts that the preconditioner factorises.
TIME_ERROR = 1e-2  # If the scheme is likely to deviation the cost by more than this share, there is a notice.
FINEST = 14  # doublings of the steps that the estimate of that error looks ahead


def open_loop(
    problem: Problem,
    x0: Any,
    *,
    state: Any = None,
    output: Any = None,
    steps: int = 1000,
    rtol: float = 1e-6,
    solver: SparseSolver | None = None,
    progress: bool | Listener | None = None,
) -> Trajectory:
    """The optimal input from x0 towards a target (as for `track`; by default zero), without a Riccati equation.

    The scheme is implicit Euler: inputs[j] acts from times[j − 1] to times[j], and row 0 of the inputs and of the
    adjoint repeats row 1.

    Parameters
    ----------
    problem : Problem
        B and C may have as many columns and rows as there are states.
    x0 : array
    state, output : signal, optional
    steps : int
        Where so few are likely to deviation the cost by over 1 %, a `Notice` says how many would do.
    rtol : float
        Of the states, the adjoint and the inputs, in the Frobenius norm.
    solver, progress : optional
        As for `Projection` and `solve`.

    References
    ----------
    Stoll and Breiten, SIAM J. Sci. Comput. 37 (2015).
    """
    convert.instance("problem", problem, Problem, "build one with Problem(A, B, C, t_final=...)")
    if problem.dt or problem.indefinite or problem.steady:
        problem.require_ordinary("open_loop", "solve, track and simulate")
    times, rtol = grid.time_grid(problem.t_final, steps), convert.tolerance("rtol", rtol)
    problem = problem.resolved(times, rtol)
    x0, target = convert.vector("x0", x0, problem.n, "state"), Target.of(problem, times, state, output)
    require_memory(20 * min(problem.n, 100) * len(times), f"open_loop with {steps} steps", "use fewer steps")
    solver, middle, last = or_automatic(solver), problem.at(problem.t_final / 2), problem.at(problem.t_final)
    A, E = sp.csc_array((last if problem.constraints else middle).A), sp.csc_array(last.E)
    driven = _row_sizes(middle.B) / np.sqrt(largest(middle.R))
    seen = _row_sizes(middle.C.T) * np.sqrt(largest(middle.Q))
    pencil = pencil_of(A, E, problem.definite, problem.constraints, driven, seen, 1 / problem.t_final)
    with (
        serial_blas(),
        np.errstate(all="ignore"),
        pencil.shifted(solver, transposed=False) as forward,
        pencil.shifted(solver, transposed=True) as backward,
        ShiftedSystems(last.R, last.R, solver) as weight,
        reporting_progress(progress, "iterating", problem.n) as report_progress,
    ):
        system = OptimalitySystem(problem, pencil, times, x0, target, weight, rtol)
        try:
            basis = Basis(pencil)
            iterate, error = _iterate(
                system,
                basis,
                forward,
                forward if pencil.symmetric and not problem.constraints else backward,
                rtol,
                report_progress,
            )
            if error <= rtol:
                _check_steps(system, iterate, basis)
        except np.linalg.LinAlgError as failure:
            raise ConvergenceError(f"open_loop met a singular system ({failure}); use more steps.") from None
        trajectory = system.trajectory(iterate, rtol / 100) if np.isfinite(error) else None
    if trajectory is None or error > rtol:
        raise ConvergenceError(
            f"open_loop reached an error of about {error:.1e}, not rtol = {rtol:g}, with rank {iterate.states.rank}. "
            "Use a larger rtol, or for an unstable system a shorter horizon.",
            solution=trajectory,
        )
    return trajectory


def _iterate(
    system: OptimalitySystem,
    basis: Basis,
    forward: ShiftedSystems,
    backward: ShiftedSystems,
    rtol: float,
    report_progress: ProgressReporter,
) -> tuple[OpenLoopIterate, float]:
    """Solve on the basis, and enlarge it by the preconditioned residuals, until the error is within rtol."""
    pencil = system.pencil

    def as_adjoint(states: Array) -> Array:
        return states if pencil.definite else backward.solve(MASS, states)

    basis.extend(as_adjoint(system.x0[:, None]))
    iterate, error, complete = system.galerkin(basis), np.inf, False
    for _ in range(MAX_ITERATIONS):
        size, count = len(basis), max(DIRECTIONS, len(basis) // 8)
        in_state, in_adjoint = system.residuals(iterate)
        states, state_error = _preconditioned(in_state, forward, system.kept, system.tau, count)
        adjoints, adjoint_error = _preconditioned(in_adjoint, backward, pencil.kept, system.tau, count)
        left = max(state_error / (_size(iterate.states) + TINY), adjoint_error / (_size(iterate.adjoint) + TINY))
        report_progress(f"rank {size}, error {max(error, left):.1e}")
        # The change alone could stall, and the preconditioned residual alone ignores the feedback's coupling.
        if max(error, left) <= rtol or size > MAX_RANK:
            break
        basis.extend(np.hstack([as_adjoint(states), adjoints]))
        # A basis that holds its own residual leaves only round-off, which refinement measures and mends.
        complete, before = len(basis) == size, error if complete else np.inf
        iterate, previous = system.galerkin(basis, iterate if complete else None), iterate
        error = max(
            _change(getattr(iterate, name), getattr(previous, name)) for name in ("states", "adjoint", "inputs")
        )
        if complete and not rtol < error < before / 2:
            return iterate, error
        if not np.isfinite(error):
            break
    return iterate, max(error, left)


def _check_steps(system: OptimalitySystem, iterate: OpenLoopIterate, basis: Basis) -> None:
    """Estimate the scheme's error from twice the steps, on the same basis.

    That misses an oscillation which both grids damp away, so the cost without the target looks much further ahead.
    """
    steps, cost, finer = len(system.times) - 1, system.cost(iterate), system.refined()
    better = finer.cost(finer.galerkin(basis))

    @cache
    def free(doublings: int) -> float:
        return iterate.free_cost(system.times[-1], steps << doublings)

    smooth = 2 * abs(better - cost) / (max(better, cost) + TINY)
    size = max(free(FINEST), better, cost) + TINY
    error = np.fmax(smooth, abs(free(FINEST) - 2 * free(1) + free(0)) / size)
    if error > TIME_ERROR:
        doublings = max(int(np.ceil(np.log2(2 * smooth / TIME_ERROR + 1))), 1)
        while doublings < FINEST and abs(free(doublings) - free(FINEST)) > TIME_ERROR / 2 * size:
            doublings += 1
        warnings.warn(
            f"With {steps} steps, implicit Euler misses the cost by about {error:.0%}. About "
            f"{steps << doublings} steps would bring that below 1 %; solve, track and simulate have no such error.",
            Notice,
            stacklevel=3,
        )


def _preconditioned(
    residual: LowRank, shifted: ShiftedSystems, kept: Callable[[Array], Array], tau: float, count: int
) -> tuple[Array, float]:
    """The leading part of a residual after solves with σE − A, where σ is each part's frequency; and its norm."""
    if not np.isfinite(residual.time).all():
        raise np.linalg.LinAlgError("the iterate overflows")
    residual = residual.truncated(1e-4)
    if not residual.rank:
        return residual.space, 0.0
    time, space = residual.time[:, :count], residual.space[:, :count]
    slopes = np.diff(time, axis=0, prepend=0, append=0) / tau
    squares, rotation = np.linalg.eigh(slopes.T @ slopes)
    levels, space = np.round(np.log(np.sqrt(squares) * tau) / np.log(SHIFT_RATIO)), space @ rotation / tau
    systems = [(1.0137 * SHIFT_RATIO**level / tau, space[:, levels == level]) for level in np.unique(levels)]
    directions = kept(np.hstack(shifted.solve_each(systems)))
    return directions, norm(directions)


def _row_sizes(matrix: Matrix) -> Array:
    """The largest magnitude in each row."""
    return np.ravel(dense(abs(matrix).max(axis=1)))


def _size(matrix: LowRank) -> float:
    """The Frobenius norm."""
    return norm(matrix.singular_values())


def _change(new: LowRank, old: LowRank) -> float:
    """The relative change from the old rows to the new, in the Frobenius norm."""
    return _size(new - old) / (_size(new) + TINY) if np.isfinite(new.time).all() else np.inf
