"""The exact flow at a few times that stand for the whole horizon."""

import math
from collections.abc import Callable

import numpy as np

from ..base.arrays import EPS, Array
from .equation import LARGEST_ROOT, walk
from .flow import RiccatiFlow

LAYER = 1e-3  # the last share of the horizon, in which only grid times are held to rtol
IN_LAYER = 1e-3  # the tolerance there, where the contract allows 1e-2
UNITS = 1280  # in the horizon: a power of two times the ten strides of a panel, and more than 1 / LAYER
EVEN_PROBES = 8  # probes are spaced geometrically from t_final, but never wider than 1/8 to 1/4 of the horizon
LAYER_PROBES = 3  # doublings by which the probes reach into the layer

Kind = Callable[..., RiccatiFlow]


def layer_of(to_go: Array) -> float:
    """The time to go below which there is no grid time, and the contract is loose."""
    return float(min(LAYER * to_go[-1], to_go[1]))


def slack_at(to_go: Array, layer: float, rtol: float) -> Array:
    """By how much each time may exceed rtol. It rises gradually, since errors in the layer reach a little beyond."""
    return np.clip((layer / np.maximum(to_go, 1e-10 * layer + 1e-300)) ** 2, 1, max(IN_LAYER / rtol, 1))


def flow_on(to_go: Array, A: Array, B: Array, C: Array, kind: Kind = RiccatiFlow) -> RiccatiFlow:
    """The flow, with its cheap durations fitted to the grid of times to go."""
    resolution, mean = 8 * EPS * to_go[-1], to_go[-1] / (len(to_go) - 1)
    uniform = np.abs(np.diff(to_go) - mean).max() <= resolution
    return kind(A, B, C, mean if uniform else to_go[1], resolution if uniform else resolution / 8)


def flow_over(to_go: Array, A: Array, B: Array, C: Array, kind: Kind = RiccatiFlow) -> RiccatiFlow:
    """The flow, with its cheap durations fitted to the horizon. Its unit is no longer than the grid's last step."""
    unit = to_go[-1] / UNITS
    return kind(A, B, C, unit / 2.0 ** max(math.ceil(math.log2(unit / to_go[1])), 0), 8 * EPS * to_go[-1])


def probe(flow: RiccatiFlow, terminal: Array, horizon: float) -> tuple[Array, list[Array]]:
    """A few times to go that cover the layer at t_final and the rest of the horizon, and the state at each."""
    to_go, stride = [0.0], flow.unit / 2**LAYER_PROBES
    spans = []
    while to_go[-1] < horizon - flow.resolution:
        spans.append(min(stride, horizon - to_go[-1]))
        to_go.append(to_go[-1] + spans[-1])
        if len(to_go) > 2 and stride < horizon / EVEN_PROBES:
            stride *= 2
    return np.array(to_go[1:]), list(walk(flow, flow.start(terminal), spans, LARGEST_ROOT))
