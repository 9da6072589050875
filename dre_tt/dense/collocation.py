"""A short step of the Riccati flow in square roots, from the control problem that it solves."""

from functools import cache

import numpy as np
import scipy.linalg as la
from scipy.special import roots_jacobi

from ..base.arrays import Array
from .step import RootStep

STAGES = 7  # of order 14: the error is 2e-16 for a step of one over the fastest rate
TERMS = 18  # of power series in step · A, whose norm is at most one


def integration_matrix(nodes: Array) -> Array:
    """From a polynomial's values at nodes in [0, 1] to its integrals from 0 to each node."""
    legendre = np.polynomial.legendre
    integrals = legendre.legval(2 * nodes - 1, legendre.legint(np.eye(len(nodes)), lbnd=-1)).T / 2
    return integrals @ np.linalg.inv(legendre.legvander(2 * nodes - 1, len(nodes) - 1))


@cache
def radau(stages: int) -> tuple[Array, Array]:
    """The nodes of Radau IIA in (0, 1], and its integration matrix, whose last row holds the weights."""
    nodes = np.append((roots_jacobi(stages - 1, 1, 0)[0] + 1) / 2 if stages > 1 else [], 1.0)
    return nodes, integration_matrix(nodes)


def stages_for(rtol: float) -> int:
    """With these, a panel can about double the time to go in the layer at t_final."""
    return int(np.clip(round(1.5 - 0.9 * np.log10(rtol)), 4, 9))


_nodes, _weights = np.polynomial.legendre.leggauss(STAGES)
NODES = (_nodes + 1) / 2
_root = np.sqrt(_weights / 2)
_integral = _root[:, None] * integration_matrix(NODES) / _root  # on values that carry their weights
_powers = np.array([np.linalg.matrix_power(_integral, j) for j in range(TERMS + 1)])
SEEN, DRIVEN, PASSED = _powers[:-1] @ _root, _root @ _powers[:-1], _powers[1:]


def gauss_step(A: Array, B: Array, C: Array, duration: float, idle: Array | None = None) -> RootStep:
    """Gauss collocation makes the step a least-squares problem in the inputs u at the nodes.

    The cost is |u|² + |seen · x + passed · u|², and the next state is exp(duration · A) x + driven · u.
    """
    (k, m), p, A = B.shape, len(C), duration * A
    right, left = [np.sqrt(duration) * B], [np.sqrt(duration) * C]
    for _ in range(TERMS - 1):
        right.append(A @ right[-1])
        left.append(left[-1] @ A)
    seen = np.tensordot(SEEN, left, (0, 0)).reshape(STAGES * p, k)
    driven = np.tensordot(DRIVEN, right, (0, 0)).transpose(1, 0, 2).reshape(k, STAGES * m)
    passed = np.tensordot(PASSED, np.array(left) @ right[0], (0, 0)).swapaxes(1, 2).reshape(STAGES * p, STAGES * m)
    return _least_squares(expm1(A), driven, seen, passed, idle)


def varying_step(A: Array, B: Array, C: Array, duration: float) -> RootStep:
    """The same for matrices at the NODES, in the order of t."""
    k, roots = B.shape[1], np.sqrt(duration) * _root
    A, B, C = (
        la.block_diag(*A) * duration,
        la.block_diag(*B * roots[:, None, None]),
        la.block_diag(*C * roots[:, None, None]),
    )
    integral, summed = np.kron(_integral, np.eye(k)), np.kron(_root, np.eye(k))
    weights = np.repeat(_root, k)[:, None]
    # The states at the nodes, times the roots of their weights, from the first state and from the inputs.
    states = np.linalg.solve(np.eye(len(A)) - integral @ A, np.hstack([summed.T, integral @ (B / weights)]))
    seen, moved = C @ (states / weights), summed @ A @ states
    return _least_squares(moved[:, :k], moved[:, k:] + summed @ (B / weights), seen[:, :k], seen[:, k:], None)


def _least_squares(D: Array, driven: Array, seen: Array, passed: Array, idle: Array | None) -> RootStep:
    in_outputs = np.linalg.cholesky(np.eye(len(passed)) + passed @ passed.T)
    in_inputs = np.linalg.cholesky(np.eye(len(passed.T)) + passed.T @ passed)
    M, N = np.linalg.solve(in_inputs, driven.T).T, np.linalg.solve(in_outputs, seen).T
    return RootStep(D - M @ np.linalg.solve(in_inputs, passed.T @ seen), M, N, idle)


def expm1(A: Array) -> Array:
    """exp(A) − I, which scipy.linalg.expm cannot give without cancellation. Horner's rule in A³."""
    square = A @ A
    cube, factors = square @ A, 1 / np.cumprod(np.arange(1.0, TERMS + 1))
    total = np.zeros_like(A)
    for a, b, c in factors.reshape(-1, 3)[::-1]:
        total = a * A + b * square + c * cube + cube @ total
    return total
