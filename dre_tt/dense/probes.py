"""The exact flow at a few times that stand for the whole horizon."""

import numpy as np

from ..base.arrays import EPS, Array
from .equation import walk
from .flow import RiccatiFlow

EVEN_PROBES = 8  # probes are spaced geometrically from t_final, but never wider than 1/8 to 1/4 of the horizon


def flow_on(to_go: Array, A: Array, B: Array, Q: Array) -> RiccatiFlow:
    """The flow, with its cheap durations fitted to the grid of times to go."""
    resolution, mean = 8 * EPS * to_go[-1], to_go[-1] / (len(to_go) - 1)
    uniform = np.abs(np.diff(to_go) - mean).max() <= resolution
    return RiccatiFlow(A, B @ B.T, Q, mean if uniform else to_go[1], resolution if uniform else resolution / 8)


def probe(flow: RiccatiFlow, terminal: Array, horizon: float) -> tuple[Array, Array]:
    """A few times to go that cover the layer at t_final and the rest of the horizon, and X at each."""
    to_go, stride = [0.0], flow.unit
    spans = []
    while to_go[-1] < horizon - flow.resolution:
        spans.append(min(stride, horizon - to_go[-1]))
        to_go.append(to_go[-1] + spans[-1])
        if len(to_go) > 2 and stride < horizon / EVEN_PROBES:
            stride *= 2
    return np.array(to_go[1:]), np.array(list(walk(flow, terminal, spans)))
