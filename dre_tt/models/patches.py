"""Where the models are controlled and observed."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, Sparse


@dataclass(frozen=True)
class Ball:
    """An interval, a disc or a ball."""

    centre: tuple[float, ...]
    radius: float


@dataclass(frozen=True)
class Segment:
    """A piece of the square's boundary."""

    start: tuple[float, float]
    end: tuple[float, float]


Patch: TypeAlias = Ball | Segment

CONTROL_DISCS = (
    Ball((0.5, 0.5), 0.1),
    *(Ball(centre, 0.05) for centre in [(0.1, 0.2), (0.78, 0.23), (0.2, 0.7), (0.9, 0.87)]),
)
OBSERVED_DISCS = tuple(Ball((x, y), 0.1) for y, x in product([1 / 6, 3 / 6, 5 / 6], repeat=2))
SAMPLES = {1: 4000, 2: 400, 3: 64}  # quadrature points across a ball


def sides(*spans: tuple[float, float]) -> tuple[Segment, ...]:
    """The given spans of the left, right, lower and upper side."""
    upright = [Segment((x, low), (x, high)) for x in (0.0, 1.0) for low, high in spans]
    return (*upright, *(Segment(piece.start[::-1], piece.end[::-1]) for piece in upright))


def quadrature(patch: Patch, spacing: float) -> tuple[Array, float]:
    """Points, as (dimension, count), and the weight of each, in a midpoint rule much finer than the mesh.

    The rule follows the patch, not the mesh, so a patch smaller than a cell keeps its measure.
    """
    if isinstance(patch, Segment):
        start, direction = np.array(patch.start), np.subtract(patch.end, patch.start)
        length = float(np.linalg.norm(direction))
        count = 64 * max(round(length / spacing), 1)
        return start[:, None] + np.outer(direction, (np.arange(count) + 0.5) / count), length / count
    dimension = len(patch.centre)
    count = max(SAMPLES[dimension], int(8 * patch.radius / spacing))
    axis = (2 * np.arange(count) + 1) / count - 1
    offsets = np.array(np.meshgrid(*[axis] * dimension)).reshape(dimension, -1)
    offsets = offsets[:, (offsets**2).sum(axis=0) <= 1]
    measure = (2, np.pi, 4 * np.pi / 3)[dimension - 1] * patch.radius**dimension
    return np.array(patch.centre)[:, None] + patch.radius * offsets, measure / offsets.shape[1]


def loads(patches: tuple[Patch, ...], points: int) -> Array:
    """∫ φᵢ over each patch, as columns, for the linear elements φᵢ on a grid of `points` per side."""
    return np.transpose([_load(patch, points).toarray()[0] for patch in patches])


@lru_cache(256)
def _load(patch: Patch, points: int) -> Sparse:
    """The integral of each basis function over a patch, as a row. It is cached, since it takes long to find.

    Each cell is cut into simplices along its main diagonal. In such a cell, a point's barycentric coordinates are
    the gaps between its sorted offsets, which spares the search for its element.
    """
    positions, weight = quadrature(patch, 1 / (points - 1))
    scaled, dimension = positions * (points - 1), len(positions)
    cells = scaled.astype(int).clip(0, points - 2)
    order = np.argsort(cells - scaled, axis=0)
    offsets = np.take_along_axis(scaled - cells, order, axis=0)
    shares = -np.diff(offsets, axis=0, prepend=1, append=0)  # (dimension + 1, count)
    strides = points ** np.arange(dimension)[::-1]
    corners = strides @ cells + np.cumsum(np.pad(strides[order], ((1, 0), (0, 0))), axis=0)
    return sp.csr_array(weight * np.bincount(corners.ravel(), shares.ravel(), points**dimension)[None])


def averages(patches: tuple[Patch, ...], points: int) -> Array:
    """The mean of a linear-element function over each patch, as rows."""
    integrals = loads(patches, points).T
    return integrals / integrals.sum(axis=1, keepdims=True)
