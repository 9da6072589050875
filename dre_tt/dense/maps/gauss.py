"""Short steps of the exact flow, from the control problem that each solves.

Gauss collocation (Hairer and Wanner, Solving ODEs II, section IV.5) makes that a least-squares problem in the inputs u
at the nodes: the cost is |u|² + |seen · x + passed · u|², and the next state is (I + D) x + driven · u.
"""

from typing import Any

import numpy as np

from ...base.arrays import Array, flattened, transposed
from ...base.threads import product
from ...time.quadrature import gauss
from ..equation import Equation
from ..square_roots import Factor, compressed_columns, damped
from .riccati_map import MatrixMap, SquareRootMap

STAGES = 7  # This gives the order 14, and an error of 2e-16 for a step of one over the fastest rate.
TERMS = 18  # The power series in step · A have so many terms, which is enough where its norm is at most one.

_roots = np.sqrt(gauss(STAGES)[2])
_integral = _roots[:, None] * gauss(STAGES)[1] / _roots  # on values that carry their weights
_powers = np.array([np.linalg.matrix_power(_integral, j) for j in range(TERMS + 1)])
SEEN, DRIVEN, PASSED = _powers[:-1] @ _roots, _roots @ _powers[:-1], _powers[1:]


def gauss_map(A: Array, G: Factor, H: Factor, duration: float, uncontrollable: Array | None) -> SquareRootMap:
    """The map of one Gauss step of the constant equation X' = AᵀX + XA − XGX + H, by power series in A."""
    (k, m), p, A = G.columns.shape, H.columns.shape[1], duration * A
    right, left = [np.sqrt(duration) * G.columns], [np.sqrt(duration) * H.columns.T]
    for _ in range(TERMS - 1):
        right.append(A @ right[-1])
        left.append(left[-1] @ A)
    seen = np.tensordot(SEEN, left, (0, 0)).reshape(STAGES * p, k)
    driven = np.tensordot(DRIVEN, right, (0, 0)).transpose(1, 0, 2).reshape(k, STAGES * m)
    passed = np.tensordot(PASSED, np.array(left) @ right[0], (0, 0)).swapaxes(1, 2).reshape(STAGES * p, STAGES * m)
    inputs, outputs = (None if signs is None else np.tile(signs, STAGES) for signs in (G.signs, H.signs))
    return _least_squares(_expm1(A), Factor(driven, inputs), Factor(seen.T, outputs), passed, uncontrollable)


def square_root_maps(equation: Equation, starts: Array, durations: Array) -> list[SquareRootMap]:
    """The maps of Gauss steps of an equation that varies, which start at these times to go, in square roots."""
    maps = []
    for D, driven, seen, passed, inputs, outputs in zip(*_collocated(equation, starts, durations, STAGES), strict=True):
        G, H = (Factor(M, signs if (signs < 0).any() else None) for M, signs in ((driven, inputs), (seen.T, outputs)))
        maps.append(_least_squares(D, G, H, passed, None))
    return maps


def gauss_maps(equation: Equation, starts: Array, durations: Array, stages: int) -> MatrixMap:
    """The maps of many Gauss steps at once, in matrices. The cost must not be indefinite."""
    steps: Any = slice(None)
    if not equation.varying:
        durations, steps = np.unique(durations, return_inverse=True)
    D, driven, seen, passed, *_ = _collocated(equation, starts[: len(durations)], durations, stages)
    mixed, size = transposed(passed) @ seen, len(equation)
    weight = transposed(passed) @ passed + np.eye(passed.shape[2])
    solved = np.linalg.solve(weight, np.concatenate([transposed(driven), mixed], axis=2))
    moved, H = driven @ solved, transposed(seen) @ seen - transposed(mixed) @ solved[:, :, size:]
    return MatrixMap(D - moved[:, :, size:], moved[:, :, :size], H)[steps]


def _collocated(equation: Equation, starts: Array, durations: Array, stages: int) -> tuple[Array, ...]:
    """The least-squares problem of each step, from the collocation equations of its state.

    Returns stacks of D, driven, seen and passed, and the signs of the squares of the inputs and of the outputs.
    """
    (nodes, integral, weights), count, k = gauss(stages), len(starts), len(equation)
    at = equation.at((starts[:, None] + np.outer(durations, 1 - nodes)).ravel())  # in the order of t

    def by_step(part: Array, axes: int = 2) -> Array:
        return np.broadcast_to(part, (count * stages, *part.shape[-axes:])).reshape(count, stages, *part.shape[-axes:])

    def side_by_side(parts: Array) -> Array:
        return parts.swapaxes(1, 2).reshape(count, k, -1)

    def integrated(parts: Array) -> Array:
        """The blocks integral[i, j] · parts[j]."""
        return (np.repeat(integral, parts.shape[3], axis=1)[:, None] * side_by_side(parts)[:, None]).reshape(
            count, stages * k, -1
        )

    roots = np.sqrt(np.outer(durations, weights))[:, :, None, None]
    A, B, C = (
        by_step(at.A) * durations[:, None, None, None],
        by_step(at.G.columns) * roots,
        by_step(at.H.columns) * roots,
    )
    first = np.broadcast_to(np.tile(np.eye(k), (stages, 1)), (count, stages * k, k))
    sides = np.concatenate([first, integrated(B / weights[:, None, None])], axis=2)
    states = np.linalg.solve(np.eye(stages * k) - integrated(A), sides)
    moved = side_by_side(A * weights[:, None, None]) @ states
    seen = (transposed(C) @ states.reshape(count, stages, k, -1)).reshape(count, -1, states.shape[2])
    driven = moved[:, :, k:] + side_by_side(B)
    signs = (flattened(by_step(factor.all_signs, 1)) for factor in (at.G, at.H))
    return moved[:, :, :k], driven, seen[:, :, :k], seen[:, :, k:], *signs


def midpoint_map(A: Array, G: Factor, H: Factor, duration: float) -> SquareRootMap:
    """The map of one step of the implicit midpoint rule, which is a Cayley transform.

    However long the step is, the map has the fixed points of the exact flow.
    """
    inverse = np.linalg.inv(np.eye(len(A)) - duration / 2 * A)
    driven, seen = G.mapped(np.sqrt(duration) * inverse), H.mapped(np.sqrt(duration) * inverse.T)
    passed = np.sqrt(duration) / 2 * H.columns.T @ driven.columns
    return _least_squares(duration * inverse @ A, driven, seen, passed, None)


def _least_squares(
    D: Array, driven: Factor, seen: Factor, passed: Array, uncontrollable: Array | None
) -> SquareRootMap:
    """The map of one step, from the least-squares problem for the inputs at its nodes.

    `driven` takes those inputs to the final state, `passed` takes them to the outputs, and `seen` has what the outputs
    see of the first state.
    """
    G, mixed = damped(driven, passed, seen.signs)
    H = damped(seen, passed.T, driven.signs)[0]
    return SquareRootMap(
        D - G.signed @ (seen.signed @ mixed).T,
        compressed_columns(G),
        compressed_columns(H, uncontrollable),
        uncontrollable,
    )


def _expm1(A: Array) -> Array:
    """exp(A) − I, which scipy.linalg.expm cannot give without cancellation. Horner's rule in A³."""
    square = product(A, A)
    cube = product(square, A)
    thirds = (1 / np.cumprod(np.arange(1.0, TERMS + 1))).reshape(-1, 3)[::-1]
    powers = np.array([A, square, cube])
    total = np.tensordot(thirds[0], powers, 1)
    for coefficients in thirds[1:]:
        total = np.tensordot(coefficients, powers, 1) + product(cube, total)
    return total
