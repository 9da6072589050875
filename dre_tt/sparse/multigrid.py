"""A sparse solver that iterates."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.sparse.linalg as spla

from ..base.arrays import Array, Sparse
from .direct import lu
from .solvers import Factorization, extra, looks_definite, narrow

RTOL, ITERATIONS = 1e-11, 200
PLAIN_ITERATIONS = 60  # large shifts make the matrix so well conditioned that no preconditioner pays


@dataclass(frozen=True)
class Multigrid:
    """Conjugate gradients with PyAMG's algebraic multigrid: little memory, for large symmetric 3D problems.

    A matrix that is not symmetric, or on which the iteration fails, goes to SuperLU.
    """

    concurrent: ClassVar[bool] = False

    def __post_init__(self) -> None:
        extra("pyamg", "amg")

    def factorize(self, matrix: Sparse) -> Factorization:
        return _Hierarchy(matrix) if looks_definite(matrix) else lu(matrix)


class _Hierarchy:
    name = "multigrid"

    def __init__(self, matrix: Sparse) -> None:
        self.matrix, self.nnz = narrow(matrix).T, 3 * matrix.nnz
        self.preconditioner: Any = None
        self.failed = False

    def solve(self, rhs: Array) -> Array:
        columns = [self._iterated(column) for column in rhs.T]
        # The factors are not kept, since they would be freed in another thread than made them.
        return lu(self.matrix.tocsc()).solve(rhs) if self.failed else np.column_stack(columns)

    def _iterated(self, rhs: Array) -> Array:
        while not self.failed:
            iterations = PLAIN_ITERATIONS if self.preconditioner is None else ITERATIONS
            with np.errstate(all="ignore"):
                solution, failed = spla.cg(self.matrix, rhs, rtol=RTOL, maxiter=iterations, M=self.preconditioner)
            if not failed:
                return solution
            self.failed = self.preconditioner is not None
            self.preconditioner = (
                self.preconditioner or extra("pyamg", "amg").ruge_stuben_solver(self.matrix).aspreconditioner()
            )
        return rhs
