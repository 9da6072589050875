"""The projected equation exactly in time, on a time axis of its own."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..base.arrays import Array, norm, row_norms
from ..base.panels import Panels, interpolation_error
from ..dense.course import Course, Unresolved, follow
from ..dense.probes import LAYER
from ..reduction.stage import Stage
from ..solution.history import History
from ..tensor.svd import right_singular
from ..tensor.truncate import View, truncate

INTERPOLATION_SHARE = 0.3  # of rtol
TRUNCATION_SHARE = 0.5
ROUND_OFF_CAUTION = 3.0  # one sample of round-off may be a lucky one
IN_LAYER = 1e-3  # the tolerance in the layer at t_final, where the contract allows 1e-2
NEARLY_ALL = 0.95  # of the basis
WORTH_TRUNCATING = 32  # on a smaller basis, P keeps all its digits


def exact(stage: Stage, times: Array, V: Array, rtol: float) -> tuple[History, float, float]:
    """The solution on the basis V, with the relative gain error and the residual that the time scheme adds."""
    reduced, gain, to_go = stage.reduced, stage.gain, times[-1] - times[::-1]

    def judge(strict: bool, start: float, end: float, rows: Array) -> float:
        on_grid = to_go.searchsorted(end) > to_go.searchsorted(start, side="right")
        loose = end <= LAYER * to_go[-1] and not on_grid and not strict
        images, tolerance = _times(rows, gain.right), max(IN_LAYER, rtol) if loose else INTERPOLATION_SHARE * rtol
        return interpolation_error(images) / gain.image_sizes(images).min() / tolerance

    course = stage.course
    if not course and reduced.Cf.size:  # tracking leans on a terminal gain, so it gets rtol if round-off allows
        with suppress(Unresolved):
            course = follow(stage.flow, reduced.Cf.T, to_go[-1], gain.left, partial(judge, True))
    course = course or follow(stage.flow, reduced.Cf.T, to_go[-1], gain.left, partial(judge, False))
    # The probes reached t = 0 by other steps than the course, so the difference shows round-off too.
    first = gain.of_roots(stage.roots[-1:])
    drift = norm(course.rows.values[-1] @ gain.right - first) / float(gain.image_sizes(first)[0])
    columns, lost = _columns(course, gain, TRUNCATION_SHARE * rtol)
    history = History(
        times,
        rtol,
        V @ columns,
        Panels(course.rows.edges, _times(course.rows.values, columns)),
        reduced.A,
        reduced.B,
        reduced.C,
        course.roots[-1],
        reduced.Cf.T,
        columns,
        replace(gain, left=gain.left @ columns, right=columns.T @ gain.right),
    )
    # A course that came with the stage has been checked against its probes, which is a test of round-off too.
    round_off = 0.0 if stage.course else ROUND_OFF_CAUTION * max(drift, stage.round_off())
    error = INTERPOLATION_SHARE * rtol * course.excess + lost + round_off
    return history, error, _residual(stage)


def _columns(course: Course, gain: View, rtol: float) -> tuple[Array, float]:
    """Orthonormal columns that hold P at some times and the gain at all nodes, and the gain's largest loss."""
    size, rows = len(gain.right), course.rows.values
    if size <= WORTH_TRUNCATING:
        return np.eye(size), 0.0
    slices = np.array([L @ L.T for L in course.roots[::-1]])
    columns = truncate(np.eye(len(slices)), slices, rtol, gain)[0].basis
    if columns.shape[1] >= NEARLY_ALL * size:
        return np.eye(size), 0.0
    rest = (rows - _times(rows, columns @ columns.T)) / gain.image_sizes(_times(rows, gain.right))[:, None, None]
    if (lost := float(row_norms(_times(rest, gain.right)).max())) <= rtol:
        return columns, lost
    more = right_singular(rest.reshape(-1, size))[1]
    count = 1
    while count <= len(more.T) and count + columns.shape[1] < NEARLY_ALL * size:
        wider = np.linalg.qr(np.hstack([columns, more[:, :count]]))[0]
        if (lost := float(row_norms(_times(rest, gain.right - wider @ (wider.T @ gain.right))).max())) <= rtol:
            return wider, lost
        count *= 2
    return np.eye(size), 0.0


def _times(stack: Array, matrix: Array) -> Array:
    """stack @ matrix, in one product."""
    return np.tensordot(stack, matrix, 1)


def _residual(stage: Stage) -> float:
    """The equation's residual in the first step, where X' comes from differentiating the flow."""
    reduced, duration, L = stage.reduced, stage.flow.unit, stage.reduced.Cf.T
    while (step := stage.flow.step(duration)) is None:
        duration /= 2
    transition = (
        np.linalg.lstsq(np.eye(len(L)) + step.M @ (step.M.T @ L) @ L.T, step.F, rcond=0)[0] if L.size else step.F
    )
    root = step(L)
    derivative, X = transition.T @ reduced.derivative(reduced.terminal) @ transition, root @ root.T
    return reduced.size(derivative - reduced.derivative(X)) / reduced.size_of_terms(X)
