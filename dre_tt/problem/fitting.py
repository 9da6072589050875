"""From a function of time to an expansion that is right to a tolerance, with its jumps found."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ..base.arrays import Array, Matrix
from ..base.expansion import Expansion
from ..base.pieces import chebyshev, chebyshev_nodes, fit
from .frames import Frames, Surprise, TooRough

NODES = chebyshev_nodes(17)
FIT = fit(NODES)
FIRST_SAMPLES = np.append(1.0, (np.arange(24) + 0.382) / 24)  # in horizons: off any round time
EDGE = 1e-12  # of the horizon: so close to its edge, a piece is looked at once more
NARROWEST = 2e-14  # a piece that fails at this width holds a jump
CORNER = 1e-7  # a piece that must be this narrow marks a jump or a kink
MOST_PIECES = 6000
CREEP = (400, 1e-5)  # so many pieces within this share of the horizon will never reach its end
MOST_CORNERS = 150
RESTARTS = 6
LAST_PIECE = 1e-6  # of a step: it holds a discrete problem's value at t_final

Value = Callable[[float], Matrix]


def smooth(value: Value, looks: Array, breaks: Array, tolerance: float, noise: float) -> Expansion:
    """Piecewise Chebyshev interpolation, which must also fit at the `looks`, from 0 to t_final."""
    t_final = float(looks[-1])

    def fitted(frames: Frames) -> Expansion:
        edges, series = _pieces(frames, looks, np.union1d(breaks, [0, t_final]))
        if corners := _corners(edges, looks):
            edges, series = _pieces(frames, looks, np.union1d(np.append(breaks, corners), [0, t_final]))
        return frames.expansion(t_final - edges[::-1], series[::-1])

    return _in_good_units(fitted, value, FIRST_SAMPLES * t_final, tolerance, noise)


def linear(value: Value, knots: Array, tolerance: float) -> Expansion:
    """Of a function that is linear between knots, from 0 to t_final."""

    def fitted(frames: Frames) -> Expansion:
        table = frames.coefficients(knots[::-1])
        return frames.expansion(knots[-1] - knots[::-1], [np.array([b + a, b - a]) / 2 for a, b in pairwise(table)])

    return _in_good_units(fitted, value, _some(knots), tolerance, 0.0)


def stepwise(value: Value, times: Array, tolerance: float) -> Expansion:
    """Constant from each of the times to the next."""

    def fitted(frames: Frames) -> Expansion:
        to_go = times[-1] - times[::-1]
        return frames.expansion(
            np.insert(to_go, 1, LAST_PIECE * to_go[1]), [*frames.coefficients(times[::-1])[:, None]]
        )

    return _in_good_units(fitted, value, _some(times), tolerance, 0.0)


def _some(times: Array) -> Array:
    return times[np.unique((FIRST_SAMPLES * (len(times) - 1)).astype(int))[::-1]]


def _in_good_units(
    fitted: Callable[[Frames], Expansion], value: Value, first: Array, tolerance: float, noise: float
) -> Expansion:
    for _ in range(RESTARTS):
        try:
            return fitted(Frames(value, first, tolerance, noise))
        except Surprise as surprise:
            first = np.append(first, surprise.args)
    raise TooRough(first[-1])


def _pieces(frames: Frames, looks: Array, breaks: Array) -> tuple[Array, list[Array]]:
    """Edges in t, and each piece's series in time to go."""
    t_final, waiting = looks[-1], [*breaks[:0:-1]]
    edges, narrowest, margin = [0.0], 0, EDGE * t_final
    series: list[Array] = []
    while waiting:
        a, b = edges[-1], waiting.pop()
        if t_final - a == t_final - b:  # too close to tell apart in time to go
            continue
        part = FIT @ frames.coefficients(b - (b - a) * NODES)
        fits = np.abs(part[-2:]).sum() <= frames.tolerance
        if fits and b - a > 2 * margin:
            inside = np.append(
                looks[looks.searchsorted(a + margin) : looks.searchsorted(b - margin)], [a + margin, b - margin]
            )
            misses = frames.coefficients(inside)
            misses[:, : part.shape[1]] -= chebyshev((b - inside) / (b - a), len(NODES)) @ part
            fits = np.abs(misses).sum(axis=1).max() <= 3 * frames.tolerance
        if not fits and b - a > NARROWEST * t_final:
            waiting += [b, (a + b) / 2]
            continue
        narrowest += not fits
        creeping = len(edges) > CREEP[0] + len(breaks) and a - edges[-CREEP[0]] < CREEP[1] * t_final
        if creeping or narrowest > MOST_CORNERS or len(series) > MOST_PIECES + len(breaks):
            raise TooRough(a)
        edges.append(b)
        series.append(part)
    return np.append(edges[:-1], t_final), series


def _corners(edges: Array, looks: Array) -> list[float]:
    """The end of the narrowest piece in each run of narrow ones, or the look that lies there."""
    widths, corners = np.diff(edges), []
    narrow = np.flatnonzero(widths < CORNER * looks[-1])
    for run in np.split(narrow, np.flatnonzero(np.diff(narrow) > 1) + 1) if len(narrow) else ():
        for i in run[widths[run] <= 1.5 * widths[run].min()][:1]:
            nearest = looks[np.argmin(np.abs(looks - edges[i + 1]))]
            corners.append(nearest if abs(nearest - edges[i + 1]) < EDGE / 4 * looks[-1] else edges[i + 1])
    return corners
