"""From a function of time to an expansion that is right to a tolerance, with its jumps and kinks found.

It is piecewise Chebyshev interpolation, with splitting at corners as in Pachón, Platte and Trefethen (IMA J. Numer.
Anal. 30, 2010). All pieces that wait are tried at once.
"""

from typing import Protocol

import numpy as np

from ..base.arrays import Array
from ..time.expansion import Expansion
from ..time.piecewise import Piecewise, chebyshev_nodes, lagrange, series_matrix

NODES = chebyshev_nodes(17)
EDGE = 1e-12  # Each piece is also tested at this share of the horizon from its two edges.
NARROWEST = 2e-14  # a piece that fails at this width holds a jump
MOST_PIECES = 6000
PROGRESS = 30.0  # halving a piece gains more than this unless noise or a corner is in the way
SEARCHED = 64  # even steps in which a piece is searched for corners
LAST_PIECE = 1e-6  # A discrete problem's value at t_final is held on a piece that has this share of a step.


class TooRough(Exception):
    """A function needs more pieces than are allowed. The argument is a time at which it is rough."""


class Values(Protocol):
    """A function's values as rows of numbers. Later rows may be longer, and the earlier ones are zero there."""

    tolerance: float  # relative to `units`
    aim: float  # a lower one, as far as shorter pieces reach it

    def __call__(self, times: Array) -> Array:
        """A row for each time."""

    def units(self, pieces: Array) -> Array:
        """What the error of each number is relative to on each piece, for rows by piece and node."""

    def expansion(self, weights: Piecewise) -> Expansion:
        """The matrix function for which these polynomials give the rows."""


def smooth(values: Values, test_times: Array, breaks: Array) -> Expansion:
    """Fit a function that is smooth but for jumps and kinks, of which the `breaks` are known.

    A piece that fails is halved, or cut at the corners that a search finds in it. Each piece must also fit at those of
    the times `test_times` that it holds, so that a short pulse is not missed.
    """
    t_final = float(test_times[-1])
    edges = t_final - np.unique(t_final - np.union1d(breaks, [0, t_final]))[::-1]  # apart in time to go too
    starts, ends, before = edges[:-1], edges[1:], np.full(len(edges) - 1, np.inf)
    seen = values(test_times)
    kept: list[tuple[Array, ...]] = []
    while len(starts):
        if len(starts) + sum(len(part[0]) for part in kept) > MOST_PIECES + 2 * len(breaks):
            raise TooRough(starts[np.argmin(ends - starts)])
        rows, errors = _tried(values, starts, ends, test_times, seen)
        stuck = errors > before / PROGRESS
        fits = (errors <= values.aim) | (stuck & (errors <= values.tolerance)) | (ends - starts <= NARROWEST * t_final)
        kept.append((starts[fits], rows[fits]))
        parts = []
        for a, b, error, searched in zip(starts[~fits], ends[~fits], errors[~fits], stuck[~fits], strict=True):
            corners = _corners(values, a, b, test_times) if searched else []
            cuts = np.unique(t_final - (t_final - np.array([a, *(corners or [(a + b) / 2]), b])))
            parts += [(start, end, np.inf if corners else error) for start, end in zip(cuts, cuts[1:], strict=False)]
        starts, ends, before = np.reshape(parts, (-1, 3)).T
    starts, width = np.concatenate([part[0] for part in kept]), rows.shape[2]
    order = np.argsort(-starts)
    table = np.concatenate([_widened(part[1], width) for part in kept])[order]
    return values.expansion(Piecewise(np.append(0.0, t_final - starts[order]), NODES, table))


def linear(values: Values, knots: Array) -> Expansion:
    """The expansion of a function that is linear between knots, which run from 0 to t_final."""
    return values.expansion(Piecewise.linear(knots[-1] - knots[::-1], values(knots[::-1])))


def stepwise(values: Values, times: Array) -> Expansion:
    """The expansion of a function that is constant from each of the times to the next."""
    to_go = times[-1] - times[::-1]
    return values.expansion(Piecewise.constant(np.insert(to_go, 1, LAST_PIECE * to_go[1]), values(times[::-1])))


def _tried(values: Values, starts: Array, ends: Array, test_times: Array, seen: Array) -> tuple[Array, Array]:
    """Sample each piece at its nodes, and estimate its error. Returns the rows, in time to go, and the errors.

    The estimate is the largest of the last Chebyshev terms, and of the misfits near the edges and at the `test_times`,
    whose values are `seen`.
    """
    lengths = ends - starts
    margins = np.minimum(EDGE * test_times[-1] / lengths, NODES[0])[:, None]
    places = np.hstack([np.tile(NODES, (len(starts), 1)), margins, 1 - margins])
    rows = values((ends[:, None] - lengths[:, None] * places).ravel()).reshape(*places.shape, -1)
    rows, outer = rows[:, : len(NODES)], rows[:, len(NODES) :]
    units = values.units(rows)
    residuals = np.concatenate(
        [series_matrix(NODES)[-2:] @ rows, (lagrange(NODES, places[:, -2:]) @ rows - outer) / 3], 1
    )
    errors = (np.abs(residuals) / units).max(axis=(1, 2), initial=0)
    for i in np.flatnonzero(errors <= values.tolerance):
        inside = slice(*test_times.searchsorted([starts[i] + EDGE * test_times[-1], ends[i] - EDGE * test_times[-1]]))
        missed = lagrange(NODES, (ends[i] - test_times[inside]) / lengths[i]) @ rows[i] - _widened(
            seen[inside], rows.shape[2]
        )
        errors[i] = max(errors[i], (np.abs(missed) / units[i]).max(initial=0) / 3)
    return rows, errors


def _corners(values: Values, start: float, end: float, test_times: Array) -> list[float]:
    """The times of isolated jumps and kinks in a piece.

    At such a time, the cubics through the samples on its left and on its right disagree.
    """
    times = start + (end - start) * (np.arange(SEARCHED) + 0.5) / SEARCHED
    rows = values(times)
    units = values.units(rows[None])[0, 0]
    fourth = (np.abs(np.diff(rows, 4, axis=0)) / units).max(axis=1, initial=0)
    sides = np.maximum(fourth[:-5], fourth[5:]).clip(values.aim)  # of the five samples before a gap, and of those after
    corners: list[float] = []
    for j in (np.flatnonzero(np.maximum(fourth[2:-3], fourth[3:-2]) > 1e3 * sides) + 4).tolist():

        def cubics(t: float, j: int = j) -> list[Array]:
            place = (t - times[j]) / (times[1] - times[0])
            return [lagrange(np.arange(4.0), place - k) @ rows[j + k : j + k + 4] / units for k in (-3, 1)]

        low, high = times[j], times[j + 1]
        gaps = [np.subtract(*cubics(t)) for t in (low, high)]
        share = gaps[0] @ (gaps[0] - gaps[1]) / (np.sum((gaps[0] - gaps[1]) ** 2) + 1e-300)
        if (
            -1e-6 <= share <= 1 + 1e-6
            and np.abs(gaps[0] + share * (gaps[1] - gaps[0])).max() <= 1e-2 * np.abs(gaps).max()
        ):
            high = low + share * (high - low)  # a kink, where they cross
        else:
            while high - low > NARROWEST / 4 * test_times[-1]:
                value = values(np.array([middle := (low + high) / 2]))[0, : len(units)] / units
                left, right = (np.abs(value - cubic).max() for cubic in cubics(middle))
                low, high = (middle, high) if left < right else (low, middle)
        nearest = test_times[np.argmin(np.abs(test_times - high))]
        high = nearest if abs(nearest - high) < EDGE / 4 * test_times[-1] else high
        if not corners or high - corners[-1] > 1e-3 * (times[1] - times[0]):
            corners.append(high)
    return corners


def _widened(rows: Array, width: int) -> Array:
    """The rows with zeros appended up to this width."""
    return (
        rows if rows.shape[-1] == width else np.pad(rows, ((0, 0),) * (rows.ndim - 1) + ((0, width - rows.shape[-1]),))
    )
