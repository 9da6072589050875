"""Piecewise polynomials, given by their values at evenly spaced nodes on each piece."""

import math
from dataclasses import dataclass

import numpy as np

from .arrays import Array, flattened, row_norms

DEGREE = 10  # on evenly spaced nodes a higher one magnifies round-off too much
ERROR_CONSTANT = 0.012  # the error of interpolation of one degree less, per unit of the highest difference
DOUBLING_MARGIN = 30  # the stride may double after a panel whose error is this far below the tolerance

NODES = np.arange(DEGREE + 1)
BARYCENTRIC = np.array([(-1.0) ** node * math.comb(DEGREE, node) for node in NODES])
DIFFERENCES = np.vstack([np.diff(np.eye(DEGREE + 1), order, axis=0) for order in (DEGREE, DEGREE - 1, DEGREE - 2)])


@dataclass(frozen=True, eq=False)
class Panels:
    """Panel i runs from edges[i] to edges[i + 1]. Neighbours share the value at their edge."""

    edges: Array
    values: Array  # (DEGREE · panels + 1, …)

    @property
    def nbytes(self) -> int:
        return self.edges.nbytes + self.values.nbytes

    @property
    def nodes(self) -> Array:
        return np.interp(np.arange(len(self.values)) / DEGREE, np.arange(len(self.edges)), self.edges)

    def __call__(self, s: float) -> Array:
        i = min(max(int(self.edges.searchsorted(s)), 1), len(self.edges) - 1)
        place = DEGREE * (s - self.edges[i - 1]) / (self.edges[i] - self.edges[i - 1])
        values = self.values[DEGREE * (i - 1) : DEGREE * i + 1]
        return (lagrange(place) @ values.reshape(DEGREE + 1, -1)).reshape(values.shape[1:])


def lagrange(places: Array | float) -> Array:
    """The weights of the nodes at each place, which is counted in strides."""
    gaps = np.subtract.outer(places, NODES)
    weights = BARYCENTRIC / np.where(gaps == 0, 1e-100, gaps)
    return weights / weights.sum(axis=-1, keepdims=True)


def interpolation_error(samples: Array) -> float:
    """An estimate of the largest Frobenius error between the samples of one panel."""
    sizes = row_norms(DIFFERENCES @ flattened(samples))
    # The highest difference can vanish by chance, so it is also extrapolated from the two below.
    highest, lower, lowest = sizes[0], sizes[1:3].max(), sizes[3:].max()
    return ERROR_CONSTANT * float(max(highest, lower * (lower / lowest) if lowest else 0.0))
