"""P of a constant equation on the user's grid, from as few evaluations as its smoothness allows."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..base.accuracy import FADED
from ..base.arrays import Array, row_norms
from ..dense.constant.dense_output import DEGREE, DOUBLING_MARGIN, NODES, UNEVENNESS
from ..dense.maps.flow import Flow
from ..dense.square_roots import Factor
from ..tensor.collect import Piece
from ..tensor.truncate import GainMeasure
from ..time.piecewise import interpolation_error, lagrange, last_terms, tail
from ..time.step_control import Dyadic, march


def on_grid(flow: Flow, X: Factor, to_go: Array, columns: Array, gain: GainMeasure, rtol: float) -> Iterator[Piece]:
    """columnsᵀ · X · columns at all times to go, in pieces, from X at t_final.

    The march counts steps of the grid. Its shortest panel has DEGREE of them, which are taken one by one. A longer
    one takes as many equal strides, and interpolates the grid times among them.
    """
    steps, greatest = len(to_go) - 1, 0.0

    def attempt(edges: Array) -> tuple[Any, float]:
        """One panel as a piece, with the X at its end and the norms of its slices, and its error over rtol."""
        times = to_go[round(edges[0]) : round(edges[1]) + 1]
        stepped = len(times) <= DEGREE + 1
        states = [X, *flow.walk(X, np.diff(times) if stepped else [(times[-1] - times[0]) / DEGREE] * DEGREE)]
        slices = np.array([flow.matrix(state, columns) for state in states])
        norms, error_ratio = row_norms(slices), 1.0
        if len(slices) > DEGREE:
            nodes = (times - times[0]) / (times[-1] - times[0]) if stepped else NODES
            in_P = interpolation_error(nodes, slices) / (max(norms.min(), FADED * greatest) + 1e-150)
            images = gain.linear(slices)
            errors = tail(np.linalg.norm(last_terms(nodes, images), axis=-1))
            in_gain = (errors / gain.sizes(np.eye(len(images)), images).min(axis=0)).max(initial=0)
            error_ratio = UNEVENNESS * max(in_P, in_gain) / rtol
        if stepped:
            return (Piece(np.eye(len(times) - 1), slices[1:]), states[-1], norms), np.fmin(error_ratio, 1.0)
        weights = lagrange(NODES, (times[1:] - times[0]) / (times[-1] - times[0]))
        return (Piece(weights, slices), states[-1], norms), error_ratio

    yield Piece(np.ones((1, 1)), flow.matrix(X, columns)[None])
    panels = math.ceil(steps / DEGREE)
    control = Dyadic(0.0, panels * DEGREE, panels, 1.0, DOUBLING_MARGIN, 0.0, least=1.0)
    for _, (piece, X, norms) in march(attempt, control, 0.0, np.inf):  # noqa: B007
        greatest = max(greatest, norms[1:].max())
        yield piece
