"""Rank truncation of a symmetric Tucker tensor that bounds the error of every slice."""

import bisect
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..base.accuracy import slice_sizes
from ..base.arrays import TINY, Array, Matrix, flattened, row_norms, symmetrised
from .svd import gram_factor, rank_within, right_singular, triangular_factor
from .tucker import SymmetricTucker, rough_combination_norms

SLICE_FACTOR = 3.0  # A slice of P may be this many times less accurate than its gain.
# So many rows are sampled with each of two spacings. Slices vary slowly enough in size and accuracy for that.
SAMPLED = 12


@dataclass(frozen=True, eq=False)
class GainMeasure:
    """The gain as an affine image left · X · right + offset of a slice X, each of whose rows must stay accurate.

    The columns of the image form equal blocks, and each row counts once in each block. `scales` has the typical size
    of each, by block and row. A row that is smaller than its `floor` is measured against that.
    """

    left: Array
    right: Array
    offset: Array
    floor: Array | float = 0.0
    scales: Array = field(default_factory=lambda: np.ones((1, 1)))

    @classmethod
    def blind(cls, size: int) -> "GainMeasure":
        """A measure with no rows, for slices of this size whose gain does not matter."""
        return cls(np.zeros((0, size)), np.zeros((size, 0)), np.zeros((0, 0)), 1.0)

    def linear(self, slices: Array, rotation: Array | None = None) -> Array:
        """The images without the offset. The slices may be on rotated coordinates."""
        left, right = (self.left, self.right) if rotation is None else (self.left @ rotation, rotation.T @ self.right)
        return self._stacked(left @ slices @ right)

    def sizes(self, time: Matrix, images: Array) -> Array:
        """What the errors of each row are measured against, for the slices Σₛ time[j, s] · core_slices[s].

        `images` holds the `linear` images of the core slices.
        """
        whole = np.concatenate([images, self._stacked(self.offset)[None]])
        norms = [row_norms(time @ factor[:-1] + factor[-1]) for factor in _row_factors(whole)]
        floors = np.broadcast_to(self.floor / self.scales, (len(self.scales), len(self.left))).ravel()
        return np.maximum(np.reshape(norms, (-1, time.shape[0])).T, floors).clip(TINY)

    @cached_property
    def reach(self) -> Array:
        """The rows of `left`, each times about what an error of its product with a slice does to the image."""
        blocks = np.array(np.hsplit(self.right, len(self.scales)))
        stretch = row_norms(blocks) / np.sqrt(max(len(self.right), 1))
        return self.left * (stretch[:, None] / self.scales).max(axis=0)[:, None]

    def _stacked(self, images: Array) -> Array:
        """The images with their blocks of columns below each other, and each row divided by its scale."""
        blocks = np.split(images, len(self.scales), axis=-1)
        return np.concatenate([block / scales[:, None] for block, scales in zip(blocks, self.scales, strict=True)], -2)


def row_errors(time: Matrix, images: Array, sizes: Array) -> Array:
    """For each time j, the largest norm of a row of Σₛ time[j, s] · images[s], relative to its entry of sizes[j]."""
    errors, few_terms = np.zeros(time.shape[0]), len(images) < images.shape[2] and isinstance(time, np.ndarray)
    for row, size in zip(images.swapaxes(0, 1), sizes.T, strict=True):
        norms = rough_combination_norms(time, row) if few_terms else row_norms(time @ row)
        errors = np.maximum(errors, norms / size)
    return errors


def _row_factors(images: Array) -> Array:
    """For each row i, a narrow matrix M with |w M| = |Σₛ w[s] · images[s, i]| for all weights w."""
    rows = images.swapaxes(0, 1)
    if len(rows) and images.shape[2] > 2 * len(images) > 0:
        return np.array([triangular_factor(row.T).T for row in rows])
    return rows


def sampled_rows(count: int) -> Array:
    """A few row numbers, spread evenly and crowding towards the end."""
    from_end = np.concatenate([np.geomspace(1, count, SAMPLED), np.linspace(1, count, SAMPLED)])
    return np.unique(count - from_end.round().astype(int))


def truncate(
    time: Matrix,
    core: Array,
    rtol: float,
    measure: GainMeasure,
    examined: Array | slice = slice(None),
    space: bool = True,
    relaxation: Array | float = 1.0,
) -> tuple[SymmetricTucker, float]:
    """Lower the ranks of the slices Σₛ time[j, s] · core[s], and return them with the gain's largest relative error.

    The gain that `measure` takes from each slice stays within `rtol`, and the slice itself within SLICE_FACTOR · rtol.
    Each time may exceed these bounds by its `relaxation`. Only the rows `examined` of `time`, which may be sparse, are
    checked.

    The result's basis is the orthonormal map from the new coordinates to the old. Without `space`, only the rank in
    time is lowered. If round-off forbids any truncation, there is none.
    """
    rows, k = time[examined], core.shape[1]
    images = measure.linear(core)
    # Small stand-ins for the core slices and their images, which give any combination the right norm.
    plain, (directions, in_gain) = (
        gram_factor(flattened(core).T, SLICE_FACTOR * rtol / 10).T,
        np.linalg.qr(flattened(images).T),
    )
    sizes = relaxation * SLICE_FACTOR * slice_sizes(row_norms(rows @ plain))
    gain_sizes = np.reshape(relaxation, (-1, 1)) * measure.sizes(rows, images)

    # One decomposition orders the core slices for both purposes, with every slice scaled by the error it may have.
    least = gain_sizes.min(axis=1) * np.sqrt(len(measure.left)) if len(measure.left) else np.ones(len(sizes))
    emphasis = float(np.median(sizes / least.clip(1e-150)))
    scales = np.minimum(sizes, emphasis * least).clip(1e-150)[:, None]
    features = np.hstack([plain, emphasis * in_gain.T])
    left, values, right = np.linalg.svd(rows @ features / scales, full_matrices=False)
    ordered, (in_plain, of_gain) = left * values * scales, np.split(right, [plain.shape[1]], axis=1)
    ordered_images = (of_gain / emphasis @ directions.T).reshape(len(values), *images.shape[1:])

    def time_error(rank: int) -> float:
        in_slice = row_norms(ordered[:, rank:] @ in_plain[rank:]) / sizes
        return float(np.maximum(in_slice, row_errors(ordered[:, rank:], ordered_images[rank:], gain_sizes)).max())

    rank = _lowest(time_error, rank_within(values, 1e-16 * values.max(initial=0)), rtol / 2)
    core_slices = np.tensordot((rows.T @ (left[:, :rank] / scales / values[:rank])).T, core, 1)
    time_map, rotation = features @ right[:rank].T, np.eye(k)
    new_rows = rows @ time_map
    if space:
        allowed = rtol - min(time_error(rank), rtol / 2)
        rotation = _space_basis(new_rows, core_slices, values[:rank], emphasis, measure, sizes, gain_sizes, allowed)
        core_slices = rotation.T @ core_slices @ rotation

    # Measured against the original, the error includes round-off.
    both, error = _row_factors(np.concatenate([images, measure.linear(core_slices, rotation)])), 0.0
    for factor, size in zip(both, gain_sizes.T, strict=True):
        error = np.maximum(error, (row_norms(rows @ factor[: len(core)] - new_rows @ factor[len(core) :]) / size).max())
    if not error <= 2 * rtol:
        return SymmetricTucker(time @ np.eye(len(core)), core, np.eye(k)), 0.0
    return SymmetricTucker(time @ time_map, symmetrised(core_slices), rotation), float(error)


def _space_basis(
    rows: Array,
    core_slices: Array,
    importance: Array,
    emphasis: float,
    measure: GainMeasure,
    sizes: Array,
    gain_sizes: Array,
    rtol: float,
) -> Array:
    """The fewest orthonormal columns Q for which QQᵀ · slice · QQᵀ is within rtol of the given sizes."""
    k = core_slices.shape[1]
    if not len(core_slices):
        return np.zeros((k, 0))
    weighted = core_slices * importance[:, None, None]
    # With the rows of measure.left in the basis, the gain errs on one side only, which the other rows then control.
    left_rows = measure.left / row_norms(measure.left).clip(TINY)[:, None]
    seen = (measure.reach @ weighted).reshape(-1, k) * emphasis
    rotation = right_singular(np.vstack([left_rows, seen, gram_factor(weighted.reshape(-1, k), rtol)]))[1]

    # The slices' own errors, for all ranks at once.
    sampled = sampled_rows(len(rows))
    if len(core_slices) < len(sampled):
        slices = np.tensordot(rows[sampled], rotation.T @ core_slices @ rotation, 1)
    else:
        slices = rotation.T @ np.tensordot(rows[sampled], core_slices, 1) @ rotation
    size = rotation.shape[1]
    shells = np.einsum("jab,jab,ab->ja", slices, slices, 2 * np.tri(size) - np.eye(size))
    tails = np.sqrt(np.cumsum(shells[:, ::-1], axis=1))
    least = int(np.count_nonzero((tails > rtol * sizes[sampled, None]).any(axis=0)))

    images = measure.linear(core_slices)

    def gain_error(extra: int) -> float:
        """The largest relative error of the gain, with so many columns more than the slices need."""
        kept = rotation[:, : least + extra]
        projected = replace(measure, left=measure.left @ kept @ kept.T, right=kept @ (kept.T @ measure.right))
        lost = images - projected.linear(core_slices)
        return float(row_errors(rows, lost, gain_sizes).max())

    return rotation[:, : least + _lowest(gain_error, size - least, rtol)]


def _lowest(error: Callable[[int], float], full: int, allowed: float) -> int:
    """The lowest rank whose `error` is within the `allowed`, by bisection. It is `full` if no lower one is."""
    return bisect.bisect_left(range(full), True, key=lambda rank: error(rank) <= allowed)
