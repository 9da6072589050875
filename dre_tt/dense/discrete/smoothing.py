"""The Kalman filter and smoother of a small discrete system.

In matrices all rows go at once: a scan gives the covariances, and two linear scans the means and the adjoint of Bryson
and Frazier (see de Jong, J. Amer. Statist. Assoc. 84, 1989). That loses digits where data shrink a variance by many
orders, as after a wide prior. The rows up to the last such place go one by one in square roots, by the array algorithm
(Kailath, Sayed and Hassibi, Linear Estimation, 2000, chapter 12).
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ...base.arrays import EPS, TINY, Array, row_norms, symmetrised, transposed
from ..failures import Undetermined
from ..iterate import blocks_of
from ..maps.riccati_map import MatrixMap, linear_scan, scan
from ..maps.two_point import times
from ..square_roots import factor_of

IN_CACHE = 100_000  # numbers of the covariances that are worked on at once
FIRST_ROWS = 16  # that go in square roots, where any must


@dataclass(frozen=True, eq=False)
class Rows:
    """x₊ = A x + push + G w and y = C x + v, where w and v have the covariances W and V, and N between them.

    Each matrix has a leading axis of rows, or is the same for all. A gap in y is NaN.
    """

    A: Array
    G: Array
    W: Array
    C: Array
    V: Array
    N: Array
    push: Array
    y: Array

    @property
    def matrices(self) -> tuple[Array, ...]:
        return self.A, self.G, self.W, self.C, self.V, self.N

    def __getitem__(self, rows: slice) -> "Rows":
        matrices = (_some(M, rows) for M in self.matrices)
        return Rows(*matrices, self.push[rows], self.y[rows])  # type: ignore[call-arg]


class Moments(NamedTuple):
    """Each of the first two has the predicted, the filtered and the smoothed values, and then an axis of rows."""

    means: Array
    covariances: Array
    log_likelihood: float


def smoothed(rows: Rows, mean: Array, root: Array, rtol: float, entrywise: bool) -> Moments:
    """From the mean and a root of the covariance before the first row. Variances are right `entrywise`, or in norm."""
    count, size = rows.push.shape
    means, covariances = np.empty((3, count, size)), np.empty((3, count, size, size))
    forward, wanted = _InSquareRoots(mean, root), 0
    while True:
        forward.run(rows[len(forward.steps) : wanted])
        rest, adjoint, curvature = 0.0, np.zeros(size), np.zeros((size, size))
        if wanted >= count:
            break
        unsure = np.array([count])
        with suppress(np.linalg.LinAlgError):
            later = means[:, wanted:], covariances[:, wanted:]
            rest, adjoint, curvature, errors = _in_matrices(
                rows[wanted:], forward.mean, forward.root, *later, entrywise
            )
            if not len(unsure := np.flatnonzero(~(errors <= rtol))):
                break
            # The digits that a wide prior has cost are missing from all later rows too.
            unsure = unsure[:1] if unsure[0] < FIRST_ROWS and wanted < 4 * max(FIRST_ROWS, size) else unsure
        wanted = min(max(wanted + int(unsure[-1]) + 1, 2 * wanted, FIRST_ROWS, 2 * size), count)
    forward.back(adjoint, curvature, means, covariances)
    return Moments(means, covariances, forward.log_likelihood + rest)


def _in_matrices(
    rows: Rows, mean: Array, root: Array, means: Array, covariances: Array, entrywise: bool
) -> tuple[float, Array, Array, Array]:
    """Fills the moments. Returns the log-likelihood, the adjoint and its curvature at first, and each row's error."""
    (count, size), seen, A = rows.push.shape, ~np.isnan(rows.y), rows.A
    y, C, V, N = np.where(seen, rows.y, 0), rows.C, rows.V, rows.G @ rows.N
    if not seen.all():  # a gap is a reading of nothing, with unit noise
        C, N = C * seen[:, :, None], N * seen[:, None]
        V = np.where(seen[:, :, None] & seen[:, None], V, np.eye(y.shape[1]))
    plain = rows.G.shape == (size, size) and (np.eye(size) == rows.G).all()
    noise, whitening = rows.W if plain else rows.G @ rows.W @ transposed(rows.G), np.linalg.inv(np.linalg.cholesky(V))
    white, shared = whitening @ C, N @ transposed(whitening)
    own = (A - shared @ white, noise - shared @ transposed(shared)) if rows.N.any() else (A, noise)
    P = covariances[0]
    P[0] = root @ root.T
    for block in blocks_of(count - 1, size, IN_CACHE):
        F, seeing, added = (_some(M, block) for M in (own[0], white, own[1]))
        steps = MatrixMap(transposed(F) - np.eye(size), transposed(seeing) @ seeing, added)
        P[1:][block] = scan(steps, P[block.start], len(P[1:][block]))

    spread = np.linalg.cholesky(C @ P @ transposed(C) + V)
    whitening = np.linalg.inv(spread)
    white, y = whitening @ C, times(whitening, y)
    update = P @ transposed(white)
    gain = A @ update + N @ transposed(whitening)
    loop = gain @ -white
    loop += A
    x = means[0]
    x[0], x[1:] = mean, linear_scan(loop[:-1], (rows.push + times(gain, y))[:-1], mean)
    innovations = y - times(white, x)
    adjoint = linear_scan(transposed(loop)[::-1], times(transposed(white), innovations)[::-1], np.zeros(size))[::-1]
    means[1], means[2] = x + times(update, innovations), x + times(P, adjoint)
    curvature, errors = np.zeros((1, size, size)), np.empty(count)
    for block in blocks_of(count, size, IN_CACHE)[::-1]:
        information = transposed(white[block]) @ white[block]
        curvature = linear_scan(transposed(loop[block])[::-1], information[::-1], curvature[0])[::-1]
        covariances[1, block] = P[block] - update[block] @ transposed(update[block])
        covariances[2, block] = symmetrised(P[block] - P[block] @ curvature @ P[block])
        errors[block] = _magnification(P[block], curvature, covariances[2, block], entrywise)

    # The residual of each step shows the error of P, which the smoother's difference magnifies.
    errors[0] *= 10 * EPS
    for block in blocks_of(count - 1, size, IN_CACHE):
        F, later = _some(A, block), P[1:][block]
        residual = F @ covariances[0 if rows.N.any() else 1, block] @ transposed(F) + _some(noise, block) - later
        if rows.N.any():
            residual -= gain[block] @ transposed(gain[block])
        scales = np.sqrt(np.abs(_variances(later, entrywise))) + TINY**0.5
        errors[1:][block] *= np.abs(residual / scales[:, :, None] / scales[:, None]).max(axis=(1, 2)) + 10 * EPS
    logarithms = np.log(np.diagonal(spread, axis1=1, axis2=2)).sum()
    return _log_density(innovations, logarithms, int(seen.sum())), adjoint[0], curvature[0], errors


def _some(matrices: Array, block: slice) -> Array:
    return matrices[block] if matrices.ndim > 2 else matrices


def _variances(covariances: Array, entrywise: bool) -> Array:
    variances = np.diagonal(covariances, axis1=1, axis2=2)
    return variances if entrywise else variances.max(axis=1, keepdims=True)


def _magnification(P: Array, curvature: Array, smoothed: Array, entrywise: bool) -> Array:
    """For each row: the terms of P − P · curvature · P over the variances that they leave."""
    terms = times(np.abs(P), np.sqrt(np.abs(_variances(curvature, True)))) ** 2 + _variances(P, True)
    terms = terms if entrywise else terms.max(axis=1, keepdims=True)
    return (terms / _variances(smoothed, entrywise).clip(TINY)).max(axis=1).clip(1)


def _log_density(innovations: Array, logarithms: float, count: int) -> float:
    return float(-(np.sum(innovations**2) + count * np.log(2 * np.pi)) / 2 - logarithms)


class _InSquareRoots:
    """The state is mean + root · ξ, for standard normal ξ.

    A rotation of ξ and the noise gives the innovations of a row, the next ξ, and a rest that no later row sees. So
    going back only adds squares.
    """

    def __init__(self, mean: Array, root: Array) -> None:
        self.mean, self.root, self.log_likelihood = mean, root, 0.0
        self.steps: list[tuple[Array, Array, Array, Array, Array]] = []

    def run(self, rows: Rows) -> None:
        count, q = len(rows.y), rows.G.shape[-1]
        if not count:
            return
        W, N, V = (np.broadcast_to(M, (count, *M.shape[-2:])) for M in (rows.W, rows.N, rows.V))
        if N.any():
            roots = factor_of(np.block([[W, N], [transposed(N), V]])).columns
        else:
            roots = np.block([[factor_of(W).columns, 0 * N], [0 * transposed(N), _root_of_noise(V)]])
        stacks = (np.broadcast_to(M, (count, *M.shape[-2:])) for M in (rows.A, rows.G, rows.C))
        for A, G, C, noise, push, y in zip(*stacks, roots, rows.push, rows.y, strict=True):
            seen, L = ~np.isnan(y), self.root
            p, C, noise = int(seen.sum()), C[seen], noise[:, noise.any(axis=0)]
            array = np.vstack([np.hstack([C @ L, noise[q:][seen]]), np.hstack([A @ L, G @ noise[:q]])]).T
            array = np.pad(array, ((0, max(p - len(array), 0)), (0, 0)))
            order = np.argsort(-row_norms(array / row_norms(array.T).clip(TINY)), kind="stable")
            rotation, R = np.linalg.qr(array[order], mode="complete")
            pivots, kept = np.abs(R.diagonal()[:p]), min(array.shape)
            if not (pivots > 1e3 * EPS * row_norms(array[:, :p].T)).all():
                raise Undetermined(len(self.steps))
            innovations = (
                la.solve_triangular(R[:p, :p], y[seen] - C @ self.mean, trans="T", check_finite=False) if p else y[:0]
            )
            own = rotation[np.argsort(order)[: L.shape[1]]]
            self.steps.append((self.mean, L, own[:, :p] @ innovations, own[:, p:kept], own[:, kept:]))
            self.mean, self.root = A @ self.mean + push + R[:p, p:].T @ innovations, R[p:kept, p:].T
            self.log_likelihood += _log_density(innovations, np.log(pivots).sum(), p)

    def back(self, adjoint: Array, curvature: Array, means: Array, covariances: Array) -> None:
        """Fill the moments of its rows, from the adjoint after them."""
        shift = self.root.T @ adjoint
        spread = factor_of(np.eye(len(shift)) - self.root.T @ curvature @ self.root).columns
        for k, (mean, L, known, later, rest) in reversed([*enumerate(self.steps)]):
            shift, spread = known + later @ shift, np.hstack([later @ spread, rest])
            if spread.shape[1] > len(spread) > 0:
                spread = np.linalg.qr(spread.T, mode="r").T  # type: ignore[attr-defined]
            means[:, k] = mean, mean + L @ known, mean + L @ shift
            covariances[:, k] = [M @ M.T for M in (L, L @ np.hstack([later, rest]), L @ spread)]


def _root_of_noise(V: Array) -> Array:
    with suppress(np.linalg.LinAlgError):
        return np.linalg.cholesky(V)
    return factor_of(V).columns
