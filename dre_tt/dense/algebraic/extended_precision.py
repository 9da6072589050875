"""Doubling in decimal arithmetic of 80 digits, for a small algebraic equation on which double precision fails.

A companion form is the usual case. Its gain may hardly move with the last digit of A, and yet lose all its digits to
the round-off of any solver that works in those coordinates.
"""

import decimal
from typing import Any

import numpy as np

from ...base.arrays import Array
from ..equation import Coefficients
from ..failures import NotStabilising
from ..maps.fixed_point import OFF_ROUND

LARGEST_EXTENDED = 12  # states, up to which it takes a fraction of a second
DIGITS = 80
MOST_DOUBLINGS = 90  # With so many, a mode must decay by 1e-25 in a step, which no round-off at these digits can fake.
VANISHED = decimal.Decimal("1e-30")  # entry of F
DIVERGED = decimal.Decimal("1e200")
# The start is this share of the size of X. A definite start leads to the stabilising solution.
START = decimal.Decimal("1e-20")

_decimals: Any = np.frompyfunc(decimal.Decimal, 1, 1)


def extended_solution(at: Coefficients, discrete: bool, scale: float) -> tuple[Array, Array]:
    """The stabilising X and its feedback. `scale` is about the size of X. Raises NotStabilising if there is none."""
    with decimal.localcontext(decimal.Context(DIGITS)):
        A, B, C, unit = (_decimals(M) for M in (at.A, at.G.columns, at.H.columns, np.eye(len(at.A))))
        R, Q = (_decimals(np.diag(factor.all_signs)) for factor in (at.G, at.H))
        G, H = B @ R @ B.T, C @ Q @ C.T if C.size else 0 * unit
        try:
            F, G, H = (A, G, H) if discrete else _cayley(A, G, H, unit)
            # The difference from the start X obeys a map of the same form.
            X = START * decimal.Decimal(scale) * unit
            closed = _solve(unit + G @ X, np.hstack([F, G]))
            F, G, H = *np.hsplit(closed, 2), H + F.T @ X @ closed[:, : len(F)] - X
            X = X + _doubled(F, G, H, unit)
            feedback = _solve(R + B.T @ X @ B, B.T @ X @ A) if discrete else R @ B.T @ X
            loop, zero = A - B @ _decimals(feedback.astype(float)), 0 * unit  # it must be stable with the rounded gain
            _doubled(loop if discrete else _cayley(loop, zero, zero, unit)[0], zero, zero, unit)
        except decimal.DecimalException:
            raise NotStabilising from None
        return ((X + X.T) / 2).astype(float), feedback.astype(float)


def _cayley(A: Array, G: Array, H: Array, unit: Array) -> tuple[Array, Array, Array]:
    """F, G and H of the Cayley transform of the Hamiltonian, as in `fixed_point.cayley_map`, in decimal numbers."""
    hamiltonian, size = np.block([[A, G], [H, -A.T]]), len(A)
    rate = np.exp(np.linalg.slogdet(hamiltonian.astype(float))[1] / (2 * size))
    shift, both = decimal.Decimal(OFF_ROUND * (rate if 0 < rate < np.inf else 1.0)), _decimals(np.eye(2 * size))
    inverse = 2 * shift * _solve(hamiltonian - shift * both * np.repeat([1, -1], size).astype(object), both)
    return unit + inverse[:size, :size], inverse[:size, size:], inverse[size:, :size]


def _doubled(F: Array, G: Array, H: Array, unit: Array) -> Array:
    """The limit of H as the map is composed with itself."""
    for _ in range(MOST_DOUBLINGS):
        if (size := np.abs(F).max()) < VANISHED:
            return H
        if size > DIVERGED:
            break
        closed, coupled = np.hsplit(_solve(unit + G @ H, np.hstack([F, G])), 2)
        F, G, H = F @ closed, G + F @ coupled @ F.T, H + F.T @ H @ closed
    raise NotStabilising


def _solve(matrix: Array, rhs: Array) -> Array:
    """Gauss-Jordan elimination with row pivoting. LAPACK has no such numbers."""
    rows = np.hstack([matrix, rhs])
    for j in range(len(rows)):
        pivot = j + int(np.argmax(np.abs(rows[j:, j])))
        rows[[j, pivot]] = rows[[pivot, j]]
        row = rows[j, j:] / rows[j, j]
        rows[:, j:] -= np.outer(rows[:, j], row)
        rows[j, j:] = row
    return rows[:, len(rows) :]
