"""A matrix that is a function of time: a short sum of constant ones, or its own values piece by piece."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial, reduce
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base.arrays import EPS, TINY, Array, Matrix, dense, flattened
from . import grid
from .piecewise import Piecewise, chebyshev_nodes, lagrange, points_of

SMALL = 64  # rows and columns, up to which the values at all nodes take little room
SKETCH = 8  # So many random combinations of the entries stand for all, where there are no core slices.


@dataclass(frozen=True, eq=False)
class Expansion:
    """Σₖ weights(t_final − t)[k] · core_slices[k]. Without core slices, the weights are the entries themselves.

    At a jump it has the value that follows. Sums and products with matrices or other expansions are dense expansions.
    """

    weights: Piecewise
    core_slices: Array | None  # (terms, entries)
    shape: tuple[int, int]
    pattern: tuple[Array, Array] | None = None  # the indices and pointers of compressed columns, if it is sparse

    __array_ufunc__ = None  # makes NumPy leave `array @ expansion` to this class

    @classmethod
    def through(cls, matrices: Piecewise) -> "Expansion":
        """The expansion that takes these dense matrices at the nodes."""
        values = matrices.values
        entries = values.reshape(*values.shape[:2], values.shape[2] * values.shape[3])
        return cls(matrices.with_values(entries), None, values.shape[2:])

    def __call__(self, t: float) -> Matrix:
        return self.combined(self.at(t))

    def at(self, t: float) -> Array:
        """The weights of the core slices at the time t."""
        return self.weights(self.t_final - grid.within(self.weights.edges, t))

    @property
    def t_final(self) -> float:
        return float(self.weights.edges[-1])

    @property
    def stepwise(self) -> bool:
        """Whether it is constant on each piece, as the matrices of a discrete problem are."""
        return len(self.weights.nodes) == 1

    @property
    def nbytes(self) -> int:
        return self.weights.nbytes + (0 if self.core_slices is None else self.core_slices.nbytes)

    def combined(self, weights: Array) -> Matrix:
        """The matrix that has these weights."""
        return self._matrix(weights if self.core_slices is None else weights @ self.core_slices)

    @property
    def table(self) -> Any:
        """The matrices that it is made of: its core slices, or else its values at all nodes.

        They come as a stack, or as a list if they are sparse.
        """
        rows = self._all_weights if self.core_slices is None else self.core_slices
        return [*map(self._matrix, rows)] if self.pattern else rows.reshape(len(rows), *self.shape)

    def with_table(self, table: Array) -> "Expansion":
        """The expansion with the same functions of time, and other dense matrices in the place of `table`."""
        if self.core_slices is not None:
            return Expansion(self.weights, flattened(table), table.shape[1:])
        values = table.reshape(*self.weights.values.shape[:2], *table.shape[1:])
        return Expansion.through(self.weights.with_values(values))

    def mapped(self, linear: Callable[[Matrix], Matrix], stacks: bool = False) -> "Expansion":
        """The image under a linear map, which may take `stacks` of dense matrices too."""
        if stacks and not self.pattern:
            return self.with_table(linear(self.table))
        return self.with_table(np.array([dense(linear(matrix)) for matrix in self.table]))

    @cached_property
    def samples(self) -> tuple[Array, Array]:
        """The times of all nodes, in rising order, and the weights at each. These values determine it."""
        edges, nodes = self.weights.edges, self.weights.nodes
        inside = np.array([0.5]) if self.stepwise else nodes.clip(1e-9, 1 - 1e-9)
        to_go = (edges[:-1, None] + np.outer(np.diff(edges), inside)).ravel()
        return self.t_final - to_go[::-1], self._all_weights[::-1]

    @property
    def peaks(self) -> Array:
        """The times at which each term that varies is largest and smallest, the most important term first."""
        times, values = self.samples
        if self.core_slices is None:
            sketch = (values - values[0]) @ np.random.default_rng(0).standard_normal((values.shape[1], SKETCH))
            values = _factors(sketch)[0]
        values = values[:, np.ptp(values, axis=0) > 0]
        return times[np.column_stack([values.argmax(axis=0), values.argmin(axis=0)]).ravel()]

    @property
    def jumps(self) -> Array:
        """The times to go at which its value jumps."""
        values = self.weights.values
        starts, ends = (lagrange(self.weights.nodes, place) @ values for place in (0.0, 1.0))
        sizes = np.ptp(self._all_weights, axis=0).max()
        return self.weights.edges[1:-1][np.abs(ends[:-1] - starts[1:]).max(axis=1) > 1e-7 * sizes]

    def mirrored(self) -> "Expansion":
        """The expansion backwards in time. Steps keep their values, and the first step's value holds at t_final too."""
        edges, nodes, values = self.weights.edges, self.weights.nodes, self.weights.values
        if self.stepwise:
            return replace(self, weights=self.weights.with_values(np.concatenate([values[-1:], values[:0:-1]])))
        return replace(self, weights=Piecewise(edges[-1] - edges[::-1], 1 - nodes[::-1], values[::-1, ::-1]))

    def separated(self) -> "Expansion":
        """The same function as a short sum with core slices, which a singular value decomposition finds."""
        if self.core_slices is not None:
            return self
        weights, core_slices = _factors(self.weights.rows)
        return replace(self, weights=self.weights.with_rows(weights), core_slices=core_slices)

    def change(self) -> "Expansion":
        """The difference from its value at t_final."""
        moved = self.weights.with_values(self.weights.values - self.weights.values[0, 0])  # exactly zero where constant
        return replace(self, weights=moved.with_values(moved.values - moved(0.0)))

    @property
    def T(self) -> "Expansion":
        """The transpose, which only permutes the stored entries."""
        count = self.weights.values.shape[2] if self.core_slices is None else self.core_slices.shape[1]
        places = self._matrix(np.arange(count) + 1.0).T
        pattern = None
        if self.pattern:
            places = places.tocsc()
            pattern = places.indices, places.indptr
        order = (places.data if self.pattern else places.ravel()).astype(int) - 1
        if self.core_slices is None:
            return Expansion(self.weights.with_values(self.weights.values[..., order]), None, places.shape, pattern)
        return Expansion(self.weights, self.core_slices[:, order], places.shape, pattern)

    def __matmul__(self, other: Any) -> "Expansion":
        if not isinstance(other, Expansion):
            return self.mapped(lambda matrix: matrix @ other, stacks=not sp.issparse(other))
        return _combined(self, other, operator.matmul)

    def __rmatmul__(self, other: Matrix) -> "Expansion":
        return self.mapped(lambda matrix: other @ matrix, stacks=not sp.issparse(other))

    def __add__(self, other: Any) -> "Expansion":
        return _combined(self, other, operator.add)

    __radd__ = __add__

    def __mul__(self, factors: Any) -> "Expansion":
        """The product with a number or an array, entry by entry."""
        return self.mapped(lambda matrix: matrix * factors, stacks=True)

    @property
    def _all_weights(self) -> Array:
        pieces, nodes, count = self.weights.values.shape
        return self.weights.values.reshape(pieces * nodes, count)

    def _matrix(self, entries: Array) -> Matrix:
        """The dense or sparse matrix with these stored entries."""
        return sp.csc_array((entries, *self.pattern), shape=self.shape) if self.pattern else entries.reshape(self.shape)


def value_at(matrix: Matrix | Callable[[float], Matrix], t: float) -> Matrix:
    """The value at the time t of a matrix that may be constant or a function of t."""
    return matrix(t) if callable(matrix) else matrix


def mapped(matrix: Matrix | Expansion, linear: Callable[[Matrix], Array], stacks: bool = False) -> Any:
    """The image of an array or an expansion under a linear map. If that takes `stacks`, it is called only once."""
    return matrix.mapped(linear, stacks) if isinstance(matrix, Expansion) else linear(matrix)


def simplified(matrix: Matrix | Expansion) -> Matrix | Expansion:
    """The constant matrix in the place of an expansion that does not vary."""
    if isinstance(matrix, Expansion):
        values = matrix.weights.values
        if (values[0, 0] == values[-1, -1]).all() and (values == values[0, 0]).all():
            return matrix.combined(values[0, 0])
    return matrix


def random_combination(matrix: Matrix | Expansion, seed: int) -> Matrix:
    """A random combination of its values. What is linear in the matrix vanishes for this only if it always does."""
    if not isinstance(matrix, Expansion):
        return matrix
    values = matrix._all_weights[::-1]
    return matrix.combined(_random_weights(seed, len(values)) @ values)


def terms_of(matrix: Matrix | Expansion, to_go: Array) -> tuple[Array, list[Matrix]]:
    """A short sum that gives the values at some times to go: its weights at each, and the matrices that they weigh."""
    if not isinstance(matrix, Expansion):
        return np.ones((len(to_go), 1)), [matrix]
    if matrix.core_slices is not None:
        return matrix.weights.each(to_go), [*matrix.table]
    weights, core_slices = _factors(matrix.weights.each(to_go))
    return weights, [*map(matrix.combined, core_slices)]


def stack_of(matrix: Matrix | Expansion, to_go: Array) -> Array:
    """The dense values at some times to go. A constant matrix comes once, and broadcasts."""
    if not isinstance(matrix, Expansion):
        return dense(matrix)
    weights = matrix.weights.each(to_go)
    if matrix.pattern:
        return np.array([matrix.combined(row).toarray() for row in weights])
    return (weights if matrix.core_slices is None else weights @ matrix.core_slices).reshape(len(to_go), *matrix.shape)


def each_times(matrix: Matrix | Expansion, rows: Array, to_go: Array) -> Array:
    """The matrix at each time to go, times the row of that time."""
    if not isinstance(matrix, Expansion):
        return rows @ matrix.T
    if matrix.pattern:
        return np.array(
            [matrix.combined(weights) @ row for weights, row in zip(matrix.weights.each(to_go), rows, strict=True)]
        )
    return (stack_of(matrix, to_go) @ rows[:, :, None])[:, :, 0]


def edges_of(t_final: float, *matrices: Any) -> Array:
    """The times to go between which all of the matrices are smooth, from 0 to t_final."""
    edges = [matrix.weights.edges for matrix in matrices if isinstance(matrix, Expansion)]
    if edges and edges[0][-1] == t_final and all(np.array_equal(edges[0], other) for other in edges[1:]):
        return edges[0]
    return np.unique(np.concatenate([[0, t_final], *edges]))


def block(rows: list[list[Any]]) -> Any:
    """The block matrix of arrays and expansions, as `numpy.block` joins arrays."""
    heights = [*accumulate((row[0].shape[0] for row in rows), initial=0)]
    widths = [*accumulate((part.shape[1] for part in rows[0]), initial=0)]
    shape = heights[-1], widths[-1]
    parts = [
        (part, (..., slice(*heights[i : i + 2]), slice(*widths[j : j + 2])))
        for i, row in enumerate(rows)
        for j, part in enumerate(row)
    ]
    varying = [part for part, _ in parts if isinstance(part, Expansion)]
    if varying and max(shape) <= SMALL:  # value by value
        edges, nodes, to_go = _common_pieces(varying, max(len(part.weights.nodes) for part in varying))
        values = np.empty((len(to_go), *shape))
        for part, place in parts:
            values[place] = stack_of(part, to_go)
        return Expansion.through(Piecewise.from_rows(edges, nodes, values))

    def placed(place: tuple[Any, ...], matrices: Matrix) -> Array:
        whole = np.zeros((*matrices.shape[:-2], *shape))
        whole[place] = dense(matrices)
        return whole

    terms = [mapped(part, partial(placed, place), stacks=True) for part, place in parts]
    return reduce(operator.add, sorted(terms, key=callable))


def _common_pieces(expansions: list[Expansion], count: int) -> tuple[Array, Array, Array]:
    """Edges between which all are smooth, `count` nodes for each piece, and the times to go of all those nodes."""
    nodes, edges = chebyshev_nodes(count) if count > 1 else np.ones(1), edges_of(expansions[0].t_final, *expansions)
    return edges, nodes, points_of(edges, nodes).ravel()


@lru_cache(8)
def _random_weights(seed: int, count: int) -> Array:
    """Normal random numbers whose squares add up to about one."""
    return np.random.default_rng(seed).standard_normal(count) / np.sqrt(count)


def _factors(rows: Array) -> tuple[Array, Array]:
    """Thin factors of `rows`, right to round-off in each column's own scale, with at least one term."""
    scales = np.abs(rows).max(axis=0, initial=0).clip(TINY)
    left, values, right = np.linalg.svd(rows / scales, full_matrices=False)
    rank = max(np.count_nonzero(values > 8 * EPS * values[0]), 1)
    return left[:, :rank], values[:rank, None] * right[:rank] * scales * (scales > TINY)


def _combined(first: Expansion, second: Any, operation: Callable[[Any, Any], Any]) -> Expansion:
    """The sum or the product, on pieces that hold it exactly: value by value if both are small, else term by term."""
    varying = [part for part in (first, second) if isinstance(part, Expansion)]
    degrees = [len(part.weights.nodes) - 1 for part in varying]
    edges, nodes, to_go = _common_pieces(varying, 1 + (max(degrees) if operation is operator.add else sum(degrees)))
    if max(*first.shape, *second.shape) <= SMALL:
        values = operation(stack_of(first, to_go), stack_of(second, to_go))
        return Expansion.through(Piecewise.from_rows(edges, nodes, values))
    (left, firsts), (right, seconds) = terms_of(first, to_go), terms_of(second, to_go)
    if operation is operator.add:
        weights, matrices = np.hstack([left, right]), np.array([*map(dense, [*firsts, *seconds])])
    else:
        weights = flattened(left[:, :, None] * right[:, None])
        matrices = np.array([dense(one @ other) for one in firsts for other in seconds])
    used = np.asarray(weights.any(axis=0) & flattened(matrices).any(axis=1))
    used[0] = True
    return Expansion(Piecewise.from_rows(edges, nodes, weights[:, used]), flattened(matrices[used]), matrices.shape[1:])
