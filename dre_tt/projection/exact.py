"""The projected equation exactly in time, on a time axis of its own."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg as la

from ..base.arrays import Array, norm
from ..base.panels import Panels, interpolation_error
from ..base.threads import together
from ..dense.course import Course, Unresolved, follow
from ..dense.equation import LARGEST_ROOT, walk
from ..dense.probes import IN_LAYER, LAYER, layer_of
from ..reduction.marching import POLE
from ..reduction.reduced import Lift
from ..reduction.stage import Stage
from ..solution.history import History, SignedHistory
from .narrowing import Sketches, narrowed

INTERPOLATION_SHARE = 0.3  # of rtol
SHARED = 700  # vectors, from which two flows at once take too much room
ROUND_OFF_CAUTION = 3.0  # one sample of round-off may be a lucky one


def exact(stage: Stage, times: Array, lifted: Lift, rtol: float) -> tuple[History, float, float]:
    """The solution, with the relative gain error and the residual that the time scheme adds."""
    reduced, sketches = stage.reduced, Sketches(stage)
    if stage.course:  # it has been checked against the probes, which is a test of round-off too
        course, round_off = stage.course, 0.0
        for state, span in [*zip(stage.states, np.diff(stage.to_go), strict=False)][stage.layer - 1 :]:
            for between in walk(stage.flow, state, [span / 8] + [span / 4] * 3, LARGEST_ROOT):
                sketches.take(np.inf, between)
    else:
        following = partial(_followed, stage, rtol, sketches)
        if stage.rough and len(reduced) < SHARED:
            course, moved = together(following, stage.round_off)
        else:
            course = following()
            stage.flow.forget()
            moved = stage.round_off()
        # The probes took other steps.
        drift = stage.misses(np.concatenate([stage.rows[:-1], course.rows.values[-1:]]))[-1]
        round_off = ROUND_OFF_CAUTION * max(float(drift), moved)
    slack = np.where(course.rows.nodes < 0.99 * layer_of(stage.grid), max(_in_layer(stage) / rtol, 1.0), 1.0)
    columns, lost = narrowed(stage, course.rows.values, slack, sketches, rtol)
    gains = Panels(course.rows.edges, np.tensordot(course.rows.values, columns, 1))
    gain = replace(stage.gain, left=stage.gain.left @ columns, right=columns.T @ stage.gain.right)
    small = reduced.A, reduced.B, reduced.C, stage.first, reduced.Cf.T, columns, gain
    history = (SignedHistory if reduced.signs else History)(times, rtol, lifted(columns), gains, *small, reduced.signs)
    return history, INTERPOLATION_SHARE * rtol * course.excess + round_off + lost, _residual(stage)


def _followed(stage: Stage, rtol: float, sketches: Sketches) -> Course:
    """The gain over the horizon."""
    reduced, gain, grid, flow = stage.reduced, stage.gain, stage.grid, stage.flow
    unmixed = np.linalg.inv(reduced.input_map)

    def judge(in_layer: float, start: float, end: float, rows: Array) -> float:
        on_grid = grid.searchsorted(end) > grid.searchsorted(start, side="right")
        tolerance = max(INTERPOLATION_SHARE * rtol, in_layer * (end <= LAYER * grid[-1] and not on_grid))
        images = np.tensordot(rows, gain.right, 1)
        pole = (end - start) * interpolation_error(unmixed @ rows @ reduced.B) / POLE if reduced.signs else 0.0
        return max(interpolation_error(images) / gain.image_sizes(images).min() / tolerance, pole)

    def within(in_layer: float) -> Course:
        return follow(flow, flow.start(reduced.Cf.T), grid[-1], gain.left, partial(judge, in_layer), sketches.take)

    if _in_layer(stage) < IN_LAYER:
        with suppress(Unresolved):  # more digits than the contract asks, if round-off allows
            return within(_in_layer(stage))
    return within(IN_LAYER)


def _in_layer(stage: Stage) -> float:
    """The tolerance in the layer at t_final. Tracking leans on a terminal gain that acts within it."""
    return IN_LAYER / max(norm(stage.reduced.Cf @ stage.reduced.B) ** 2 * LAYER * stage.to_go[-1], 1.0)


def _residual(stage: Stage) -> float:
    """The equation's residual in the first step, where X' comes from differentiating the flow."""
    reduced, flow, duration = stage.reduced, stage.flow, stage.flow.unit
    while (step := flow.step(duration)) is None:
        duration /= 2
    coupling = (step.M * getattr(step, "signs", 1)) @ (step.M.T @ reduced.terminal)
    transition = la.lstsq(np.eye(len(reduced)) + coupling, step.F, 0, check_finite=False, lapack_driver="gelsy")[0]
    derivative, X = (
        transition.T @ reduced.derivative(reduced.terminal) @ transition,
        flow.matrix(step(flow.start(reduced.Cf.T))),
    )
    return reduced.size(derivative - reduced.derivative(X)) / reduced.size_of_terms(X)
