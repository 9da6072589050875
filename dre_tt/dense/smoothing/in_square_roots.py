"""The Kalman filter and smoother in square roots, on one segment of a record.

This is the array algorithm (Kailath, Sayed and Hassibi, Linear Estimation, 2000, chapter 12). The predicted state is
mean + root · ξ, for a standard normal ξ. In each row, a rotation of ξ and the noise gives the innovations, the next ξ,
and a rest that no later row sees. Going back then only adds squares, so no digits cancel.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ...base.arrays import EPS, TINY, Array, row_norms, transposed
from ..failures import Undetermined
from ..square_roots import factor_of
from .rows import Adjoint, Prediction, Rows, Smoothed, log_density

DEPENDENT = 1e3 * EPS  # a reading whose innovation is less than this share of its deviation is known already


class Step(NamedTuple):
    """One row. Its ξ is `revealed` + later · (the next ξ) + rest · (a standard normal vector that stays unknown)."""

    mean: Array
    root: Array
    revealed: Array
    later: Array
    rest: Array


class Posterior(NamedTuple):
    """The distribution of a ξ, given all readings: its mean, and a root of its covariance."""

    mean: Array
    root: Array


class SquareRootFilter:
    """Filters the rows when it is made. `end` is the prediction for the row after them.

    It raises `Undetermined`, with the number of the row, at an exact reading of what is known exactly.
    """

    def __init__(self, rows: Rows, start: Prediction) -> None:
        assert start.root is not None
        self.steps: list[Step] = []
        self.log_likelihood, mean, root = 0.0, start.mean, start.root
        stacks = (np.broadcast_to(M, (len(rows.y), *M.shape[-2:])) for M in (rows.A, rows.G, rows.C))
        for A, G, C, noise, push, y in zip(*stacks, _roots_of_noise(rows), rows.push, rows.y, strict=True):
            seen, noise = ~np.isnan(y), noise[:, noise.any(axis=0)]
            state_noise, sensor_noise = np.split(noise, [G.shape[1]])
            # The transpose of this array takes ξ and the noise to the readings and to the next state.
            array = np.vstack([np.hstack([C[seen] @ root, sensor_noise[seen]]), np.hstack([A @ root, G @ state_noise])])
            change, root = self._step(array.T, y[seen] - C[seen] @ mean, mean, root)
            mean = A @ mean + push + change
        self.end = Prediction(mean, root @ root.T, root)

    def smoothed(self, later: Adjoint | Posterior, chosen: Array | slice) -> Smoothed:
        """Go back over the rows, from what is known after them. Only the `chosen` rows get whole covariances."""
        mean, root = self._posterior(later) if isinstance(later, Adjoint) else later
        count, size = len(self.steps), len(self.end.mean)
        places = {k: place for place, k in enumerate(np.arange(count)[chosen].tolist())}
        (means, variances), covariances = np.empty((2, 3, count, size)), np.empty((3, len(places), size, size))
        for k, step in reversed([*enumerate(self.steps)]):
            mean, root = step.revealed + step.later @ mean, np.hstack([step.later @ root, step.rest])
            if root.shape[1] > len(root) > 0:
                root = np.linalg.qr(root.T, mode="r").T  # type: ignore[attr-defined]
            means[:, k] = step.mean, step.mean + step.root @ step.revealed, step.mean + step.root @ mean
            roots = step.root, step.root @ np.hstack([step.later, step.rest]), step.root @ root
            variances[:, k] = [row_norms(L) ** 2 for L in roots]
            if k in places:
                covariances[:, places[k]] = [L @ L.T for L in roots]
        return Smoothed(means, variances, covariances, np.zeros(count), Posterior(mean, root))

    def _step(self, array: Array, errors: Array, mean: Array, root: Array) -> tuple[Array, Array]:
        """Triangularise the array of one row, and record the step. `errors` is the readings less their means.

        Returns what the readings add to the next mean, and the next root.
        """
        p = len(errors)
        array = np.pad(array, ((0, max(p - len(array), 0)), (0, 0)))
        # With the large rows first, Householder's QR keeps the digits of the small ones (Powell and Reid, 1969).
        order = np.argsort(-row_norms(array / row_norms(array.T).clip(TINY)), kind="stable")
        rotation, R = np.linalg.qr(array[order], mode="complete")
        deviations, rank = np.abs(R.diagonal()[:p]), min(array.shape)
        if not (deviations > DEPENDENT * row_norms(array[:, :p].T)).all():
            raise Undetermined(len(self.steps))
        innovations = la.solve_triangular(R[:p, :p], errors, trans="T", check_finite=False) if p else errors
        of_state = rotation[np.argsort(order)[: root.shape[1]]]
        self.steps.append(Step(mean, root, of_state[:, :p] @ innovations, of_state[:, p:rank], of_state[:, rank:]))
        self.log_likelihood += log_density(innovations, np.log(deviations).sum(), p)
        return R[:p, p:].T @ innovations, R[p:rank, p:].T

    def _posterior(self, later: Adjoint) -> Posterior:
        """The distribution of the last ξ, where the later rows were smoothed in matrices."""
        root = self.end.root
        assert root is not None
        covariance = np.eye(root.shape[1]) - root.T @ later.curvature @ root
        return Posterior(root.T @ later.gradient, factor_of(covariance).columns)


def _roots_of_noise(rows: Rows) -> Array:
    """For each row, a root of the joint covariance of w and v."""
    W, N, V = (np.broadcast_to(M, (len(rows.y), *M.shape[-2:])) for M in (rows.W, rows.N, rows.V))
    if N.any():
        return factor_of(np.block([[W, N], [transposed(N), V]])).columns
    return np.block([[factor_of(W).columns, 0 * N], [0 * transposed(N), _root_of_sensor_noise(V)]])


def _root_of_sensor_noise(V: Array) -> Array:
    """Cholesky's factor, unless a sensor is exact."""
    with suppress(np.linalg.LinAlgError):
        return np.linalg.cholesky(V)
    return factor_of(V).columns
