"""A sparse solver that iterates."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.sparse.linalg as spla

from ..base.arrays import Array, Sparse, diagonal
from ..base.threads import side_by_side
from .direct import lu
from .solvers import Factorization, available, extra, looks_definite, narrow

PLAIN = {"rtol": 1e-13, "maxiter": 120}  # as many as cost one solve with multigrid; large shifts need far fewer
WITH_MULTIGRID = {"rtol": 1e-11, "maxiter": 300}
FEWEST_ITERATIONS = 20  # A solve takes about so many products with the matrix at least.
SMOOTHING_WEIGHT = 1.6  # Any weight below 2 converges for a definite matrix. This one leaves a margin.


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
        """Solve by conjugate gradients, then with multigrid, and if both fail by a sparse LU factorisation."""
        while options := self._options:
            if (solution := self._iterated(rhs, options)) is not None:
                return solution
            self._options = {"M": v_cycle(self.matrix), **WITH_MULTIGRID} if self._multigrid else None
            self._multigrid = False
        # The factors are not kept, since they would be freed in another thread than made them.
        return lu(self.matrix.tocsc()).solve(rhs)

    def _iterated(self, rhs: Array, options: dict[str, Any]) -> Array | None:
        """Solve for the columns in parallel. The result is None if the iteration fails on any of them."""
        solution, failures = np.empty(rhs.shape, np.result_type(rhs, self.matrix.dtype)), [0]

        def solve_column(j: int) -> None:
            if not any(failures):
                solution[:, j], failed = spla.cg(self.matrix, rhs[:, j], **options)
                failures.append(failed)

        with np.errstate(all="ignore"):
            side_by_side(solve_column, rhs.shape[1], FEWEST_ITERATIONS * self.matrix.nnz)
        return None if any(failures) else solution


def v_cycle(matrix: Sparse) -> spla.LinearOperator:
    """One V-cycle on PyAMG's hierarchy, with the ℓ₁ Jacobi smoother (Baker et al., SIAM J. Sci. Comput. 33, 2011).

    PyAMG's own cycle holds Python's global lock. This one is made of SciPy's products, so columns can run in parallel.
    """
    hierarchy = extra("pyamg", "amg").ruge_stuben_solver(matrix)
    *levels, coarsest = hierarchy.levels
    steps = [SMOOTHING_WEIGHT / np.ravel(abs(level.A).sum(axis=1)) for level in levels]

    def cycle(rhs: Array) -> Array:
        """Smooth and restrict on the way down, solve on the coarsest level, and correct and smooth on the way up."""
        sides = [rhs]
        for level, step in zip(levels, steps, strict=True):
            sides.append(level.R @ (sides[-1] - level.A @ (step * sides[-1])))
        x = hierarchy.coarse_solver(coarsest.A, sides.pop())
        for level, step, side in zip(levels[::-1], steps[::-1], sides[::-1], strict=True):
            x = step * side + level.P @ x
            x += step * (side - level.A @ x)
        return x

    return spla.LinearOperator(matrix.shape, cycle, dtype=matrix.dtype)
