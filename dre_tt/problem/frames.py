"""The span of a function's values, which grows as they are seen."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ..base.arrays import EPS, Array, Matrix, dense, largest
from ..base.expansion import Expansion
from ..base.limits import require_memory
from ..base.pieces import Pieces

FRAME_SHARE = 0.05  # of the tolerance
MOST_FRAMES = 500
FAINT = 1e-6  # an entry that varies by less than this share of the largest variation is measured against that share
SURPRISE = 1e3  # a value this far beyond the first samples calls for new units


class TooRough(Exception):
    """At this time."""


class Surprise(Exception):
    """At this time."""


class Frames:
    """Each value is the first one plus units · (a combination of orthonormal rows), within the tolerance.

    Each entry has its own unit, so that a large constant part or a large entry does not hide what varies.
    """

    def __init__(self, value: Callable[[float], Matrix], first: Array, tolerance: float, noise: float) -> None:
        self.value, samples = value, [value(t) for t in first]
        self.shape, self.sparse = samples[0].shape, sp.issparse(samples[0])
        self.keys = np.unique(np.concatenate([_keys(matrix) for matrix in samples])) if self.sparse else np.zeros(0)
        self._known: tuple[Matrix, Array] | None = None
        self.rows = np.zeros((0, len(self.keys) if self.sparse else samples[0].size))
        entries = np.array([self._entries(matrix) for matrix in samples])
        self.reference, self.tolerance = entries[0], tolerance
        sizes, changes = np.abs(entries).max(axis=0), np.abs(entries - self.reference).max(axis=0)
        most = largest(changes) or largest(sizes)
        self.least = FAINT * most or 1e-150
        self.units = np.maximum(changes, np.minimum(sizes, most)).clip(self.least)
        self.units += max(8 * EPS, noise) * sizes / (FRAME_SHARE * tolerance)
        self.peaks = np.zeros(0)  # of each row
        self._seen: dict[float, Array] = {}

    def coefficients(self, times: Array) -> Array:
        """A row for each time. An error in a coefficient causes no larger one in any entry, in its unit."""
        for t in times:
            if t not in self._seen:
                self._seen[t] = self._absorbed(t)
        table = np.zeros((len(times), len(self.rows)))
        for row, t in zip(table, times, strict=True):
            row[: len(self._seen[t])] = self._seen[t]
        return table * self.peaks

    def expansion(self, edges: Array, series: list[Array]) -> Expansion:
        """From each piece's series of coefficients, with as few terms as serve."""
        padded = np.array([np.pad(part, ((0, 0), (0, len(self.rows) - part.shape[1]))) for part in series]) / self.peaks
        _, values, vectors = np.linalg.svd(padded.reshape(padded.shape[0] * padded.shape[1], -1), full_matrices=False)
        frames = vectors @ self.rows
        kept = values * np.abs(frames).max(axis=1, initial=0) > FRAME_SHARE * self.tolerance
        constant = np.broadcast_to(np.eye(padded.shape[1], 1), (*padded.shape[:2], 1))
        weights = Pieces(edges, np.concatenate([constant, padded @ vectors[kept].T / values[kept]], axis=2))
        frames = np.vstack([self.reference, values[kept, None] * frames[kept] * self.units])
        if not self.sparse:
            return Expansion(weights, frames, self.shape)
        columns, rows = np.divmod(self.keys, self.shape[0])
        pattern = sp.csc_array((np.ones(len(rows)), (rows, columns)), shape=self.shape)
        return Expansion(weights, frames, self.shape, (pattern.indices, pattern.indptr))

    def _absorbed(self, t: float) -> Array:
        entries = self._entries(self.value(t))
        scaled = (entries - self.reference) / self.units
        if (size := largest(scaled)) > SURPRISE:
            raise Surprise(t)
        coefficients = self.rows @ scaled
        rest = scaled - coefficients @ self.rows
        if largest(rest) <= max(FRAME_SHARE * self.tolerance, 100 * EPS * size) or len(self.rows) == len(rest):
            return coefficients
        if len(self.rows) == MOST_FRAMES:
            raise TooRough(t)
        require_memory(3 * self.rows.size, "A sum that stands for a function of t", "use a larger rtol")
        for _ in range(2):
            rest /= np.linalg.norm(rest)
            rest -= self.rows @ rest @ self.rows
        self.rows, self.peaks = np.vstack([self.rows, rest]), np.append(self.peaks, largest(rest))
        return self.rows @ scaled

    def _entries(self, matrix: Matrix) -> Array:
        if not self.sparse:
            return dense(matrix).ravel()
        matrix = sp.csc_array(matrix)
        known = self._known and all(
            np.array_equal(*(getattr(M, part) for M in (matrix, self._known[0]))) for part in ("indptr", "indices")
        )
        if not (known and self._known):
            if len(new := np.setdiff1d(keys := _keys(matrix), self.keys, assume_unique=True)):
                places = self.keys.searchsorted(new)
                self.keys, self.rows = np.insert(self.keys, places, new), np.insert(self.rows, places, 0, axis=1)
                self.reference, self.units = (
                    np.insert(self.reference, places, 0),
                    np.insert(self.units, places, self.least),
                )
            self._known = matrix, self.keys.searchsorted(keys)
        entries = np.zeros(len(self.keys))
        entries[self._known[1]] = matrix.data
        return entries


def _keys(matrix: Matrix) -> Array:
    """The places of the entries, counted down the columns."""
    matrix = sp.csc_array(matrix)
    return (
        np.repeat(np.arange(matrix.shape[1], dtype=np.int64) * matrix.shape[0], np.diff(matrix.indptr)) + matrix.indices
    )
