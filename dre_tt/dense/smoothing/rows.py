"""A record with the small system that produced it, and what filtering and smoothing a part of it hand on."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...time.piecewise import LazyStack


@dataclass(frozen=True, eq=False)
class Rows:
    """x₊ = A x + push + G w and y = C x + v, where w and v have the covariances W and V, and N between them.

    Each matrix has a leading axis of rows, or is the same for all. A gap in y is NaN. A and W may be a `LazyStack`, and
    are arrays in any slice `rows[first:last]`.
    """

    A: Any
    G: Array
    W: Any
    C: Array
    V: Array
    N: Array
    push: Array
    y: Array

    @property
    def matrices(self) -> tuple[Array, ...]:
        return self.A, self.G, self.W, self.C, self.V, self.N

    def __getitem__(self, rows: slice) -> "Rows":
        A, G, W, C, V, N = (matrix[rows] if matrix.ndim > 2 else matrix for matrix in self.matrices)
        return Rows(A, G, W, C, V, N, self.push[rows], self.y[rows])

    def scaled(self, scales: Array) -> "Rows":
        """The same system for the state `scales` · x."""

        def similar(A: Array) -> Array:
            return scales[:, None] * A / scales

        A = self.A.mapped(similar) if isinstance(self.A, LazyStack) else similar(self.A)
        return replace(self, A=A, G=scales[:, None] * self.G, C=self.C / scales, push=self.push * scales)


class Prediction(NamedTuple):
    """The distribution of the state before a row is read. The filter hands it from one segment to the next."""

    mean: Array
    covariance: Array
    root: Array | None = None  # root · rootᵀ is the covariance, if the filter has worked in square roots so far
    error: float = 0.0  # relative, that the last step has left in the covariance


class Adjoint(NamedTuple):
    """What all later readings say about a predicted state with the mean x and the covariance P.

    Its smoothed mean is x + P · gradient, and its smoothed covariance is P − P · curvature · P.
    """

    gradient: Array
    curvature: Array


class Smoothed(NamedTuple):
    """The result of smoothing one segment. The first axis of the moments is: predicted, filtered, smoothed."""

    means: Array  # (3, rows, size)
    variances: Array  # (3, rows, size)
    covariances: Array  # (3, the rows that were asked for, size, size)
    errors: Array  # for each row, an estimate of the relative round-off in its smoothed variances
    earlier: Any  # what the segment before this one is smoothed from


def log_density(innovations: Array, log_deviations: float, count: int) -> float:
    """The Gaussian log-density of `count` readings, from their whitened innovations.

    `log_deviations` is the sum of the logarithms of the standard deviations by which those were divided.
    """
    return float(-(np.sum(innovations**2) + count * np.log(2 * np.pi)) / 2 - log_deviations)
