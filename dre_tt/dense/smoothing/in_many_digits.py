"""The Kalman filter and smoother in decimal arithmetic of many digits, for records on which double precision fails.

That happens where a variance is huge beside a sensor's, as after a long pause in a chain of integrators. With enough
digits the textbook's recursions serve as they stand: the filter forwards, and the adjoint of Bryson and Frazier back.
"""

from decimal import Decimal, localcontext
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ..failures import Undetermined
from .rows import Rows
from .smoother import Moments, sampled_rows

DIGITS = 160  # enough for variances that differ by a factor of 1e60
MOST_WORK = 1e7  # rows times (states + outputs + 2)³, which takes up to half a minute
# A reading is determined by other exact ones if they leave less than this share of its variance.
DEPENDENT = Decimal("1e-26")
KNOWN = Decimal("1e-120")  # A variance below this share of the largest so far is zero.
AGREEMENT = Decimal("1e-9")  # the relative difference that is allowed between exact readings of one thing


class _Innovations(NamedTuple):
    """The innovations of one row, made independent of each other. Each is C (x − mean) plus noise."""

    values: Any
    variances: Any
    C: Any
    with_next_state: Any  # their covariances with it, as rows


def is_affordable(rows: Rows) -> bool:
    """Whether decimal arithmetic would smooth this record within about half a minute."""
    count, size = rows.push.shape
    return count * (size + rows.y.shape[1] + 2) ** 3 <= MOST_WORK


def smoothed_in_many_digits(rows: Rows, mean: Array, root: Array) -> Moments:
    """The moments of all rows, from the mean and a root of the covariance before the first.

    An exact reading of what is already known is passed over if it agrees, and otherwise raises Undetermined.
    """
    (count, size), rows = rows.push.shape, rows[:]
    means, covariances = np.empty((3, count, size)), np.empty((3, count, size, size))
    with localcontext() as context:
        context.prec = DIGITS
        x, P = _decimal(mean), _decimal(root) @ _decimal(root).T + Decimal(0)
        steps, log_likelihood, largest = [], 0.0, P.diagonal()
        for k in range(count):
            A, G, W, C, V, N = (_decimal(M[k] if M.ndim > 2 else M) for M in rows.matrices)
            seen, largest = np.flatnonzero(~np.isnan(rows.y[k])), np.maximum(largest, P.diagonal())
            C, V, N, y = C[seen], V[np.ix_(seen, seen)], N[:, seen], _decimal(rows.y[k, seen])
            sizes = np.abs(y) + np.abs(C) @ np.abs(x), C**2 @ largest
            new = _innovations(y - C @ x, C @ P @ C.T + V, C, C @ P @ A.T + (G @ N).T, V, sizes, k)
            gain, weighted = new.with_next_state.T / new.variances, new.C.T / new.variances
            steps.append((x, P, A - gain @ new.C, weighted @ new.values, weighted @ new.C))
            x = A @ x + _decimal(rows.push[k]) + gain @ new.values
            P = A @ P @ A.T + G @ W @ G.T - gain @ new.with_next_state
            P = (P + P.T) / 2
            squares = float(sum(new.values**2 / new.variances))
            log_likelihood -= (squares + np.log(2 * np.pi * new.variances.astype(float)).sum()) / 2
        adjoint, curvature = _decimal(np.zeros(size)), _decimal(np.zeros((size, size)))
        for k, (x, P, loop, evidence, information) in reversed([*enumerate(steps)]):
            adjoint, curvature = loop.T @ adjoint + evidence, loop.T @ curvature @ loop + information
            means[:, k] = x, x + P @ (evidence + 0 * x), x + P @ adjoint
            covariances[:, k] = P, P - P @ information @ P, P - P @ curvature @ P
    variances = np.diagonal(covariances, axis1=2, axis2=3)
    return Moments(means, variances, covariances, covariances[:, sampled_rows(count)], float(log_likelihood))


def _innovations(errors: Any, S: Any, C: Any, cross: Any, V: Any, sizes: tuple[Any, Any], row: int) -> _Innovations:
    """Make the `errors` of one row's readings independent, by Gaussian elimination in their covariance S.

    `sizes` has the scale of each reading and of its variance, by which a dependent reading is recognised.
    """
    count, before, kept = len(S), S.diagonal().copy(), []
    table = np.hstack([S, errors[:, None], C, cross])
    noise_is_definite = count == 0 or np.linalg.matrix_rank(_unit_diagonal(V.astype(float))) == count
    for j in range(count):
        if noise_is_definite or table[j, j] > max(DEPENDENT * before[j], KNOWN * sizes[1][j]):
            table[j + 1 :] -= np.outer(table[j + 1 :, j] / table[j, j], table[j])
            kept.append(j)
        elif abs(table[j, count]) > AGREEMENT * sizes[0][j]:
            raise Undetermined(row)
    C, cross = np.hsplit(table[kept, count + 1 :], 2)
    return _Innovations(table[kept, count], table[kept, kept], C, cross)


def _unit_diagonal(V: Array) -> Array:
    """A covariance scaled to ones on its diagonal, where that is not zero."""
    scales = np.sqrt(np.where(V.diagonal() > 0, V.diagonal(), 1.0))
    return V / np.outer(scales, scales)


def _decimal(array: Array) -> Any:
    """An array of the `Decimal` numbers that equal these floats exactly."""
    return np.array([*map(Decimal, array.ravel().tolist())], object).reshape(array.shape)
