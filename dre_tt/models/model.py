"""A problem together with its mesh, and the transfer between meshes."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, Sparse
from ..base.errors import InputError
from ..problem.problem import Problem
from .patches import Patch


@dataclass(frozen=True, eq=False)
class Model:
    """A problem on a tensor grid in the unit interval, square or cube. The last coordinate varies fastest."""

    problem: Problem
    axis: Array  # the positions of the unknowns along each side
    dimension: int
    controls: tuple[Patch, ...] = ()
    observations: tuple[Patch, ...] = ()

    @property
    def coordinates(self) -> Array:
        """The position of each state, as a (dimension, n) array."""
        return grid_points(self.axis, self.dimension)


def grid_points(axis: Array, dimension: int) -> Array:
    """The coordinates of a tensor grid with this axis in each dimension, with a column for each point."""
    return np.array(np.meshgrid(*[axis] * dimension, indexing="ij")).reshape(dimension, -1)


def prolongation(coarse: Model, fine: Model) -> Sparse:
    """Multilinear interpolation from one mesh to another. A boundary that has no unknowns has the value zero."""
    if coarse.dimension != fine.dimension:
        raise InputError(f"coarse is {coarse.dimension}D but fine is {fine.dimension}D; pass two meshes of one model.")
    nodes = np.union1d(coarse.axis, [0.0, 1.0])
    hats = [np.interp(fine.axis, nodes, nodes == node) for node in coarse.axis]
    return sp.csr_array(reduce(sp.kron, [sp.csr_array(np.transpose(hats))] * coarse.dimension))


def hierarchy(build: Callable[..., Model], points: Iterable[int], **options: Any) -> tuple[list[Problem], list[Sparse]]:
    """The first two arguments of `solve_nested`, for the model `build(size, **options)` at each size in `points`."""
    models = [build(size, **options) for size in points]
    return [model.problem for model in models], [prolongation(*pair) for pair in pairwise(models)]
