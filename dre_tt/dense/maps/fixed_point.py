"""The root of an algebraic Riccati equation as the fixed point of a map, which doubling reaches.

This is the structure-preserving doubling of Chu, Fan and Lin (Linear Algebra Appl. 396, 2005).
"""

from typing import TypeVar

import numpy as np

from ...base.arrays import Array, largest, symmetrised
from .riccati_map import MatrixMap, SquareRootMap

Map = TypeVar("Map", MatrixMap, SquareRootMap)

MOST_DOUBLINGS = 58  # With more doublings, the decay in one step would be below round-off.
DIVERGED = 1e30  # An entry of F of this size shows that the doubling diverges.
OFF_ROUND = 0.7183  # keeps a shift off a round eigenvalue


def cayley_map(A: Array, G: Array, H: Array, shift: float | None = None) -> MatrixMap:
    """A map whose fixed points solve AᵀX + XA − XGX + H = 0: the Cayley transform of the Hamiltonian.

    The default shift is the geometric mean of the Hamiltonian's rates.
    """
    size = len(A)
    hamiltonian = np.empty((2 * size, 2 * size))
    hamiltonian[:size, :size], hamiltonian[:size, size:] = A, G
    hamiltonian[size:, :size], hamiltonian[size:, size:] = H, -A.T
    if shift is None:
        shift = max(OFF_ROUND * np.exp(np.linalg.slogdet(hamiltonian)[1] / (2 * size)), 1e-10 * largest(A))
    diagonal = hamiltonian.reshape(-1)[:: 2 * size + 1]
    diagonal[:size] -= shift
    diagonal[size:] += shift
    inverse = 2 * shift * np.linalg.inv(hamiltonian)
    return MatrixMap(inverse[:size, :size], symmetrised(inverse[:size, size:]), symmetrised(inverse[size:, :size]))


def doubled(step: Map, negligible: float) -> tuple[Map, int]:
    """The map after as many doublings as make its F `negligible` or show that it diverges, and their number."""
    doublings = 0
    while doublings < MOST_DOUBLINGS and negligible <= largest(step.F) < DIVERGED:
        step = step.after(step)
        doublings += 1
    return step, doublings
