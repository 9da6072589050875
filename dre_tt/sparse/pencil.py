"""The pair (A, E) as an operator: all that the reduction may know of a large system."""

from typing import Any, Protocol, TypeAlias

from ..base.arrays import Array
from .shifted import ShiftedSystems
from .solvers import SparseSolver

Operator: TypeAlias = Any  # anything for which `operator @ columns` is an array


class Pencil(Protocol):
    """A and E are diag(equations) · (the user's matrix) · diag(states). The user's state is `states` times ours."""

    @property
    def n(self) -> int: ...
    @property
    def A(self) -> Operator: ...
    @property
    def E(self) -> Operator: ...
    @property
    def At(self) -> Operator: ...
    @property
    def Et(self) -> Operator: ...
    @property
    def equations(self) -> Array: ...
    @property
    def states(self) -> Array: ...

    @property
    def free(self) -> int:
        """The number of finite eigenvalues."""

    @property
    def definite(self) -> bool:
        """Whether E is symmetric positive definite, and so gives the inner product. If not, EEᵀ does."""

    @property
    def symmetric(self) -> bool:
        """Whether E is positive definite and A is symmetric."""

    @property
    def fastest(self) -> float:
        """About the largest magnitude of an eigenvalue."""

    @property
    def growth(self) -> float:
        """A cheap upper bound on the real parts of the eigenvalues."""

    @property
    def full(self) -> bool:
        """Whether a shifted solve costs as much as a dense one."""

    def shifted(self, solver: SparseSolver, *, transposed: bool) -> ShiftedSystems:
        """Solves with σE − A, or with its transpose."""

    def kept(self, vectors: Array) -> Array:
        """Adjoint vectors without what round-off has added against the constraints."""

    def coordinates(self) -> tuple[Array, Array]:
        """Dense adjoint vectors V that span all that is free, and the states whose columns of VᵀE are the identity."""
