"""The gain of every step, for a constant problem in discrete time or with held inputs."""

import numpy as np

from ..base.arrays import Array, largest, row_norms
from ..base.limits import require_memory
from ..base.pieces import Pieces
from ..dense.equation import LARGEST_ROOT, walk
from ..reduction.reduced import Lift
from ..reduction.stage import Stage, StepGain
from ..solution.history import StepHistory
from ..tensor.truncate import View
from .exact import ROUND_OFF_CAUTION, TRUNCATION_SHARE, WORTH_TRUNCATING, narrowing

LEAP = 32  # steps that are taken in matrices, between two that are taken in square roots
LEAP_SHARE = 0.01  # of rtol, by which the two may differ


def steps(stage: Stage, times: Array, lifted: Lift, rtol: float) -> tuple[StepHistory, float, float]:
    """The solution, with the relative gain error and the residual that this adds."""
    reduced, step, gain, count = stage.reduced, stage.reduced.stepping, stage.gain, len(times) - 1
    assert isinstance(gain, StepGain)
    require_memory(3 * count * step.B.size, "The gain of every step", "use fewer steps")
    rows = gain.coefficients(_gains(stage, count, LEAP_SHARE * rtol))
    images = np.tensordot(rows, gain.right, 1)
    sizes, columns = gain.image_sizes(images), np.eye(len(reduced))
    if len(reduced) > WORTH_TRUNCATING:
        some = np.unique(np.append(np.geomspace(1, count, 60), np.linspace(1, count, 60)).astype(int)) - 1
        columns = narrowing(gain, rows[some], stage.roots, TRUNCATION_SHARE * rtol)
    lost = (row_norms(images - np.tensordot(rows, columns @ columns.T @ gain.right, 1)) / sizes).max()
    if lost > rtol:
        columns, lost = np.eye(len(reduced)), 0.0
    gains = Pieces(times[-1] - times[::-1], np.tensordot(rows, columns, 1)[:, None])
    view = View(gain.left @ columns, columns.T @ gain.right, gain.offset, gain.floor)
    history = StepHistory(
        times, rtol, lifted(columns), gains, step.A, step.B, step.C, stage.roots[-1], reduced.Cf.T, columns, view
    )
    return history, float(lost) + LEAP_SHARE * rtol + ROUND_OFF_CAUTION * stage.round_off(), 0.0


def _gains(stage: Stage, count: int, tolerance: float) -> Array:
    """Matrices are several times faster than square roots. They serve where both agree at the end of a leap."""
    step, flow, L = stage.reduced.stepping, stage.flow, stage.reduced.Cf.T
    gains, H, unit = np.empty((count, *step.B.T.shape)), step.C.T @ step.C, np.eye(step.B.shape[1])
    for first in range(0, count, LEAP):
        block, X = gains[first : first + LEAP], L @ L.T
        (end,), found = walk(flow, L, [len(block) * flow.unit], LARGEST_ROOT), []
        if (
            first
            and largest(end @ end.T - X) <= 1e-16 * largest(X)
            and np.ptp(gains[first - LEAP : first], axis=0).max() <= 1e-15 * largest(gains[first - 1])
        ):
            gains[first:] = gains[first - 1]
            break
        for _ in range(len(block) + 1):
            ahead = X @ step.A
            found.append(np.linalg.lstsq(unit + step.B.T @ X @ step.B, numerator := step.B.T @ ahead, rcond=None)[0])
            X = step.A.T @ ahead - numerator.T @ found[-1] + H
            X = (X + X.T) / 2
        exact = np.array([step.gain(L), step.gain(end)])
        if (row_norms(np.array([found[0], found[-1]]) - exact) <= tolerance * row_norms(exact)).all() and first:
            block[:] = found[:-1]
        else:
            block[:] = [step.gain(root) for root in (L, *walk(flow, L, [flow.unit] * (len(block) - 1), LARGEST_ROOT))]
        L = end
    return gains
