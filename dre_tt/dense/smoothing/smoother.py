"""Fixed-interval smoothing of a record, in memory that grows with the square root of its length.

The smoother needs the filter's covariance of every row, in reverse order. So a record is cut into segments, and if it
is long, only the first prediction of each is kept. The filter runs over a segment again when the smoother reaches it,
and when its covariances are asked for. This is checkpointing, as for adjoint equations (Griewank, Optim. Methods Softw.
1, 1992).
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.limits import require_memory
from ..failures import Undetermined
from .in_matrices import MatrixFilter
from .in_square_roots import SquareRootFilter
from .rows import Adjoint, Prediction, Rows, Smoothed

# The covariances of a segment hold at least so many numbers, which fit the processor's cache.
SEGMENT_NUMBERS = 100_000
WORKING_STACKS = 16  # arrays of that size, which are in memory while a segment is smoothed
KEPT_BYTES = 6e8  # A record whose filter takes no more keeps all of it. As much may be kept of covariances.
FIRST_ROWS = 16  # Where any rows must go in square roots, at least so many do.
SAMPLES = 30  # rows whose covariances are found at once, for the comparison of two bases


class Moments(NamedTuple):
    """The result for a record. The first axis of each array is: predicted, filtered, smoothed."""

    means: Array  # (3, rows, size)
    variances: Array  # (3, rows, size)
    covariances: Any  # covariances[kind, a slice of the rows] is an array
    samples: Array  # the covariances of `sampled_rows`: (3, samples, size, size)
    log_likelihood: float


def smoothed(rows: Rows, mean: Array, root: Array, rtol: float, entrywise: bool) -> Moments:
    """Filter and smooth, from the mean and a root of the covariance before the first row.

    All rows are tried in matrices first. If round-off exceeds `rtol` in some, the rows up to those go in square roots,
    which is slower. Variances are judged `entrywise`, each beside itself, or else beside the largest of their row.
    """
    smoother, count, size = Smoother(rows, Prediction(mean, root @ root.T, root), entrywise), *rows.push.shape
    in_square_roots = 0
    while True:
        moments, errors = smoother.run(in_square_roots)
        inaccurate = np.flatnonzero(~(errors <= rtol))
        if moments and not len(inaccurate):
            return moments
        # The digits that a wide prior costs are missing from all later rows too, so those may mend with the first.
        after_prior = inaccurate[0] < in_square_roots + FIRST_ROWS and in_square_roots < 4 * max(FIRST_ROWS, size)
        last = int(inaccurate[0 if after_prior else -1])
        in_square_roots = min(max(last + 1, 2 * in_square_roots, FIRST_ROWS, 2 * size), count)


def sampled_rows(count: int) -> Array:
    """The numbers of a few evenly spread rows."""
    return np.unique(np.linspace(0, count - 1, SAMPLES).astype(int))


@dataclass(eq=False)
class Segment:
    """The rows from `first` to before `stop`, with the two checkpoints from which their moments can be found."""

    first: int
    stop: int
    in_square_roots: bool
    start: Prediction
    end: Prediction
    log_likelihood: float
    filter: MatrixFilter | SquareRootFilter | None  # None where there was no room to keep it
    later: Any = None  # what the smoother brought from the rows after it


class Smoother:
    """The segments of one record. After `run`, `smoother[kind, rows]` gives the covariances of a slice of the rows."""

    def __init__(self, rows: Rows, prior: Prediction, entrywise: bool) -> None:
        self.rows, self.prior, self.entrywise = rows, prior, entrywise
        self.count, self.size = rows.push.shape
        self.length = max(math.isqrt(self.count) // 2, SEGMENT_NUMBERS // self.size**2, 1)
        matrices = WORKING_STACKS * min(self.length, self.count) + 3 * self.count / self.length
        numbers = matrices * self.size**2 + 8 * self.count * self.size
        require_memory(numbers, f"Smoothing {self.count} rows", "split the record")
        self.segments: list[Segment] = []
        self._covariances: dict[int, Array] = {}  # by a segment's first row, with the latest to be found last

    def run(self, in_square_roots: int) -> tuple[Moments | None, Array]:
        """Filter forwards and smooth backwards, with so many first rows in square roots.

        Returns the moments, and the estimated round-off of each row. If the matrices break down there are no moments,
        and the last row of the segment in which they did has an infinite error.
        """
        errors = np.zeros(self.count)
        self.segments = [segment for segment in self.segments if segment.in_square_roots]
        keeps = 16 * self.count * self.size**2 <= KEPT_BYTES  # a filter has two matrices for each row
        while (first := self.segments[-1].stop if self.segments else 0) < self.count:
            stop = min(first + self.length, in_square_roots if first < in_square_roots else self.count)
            start = self.segments[-1].end if self.segments else self.prior
            try:
                found = self._filter(first, stop, first < in_square_roots, start)
            except np.linalg.LinAlgError:
                if first < in_square_roots:
                    raise
                errors[stop - 1] = np.inf
                return None, errors
            own = found if keeps else None
            self.segments.append(
                Segment(first, stop, first < in_square_roots, start, found.end, found.log_likelihood, own)
            )
        return self._backwards(errors), errors

    def __getitem__(self, index: tuple[int, slice]) -> Array:
        kind, (first, stop, _) = index[0], index[1].indices(self.count)
        covariances = np.empty((stop - first, self.size, self.size))
        for segment in self.segments:
            if (low := max(first, segment.first)) < (high := min(stop, segment.stop)):
                own = self._covariances_of(segment)[kind]
                covariances[low - first : high - first] = own[low - segment.first : high - segment.first]
        return covariances

    def _backwards(self, errors: Array) -> Moments:
        """Smooth each segment from the one after it, and fill in the `errors` of its rows."""
        means, variances = np.empty((2, 3, self.count, self.size))
        later, sampled, samples = Adjoint(np.zeros(self.size), np.zeros((self.size,) * 2)), sampled_rows(self.count), []
        for segment in reversed(self.segments):
            own, segment.later = slice(segment.first, segment.stop), later
            found = self._smoothed(segment, sampled[(sampled >= own.start) & (sampled < own.stop)] - own.start)
            means[:, own], variances[:, own], covariances, errors[own], later = found
            samples.append(covariances)
        log_likelihood = sum(segment.log_likelihood for segment in self.segments)
        return Moments(means, variances, self, np.concatenate(samples[::-1], axis=1), log_likelihood)

    def _filter(
        self, first: int, stop: int, in_square_roots: bool, start: Prediction
    ) -> MatrixFilter | SquareRootFilter:
        """Run the filter over the rows from `first` to before `stop`."""
        if not in_square_roots:
            return MatrixFilter(self.rows[first:stop], start, self.entrywise)
        try:
            return SquareRootFilter(self.rows[first:stop], start)
        except Undetermined as error:
            raise Undetermined(first + error.args[0]) from None

    def _smoothed(self, segment: Segment, chosen: Array | slice) -> Smoothed:
        """Smooth a segment from its checkpoints. Its filter runs again unless it was kept."""
        found = segment.filter or self._filter(segment.first, segment.stop, segment.in_square_roots, segment.start)
        return found.smoothed(segment.later, chosen)

    def _covariances_of(self, segment: Segment) -> Array:
        """All three kinds, for each row of the segment. The latest are kept, as far as there is room."""
        known = self._covariances
        if (found := known.get(segment.first)) is None:
            found = known[segment.first] = self._smoothed(segment, slice(None)).covariances
            for first in [*known][: -max(int(KEPT_BYTES // (24 * self.length * self.size**2)), 1)]:
                known.pop(first, None)
        return found
