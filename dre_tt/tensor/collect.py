"""Compression of a long sequence of symmetric matrices that arrives piece by piece."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, Sparse
from ..base.limits import require_memory
from .truncate import GainMeasure, truncate
from .tucker import SymmetricTucker

MOST_SLICES = 1200  # this many core slices, or
MOST_NUMBERS = 8e7  # this many numbers, are compressed in time before more are taken
EARLY_SHARE = 0.03  # Each such compression may use this share of the tolerance.
SMALL_SLICE = 32**2  # such slices take no room to speak of, so they keep two more digits
CHECKS_PER_SLICE = 4  # rows that interpolate between core slices need not all be examined
LONGEST_RUN = 100  # single slices are first compressed in runs of up to this length


class Piece(NamedTuple):
    """Consecutive slices Σₛ weights[j, s] · core_slices[s], from later to earlier."""

    weights: Array
    core_slices: Array
    smooth: bool = True  # if so, a few evenly spaced rows of the weights stand for all


def collect(
    pieces: Iterable[Piece], rtol: float, measure: GainMeasure, space: bool = True
) -> tuple[SymmetricTucker, float]:
    """Truncate pieces that come last first; see `truncate`. Memory grows with the time rank, not the length."""
    pending: list[Piece] = []
    folded = core_slices = 0
    error, size = 0.0, 0
    for piece in pieces:
        pending.append(piece)
        core_slices, size = core_slices + len(piece.core_slices), piece.core_slices.shape[1] ** 2
        if core_slices > 2 * folded and (core_slices > MOST_SLICES or core_slices * size > MOST_NUMBERS):
            require_memory(
                4 * core_slices * size, f"A solution of time rank over {core_slices // 2}", "use fewer steps"
            )
            joined, lost = _compressed_in_time(pending, rtol, measure)
            pending, error = [joined], float(np.hypot(error, lost))
            folded = core_slices = len(joined.core_slices)
    tensor, lost = _truncated(
        pending, max(rtol / 100, min(rtol, 1e-12)) if size <= SMALL_SLICE else rtol, measure, space
    )
    return tensor, error + lost


def collect_slices(
    slices: Iterator[Array], rtol: float, measure: GainMeasure, space: bool = True
) -> tuple[SymmetricTucker, float]:
    """Compress a sequence of matrices that come one by one, the last in time first. See `collect`."""
    errors: list[float] = []
    tensor, error = collect(compressed_runs(slices, rtol, measure, errors), rtol, measure, space)
    return tensor, error + max(errors)


def compressed_runs(slices: Iterator[Array], rtol: float, measure: GainMeasure, errors: list[float]) -> Iterator[Piece]:
    """The slices as pieces, each a compressed run of neighbours. The error of each run is appended to `errors`."""
    length = int(np.clip(MOST_NUMBERS / max(len(measure.right), 1) ** 2, 1, LONGEST_RUN))
    while run := [Piece(np.ones((1, 1)), X[None]) for X in islice(slices, length)]:
        joined, lost = _compressed_in_time(run, rtol, measure)
        errors.append(lost)
        yield joined


def _compressed_in_time(pieces: list[Piece], rtol: float, measure: GainMeasure) -> tuple[Piece, float]:
    """Join pieces into one that is compressed in time only, and return it with its relative error."""
    tensor, lost = _truncated(pieces, EARLY_SHARE * rtol, measure, space=False, final=False)
    return Piece(tensor.time[::-1], tensor.core, smooth=False), lost


def _truncated(
    pieces: list[Piece], rtol: float, measure: GainMeasure, space: bool, final: bool = True
) -> tuple[SymmetricTucker, float]:
    """Join the pieces into one tensor, and truncate it. Of a smooth piece only some rows are checked."""
    blocks = [piece.weights[::-1] for piece in reversed(pieces)]
    core = np.concatenate([piece.core_slices for piece in reversed(pieces)])
    examined = np.zeros(sum(map(len, blocks)), bool)
    start = 0
    for piece, block in zip(reversed(pieces), blocks, strict=True):
        interpolates = final and piece.smooth and block.shape[1]
        stride = max(len(block) // (CHECKS_PER_SLICE * block.shape[1]), 1) if interpolates else 1
        examined[start : start + len(block) : stride] = True
        start += len(block)
    return truncate(_block_diagonal(blocks), core, rtol, measure, np.flatnonzero(examined), space)


def _block_diagonal(blocks: list[Array]) -> Sparse:
    """The sparse block-diagonal matrix. `scipy.sparse.block_diag` would take longer than a small solve does."""
    heights, widths = np.array([block.shape for block in blocks]).T
    lengths = np.repeat(widths, heights)
    pointers = np.concatenate([[0], np.cumsum(lengths)])
    columns = np.arange(pointers[-1]) + np.repeat(
        np.repeat(np.cumsum(widths) - widths, heights) - pointers[:-1], lengths
    )
    values = np.concatenate([block.ravel() for block in blocks])
    return sp.csr_array((values, columns, pointers), shape=(heights.sum(), widths.sum()))
