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
from .solvers import BYTES_PER_ENTRY, Factorization, available, looks_definite

MEMORY_SHARE = 0.2  # that one factorisation may fill; several are alive at once
WIDEST = {False: 1900, True: 3500}  # separator of a 3D mesh up to which factorising is faster; more with CHOLMOD
NARROWEST = 600  # the same, below which it is faster even than a few iterations
FEW_ITERATIONS = 40  # of conjugate gradients, which in 3D cost about as much as a solve with factors


@dataclass(frozen=True)
class Automatic:
    """The default. It chooses for each matrix, from symmetry, predicted fill, memory and what is installed."""

    concurrent: ClassVar[bool] = True

    def factorize(self, matrix: Sparse) -> Factorization:
        if not (dissectable(matrix) and looks_definite(matrix)):
            return lu(matrix)
        plan, cholmod = dissection(matrix), has_cholmod()
        if plan.solid and plan.separator > NARROWEST and is_mass_matrix(matrix, FEW_ITERATIONS):
            return Iteration(matrix, "conjugate gradients")
        large = BYTES_PER_ENTRY * plan.entries > MEMORY_SHARE * memory()
        if (large or (plan.solid and plan.separator > WIDEST[cholmod])) and available("pyamg"):
            return Multigrid().factorize(matrix)
        return Cholmod().factorize(matrix) if cholmod and plan.solid else lu(matrix)
