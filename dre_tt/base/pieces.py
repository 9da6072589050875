"""Piecewise polynomials of any degree that may jump, as Chebyshev series."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import Array

SNAP = 1e-12  # of the whole range: this close after an edge, a constant piece is still the one before


@dataclass(frozen=True, eq=False)
class Pieces:
    """Piece i holds for edges[i] < s ≤ edges[i + 1], and the first one at edges[0] too."""

    edges: Array
    series: Array  # (pieces, degree + 1, …)

    @classmethod
    def through(cls, edges: Array, nodes: Array, values: Array) -> "Pieces":
        """From values (pieces, nodes, …) at the same nodes in [0, 1] on each piece."""
        return cls(edges, np.moveaxis(np.tensordot(fit(nodes), values, (1, 1)), 0, 1).copy())

    @property
    def nbytes(self) -> int:
        return self.edges.nbytes + self.series.nbytes

    def __call__(self, s: Any) -> Array:
        edges, count = self.edges, self.series.shape[1]
        i = min(max(int(edges.searchsorted(s - SNAP * edges[-1] * (count == 1))), 1), len(edges) - 1) - 1
        weights = chebyshev((s - edges[i]) / (edges[i + 1] - edges[i]), count)
        return (weights @ self.series[i].reshape(count, -1)).reshape(self.series.shape[2:])

    def each(self, places: Array) -> Array:
        edges, count, places = self.edges, self.series.shape[1], np.asarray(places)
        numbers = edges.searchsorted(places - SNAP * edges[-1] * (count == 1)).clip(1, len(edges) - 1) - 1
        if count == 1:
            return self.series[numbers, 0]
        weights = chebyshev((places - edges[numbers]) / (edges[numbers + 1] - edges[numbers]), count)
        values = np.empty((len(places), self.series[0, 0].size))
        for i in np.unique(numbers):
            values[numbers == i] = weights[numbers == i] @ self.series[i].reshape(count, -1)
        return values.reshape(len(places), *self.series.shape[2:])

    def slope(self, s: float) -> Array:
        i = min(max(int(self.edges.searchsorted(s)), 1), len(self.edges) - 1) - 1
        length, series = self.edges[i + 1] - self.edges[i], np.polynomial.chebyshev.chebder(self.series[i])
        return np.tensordot(chebyshev((s - self.edges[i]) / length, len(series)), series, 1) * 2 / length


def chebyshev(places: Array | float, count: int) -> Array:
    """The first polynomials, at places in [0, 1]."""
    return np.cos(np.multiply.outer(np.arccos(np.minimum(np.maximum(2 * places - 1, -1), 1)), np.arange(count)))


def fit(nodes: Array) -> Array:
    """The matrix from values at the nodes to the series."""
    return np.linalg.inv(chebyshev(nodes, len(nodes)))


def chebyshev_nodes(count: int) -> Array:
    """Inside (0, 1), so that none falls on a jump."""
    return (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2


def tail(sizes: Array) -> Array:
    """About the error of a series whose last three terms have these sizes. The very last can vanish by chance."""
    lowest, lower, last = sizes
    return np.maximum(last, lower * np.minimum(lower / np.maximum(lowest, 1e-300), 1) / 2)
