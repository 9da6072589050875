"""The Kalman filter in covariance matrices, and the smoother of Bryson and Frazier, on one segment of a record.

See de Jong (J. Amer. Statist. Assoc. 84, 1989). Both subtract matrices, and so lose digits where data shrink a variance
by many orders of magnitude, as after a wide prior. So each row gets an estimate of its round-off.
"""

import numpy as np
import scipy.linalg as la

from ...base.arrays import EPS, TINY, Array, symmetrised, transposed
from ..maps.riccati_map import SCANNED, MatrixMap, linear_scan, lyapunov_step, scan
from ..maps.two_point import times
from .rows import Adjoint, Prediction, Rows, Smoothed, log_density

PROBES = 2  # random vectors on which the residual of a step is measured, where the whole of it would cost too much
STEP_ROUND_OFF = 10 * EPS  # the least relative error that a step is taken to leave


class MatrixFilter:
    """Filters the rows when it is made. `end` is the prediction for the row after them.

    Variances are to be right `entrywise`, each beside itself, or else beside the largest of their row.
    """

    def __init__(self, rows: Rows, start: Prediction, entrywise: bool) -> None:
        y, C, V, N = _without_gaps(rows)
        noise = _state_noise(rows)
        P = _predicted_covariances(rows.A, C, noise, V, N, start.covariance, len(y))
        self.entrywise, self.P = entrywise, P[:-1]

        # The readings are whitened, so that each innovation has unit variance.
        deviations = np.linalg.cholesky(C @ self.P @ transposed(C) + V)
        whitening = np.linalg.inv(deviations)
        self.C, y = whitening @ C, times(whitening, y)
        self.update = self.P @ transposed(self.C)  # takes an innovation to the change of this row's mean,
        self.gain = rows.A @ self.update + N @ transposed(whitening)  # and this to the change of the next row's

        # The closed loop A − gain · C takes the error of one prediction to that of the next.
        self.loop = self.gain @ -self.C
        self.loop += rows.A
        later_means = linear_scan(self.loop, rows.push + times(self.gain, y), start.mean)
        self.means = np.concatenate([start.mean[None], later_means[:-1]])
        self.innovations = y - times(self.C, self.means)
        log_deviations = np.log(np.diagonal(deviations, axis1=1, axis2=2)).sum()
        self.log_likelihood = log_density(self.innovations, log_deviations, int(np.sum(~np.isnan(rows.y))))

        residuals = self._residuals(rows.A, noise, P[1:])
        self.errors = np.append(start.error, residuals[:-1]) + STEP_ROUND_OFF  # of each predicted covariance
        self.end = Prediction(later_means[-1], P[-1].copy(), None, residuals[-1])

    def smoothed(self, later: Adjoint, chosen: Array | slice) -> Smoothed:
        """Go back over the rows, from the adjoint after them. Only the `chosen` rows get whole covariances."""
        P, x, loop, Ct = self.P, self.means, transposed(self.loop)[::-1], transposed(self.C)
        gradient = linear_scan(loop, times(Ct, self.innovations)[::-1], later.gradient)[::-1]
        curvature = linear_scan(loop, (Ct @ self.C)[::-1], later.curvature)[::-1]
        means = np.array([x, x + times(self.update, self.innovations), x + times(P, gradient)])

        predicted, half, update = np.diagonal(P, axis1=1, axis2=2), P @ curvature, self.update[chosen]
        removed = np.einsum("kij,kij->ki", self.update, self.update), np.einsum("kij,kij->ki", half, P)
        variances = np.array([predicted, predicted - removed[0], predicted - removed[1]])
        P_chosen = P[chosen]
        covariances = [P_chosen, P_chosen - update @ transposed(update), P_chosen - half[chosen] @ P_chosen]

        errors = self.errors * self._cancellation(curvature, variances)
        earlier = Adjoint(gradient[0].copy(), curvature[0].copy())
        return Smoothed(means, variances, symmetrised(np.array(covariances)), errors, earlier)

    def _residuals(self, A: Array, noise: Array, later: Array) -> Array:
        """How far each `later` covariance is from A P Aᵀ + noise − gain · gainᵀ, relative to its variances."""
        size, scales = later.shape[1], np.sqrt(np.abs(self._judged(np.diagonal(later, axis1=1, axis2=2)))) + TINY**0.5
        probes = np.eye(size) if size <= SCANNED else np.random.default_rng(0).choice([-1.0, 1.0], (size, PROBES))
        probes = probes / scales[:, :, None]
        residual = A @ (self.P @ (transposed(A) @ probes)) + noise @ probes - later @ probes
        residual -= self.gain @ (transposed(self.gain) @ probes)
        return np.abs(residual / scales[:, :, None]).max(axis=(1, 2))

    def _cancellation(self, curvature: Array, variances: Array) -> Array:
        """For each row, the size of the terms of P − P · curvature · P over the variances that they leave."""
        roots = np.sqrt(np.abs(np.diagonal(curvature, axis1=1, axis2=2)))
        terms = times(np.abs(self.P), roots) ** 2 + variances[0]
        return (self._judged(terms) / self._judged(variances[2]).clip(TINY)).max(axis=1).clip(1)

    def _judged(self, variances: Array) -> Array:
        """The variances that errors are measured against: each its own, or the largest of each row."""
        return variances if self.entrywise else variances.max(axis=1, keepdims=True)


def _without_gaps(rows: Rows) -> tuple[Array, Array, Array, Array]:
    """y, C, V and G N, where each gap has become a reading of nothing with unit noise."""
    seen = ~np.isnan(rows.y)
    y, C, V, N = np.where(seen, rows.y, 0), rows.C, rows.V, rows.G @ rows.N
    if seen.all():
        return y, C, V, N
    V = np.where(seen[:, :, None] & seen[:, None], V, np.eye(y.shape[1]))
    return y, C * seen[:, :, None], V, N * seen[:, None]


def _state_noise(rows: Rows) -> Array:
    """G W Gᵀ, without the products where G is the identity."""
    size = rows.push.shape[1]
    is_identity = rows.G.shape == (size, size) and (np.eye(size) == rows.G).all()
    return rows.W if is_identity else rows.G @ rows.W @ transposed(rows.G)


def _predicted_covariances(A: Array, C: Array, noise: Array, V: Array, N: Array, first: Array, count: int) -> Array:
    """The covariance before each of `count` rows and after the last, by the Riccati recursion from the `first`.

    A small system takes all rows at once, by a scan. For a larger one a loop is faster, since C has few rows.
    """
    size, whitening = len(first), np.linalg.inv(np.linalg.cholesky(V))
    C, N = whitening @ C, N @ transposed(whitening)
    if N.any():  # the part of the state's noise that the reading reveals is taken out
        A, noise = A - N @ C, noise - N @ transposed(N)
    P = np.empty((count + 1, size, size))
    P[0] = first
    if size <= SCANNED:
        P[1:] = scan(MatrixMap(transposed(A) - np.eye(size), transposed(C) @ C, noise), first, count)
        return P
    stacks = (np.broadcast_to(matrix, (count, *matrix.shape[-2:])) for matrix in (A, C, noise))
    for k, (A_k, C_k, noise_k) in enumerate(zip(*stacks, strict=True)):
        seen = C_k @ P[k]
        update = la.blas.dtrsm(1.0, np.linalg.cholesky(seen @ C_k.T + np.eye(len(seen))), seen, lower=True)
        P[k + 1] = lyapunov_step(A_k.T, P[k] - update.T @ update, noise_k)
    return P
