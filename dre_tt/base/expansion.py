"""A matrix that is a function of time, as a short sum of constant ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from . import grid
from .arrays import Array, Matrix, dense
from .pieces import Pieces, chebyshev, chebyshev_nodes


@dataclass(frozen=True, eq=False)
class Expansion:
    """Σₖ weights(t_final − t)[k] · matrices[k]. At a jump it has the value that follows."""

    weights: Pieces
    frames: Array  # (terms, entries)
    shape: tuple[int, int]
    pattern: tuple[Array, Array] | None = None  # the indices and pointers of compressed columns, if it is sparse

    def __call__(self, t: float) -> Matrix:
        return self.combined(self.at(t))

    def at(self, t: float) -> Array:
        """The weights."""
        return self.weights(self.t_final - grid.within(self.weights.edges, t))

    @property
    def t_final(self) -> float:
        return float(self.weights.edges[-1])

    def combined(self, weights: Array) -> Matrix:
        entries = weights @ self.frames
        return sp.csc_array((entries, *self.pattern), shape=self.shape) if self.pattern else entries.reshape(self.shape)

    @property
    def matrices(self) -> list[Matrix]:
        return [self.combined(unit) for unit in np.eye(len(self.frames))]

    @cached_property
    def samples(self) -> tuple[Array, Array]:
        """Times that show all that it does, in order, and the weights at each."""
        edges, count = self.weights.edges, self.weights.series.shape[1]
        nodes = chebyshev_nodes(count) if count != 2 else np.array([1e-9, 1 - 1e-9])
        values = (chebyshev(nodes, count) @ self.weights.series).reshape(-1, len(self.frames))
        return self.t_final - (edges[:-1, None] + np.outer(np.diff(edges), nodes)).ravel()[::-1], values[::-1]

    @property
    def peaks(self) -> Array:
        """The times at which each weight is largest and smallest, the most important weight first."""
        times, values = self.samples
        return times[np.column_stack([values.argmax(axis=0), values.argmin(axis=0)]).ravel()]

    def mapped(self, linear: Callable[[Matrix], Array]) -> "Expansion":
        """The image under a linear map to dense matrices."""
        images = np.array([linear(matrix) for matrix in self.matrices])
        return Expansion(self.weights, images.reshape(len(images), -1), images.shape[1:])

    def mirrored(self) -> "Expansion":
        """Backwards in time. Steps keep their values, and the first one's holds at t_final too."""
        edges, series = self.weights.edges, self.weights.series
        if series.shape[1] == 1:
            return replace(self, weights=Pieces(edges, np.concatenate([series[-1:], series[:0:-1]])))
        signs = (-1.0) ** np.arange(series.shape[1])[:, None]
        return replace(self, weights=Pieces(edges[-1] - edges[::-1], series[::-1] * signs))

    @property
    def jumps(self) -> Array:
        """The times to go at which it does."""
        series = self.weights.series
        gaps = series[:-1].sum(axis=1) - (-1.0) ** np.arange(series.shape[1]) @ series[1:]
        return self.weights.edges[1:-1][np.abs(gaps).max(axis=1) > 1e-7 * np.abs(series[:, :, 1:]).max(initial=0)]

    @property
    def T(self) -> "Expansion":
        places = replace(self, frames=np.arange(self.frames.shape[1])[None] + 1.0).combined(np.ones(1)).T
        if not self.pattern:
            return Expansion(self.weights, self.frames[:, places.ravel().astype(int) - 1], places.shape)
        places = places.tocsc()
        frames = self.frames[:, places.data.astype(int) - 1]
        return Expansion(self.weights, frames, places.shape, (places.indices, places.indptr))


def value_at(matrix: Matrix | Callable[[float], Matrix], t: float) -> Matrix:
    return matrix(t) if callable(matrix) else matrix


def mapped(matrix: Matrix | Expansion, linear: Callable[[Matrix], Array]) -> Array | Expansion:
    return matrix.mapped(linear) if isinstance(matrix, Expansion) else linear(matrix)


def terms_of(matrix: Matrix | Expansion, to_go: Array) -> tuple[Array, list[Matrix]]:
    """The weights at some times to go, and the matrices that they weigh."""
    if isinstance(matrix, Expansion):
        return matrix.weights.each(to_go), matrix.matrices
    return np.ones((len(to_go), 1)), [matrix]


def each_of(matrix: Matrix | Expansion, to_go: Array) -> list[Matrix]:
    """The values at some times to go."""
    return [matrix.combined(matrix.weights(s)) for s in to_go] if callable(matrix) else [matrix] * len(to_go)


def stack_of(matrix: Matrix | Expansion, to_go: Array) -> Array:
    """The same as one dense array."""
    if not callable(matrix):
        return np.broadcast_to(dense(matrix), (len(to_go), *matrix.shape))
    if not matrix.pattern:
        return (matrix.weights.each(to_go) @ matrix.frames).reshape(len(to_go), *matrix.shape)
    return np.array([*map(dense, each_of(matrix, to_go))])
