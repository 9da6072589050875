"""Time grids, and linear interpolation on them."""

from typing import Any

import numpy as np

from ..base import convert
from ..base.arrays import EPS, Array, dense
from ..base.errors import InputError
from ..base.limits import MAX_STEPS
from .piecewise import SNAP

SLACK = 1e-9  # a time within this fraction of the horizon beyond either end is that end, with round-off


def time_grid(t_final: float, steps: Any, times: Any = None) -> Array:
    """The grid from 0 to t_final: the checked `times` if they are given, and otherwise `steps` equal intervals."""
    if times is None:
        return np.linspace(0.0, t_final, convert.count("steps", steps, most=MAX_STEPS) + 1)
    grid = dense(convert.real_array("times", times)).squeeze()
    if grid.ndim != 1 or not 2 <= len(grid) <= MAX_STEPS + 1:
        raise InputError(f"times is {convert.shape_of(grid)}; give a vector of 2 to {MAX_STEPS + 1:,} times.")
    margin = max(SLACK, float(np.finfo(np.float32).eps) if getattr(times, "dtype", None) == np.float32 else 0)
    if max(abs(grid[0]), abs(grid[-1] - t_final)) > margin * t_final:
        raise InputError(f"times runs from {grid[0]} to {grid[-1]}; it must run from 0 to t_final = {t_final}.")
    grid[0], grid[-1] = 0.0, t_final
    if (np.diff(grid) <= 0).any():
        j = int(np.argmax(np.diff(grid) <= 0))
        raise InputError(f"times must increase, but times[{j}] = {grid[j]} and times[{j + 1}] = {grid[j + 1]}.")
    return grid


def period(dt: Any, t_final: float) -> float | None:
    """The checked step of a discrete problem."""
    if dt is None:
        return None
    steps = t_final / (dt := convert.positive("dt", dt))
    if steps < np.inf and not (0.5 < steps <= MAX_STEPS and abs(steps - round(steps)) <= 1e-7 * steps**0.5):
        raise InputError(f"t_final / dt is {steps:.9g}; make it a whole number of steps, up to {MAX_STEPS:,}.")
    return dt


def breaks(times: Any, t_final: float) -> tuple[float, ...]:
    """The checked times of jumps, in order, without the two ends."""
    if times is None:
        return ()
    found = np.unique(dense(convert.real_array("breaks", times)))
    if len(found) and not -SLACK * t_final <= found[0] <= found[-1] <= (1 + SLACK) * t_final:
        raise InputError(f"breaks runs from {found[0]:g} to {found[-1]:g}; give times from 0 to t_final = {t_final:g}.")
    return tuple(float(t) for t in found if 1e-13 < t / t_final < 1 - 1e-13)


def step_start(times: Array, t: float) -> float:
    """The start of the step that holds the time t, which is checked."""
    return float(step_starts(times, within(times, t)))


def within(times: Array, t: Any) -> float:
    """The time t as a float on the grid's horizon, or an InputError. Round-off beyond an end is taken back."""
    t, t_final = t if isinstance(t, float) else convert.number("t", widened(times, t)), float(times[-1])
    if not -SLACK * t_final <= t <= (1 + SLACK) * t_final:
        raise InputError(f"t = {t} is outside the horizon; give a time from 0 to t_final = {t_final}.")
    return t_final if t >= t_final * (1 - 2 * EPS) else max(t, 0.0)


def widened(times: Array, t: Any) -> Any:
    """Times in single precision stand for the grid times that they round to. Anything else stays as it is."""
    if getattr(t, "dtype", None) != np.float32:
        return t
    t = np.asarray(t, float)
    nearest = times[np.searchsorted((times[1:] + times[:-1]) / 2, t)]
    return np.where(np.abs(t - nearest) <= 2 * np.finfo(np.float32).eps * nearest, nearest, t)


def interpolate(times: Array, rows: Array, t: Any) -> Array:
    """The value at time t of the piecewise linear function with one of `rows` at each of `times`."""
    t = within(times, t)
    j = min(max(int(np.searchsorted(times, t)), 1), len(times) - 1)
    for end in (j, j - 1):
        # Neighbouring values can differ by many orders of magnitude, so round-off in t must not mix them.
        if abs(t - times[end]) <= 2 * np.spacing(times[end]):
            return rows[end]
    weight = min(max((t - times[j - 1]) / (times[j] - times[j - 1]), 0.0), 1.0)
    return (1 - weight) * rows[j - 1] + weight * rows[j]


def all_within(times: Array, many: Any) -> Array:
    """A vector of times as floats on the grid's horizon, or an InputError."""
    many, t_final = np.asarray(widened(times, many), float), float(times[-1])
    if len(many):
        within(times, float(many.min()))
        within(times, float(many.max()))
    return np.where(many >= t_final * (1 - 2 * EPS), t_final, many.clip(0))


def step_starts(times: Array, checked: Any) -> Any:
    """The start of the step that holds each of the `checked` times.

    A time that round-off has put just before a grid time counts as that grid time.
    """
    return times[times.searchsorted(checked + SNAP * times[-1], "right") - 1]
