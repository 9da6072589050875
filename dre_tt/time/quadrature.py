"""The nodes and integration matrices of collocation (Hairer and Wanner, Solving ODEs II, section IV.5)."""

from functools import cache

import numpy as np
from scipy.special import roots_jacobi

from ..base.arrays import Array


def integration_matrix(nodes: Array) -> Array:
    """The matrix that takes a polynomial's values at nodes in [0, 1] to its integrals from 0 to each node."""
    legendre = np.polynomial.legendre
    integrals = legendre.legval(2 * nodes - 1, legendre.legint(np.eye(len(nodes)), lbnd=-1)).T / 2
    return integrals @ np.linalg.inv(legendre.legvander(2 * nodes - 1, len(nodes) - 1))


@cache
def radau(stages: int) -> tuple[Array, Array]:
    """The nodes of Radau IIA in (0, 1], and its integration matrix, whose last row holds the weights."""
    nodes = np.append((roots_jacobi(stages - 1, 1, 0)[0] + 1) / 2 if stages > 1 else [], 1.0)
    return nodes, integration_matrix(nodes)


@cache
def gauss(stages: int) -> tuple[Array, Array, Array]:
    """The nodes of Gauss collocation in (0, 1), its integration matrix, and its weights."""
    nodes, weights = np.polynomial.legendre.leggauss(stages)
    return (nodes + 1) / 2, integration_matrix((nodes + 1) / 2), weights / 2


def stages_for(rtol: float) -> int:
    """The number of Radau stages with which, at this tolerance, each panel near t_final can double the time to go."""
    return int(np.clip(round(1.5 - 0.9 * np.log10(rtol)), 4, 9))
