"""The projected equation on the user's grid, exactly in time, from as few evaluations as its smoothness allows."""

from collections.abc import Iterator

import numpy as np

from ..base.arrays import Array, row_norms
from ..base.panels import DEGREE, DOUBLING_MARGIN, interpolation_error, lagrange
from ..dense.equation import LARGEST_ROOT, walk
from ..dense.flow import RiccatiFlow
from ..tensor.collect import Piece
from ..tensor.truncate import FADED, View


def march(flow: RiccatiFlow, L: Array, to_go: Array, columns: Array, gain: View, rtol: float) -> Iterator[Piece]:
    """columnsᵀ · X · columns at all times to go, in pieces, from the flow's state L.

    A panel takes DEGREE exact steps of one stride, and interpolates the grid points among them. The stride doubles
    while X is smooth. Where a panel would hold under two grid points, the march steps from point to point.
    """

    def slices(roots: list[Array]) -> Array:
        return np.array([flow.matrix(root, columns) for root in roots])

    position, done, stride, greatest = 0.0, 1, flow.unit, 0.0
    yield Piece(np.ones((1, 1)), slices([L]))
    while done < len(to_go):
        while stride > flow.unit and position + DEGREE * stride / 2 >= to_go[-1]:
            stride /= 2
        end = int(np.searchsorted(to_go, position + DEGREE * stride + flow.resolution, side="right"))
        if end - done < 2:
            L, position, done = flow.advance(L, to_go[done] - position), to_go[done], done + 1
            yield Piece(np.ones((1, 1)), slices([L]))
            while done + 1 < len(to_go) and DEGREE * stride < to_go[done + 1] - position:
                stride *= 2
            continue

        places = (to_go[done:end] - position) / stride
        on_nodes = np.abs(places - np.round(places)).max() * stride <= 2 * flow.resolution
        count = round(places[-1]) if on_nodes and end == len(to_go) else DEGREE
        roots = [L, *walk(flow, L, [stride] * count, LARGEST_ROOT**1.1)]  # a panel may end beyond the horizon
        samples, error = slices(roots), np.inf
        norms = row_norms(samples)
        if count == DEGREE:
            error = max(
                interpolation_error(samples) / (max(norms.min(), FADED * greatest) + 1e-150),
                interpolation_error(gain.linear(samples)) / gain.sizes(samples).min(),
            )
        if on_nodes:
            yield Piece(np.eye(len(places)), samples[np.round(places).astype(int)])
        elif error <= rtol:
            yield Piece(lagrange(places), samples)
        else:
            stride /= 2
            continue
        position += DEGREE * stride
        if abs(position - to_go[end - 1]) <= 2 * flow.resolution:
            position = to_go[end - 1]
        L, done, greatest = roots[-1], end, max(greatest, norms[1:].max())
        if error <= rtol / DOUBLING_MARGIN:
            stride *= 2
