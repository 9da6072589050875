"""The result of `estimate`."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la

from ...base import convert
from ...base.arrays import TINY, Array, flattened, norm, symmetrised
from ...base.limits import require_memory
from ...dense.iterate import blocks_of
from ...dense.smoothing.smoother import Moments
from ...integration.constrained import applied
from ...tensor.lowrank import LowRank
from ...tensor.svd import rank_within
from ...time.expansion import Expansion, stack_of
from .record import Record

KINDS = ("predicted", "filtered", "smoothed")
AT_ONCE = 30_000_000  # numbers of the covariances from which variances are found in one go
LARGEST_ARRAY = 2e6  # numbers, beyond which the rows of a projected system are a `LowRank`


class Estimates:
    """The states of a record, with one row for each of its rows.

    Attributes
    ----------
    times, outputs : array
        The record, with NaN for its gaps.
    predicted, filtered, smoothed : array or LowRank
        The mean of the state, given the earlier rows, those and this row, or all rows.
    predicted_variance, filtered_variance, smoothed_variance : array or LowRank
        The variance of each state, in the same shape. For a large system each is computed when it is first asked for.
    log_likelihood : float
        Of the entries that were observed.
    """

    def __init__(self, record: Record, moments: Moments, lifts: tuple[Any, Any], sensors: tuple[Any, Any], rtol: float):
        """The `lifts` give the state from the coordinates and the input, and the `sensors` the mean output."""
        self.times, self.outputs, self.log_likelihood = record.times, record.outputs, moments.log_likelihood
        self._inputs, self._moments, self._lifts, self._sensors, self._rtol = (
            record.inputs,
            moments,
            lifts,
            sensors,
            rtol,
        )

    predicted = cached_property(lambda self: self._means(0))
    filtered = cached_property(lambda self: self._means(1))
    smoothed = cached_property(lambda self: self._means(2))
    predicted_variance = cached_property(lambda self: self._variances(0))
    filtered_variance = cached_property(lambda self: self._variances(1))
    smoothed_variance = cached_property(lambda self: self._variances(2))

    def covariance(self, k: int, kind: str = "smoothed") -> Array:
        """The covariance of the state at one row, as an n x n array.

        Parameters
        ----------
        k : int
            The row. A negative one counts from the end.
        kind : {"smoothed", "filtered", "predicted"}
        """
        k, lift = convert.count("k", k, -len(self.times), len(self.times) - 1), self._lifts[0]
        require_memory(2 * lift.shape[0] ** 2, "covariance(k)", "use the variances")
        lift = lift(self.times[k]) if callable(lift) else lift
        k %= len(self.times)
        return symmetrised(lift @ self._moments.covariances[_number(kind), k : k + 1][0] @ lift.T)

    def measured(self, kind: str = "smoothed") -> tuple[Array, Array]:
        """The mean and the variance of the outputs without their noise, each in the shape of `outputs`.

        Parameters
        ----------
        kind : {"smoothed", "filtered", "predicted"}
        """
        (C, known), j = self._sensors, _number(kind)
        mean = (C @ self._moments.means[j][:, :, None])[:, :, 0] + known
        stack = np.broadcast_to(C, (len(mean), *C.shape[-2:]))
        variances = [(stack[rows] @ P * stack[rows]).sum(axis=2) for rows, P in self._covariances(j)]
        return mean, np.concatenate(variances).clip(0)

    def __repr__(self) -> str:
        return (
            f"Estimates({len(self.times)} rows, n={self._lifts[0].shape[0]}, log_likelihood={self.log_likelihood:.6g})"
        )

    @property
    def _large(self) -> bool:
        """Whether the rows of the full state are kept as a `LowRank`."""
        n, size = self._lifts[0].shape
        return size < n and n * len(self.times) > LARGEST_ARRAY

    def _means(self, kind: int) -> Array | LowRank:
        """The means of the full state, for the kind with this number."""
        total = self._applied(self._lifts[0], self._moments.means[kind])
        if self._lifts[1] is not None:
            total += self._applied(self._lifts[1], self._inputs)
        return total if self._large else np.asarray(total)

    def _applied(self, matrix: Any, rows: Array) -> LowRank:
        """The product of each row with a matrix that may vary in time."""
        to_go = matrix.t_final - self.times if isinstance(matrix, Expansion) else self.times
        return applied(matrix, LowRank(rows, np.eye(rows.shape[1])), to_go)

    def _covariances(self, kind: int) -> Iterator[tuple[slice, Array]]:
        """Runs of rows, each with its covariances in the coordinates of the filter."""
        for rows in blocks_of(len(self.times), self._moments.means.shape[2], AT_ONCE):
            yield rows, self._moments.covariances[kind, rows]

    def _variances(self, kind: int) -> Array | LowRank:
        """The diagonal of the covariance of the full state at each row, without forming any n x n array."""
        lift = self._lifts[0]
        if callable(lift) or not self._large:
            return np.concatenate([self._diagonals(rows, P) for rows, P in self._covariances(kind)]).clip(0)
        runs = [_low_rank_diagonals(lift, P, self._rtol) for _, P in self._covariances(kind)]
        return LowRank(la.block_diag(*(run.time for run in runs)), np.hstack([run.space for run in runs]))

    def _diagonals(self, rows: slice, P: Array) -> Array:
        """The diagonal of lift · P[k] · liftᵀ for each of some rows, where the lift may vary in time."""
        lift = self._lifts[0]
        if callable(lift):
            lifts = (stack_of(lift, np.array([to_go]))[0] for to_go in lift.t_final - self.times[rows])
            return np.array([(L @ covariance * L).sum(axis=1) for L, covariance in zip(lifts, P, strict=True)])
        if lift.size * lift.shape[1] <= LARGEST_ARRAY:  # all rows in one product
            return flattened(P) @ flattened(lift[:, :, None] * lift[:, None]).T
        return np.array([(lift @ covariance * lift).sum(axis=1) for covariance in P])


def _low_rank_diagonals(lift: Array, P: Array, rtol: float) -> LowRank:
    """The diagonal of lift · P[k] · liftᵀ for each k, to `rtol` of its largest entry.

    In an orthonormal basis the covariances are combinations of a few matrices of low rank, and only those are lifted.
    """
    basis, factor = np.linalg.qr(lift)
    rows = flattened(factor @ P @ factor.T)
    sizes = np.linalg.norm(rows, axis=1, keepdims=True).clip(TINY)
    time, values, matrices = np.linalg.svd(rows / sizes, full_matrices=False)
    rank, columns = rank_within(values, rtol * np.sqrt(len(P))), []
    for matrix in values[:rank, None] * matrices[:rank]:
        weights, vectors = np.linalg.eigh(matrix.reshape(P.shape[1:]))
        kept = np.abs(weights) > 0.1 * rtol
        columns.append((basis @ vectors[:, kept]) ** 2 @ weights[kept])
    return LowRank(sizes * time[:, :rank], np.reshape(columns, (-1, len(lift))).T)


def _number(kind: str) -> int:
    """The place of the checked `kind` in KINDS."""
    convert.choice("kind", kind, *KINDS)
    return KINDS.index(kind)


def distance(found: tuple[Array, Moments], earlier: tuple[Array, Moments]) -> float:
    """The relative change between the moments on two bases, each of which is given with its columns."""
    (basis, moments), (earlier_basis, other) = found, earlier
    size = earlier_basis.shape[1]
    nested = np.array_equal(basis[:, :size], earlier_basis)
    # The columns of R are those of both bases in orthonormal coordinates.
    R = np.asarray(np.linalg.qr(basis if nested else np.hstack([basis, earlier_basis]), mode="r"))
    own, others = R[:, : basis.shape[1]], R[:, :size] if nested else R[:, -size:]
    means, whole = moments.means @ own.T, own @ moments.samples @ own.T
    change = whole - others @ other.samples @ others.T
    norms = [np.linalg.norm(M, axis=(2, 3)) for M in (change, whole)]
    return max(
        norm(means - other.means @ others.T) / (norm(means) or 1.0),
        float((norms[0] / norms[1].clip(1e-6 * norms[1][2].max() + 1e-300)).max()),
        abs(moments.log_likelihood - other.log_likelihood) / (abs(moments.log_likelihood) + len(moments.means[0])),
    )
