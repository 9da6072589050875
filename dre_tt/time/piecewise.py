"""Piecewise polynomials, given by their values at the same nodes on each piece."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..base.arrays import EPS, TINY, Array, flattened, row_norms

SNAP = 1e-12  # A place that lies within this share of the whole range after an edge still belongs to the piece before.
GATHERED = 10_000  # numbers that can be copied in the time of one pass of a loop over the pieces
ON_NODE = 1e-100  # stands in for the distance of a place from its own node


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Piece i holds for edges[i] < s ≤ edges[i + 1], and the first one at edges[0] too. Pieces need not meet.

    Values come from the barycentric formula (Berrut and Trefethen, SIAM Review 46, 2004). Unlike a series it is exact
    at the nodes, even where neighbouring values differ by many orders of magnitude.
    """

    edges: Array
    nodes: Array  # in [0, 1]
    values: Array  # (pieces, nodes, …)

    @classmethod
    def constant(cls, edges: Array, values: Array) -> "Piecewise":
        """A step function, from one value for each piece."""
        return cls(edges, np.ones(1), values[:, None])

    @classmethod
    def continuous(cls, edges: Array, nodes: Array, values: Array) -> "Piecewise":
        """Polynomials that meet, from the values at all nodes in turn. The value at a shared edge comes once."""
        windows = sliding_window_view(values, len(nodes), axis=0)[:: len(nodes) - 1]
        return cls(edges, nodes, np.moveaxis(windows, -1, 1))

    @classmethod
    def linear(cls, edges: Array, values: Array) -> "Piecewise":
        """The broken line through one value for each edge."""
        return cls.continuous(edges, np.array([0.0, 1.0]), values)

    @classmethod
    def from_series(cls, edges: Array, series: Array) -> "Piecewise":
        """Polynomials from their Chebyshev coefficients, of the shape (pieces, degree + 1, …)."""
        count = series.shape[1]
        nodes = chebyshev_nodes(count) if count > 2 else np.array([0.0, 1.0])[-count:]
        return cls(edges, nodes, np.einsum("ij,pj...->pi...", chebyshev(nodes, count), series))

    @classmethod
    def from_rows(cls, edges: Array, nodes: Array, rows: Array) -> "Piecewise":
        """The inverse of `rows`."""
        if len(rows) < (len(edges) - 1) * len(nodes):
            return cls.continuous(edges, nodes, rows)
        return cls(edges, nodes, rows.reshape(len(edges) - 1, len(nodes), *rows.shape[1:]))

    @property
    def nbytes(self) -> int:
        """Shared values count once."""
        return self.edges.nbytes + self.values.nbytes - self._shared * self.values[1:, 0].nbytes

    @property
    def rows(self) -> Array:
        """The values at all nodes in turn. Shared ones come once."""
        return self._in_turn(self.values)

    @property
    def points(self) -> Array:
        """The places of `rows`."""
        return self._in_turn(points_of(self.edges, self.nodes))

    def with_rows(self, rows: Array) -> "Piecewise":
        """The same pieces and nodes with other values, which are given like `rows`."""
        return self.from_rows(self.edges, self.nodes, rows)

    def with_values(self, values: Array) -> "Piecewise":
        """The same pieces and nodes with other values."""
        return Piecewise(self.edges, self.nodes, values)

    def __call__(self, s: float) -> Array:
        """The value at one place. This is written for speed, since a control loop calls it in every step."""
        s, edges, count = float(s), self._edges, len(self.nodes)
        i = bisect_left(edges, s - self._snap, 1, len(edges) - 1) - 1
        if count == 1:
            return self.values[i, 0]
        place = 1.0 if s >= edges[i + 1] - self._snap else (s - edges[i]) / (edges[i + 1] - edges[i])
        if place == 0 and not self.nodes[0]:  # so that a zero at t_final is one
            return self.values[i, 0].copy()
        weights = [weight / (place - node + ON_NODE) for node, weight in self._barycentric]
        total, values = sum(weights), self.values[i]
        return np.array([weight / total for weight in weights]).dot(values.reshape(count, -1)).reshape(values.shape[1:])

    def each(self, places: Array) -> Array:
        """The values at many places."""
        edges, count, places = self.edges, len(self.nodes), np.asarray(places)
        pieces = edges[1:-1].searchsorted(places - self._snap)
        if count == 1:
            return self.values[pieces, 0]
        starts, ends = edges[pieces], edges[pieces + 1]
        weights = lagrange(self.nodes, np.where(places >= ends - self._snap, 1.0, (places - starts) / (ends - starts)))
        size, used = self.values[:1, 0].size, np.flatnonzero(np.bincount(pieces))
        if len(places) * count * size <= (GATHERED + len(places)) * len(used):
            values = weights[:, None] @ self.values[pieces].reshape(len(places), count, size)
        else:
            values = np.empty((len(places), size))
            for i in used:
                some = np.flatnonzero(pieces == i)
                if some[-1] - some[0] < len(some):  # in one run, which needs no copy
                    np.matmul(weights[some], flattened(self.values[i]), out=values[some[0] : some[-1] + 1])
                else:
                    values[some] = weights[some] @ flattened(self.values[i])
        return values.reshape(len(places), *self.values.shape[2:])

    def slope(self, s: float) -> Array:
        """The derivative at s."""
        i = int(self.edges[1:-1].searchsorted(s))
        length = self.edges[i + 1] - self.edges[i]
        series = np.polynomial.chebyshev.chebder(series_matrix(self.nodes) @ flattened(self.values[i]))
        slope = chebyshev((s - self.edges[i]) / length, len(series)) @ series * 2 / length
        return slope.reshape(self.values.shape[2:])

    @property
    def _shared(self) -> bool:
        """Whether neighbouring pieces share the memory of the value at their edge, as `continuous` arranges."""
        count, strides = len(self.nodes), self.values.strides
        return count > 1 and self.values.size > 0 and strides[0] == (count - 1) * strides[1]

    def _in_turn(self, values: Array) -> Array:
        """An array by piece and node as one row for each node, with shared nodes only once."""
        kept = values[:, 1:] if self._shared else values
        rows = kept.reshape(kept.shape[0] * kept.shape[1], *kept.shape[2:])
        return np.concatenate([values[0, :1], rows]) if self._shared else rows

    @cached_property
    def _edges(self) -> list[float]:
        return self.edges.tolist()

    @cached_property
    def _barycentric(self) -> list[tuple[float, float]]:
        """Pairs of a node and its weight in the barycentric formula, as floats, which are faster than NumPy's."""
        return [*zip(self.nodes.tolist(), _barycentric(tuple(self.nodes)).tolist(), strict=True)]

    @cached_property
    def _snap(self) -> float:
        """How far beyond an edge a place still counts as on it.

        Steps and broken lines belong to a grid, whose times come with round-off. Higher degrees need no such margin.
        """
        share = {1: SNAP, 2: 4 * EPS}.get(len(self.nodes), 0.0)
        return share and min(share * float(self.edges[-1]), float((self.edges[1:] - self.edges[:-1]).min()) / 10)


@dataclass(frozen=True, eq=False)
class LazyStack:
    """The values of a matrix function at many places. Only the slice that is asked for is formed."""

    function: Piecewise
    places: Array
    ndim = 3

    @classmethod
    def of_table(cls, table: Array, numbers: Array) -> "LazyStack":
        """The stack table[numbers]."""
        return cls(Piecewise.constant(np.arange(len(table) + 1.0), table), numbers + 0.5)

    def __getitem__(self, rows: slice) -> Array:
        return self.function.each(self.places[rows])

    def mapped(self, affine: Callable[[Array], Array]) -> "LazyStack":
        """The stack with an affine map applied to each matrix. The map must act on the last two axes of an array."""
        return replace(self, function=self.function.with_values(np.ascontiguousarray(affine(self.function.values))))


def points_of(edges: Array, nodes: Array) -> Array:
    """The places of the nodes, with a row for each piece."""
    return edges[1:, None] - (edges[1:] - edges[:-1])[:, None] * (1 - nodes)


def lagrange(nodes: Array, places: Array | float) -> Array:
    """The Lagrange polynomials of the nodes at each place: the weights of the nodes in the value there."""
    weights = _barycentric(tuple(nodes)) / (np.subtract.outer(places, nodes) + ON_NODE)
    weights /= weights.sum(axis=-1, keepdims=True)
    weights[np.abs(weights) < ON_NODE**0.7] = 0
    return weights


def chebyshev(places: Array | float, count: int) -> Array:
    """The first `count` Chebyshev polynomials, at places in [0, 1]."""
    return np.cos(np.multiply.outer(np.arccos(np.minimum(np.maximum(2 * places - 1, -1), 1)), np.arange(count)))


def chebyshev_nodes(count: int) -> Array:
    """The Chebyshev points of the first kind. They lie inside (0, 1), so that none falls on a jump."""
    return (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2


def series_matrix(nodes: Array) -> Array:
    """The matrix that takes a polynomial's values at the nodes to its Chebyshev coefficients."""
    return _series_matrix(tuple(nodes))


def last_terms(nodes: Array, values: Array) -> Array:
    """The last three Chebyshev coefficients of values at the nodes."""
    return (series_matrix(nodes)[-3:] @ flattened(values)).reshape(3, *values.shape[1:])


def tail(sizes: Array) -> Array:
    """An estimate of the error of a Chebyshev series, from the sizes of its last three terms.

    It is the last term, or what the two before predict for it, since that one can vanish by chance.
    """
    lowest, lower, last = sizes
    return np.maximum(last, lower * np.minimum(lower / np.maximum(lowest, TINY), 1) / 2)


def interpolation_error(nodes: Array, values: Array) -> float:
    """An estimate of the largest Frobenius error between the values of one piece."""
    return float(tail(row_norms(last_terms(nodes, values))))


@lru_cache(64)
def _barycentric(nodes: tuple[float, ...]) -> Array:
    """The weights of the nodes in the barycentric formula."""
    return 1 / (np.subtract.outer(nodes, nodes) + np.eye(len(nodes))).prod(axis=1)


@lru_cache(64)
def _series_matrix(nodes: tuple[float, ...]) -> Array:
    return np.linalg.inv(chebyshev(np.array(nodes), len(nodes)))
