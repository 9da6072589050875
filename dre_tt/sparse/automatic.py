"""The choice of a sparse solver."""

from dataclasses import dataclass
from typing import ClassVar

from ..base.arrays import Sparse
from ..base.limits import memory
from .cholesky import Cholmod, has_cholmod
from .definite import is_mass_matrix
from .direct import dissectable, lu
from .dissection import dissection
from .multigrid import Iteration, Multigrid
from .solvers import BYTES_PER_ENTRY, Factorization, SparseSolver, available, looks_definite, require_solver

MEMORY_SHARE = 0.2  # One factorisation may fill this share of the memory, since several are alive at once.
# Up to this separator of a 3D mesh, without and with CHOLMOD, factorising is faster than multigrid.
WIDEST = {False: 1200, True: 3500}
NARROWEST = 600  # Below this separator, factorising is faster even than a few iterations of conjugate gradients.
FEW_ITERATIONS = 40  # So many iterations of conjugate gradients cost about as much, in 3D, as a solve with factors.


@dataclass(frozen=True)
class Automatic:
    """The default. It chooses for each matrix, from symmetry, predicted fill, memory and what is installed."""

    concurrent: ClassVar[bool] = True

    def factorize(self, matrix: Sparse) -> Factorization:
        """Prepare the matrix by the solver that is expected to be the fastest for it.

        That is SuperLU, unless the matrix is large and positive definite. Such a matrix gets conjugate gradients if it
        is well conditioned, multigrid if its factors would be too large, and CHOLMOD if its mesh is in three
        dimensions.
        """
        if not (dissectable(matrix) and looks_definite(matrix)):
            return lu(matrix)
        plan, cholmod = dissection(matrix), has_cholmod()
        if plan.three_dimensional and plan.separator > NARROWEST and is_mass_matrix(matrix, FEW_ITERATIONS):
            return Iteration(matrix, "conjugate gradients")
        large = BYTES_PER_ENTRY * plan.entries > MEMORY_SHARE * memory()
        if (large or (plan.three_dimensional and plan.separator > WIDEST[cholmod])) and available("pyamg"):
            return Multigrid().factorize(matrix)
        return Cholmod().factorize(matrix) if cholmod and plan.three_dimensional else lu(matrix)


def or_automatic(solver: SparseSolver | None) -> SparseSolver:
    """The checked argument `solver`, or the default if none is given."""
    if solver is None or solver is False:
        return Automatic()
    require_solver(solver)
    return solver
