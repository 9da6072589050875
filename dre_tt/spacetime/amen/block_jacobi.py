"""The paper's block-Jacobi preconditioner (section 4), for the local system of the space factor.

That system is a sum of Kronecker products of a sparse matrix of size n with small dense ones. Keeping only the
diagonals of the small ones leaves a sparse system (σE − A + BK)ᵀ z = r for each column of the space factor.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Sparse
from ...sparse.shifted import ShiftedSystems, woodbury

SHIFT_RATIO = 4.0  # The ratio between the shifts that are factorised. Each block is then within a factor of two of one.


class DiagonalBlocks(NamedTuple):
    """The block for column i is (shifts[i] · E − A + BK)ᵀ. The matrices are scaled, and K is the gain at t = 0."""

    shifts: Array
    A: Sparse
    E: Sparse
    B: Array
    K: Array
    systems: ShiftedSystems  # its solve(σ, rhs) solves with (σE − A)ᵀ, and keeps the factorisation


# From the blocks to a function that solves with them roughly, for an array with a column for each block.
Preconditioner = Callable[[DiagonalBlocks], Callable[[Array], Array]]


def block_jacobi(blocks: DiagonalBlocks) -> Callable[[Array], Array]:
    """Solves with each block by a sparse factorisation of σE − A, and the Woodbury identity for BK."""
    columns_of = {shift: np.flatnonzero(blocks.shifts == shift) for shift in np.unique(blocks.shifts)}
    solved_gains = blocks.systems.solve_each([(shift, blocks.K.T) for shift in columns_of])

    def solve(rhs: Array) -> Array:
        """Solve with its own block for each column."""
        solved = blocks.systems.solve_each([(shift, rhs[:, columns]) for shift, columns in columns_of.items()])
        result = np.empty(rhs.shape, order="F")  # which is how sparse solvers give their columns
        for columns, plain, solved_gain in zip(columns_of.values(), solved, solved_gains, strict=True):
            result[:, columns] = woodbury(plain, solved_gain, blocks.B.T)
        return result

    return solve


def shared_shifts(rates: Array, horizon: float) -> Array:
    """The nearest of the shifts that all sweeps share, for each rate. None is slower than the horizon."""
    slowest = 1.0137 / horizon  # the odd factor keeps the shifts off a round eigenvalue
    return slowest * SHIFT_RATIO ** np.round(np.log(np.abs(rates).clip(slowest) / slowest) / np.log(SHIFT_RATIO))
