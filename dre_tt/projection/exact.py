"""The projected equation exactly in time, on a time axis of its own."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..base.arrays import TINY, Array, norm, row_norms
from ..base.panels import Panels, interpolation_error
from ..dense.course import Course, Unresolved, follow
from ..dense.equation import LARGEST_ROOT, walk
from ..dense.probes import IN_LAYER, LAYER, LAYER_PROBES, layer_of
from ..reduction.reduced import Lift
from ..reduction.stage import Stage
from ..solution.history import History
from ..tensor.svd import right_singular
from ..tensor.truncate import SLACK, View

INTERPOLATION_SHARE = 0.3  # of rtol
TRUNCATION_SHARE = 0.1  # at the samples; the narrow equation errs more
NARROW_SHARE = 2.0  # measured, not estimated
SKETCH = 12  # random combinations of the rows of each P
ROUND_OFF_CAUTION = 3.0  # one sample of round-off may be a lucky one
NEARLY_ALL = 0.95  # of the basis
WORTH_TRUNCATING = 32  # on a smaller basis, P keeps all its digits


def exact(stage: Stage, times: Array, lifted: Lift, rtol: float) -> tuple[History, float, float]:
    """The solution, with the relative gain error and the residual that the time scheme adds."""
    reduced, to_go = stage.reduced, times[-1] - times[::-1]
    course, columns, lost = _narrowed(stage, to_go, rtol)
    gain = replace(stage.gain, left=stage.gain.left @ columns, right=columns.T @ stage.gain.right)
    first = stage.roots[-1]
    history = History(
        times, rtol, lifted(columns), course.rows, reduced.A, reduced.B, reduced.C, first, reduced.Cf.T, columns, gain
    )
    return history, INTERPOLATION_SHARE * rtol * course.excess + lost, _residual(stage)


def _narrowed(stage: Stage, to_go: Array, rtol: float) -> tuple[Course, Array, float]:
    """The gain in as few orthonormal columns as serve, those columns, and the error from them and from round-off."""
    size, gain = len(stage.reduced), stage.gain
    columns = _columns(stage, TRUNCATION_SHARE * rtol) if size > WORTH_TRUNCATING else np.eye(size)
    narrower = columns.shape[1] < NEARLY_ALL * size
    if narrower and not stage.course:
        # The equation on these columns is cheaper to follow. It has other rounding errors, so one test shows both.
        with suppress(OverflowError, Unresolved, np.linalg.LinAlgError):
            narrow = Stage.probed(stage.reduced.restricted(columns).perturbed(entrywise=False), to_go)
            if (change := stage.distance([columns @ L for L in narrow.roots])) <= NARROW_SHARE * rtol:
                course, drift = _followed(narrow, to_go, rtol)
                return course, columns, change + ROUND_OFF_CAUTION * drift
    if stage.course:  # it has been checked against the probes, which is a test of round-off too
        course, round_off = stage.course, 0.0
    else:
        course, drift = _followed(stage, to_go, rtol)
        round_off = ROUND_OFF_CAUTION * max(drift, stage.round_off())
    if narrower:
        rows, images = _times(course.rows.values, columns), _times(course.rows.values, gain.right)
        lost = row_norms(images - _times(rows, columns.T @ gain.right)) / gain.image_sizes(images)
        lost[course.rows.nodes < 0.99 * layer_of(to_go)] *= min(rtol / _in_layer(stage), 1.0)
        if lost.max() <= NARROW_SHARE * rtol:
            return replace(course, rows=Panels(course.rows.edges, rows)), columns, round_off + float(lost.max())
    return course, np.eye(size), round_off


def _columns(stage: Stage, rtol: float) -> Array:
    """Orthonormal columns that hold P and the gain at both ends and between the probes, which are left to test them."""
    gain, roots = stage.gain, [stage.reduced.Cf.T, stage.roots[-1]]
    for L, span in [*zip(stage.roots, np.diff(stage.to_go), strict=False)][LAYER_PROBES - 1 :]:
        roots += walk(stage.flow, L, [span / 8] + [span / 4] * 3, LARGEST_ROOT)
    rows = stage.course.rows.values if stage.course else np.array([gain.left @ L @ L.T for L in roots])
    return narrowing(gain, rows, roots, rtol)


def narrowing(gain: View, rows: Array, roots: list[Array], rtol: float) -> Array:
    """Orthonormal columns that hold some rows of the gain, and P for some roots."""
    size, random = rows.shape[2], np.random.default_rng(0)
    rows = rows * (norm(gain.right) / np.sqrt(size) / gain.image_sizes(_times(rows, gain.right)))[:, None, None]
    sketches = np.array([random.standard_normal((SKETCH, size)) @ L @ L.T for L in roots])
    sketches /= SLACK * row_norms(sketches).clip(TINY)[:, None, None]
    inputs = gain.left / row_norms(gain.left).clip(TINY)[:, None]
    vectors = right_singular(np.vstack([inputs, *sketches, *rows]))[1]
    tails = [np.cumsum((_times(samples, vectors) ** 2).sum(axis=1)[:, ::-1], axis=1) for samples in (sketches, rows)]
    return vectors[:, : np.count_nonzero(np.vstack(tails).max(axis=0) > rtol**2)]


def _followed(stage: Stage, to_go: Array, rtol: float) -> tuple[Course, float]:
    """The gain over the horizon, and how far it ends from the probes, which took other steps."""
    reduced, gain, course = stage.reduced, stage.gain, None

    def judge(in_layer: float, start: float, end: float, rows: Array) -> float:
        on_grid = to_go.searchsorted(end) > to_go.searchsorted(start, side="right")
        tolerance = max(INTERPOLATION_SHARE * rtol, in_layer * (end <= LAYER * to_go[-1] and not on_grid))
        images = _times(rows, gain.right)
        return interpolation_error(images) / gain.image_sizes(images).min() / tolerance

    if _in_layer(stage) < IN_LAYER:
        with suppress(Unresolved):  # more digits than the contract asks, if round-off allows
            course = follow(stage.flow, reduced.Cf.T, to_go[-1], gain.left, partial(judge, _in_layer(stage)))
    course = course or follow(stage.flow, reduced.Cf.T, to_go[-1], gain.left, partial(judge, IN_LAYER))
    first = gain.of_roots(stage.roots[-1:])
    return course, norm(course.rows.values[-1] @ gain.right - first) / float(gain.image_sizes(first)[0])


def _in_layer(stage: Stage) -> float:
    """The tolerance in the layer at t_final. Tracking leans on a terminal gain that acts within it."""
    return IN_LAYER / max(norm(stage.reduced.Cf @ stage.reduced.B) ** 2 * LAYER * stage.to_go[-1], 1.0)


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
