"""The result of `estimate`."""

from functools import cached_property
from typing import Any

import numpy as np

from ...base import convert
from ...base.arrays import Array, flattened, norm, symmetrised
from ...base.limits import require_memory
from ...dense.discrete.smoothing import Moments
from ...integration.constrained import applied
from ...tensor.lowrank import LowRank
from ...tensor.svd import rank_within
from ...time.expansion import Expansion, stack_of
from .record import Record

KINDS = ("predicted", "filtered", "smoothed")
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
        """That of the state at one row, as an n x n array.

        Parameters
        ----------
        k : int
            The row. A negative one counts from the end.
        kind : {"smoothed", "filtered", "predicted"}
        """
        k, lift = convert.count("k", k, -len(self.times), len(self.times) - 1), self._lifts[0]
        require_memory(2 * lift.shape[0] ** 2, "covariance(k)", "use the variances")
        lift = lift(self.times[k]) if callable(lift) else lift
        return symmetrised(lift @ self._moments.covariances[_number(kind), k] @ lift.T)

    def measured(self, kind: str = "smoothed") -> tuple[Array, Array]:
        """The mean and the variance of the outputs without their noise, each in the shape of `outputs`.

        Parameters
        ----------
        kind : {"smoothed", "filtered", "predicted"}
        """
        (C, known), j = self._sensors, _number(kind)
        mean = (C @ self._moments.means[j][:, :, None])[:, :, 0] + known
        return mean, (C @ self._moments.covariances[j] * C).sum(axis=2).clip(0)

    def __repr__(self) -> str:
        return (
            f"Estimates({len(self.times)} rows, n={self._lifts[0].shape[0]}, log_likelihood={self.log_likelihood:.6g})"
        )

    @property
    def _large(self) -> bool:
        n, size = self._lifts[0].shape
        return size < n and n * len(self.times) > LARGEST_ARRAY

    def _means(self, kind: int) -> Array | LowRank:
        total = self._applied(self._lifts[0], self._moments.means[kind])
        if self._lifts[1] is not None:
            total += self._applied(self._lifts[1], self._inputs)
        return total if self._large else np.asarray(total)

    def _applied(self, matrix: Any, rows: Array) -> LowRank:
        to_go = matrix.t_final - self.times if isinstance(matrix, Expansion) else self.times
        return applied(matrix, LowRank(rows, np.eye(rows.shape[1])), to_go)

    def _variances(self, kind: int) -> Array | LowRank:
        """The diagonal of the covariance of the full state at each row, without forming any n x n array."""
        lift, P = self._lifts[0], self._moments.covariances[kind]
        if callable(lift):
            lifts = (stack_of(lift, lift.t_final - self.times[j : j + 1])[0] for j in range(len(P)))
            return np.array([(L @ slice_ * L).sum(axis=1) for L, slice_ in zip(lifts, P, strict=True)]).clip(0)
        if lift.size * lift.shape[1] <= LARGEST_ARRAY and not self._large:
            return (flattened(P) @ flattened(lift[:, :, None] * lift[:, None]).T).clip(0)
        if not self._large:
            return np.array([(lift @ M * lift).sum(axis=1) for M in P]).clip(0)
        # In an orthonormal basis, the covariances of all rows are combinations of a few, which are of low rank.
        basis, factor = np.linalg.qr(lift)
        rows = flattened(factor @ P @ factor.T)
        sizes = np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300)
        time, values, core_slices = np.linalg.svd(rows / sizes, full_matrices=False)
        columns = []
        for value, core_slice in zip(
            values[: rank_within(values, self._rtol * np.sqrt(len(P)))], core_slices, strict=False
        ):
            weights, vectors = np.linalg.eigh(value * core_slice.reshape(P.shape[1:]))
            kept = np.abs(weights) > 0.1 * self._rtol
            columns.append((basis @ vectors[:, kept]) ** 2 @ weights[kept])
        return LowRank(sizes * time[:, : len(columns)], np.reshape(columns, (-1, len(lift))).T)


def _number(kind: str) -> int:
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
    some = np.unique(np.linspace(0, moments.means.shape[1] - 1, 30).astype(int))
    means, whole = moments.means @ own.T, own @ moments.covariances[:, some] @ own.T
    change = whole - others @ other.covariances[:, some] @ others.T
    norms = [np.linalg.norm(M, axis=(2, 3)) for M in (change, whole)]
    return max(
        norm(means - other.means @ others.T) / (norm(means) or 1.0),
        float((norms[0] / norms[1].clip(1e-6 * norms[1][2].max() + 1e-300)).max()),
        abs(moments.log_likelihood - other.log_likelihood) / (abs(moments.log_likelihood) + len(moments.means[0])),
    )
