"""A sparse solver that iterates."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.sparse.linalg as spla

from ..base.arrays import Array, Sparse, diagonal
from .direct import lu
from .solvers import Factorization, available, extra, looks_definite, narrow

PLAIN = {"rtol": 1e-13, "maxiter": 120}  # as many as cost one solve with multigrid; large shifts need far fewer
WITH_MULTIGRID = {"rtol": 1e-11, "maxiter": 200}


@dataclass(frozen=True)
class Multigrid:
    """Conjugate gradients with PyAMG's algebraic multigrid: little memory, for large symmetric 3D problems.

    A matrix that is not symmetric, or on which the iteration fails, goes to SuperLU.
    """

    concurrent: ClassVar[bool] = False

    def __post_init__(self) -> None:
        extra("pyamg", "amg")

    def factorize(self, matrix: Sparse) -> Factorization:
        return Iteration(matrix, "multigrid") if looks_definite(matrix) else lu(matrix)


class Iteration:
    """Conjugate gradients for a definite matrix: scaled by its diagonal, and with multigrid if that is too slow."""

    def __init__(self, matrix: Sparse, name: str) -> None:
        self.matrix, self.nnz, self.name = narrow(matrix).T, 3 * matrix.nnz, name
        self._options: dict[str, Any] | None = {"M": diagonal(1 / matrix.diagonal()), **PLAIN}
        self._multigrid = available("pyamg")  # whether it is left to try

    def solve(self, rhs: Array) -> Array:
        """Solve column by column. If the iteration fails, a sparse LU factorisation solves for all."""
        columns = [self._iterated(column) for column in rhs.T]
        # The factors are not kept, since they would be freed in another thread than made them.
        return np.column_stack(columns) if self._options else lu(self.matrix.tocsc()).solve(rhs)

    def _iterated(self, rhs: Array) -> Array:
        """Solve by conjugate gradients, and with multigrid if that fails. If both fail, `_options` is left as None."""
        while self._options:
            with np.errstate(all="ignore"):
                solution, failed = spla.cg(self.matrix, rhs, **self._options)
            if not failed:
                return solution
            self._options = None
            if self._multigrid:
                hierarchy = extra("pyamg", "amg").ruge_stuben_solver(self.matrix)
                self._options, self._multigrid = {"M": hierarchy.aspreconditioner(), **WITH_MULTIGRID}, False
        return rhs
