"""A guard around a sparse solver of the user's own, whose solves may be less accurate than the methods need."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from ..base.arrays import TINY, Array, Sparse, largest
from ..base.errors import InputError
from .solvers import Factorization, SparseSolver

ACCURATE = 1e-12  # the backward error up to which a solve is taken as it is
ACCEPTED = 1e-10  # The backward error up to which a solve is accepted after GMRES has refined it.
RESTART, CYCLES = 40, 10  # GMRES is restarted after so many iterations, so many times at most.


def guarded(solver: SparseSolver) -> SparseSolver:
    """The solver with a check of its accuracy. The solvers of this package control theirs, and need none."""
    return solver if type(solver).__module__.startswith(f"{__package__}.") else Guarded(solver)


@dataclass(frozen=True)
class Guarded:
    """Tries each factorisation on a random vector. One that is inexact only serves as the preconditioner of GMRES."""

    solver: SparseSolver

    @property
    def concurrent(self) -> bool:
        return getattr(self.solver, "concurrent", False)

    def factorize(self, matrix: Sparse) -> Factorization:
        kept = matrix.copy()  # the solver may overwrite its argument
        return _Refined(kept, self.solver.factorize(matrix), type(self.solver).__name__)


class _Refined:
    """A user's factorisation, whose solves are refined by GMRES if a trial shows that they are inexact."""

    def __init__(self, matrix: Sparse, factors: Factorization, name: str) -> None:
        self.matrix, self.factors = matrix, factors
        self.nnz, self.name = getattr(factors, "nnz", 0), getattr(factors, "name", name)
        rhs = np.random.default_rng(0).standard_normal((matrix.shape[0], 1)).astype(matrix.dtype)
        self.inexact = self._backward_error(factors.solve(rhs.copy()), rhs) > ACCURATE

    def solve(self, rhs: Array) -> Array:
        return np.column_stack([*map(self._refined, rhs.T)]) if self.inexact else self.factors.solve(rhs)

    def _refined(self, rhs: Array) -> Array:
        """Solve by GMRES with the inexact solver as its preconditioner, or raise and name that solver."""

        def roughly(vector: Array) -> Array:
            return self.factors.solve(np.array(vector, self.matrix.dtype).reshape(-1, 1))

        inverse, x = LinearOperator(self.matrix.shape, roughly, dtype=self.matrix.dtype), np.zeros_like(rhs)
        for _ in range(CYCLES):
            x = gmres(self.matrix, rhs, x, rtol=ACCURATE, restart=RESTART, maxiter=1, M=inverse)[0]
            if (error := self._backward_error(x, rhs)) <= ACCURATE:
                break
        if not error <= ACCEPTED:
            raise InputError(
                f"solver {self.name} is too inexact: even as the preconditioner of GMRES it leaves a backward error of "
                f"{error:.0e}. Make it solve to near working accuracy, or leave it out."
            )
        return x

    def _backward_error(self, x: Array, rhs: Array) -> float:
        """The residual over the size of the terms that it is the difference of."""
        return largest(self.matrix @ x - rhs) / (largest(self.matrix) * largest(x) + largest(rhs) + TINY)
