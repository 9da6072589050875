"""The pencil of two sparse matrices, with a singular E."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy.linalg as la

from ..base.arrays import Array, Sparse, diagonal, is_diagonal, is_symmetric, largest, norm
from .balance import power_of_two
from .constraints import Constraints
from .definite import is_mass_matrix
from .matrices import MatrixPencil
from .scaling import scaled
from .shifted import ShiftedSystems
from .solvers import SparseSolver
from .units import Units

POWER_STEPS = 8
WORTH_THE_SYMMETRY = 64.0  # the ratio of the parts' units, from which a symmetric A is scaled by them too


@dataclass(frozen=True, eq=False)
class ConstrainedPencil(MatrixPencil):
    """A pencil with a singular E, which acts on the free part of the state only.

    A solve with E is one with E⁺, and adjoint vectors are kept in the range of that.
    """

    constraints: Constraints

    @classmethod
    def of(
        cls, A: Sparse, E: Sparse, constraints: Constraints, driven: Array, seen: Array, rate: float
    ) -> "ConstrainedPencil":
        """The pencil, scaled like a regular one if E is a mass matrix on the states that it has, and else by rows."""
        sizes = abs(E).max(axis=1).toarray().ravel()
        filled = (E + diagonal((sizes == 0) * np.median(sizes[sizes > 0]))).tocsc()
        if is_mass_matrix(filled) and not largest(E[:, np.flatnonzero(sizes == 0)]):
            like = MatrixPencil.balanced(A if is_diagonal(E) else -filled, filled, True, driven, seen, rate)
            equations, states, definite = like.equations, like.states, like.definite
        else:
            rows = np.where(sizes > 0, sizes, abs(A).max(axis=1).toarray().ravel())
            equations, states, definite = power_of_two(1 / rows), np.ones(len(sizes)), False
        return cls(scaled(A, equations, states), scaled(E, equations, states), equations, states, definite, constraints)

    @property
    def free(self) -> int:
        return self.constraints.free

    @cached_property
    def fastest(self) -> float:
        """About the largest magnitude of a finite eigenvalue, by the power method."""
        vector, rate = self._inverse(np.random.default_rng(0).standard_normal((self.n, 1)), True), 0.0
        for _ in range(POWER_STEPS):
            vector = self._inverse(self.At @ vector / (norm(self.Et @ vector) or 1.0), True)
            rate = norm(self.Et @ vector)
        return rate

    @cached_property
    def growth(self) -> float:
        return np.inf

    def kept(self, vectors: Array) -> Array:
        return self._inverse(self.Et @ vectors, True)

    def shifted(self, solver: SparseSolver, *, transposed: bool) -> ShiftedSystems:
        """Solves with σE − A or its transpose, in which E⁺ stands in for the inverse of E."""
        systems = super().shifted(solver, transposed=transposed)
        systems.mass = partial(self._inverse, transposed=transposed)
        return systems

    def coordinates(self) -> tuple[Array, Array]:
        """Dense adjoint vectors that span the free part, and the states that serve as its coordinates."""
        sketch = self._inverse(np.random.default_rng(0).standard_normal((self.n, min(self.free + 10, self.n))), True)
        columns, chosen = unit_at_some_states(self.Et @ sketch, self.free)
        return self._inverse(columns, True), chosen

    def _inverse(self, rhs: Array, transposed: bool) -> Array:
        """E⁺ rhs, or its transposed counterpart, in the scaling of this pencil."""
        before, after = (self.states, self.equations) if transposed else (self.equations, self.states)
        return self.constraints.terms(rhs / before[:, None], transposed, 1)[0] / after[:, None]


def unit_at_some_states(sketch: Array, rank: int) -> tuple[Array, Array]:
    """Columns with the span of a sketch, and the states whose rows of them are the identity."""
    span = la.svd(sketch, full_matrices=False)[0][:, :rank]
    chosen = np.sort(la.qr(span.T, mode="r", pivoting=True)[1][:rank])
    return la.solve(span[chosen].T, span.T).T, chosen


def pencil_of(
    A: Sparse,
    E: Sparse,
    definite: bool,
    constraints: Constraints | None,
    driven: Array,
    seen: Array,
    rate: float,
    units: Units | None = None,
) -> MatrixPencil:
    """The scaled pencil for any E. Its scaling starts from the balanced `units`, if those are given.

    `driven`, `seen` and `rate` are as for `MatrixPencil.balanced`.
    """
    equations = states = np.ones(A.shape[0])
    spread = units.of_parts.max() / units.of_parts.min() if units else 1.0
    if units and spread > (WORTH_THE_SYMMETRY if spread > 1 and is_symmetric(A) else 1):
        equations, states = units.equations, units.states
        A, E = scaled(A, equations, states), scaled(E, equations, states)
        definite, driven, seen = definite and is_symmetric(E), driven * equations, seen * states
    pencil = (
        ConstrainedPencil.of(A, E, constraints, driven, seen, rate)
        if constraints
        else MatrixPencil.balanced(A, E, definite, driven, seen, rate)
    )
    return replace(pencil, equations=equations * pencil.equations, states=states * pencil.states)
