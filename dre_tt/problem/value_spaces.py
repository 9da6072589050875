"""A function's values as rows of numbers: a small matrix's entries, or coefficients in the span of a large one."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ..base.arrays import EPS, Array, Matrix, dense, largest
from ..base.limits import require_memory
from ..time.expansion import Expansion
from ..time.piecewise import Piecewise

TERM_SHARE = 0.05  # A term that is below this share of the tolerance is left out.
MOST_TERMS = 500
FAINT = 1e-6  # an entry that varies by less than this share of the largest variation is measured against that share
FAINTEST_WEIGHT = 1e-60  # A weight is fitted down to this share of its largest value over the horizon.
GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples, modulo one, fill an interval evenly from the start
OUT_OF_RANGE = 1e3  # a value this far beyond the first samples calls for new units


class OutOfRange(Exception):
    """A value is far larger than the first samples. The argument is its time."""


class TooManyTerms(Exception):
    """The values span more than MOST_TERMS matrices."""


class Entries:
    """The values of a small matrix as rows of its entries.

    Each entry is fitted to nearly all its digits, relative to its size on each piece, since weights may span many
    orders of magnitude.
    """

    aim = 3e-14

    def __init__(self, stack: Callable[[Array], Array], shape: tuple[int, int], tolerance: float, weight: bool) -> None:
        self.stack, self.shape, self.tolerance, self.weight = stack, shape, tolerance, weight
        self._greatest = 0.0

    def __call__(self, times: Array) -> Array:
        """A row of entries for each time."""
        rows = self.stack(times).reshape(len(times), -1)
        self._greatest = max(self._greatest, largest(rows))
        return rows

    def units(self, pieces: Array) -> Array:
        """The largest magnitude of each entry on each piece, but no less than a small share of the other entries."""
        sizes = np.abs(pieces).max(axis=1, keepdims=True)
        least = (
            FAINT * sizes.max(axis=2, keepdims=True) + (FAINTEST_WEIGHT if self.weight else FAINT**2) * self._greatest
        )
        return np.maximum(sizes, least + 1e-300)

    def expansion(self, weights: Piecewise) -> Expansion:
        return Expansion(weights, None, self.shape)


class SpanOfValues:
    """The values of a large matrix as coefficients: each is the first value plus a combination of orthonormal rows.

    Each entry has its own unit, so that a large constant part or a large entry does not hide what varies.
    """

    def __init__(self, value: Callable[[float], Matrix], first: Array, tolerance: float, noise: float) -> None:
        self.value, samples = value, [value(t) for t in first]
        self.shape, self.sparse = samples[0].shape, sp.issparse(samples[0])
        self.keys = np.unique(np.concatenate([_keys(matrix) for matrix in samples])) if self.sparse else np.zeros(0)
        self._known: tuple[Matrix, Array] | None = None
        self.rows = np.zeros((0, len(self.keys) if self.sparse else samples[0].size))
        entries = np.array([self._entries(matrix) for matrix in samples])
        self.reference = entries[0]
        self.tolerance = self.aim = tolerance
        sizes, changes = np.abs(entries).max(axis=0), np.abs(entries - self.reference).max(axis=0)
        most = largest(changes) or largest(sizes)
        self.least = FAINT * most or 1e-150
        self.scales = np.maximum(changes, np.minimum(sizes, most)).clip(self.least)
        self.scales += max(8 * EPS, noise) * sizes / (TERM_SHARE * tolerance)
        self.peaks = np.zeros(0)  # of each row
        self._seen: dict[float, Array] = {}

    def __call__(self, times: Array) -> Array:
        """A row for each time. An error in a coefficient causes no larger one in any entry, in its unit."""
        # Taken in order, nearly every value would add a row, since it lies just outside the span of the earlier ones.
        for t in times[np.argsort(np.arange(len(times)) * GOLDEN_RATIO % 1)]:
            if t not in self._seen:
                self._seen[t] = self._absorbed(t)
        table = np.zeros((len(times), len(self.rows)))
        for row, t in zip(table, times, strict=True):
            row[: len(self._seen[t])] = self._seen[t]
        return table * self.peaks

    def units(self, pieces: Array) -> Array:
        """The unit of each coefficient's error. It shrinks with their number, since their errors add up."""
        return np.full((len(pieces), 1, pieces.shape[2]), 1 / max(pieces.shape[2], 1) ** 0.5)

    def expansion(self, weights: Piecewise) -> Expansion:
        """The matrix function for these coefficients, with as few terms as the tolerance allows."""
        rows = weights.rows / self.peaks[: weights.values.shape[2]]
        _, values, vectors = np.linalg.svd(rows / np.sqrt(len(weights.nodes)), full_matrices=False)
        core_slices = vectors @ self.rows[: rows.shape[1]]
        kept = values * np.abs(core_slices).max(axis=1, initial=0) > TERM_SHARE * self.tolerance
        weights = weights.with_rows(np.column_stack([np.ones(len(rows)), rows @ vectors[kept].T / values[kept]]))
        core_slices = np.vstack([self.reference, values[kept, None] * core_slices[kept] * self.scales])
        if not self.sparse:
            return Expansion(weights, core_slices, self.shape)
        columns, rows = np.divmod(self.keys, self.shape[0])
        pattern = sp.csc_array((np.ones(len(rows)), (rows, columns)), shape=self.shape)
        return Expansion(weights, core_slices, self.shape, (pattern.indices, pattern.indptr))

    def _absorbed(self, t: float) -> Array:
        """The coefficients of the value at t. The span gains a term if it does not hold that value yet."""
        entries = self._entries(self.value(t))
        scaled = (entries - self.reference) / self.scales
        if (size := largest(scaled)) > OUT_OF_RANGE:
            raise OutOfRange(t)
        coefficients = self.rows @ scaled
        rest = scaled - coefficients @ self.rows
        if largest(rest) <= max(TERM_SHARE * self.tolerance, 100 * EPS * size) or len(self.rows) == len(rest):
            return coefficients
        if len(self.rows) == MOST_TERMS:
            raise TooManyTerms
        require_memory(3 * self.rows.size, "A sum that stands for a function of t", "use a larger rtol")
        for _ in range(2):
            rest /= np.linalg.norm(rest)
            rest -= self.rows @ rest @ self.rows
        self.rows, self.peaks = np.vstack([self.rows, rest]), np.append(self.peaks, largest(rest))
        return self.rows @ scaled

    def _entries(self, matrix: Matrix) -> Array:
        """The matrix as a vector. For a sparse one, the common pattern grows by any entries that are new."""
        if not self.sparse:
            return dense(matrix).ravel()
        matrix = matrix if isinstance(matrix, sp.csc_array) else sp.csc_array(matrix)
        known = self._known and all(
            np.array_equal(*(getattr(M, part) for M in (matrix, self._known[0]))) for part in ("indptr", "indices")
        )
        if not (known and self._known):
            if len(new := np.setdiff1d(keys := _keys(matrix), self.keys, assume_unique=True)):
                places = self.keys.searchsorted(new)
                self.keys, self.rows = np.insert(self.keys, places, new), np.insert(self.rows, places, 0, axis=1)
                self.reference, self.scales = (
                    np.insert(self.reference, places, 0),
                    np.insert(self.scales, places, self.least),
                )
            self._known = matrix, self.keys.searchsorted(keys)
        if matrix.nnz == len(self.keys):
            return matrix.data
        entries = np.zeros(len(self.keys))
        entries[self._known[1]] = matrix.data
        return entries


def _keys(matrix: Matrix) -> Array:
    """The places of the entries, counted down the columns."""
    matrix = sp.csc_array(matrix)
    return (
        np.repeat(np.arange(matrix.shape[1], dtype=np.int64) * matrix.shape[0], np.diff(matrix.indptr)) + matrix.indices
    )
