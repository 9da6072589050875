"""Shifted solves of half the size for a second-order system, whose state is [q; q']."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, Sparse, by_columns, diagonal, is_diagonal
from .solvers import Factorization, SparseSolver


def is_second_order(A: Sparse, E: Sparse) -> bool:
    """Whether the first half of the equations, or of the transposed ones, says that q' is the second half."""
    half, A, E = A.shape[0] // 2, by_columns(A), by_columns(E)
    if not half or A.shape[0] % 2 or A.diagonal()[:half].any() or not E.diagonal()[:half].all():
        return False
    plain = not (A[:half, :half].count_nonzero() or E[:half, half:].count_nonzero() or E[half:, :half].count_nonzero())
    couplings = A[:half, half:], A[half:, :half]
    return plain and is_diagonal(E[:half, :half]) and any(is_diagonal(M) and M.diagonal().all() for M in couplings)


def for_pencil(solver: SparseSolver, A: Sparse, E: Sparse) -> SparseSolver:
    """The solver for σE − A: one of half the size if the system is of second order, and else the given one."""
    return Halved(solver) if is_second_order(A, E) else solver


@dataclass(frozen=True)
class Halved:
    """Eliminates the first half, whose block is diagonal. What is left is σM + D + K/σ."""

    solver: SparseSolver

    @property
    def concurrent(self) -> bool:
        return getattr(self.solver, "concurrent", False)

    def factorize(self, matrix: Sparse) -> Factorization:
        return _Eliminated(matrix, self.solver)


class _Eliminated:
    """The factorisation of a matrix whose first diagonal block is diagonal, through its Schur complement."""

    def __init__(self, matrix: Sparse, solver: SparseSolver) -> None:
        half = matrix.shape[0] // 2
        self.inverse = diagonal(1 / matrix.diagonal()[:half])
        self.upper, self.lower = self.inverse @ matrix[:half, half:], matrix[half:, :half]
        self.rest = solver.factorize(sp.csc_array(matrix[half:, half:] - self.lower @ self.upper))
        self.nnz, self.name = getattr(self.rest, "nnz", 0), getattr(self.rest, "name", type(solver).__name__)

    def solve(self, rhs: Array) -> Array:
        """Block elimination: solve for the second half, and substitute back for the first."""
        first, second = np.split(rhs, 2)
        second = self.rest.solve(second - self.lower @ (first := self.inverse @ first))
        return np.vstack([first - self.upper @ second, second])
