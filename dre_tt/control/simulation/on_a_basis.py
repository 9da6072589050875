"""The closed loop of a large constant plant on a rational Krylov basis, which needs few factorisations.

The state stays in what the inputs, a constant push and x0 reach. The basis grows until two runs agree.
"""

from collections.abc import Generator
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from ...base.arrays import TINY, Array, dense, row_norms
from ...base.errors import ConvergenceError
from ...base.progress import ProgressReporter
from ...base.threads import product
from ...dense.failures import BREAKDOWNS
from ...integration.integrator import integrated
from ...integration.signal import Signal
from ...problem.problem import Problem
from ...projection.enrichment.chandrasekhar import oscillates
from ...projection.enrichment.krylov import RationalKrylov
from ...solution.history import History
from ...solution.solution import Solution
from ...solution.sources import OutOfReach
from ...sparse.solvers import SparseSolver
from ...standard_form.form import StandardForm
from ..closed_loop import ClosedLoop

WORTH_A_BASIS = 4000  # states
MOST_INPUTS = 20
MOST_VECTORS = 300
CONTRACTION = 0.3  # A change that is below this share of the one before bounds the error of the larger basis.
SURELY = 0.03  # a change that is this share of the allowed needs no such evidence


def on_a_basis(
    loop: ClosedLoop, x0: Array, rtol: float, substeps: int, solver: SparseSolver, report_progress: ProgressReporter
) -> tuple[Array, float, float] | None:
    """The states, the cost and their error, from runs on ever larger bases of the states that can be reached.

    It is None for a kind of loop that a small basis does not serve, or if no basis converges.
    """
    problem, pushes = loop.problem, [*filter(None, [loop.disturbance, loop.controller.target.drift])]
    special = loop.observer or problem.varying or problem.constraints or problem.dt
    if special or problem.n < WORTH_A_BASIS or problem.m > MOST_INPUTS or any(push.degree for push in pushes):
        return None
    drivers = np.vstack([dense(problem.B).T, problem.E @ x0, *(push.at(0.0) for push in pushes)])
    if not drivers.any():
        return None
    last, last_change = None, 0.0
    with (
        closing(reachable_bases(problem, drivers, problem.t_final, solver)) as bases,
        suppress(RuntimeError, *BREAKDOWNS),
    ):
        for left, right, A in bases:
            if oscillates(A, 0.0):
                break
            small = _projected(loop, A, left, right)
            try:
                z, cost, in_time = integrated(
                    small, left.T @ (problem.E @ x0), rtol / 2, substeps, solver, report_progress
                )
            except ConvergenceError:  # a basis that is too small may have an unstable loop
                last = None
                continue
            if last:
                gram, moved = product(right.T, right), z - np.pad(last[0], ((0, 0), (0, len(left.T) - len(last[0].T))))
                size, error = (np.sqrt((rows @ gram * rows).sum(axis=1).max()) for rows in (z, moved))
                change = max(error / (size + TINY), abs(cost - last[1]) / (abs(cost) + loop.noise(size) + TINY))
                if change <= min(rtol / 2, max(CONTRACTION * last_change, SURELY * rtol)):
                    states = product(z, right.T)
                    states[0] = x0
                    return states, cost, in_time + change
                last_change = change
            last = z, cost
    return None


def reachable_bases(
    problem: Problem, drivers: Array, t_final: float, solver: SparseSolver
) -> Generator[tuple[Array, Array, Array], None, None]:
    """Ever larger bases for the states that the rows of `drivers` reach, as `left`, `right` and leftᵀA right.

    They are the rational Krylov bases of the transposed system whose outputs are those rows, and leftᵀE right = I.
    """
    drivers = drivers / row_norms(drivers).clip(TINY)[:, None]
    form = StandardForm.of(Problem(problem.A.T, np.zeros(problem.n), drivers, E=problem.E.T, t_final=t_final), solver)
    with form.pencil.shifted(solver, transposed=True) as systems:
        krylov = RationalKrylov(form, systems)
        while len(krylov.basis) < MOST_VECTORS:
            krylov.residual(None)
            if not krylov.extend(MOST_VECTORS):
                return
            yield *krylov.space.dual_columns(), krylov.basis.A.T


def _projected(loop: ClosedLoop, A: Array, left: Array, right: Array) -> ClosedLoop:
    """The closed loop for the state z with x = right · z, whose equations are tested with the columns of `left`."""
    controller, problem, solution = loop.controller, loop.problem, loop.controller.solution
    matrices = {"A": A, "E": None, "B": (problem.B.T @ left).T, "C": problem.C @ right, "Cf": problem.Cf @ right}
    basis, history = product((problem.E @ right).T, solution.history.gain_basis), solution.history
    source = history.source if history.gains is None else OutOfReach()  # only the gain is of use
    history = History(history.times, basis, history.gains, source)
    small = Solution(
        Problem(**problem.arguments() | matrices), loop.times, None, solution.report, history, solution.kind
    )

    def tested(push: Signal) -> Signal:
        return Signal.of("push", push.at(0.0) @ left, loop.times, len(A), "state")

    target = replace(controller.target, drift=controller.target.drift and tested(controller.target.drift))
    return ClosedLoop(
        replace(controller, solution=small, target=target), tested(loop.disturbance), None, loop.measuring
    )
