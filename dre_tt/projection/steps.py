"""The gain of every step, for a constant problem in discrete time or with held inputs."""

from dataclasses import replace
from itertools import repeat

import numpy as np
import scipy.linalg as la

from ..base.arrays import Array, largest
from ..base.limits import require_memory
from ..base.pieces import Pieces
from ..dense.equation import LARGEST_ROOT, walk
from ..dense.recursion import StepFlow, Stepping
from ..reduction.reduced import Lift
from ..reduction.stage import Stage
from ..solution.history import StepHistory
from .exact import ROUND_OFF_CAUTION
from .narrowing import Sketches, narrowed

DRIFT_SHARE = 0.03  # of rtol, by which the fast recursion may miss the probes


def steps(stage: Stage, times: Array, lifted: Lift, rtol: float) -> tuple[StepHistory, float, float]:
    """The solution, with the relative gain error and the residual that this adds."""
    reduced, step, count, sketches = stage.reduced, stage.reduced.stepping, len(times) - 1, Sketches(stage)
    require_memory(4 * count * step.B.size, "The gain of every step", "use fewer steps")
    probes, drift = (stage.to_go / reduced.clock.step).round().astype(int), np.inf
    if stage.rough:
        rows = reduced.step_rows(step.gain_of(_by_differences(step, reduced.Cf.T, count)))
        drift = float(stage.misses(rows[probes]).max())
    if not drift <= DRIFT_SHARE * rtol:
        flow = StepFlow(step.A, step.B, step.C, reduced.clock.step)
        rows = reduced.step_rows(_by_roots(flow, step, reduced.Cf.T, count))
        drift = float(stage.misses(rows[probes]).max())
    for state, span in zip(stage.states, np.diff(probes), strict=False):
        sketches.take(np.inf, state)
        if span > 1:
            sketches.take(np.inf, stage.flow.advance(state, 2 ** int(np.log2(span / 2)) * reduced.clock.step))
    columns, lost = narrowed(stage, rows[:-1], np.ones(count), sketches, rtol)
    gains = Pieces(times[-1] - times[::-1], np.tensordot(rows[:-1], columns, 1)[:, None])
    view = replace(stage.gain, left=stage.gain.left @ columns, right=columns.T @ stage.gain.right)
    history = StepHistory(
        times, rtol, lifted(columns), gains, step.A, step.B, step.C, stage.first, reduced.Cf.T, columns, view
    )
    return history, lost + ROUND_OFF_CAUTION * max(drift, stage.round_off()), 0.0


def _by_differences(step: Stepping, L: Array, count: int) -> Array:
    """BᵀX at t_final and after each step. From step to step X changes by Z S Zᵀ, whose rank stays low."""
    A, B, driven, unit = step.A, step.B, L.T @ step.B, np.eye(step.B.shape[1])
    Z, plain = np.hstack([step.C.T, A.T @ L, L]), np.eye(len(driven))
    S = la.block_diag(np.eye(len(step.C)), np.linalg.inv(plain + driven @ driven.T), -plain)
    Z, factor = np.linalg.qr(Z)
    S, rows = factor @ S @ factor.T, np.empty((count + 1, *B.T.shape))
    rows[0], inverse = driven.T @ L.T, np.linalg.inv(unit + driven.T @ driven)
    for j in range(count):
        seen = B.T @ Z
        weighted = seen @ S
        rows[j + 1] = rows[j] + weighted @ Z.T
        Z = A.T @ (Z - rows[j].T @ (inverse @ seen))
        inverse = np.linalg.inv(unit + rows[j + 1] @ B)
        S = S - weighted.T @ inverse @ weighted
        if largest(Z) < 1e-30:  # settled
            rows[j + 2 :] = rows[j + 1]
            break
    return rows


def _by_roots(flow: StepFlow, step: Stepping, L: Array, count: int) -> Array:
    """The gains for X at t_final and after each step."""
    gains = np.empty((count + 1, *step.B.T.shape))
    gains[0], last = step.gain(L), flow.matrix(flow.advance(L, count * flow.unit))
    scales = np.sqrt(np.outer(last.diagonal(), last.diagonal()))
    for j, root in enumerate(walk(flow, L, repeat(flow.unit, count), LARGEST_ROOT), 1):
        gains[j] = step.gain(root)
        if j % 32 == 0 and all(
            (np.abs(flow.matrix(M) - last) <= 1e-14 * scales).all() for M in (root, flow.advance(root, flow.unit))
        ):
            gains[j:] = gains[j]  # settled
            break
    return gains
