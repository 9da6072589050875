"""The projected equation on the user's grid, exactly in time, from as few evaluations as its smoothness allows."""

import math
from collections.abc import Iterator

import numpy as np

from ..base.arrays import Array, flattened, row_norms
from ..dense.flow import RiccatiFlow
from ..reduction.reduced import Reduced
from ..tensor.collect import Piece
from ..tensor.truncate import FADED, View

DEGREE = 10  # of the interpolation; on equidistant nodes a higher one magnifies round-off too much
ERROR_CONSTANT = 0.012  # the error of interpolation of one degree less, per unit of the highest difference
DOUBLING_MARGIN = 30  # the stride doubles after a panel whose error is this far below the tolerance

NODES = np.arange(DEGREE + 1)
BARYCENTRIC = np.array([(-1.0) ** node * math.comb(DEGREE, node) for node in NODES])
DIFFERENCES = np.vstack([np.diff(np.eye(DEGREE + 1), order, axis=0) for order in (DEGREE, DEGREE - 1, DEGREE - 2)])


class March:
    """Iterates over X at all times to go, in pieces. `error` is the largest estimated error of interpolation so far.

    A panel takes DEGREE exact steps of one stride, and interpolates the grid points among them. The stride doubles
    while X is smooth. Where a panel would hold under two grid points, the march steps from point to point.
    """

    def __init__(self, flow: RiccatiFlow, reduced: Reduced, to_go: Array, gain: View, rtol: float) -> None:
        self.flow, self.terminal, self.to_go, self.gain, self.rtol = flow, reduced.terminal, to_go, gain, rtol
        self.error = 0.0

    def __iter__(self) -> Iterator[Piece]:
        flow, to_go = self.flow, self.to_go
        X, position, done, stride, greatest = self.terminal, 0.0, 1, flow.unit, 0.0
        yield Piece(np.ones((1, 1)), X[None])
        while done < len(to_go):
            while stride > flow.unit and position + DEGREE * stride / 2 >= to_go[-1]:
                stride /= 2
            end = int(np.searchsorted(to_go, position + DEGREE * stride + flow.resolution, side="right"))
            if end - done < 2:
                X, position, done = flow.advance(X, to_go[done] - position), to_go[done], done + 1
                yield Piece(np.ones((1, 1)), X[None])
                while done + 1 < len(to_go) and DEGREE * stride < to_go[done + 1] - position:
                    stride *= 2
                continue

            places = (to_go[done:end] - position) / stride
            on_nodes = np.abs(places - np.round(places)).max() * stride <= 2 * flow.resolution
            samples = flow.samples(X, stride, round(places[-1]) if on_nodes and end == len(to_go) else DEGREE, position)
            norms = row_norms(samples)
            if not np.isfinite(norms[-1]):
                raise OverflowError("P overflows")
            error = self._error(samples, max(norms.min(), FADED * greatest)) if len(samples) > DEGREE else np.inf
            if on_nodes:
                yield Piece(np.eye(len(places)), samples[np.round(places).astype(int)])
            elif error <= self.rtol:
                self.error = max(self.error, error)
                yield Piece(_lagrange(places), samples)
            else:
                stride /= 2
                continue
            position += DEGREE * stride
            if abs(position - to_go[end - 1]) <= 2 * flow.resolution:
                position = to_go[end - 1]
            X, done, greatest = samples[-1], end, max(greatest, norms[1:].max())
            if error <= self.rtol / DOUBLING_MARGIN:
                stride *= 2

    def _error(self, samples: Array, size: float) -> float:
        differences = (DIFFERENCES @ flattened(samples)).reshape(-1, *samples.shape[1:])
        relative = np.maximum(
            row_norms(differences) / (size + 1e-150),
            row_norms(self.gain.linear(differences)) / self.gain.sizes(samples).min(),
        )
        # The highest difference can vanish by chance, so it is also extrapolated from the two below.
        highest, lower, lowest = relative[0], relative[1:3].max(), relative[3:].max()
        return ERROR_CONSTANT * float(max(highest, lower * (lower / lowest) if lowest else 0.0))


def _lagrange(places: Array) -> Array:
    """The weights of the nodes at each place."""
    gaps = places[:, None] - NODES
    weights = BARYCENTRIC / np.where(gaps == 0, 1e-100, gaps)
    return weights / weights.sum(axis=1, keepdims=True)
