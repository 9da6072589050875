"""The pencil of two sparse matrices, with a regular E."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from ..base.arrays import Array, Sparse, is_diagonal, is_symmetric, largest
from .balance import balancing_scales, common_if_close, power_of_two
from .scaling import scaled
from .shifted import ShiftedSystems
from .solvers import DENSE_FILL, SparseSolver

MASS_CONDITION = 1e4  # A mass matrix with a unit diagonal is taken to have no eigenvalue below one over this.


@dataclass(frozen=True, eq=False)
class MatrixPencil:
    """A `Pencil` that holds its matrices."""

    A: Sparse
    E: Sparse
    equations: Array
    states: Array
    definite: bool

    @classmethod
    def balanced(cls, A: Sparse, E: Sparse, definite: bool, driven: Array, seen: Array, rate: float) -> "MatrixPencil":
        """Scale by powers of two, which is exact.

        `driven` and `seen` say how strongly each equation is driven and each state observed. `rate` is the
        slowest that matters.
        """
        sizes = np.abs(E.diagonal())
        if not (definite or _diagonal_matters(E, sizes)):
            # Equation i is not the equation of state i, so there is no similarity to balance.
            equations, states = power_of_two(1 / abs(E).max(axis=1).toarray().ravel()), np.ones(len(sizes))
        else:
            # One common scale suits a mesh whose cells are alike, and keeps its norms Euclidean.
            equations = states = power_of_two(common_if_close(sizes**-0.5))
            if not (definite and is_symmetric(A) and not is_diagonal(A)):
                natural = scaled(A, equations, states)
                extra = balancing_scales(natural, driven * equations, seen * states, rate)
                equations, states = equations / extra, states * extra
                definite = definite and (is_diagonal(E) or not np.ptp(extra))
        return cls(scaled(A, equations, states), scaled(E, equations, states), equations, states, definite)

    @property
    def n(self) -> int:
        return len(self.states)

    @property
    def free(self) -> int:
        return self.n

    @cached_property
    def symmetric(self) -> bool:
        return self.definite and is_symmetric(self.A)

    @cached_property
    def At(self) -> Sparse:
        return self.A.T

    @cached_property
    def Et(self) -> Sparse:
        return self.E.T

    @property
    def fastest(self) -> float:
        return largest(self.A) / largest(self.E)

    @cached_property
    def growth(self) -> float:
        """An upper bound on the real parts of the eigenvalues, or infinity if E is not a mass matrix."""
        if not self.definite:
            return np.inf
        # Gershgorin's bound on the symmetric part. A scaled mass matrix has no eigenvalue far below its diagonal.
        twice = self.A + self.At
        bounds = abs(twice).sum(axis=0) + np.minimum(2 * twice.diagonal(), 0)
        return float((MASS_CONDITION * bounds.clip(0) / self.E.diagonal()).max())

    @property
    def full(self) -> bool:
        return bool(self.A.nnz > DENSE_FILL * self.n**2)

    def shifted(self, solver: SparseSolver, *, transposed: bool) -> ShiftedSystems:
        """Solves with σE − A, or with its transpose."""
        if transposed and not self.symmetric:
            return ShiftedSystems(self.At, self.Et, solver)
        return ShiftedSystems(self.A, self.E, solver)

    def kept(self, vectors: Array) -> Array:
        return vectors

    def coordinates(self) -> tuple[Array, Array]:
        return la.inv(self.E.toarray()).T, np.arange(self.n)


def _diagonal_matters(E: Sparse, sizes: Array) -> bool:
    """Whether Eᵢᵢ Eⱼⱼ is nowhere negligible beside Eᵢⱼ Eⱼᵢ, a test that no scaling changes."""
    if not sizes.all():
        return False
    unit = scaled(E, sizes**-0.5, sizes**-0.5)
    return bool(abs(unit * unit.T).max() < 1e8)
