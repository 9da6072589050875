"""Symmetric matrices as signed square roots, which resolve twice as many orders of magnitude as their entries do."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ..base.arrays import EPS, Array, norm, row_norms, transposed
from .failures import FiniteEscape

MILD = 30.0  # A coupling of at most this norm may be squared without a loss of digits.
WIDE = 150  # From so many columns on, a coupling with few rows is cheapest to treat by its singular values.


class Factor(NamedTuple):
    """The matrix columns · diag(signs) · columnsᵀ, or a stack of them. No signs means that all are positive."""

    columns: Array
    signs: Array | None = None

    @property
    def signed(self) -> Array:
        """The columns times their signs."""
        return self.columns if self.signs is None else self.columns * self.signs[..., None, :]

    @property
    def all_signs(self) -> Array:
        return np.ones(self.columns.shape[-1]) if self.signs is None else self.signs

    @property
    def nbytes(self) -> int:
        return self.columns.nbytes

    def matrix(self) -> Array:
        return self.signed @ transposed(self.columns)

    def rows(self, left: Array) -> Array:
        """left · matrix, without the round-off of forming the matrix."""
        return left @ self.signed @ transposed(self.columns)

    def mapped(self, matrix: Array) -> "Factor":
        """The factor of matrix · self · matrixᵀ."""
        return Factor(matrix @ self.columns, self.signs)

    def split(self, count: int) -> tuple["Factor", "Factor"]:
        """The terms of the first so many columns, and of the rest."""
        first, rest = (None, None) if self.signs is None else np.split(self.signs, [count])
        return Factor(self.columns[:, :count], first), Factor(self.columns[:, count:], rest)

    def plus(self, other: "Factor") -> "Factor":
        """The factor of the sum of the two matrices."""
        signs = None if self.signs is None and other.signs is None else np.append(self.all_signs, other.all_signs)
        return Factor(np.concatenate([self.columns, other.columns], axis=-1), signs)


def factor_of(matrix: Array, indefinite: bool = False) -> Factor:
    """A factor of a symmetric matrix, or of each in a stack, that is accurate whatever the units of the variables.

    Unless the matrix is `indefinite`, negative eigenvalues count as round-off. A single matrix gets only as many
    columns as its rank.
    """
    peaks = np.abs(matrix).max(axis=-1, initial=0)
    if indefinite:
        scales = np.sqrt(peaks)
    else:  # a variable whose diagonal entry is mere round-off has entries that no semidefinite matrix could have
        sizes = np.diagonal(matrix, axis1=-2, axis2=-1).clip(0)
        scales = np.sqrt(np.maximum(sizes, peaks * (peaks / sizes.max(axis=-1, keepdims=True, initial=1e-300))))
    safe = np.where(scales > 0, scales, 1.0)
    values, vectors = np.linalg.eigh(matrix / safe[..., None] / safe[..., None, :])
    if not indefinite and values.min(initial=0) < -1e-9:  # scaling has magnified round-off
        scales = np.ones_like(scales)
        values, vectors = np.linalg.eigh(matrix)
    sizes = np.abs(values) if indefinite else values
    kept = sizes > 4 * EPS * np.sqrt(matrix.shape[-1]) * sizes.max(axis=-1, keepdims=True, initial=0)
    columns = scales[..., None] * vectors * np.sqrt(np.where(kept, sizes, 0))[..., None, :]
    signs = np.where(kept & (values < 0), -1.0, 1.0)
    if matrix.ndim == 2:
        columns, signs = columns[:, kept], signs[kept]
    return Factor(columns, signs if (signs < 0).any() else None)


def compressed_columns(factor: Factor, uncontrollable: Array | None = None) -> Factor:
    """A factor of the same matrix with no more columns than it needs, to round-off in each variable's own scale.

    Columns that are zero outside the `uncontrollable` rows are not mixed with the others, which they may dwarf.
    """
    L, signs = factor
    if signs is None or not (signs < 0).any():
        return Factor(_compressed_columns(L, uncontrollable))
    if uncontrollable is not None:
        positive, negative = (_compressed_columns(L[:, signs == sign], uncontrollable) for sign in (1, -1))
        return Factor(positive).plus(Factor(negative, -np.ones(negative.shape[1])))
    Q, R, order = la.qr(L.T, mode="economic", pivoting=True, check_finite=False)
    R = R[:, np.argsort(order)]
    used = (np.abs(R) > 4 * EPS * row_norms(L)).any(axis=1)
    values, vectors = np.linalg.eigh(Q[:, used].T * signs @ Q[:, used])
    return Factor(R[used].T @ (vectors * np.sqrt(np.abs(values))), np.where(values < 0, -1.0, 1.0))


def _compressed_columns(L: Array, uncontrollable: Array | None = None) -> Array:
    """A factor of LLᵀ with no more columns than rows.

    The `uncontrollable` states may have huge entries, so the others are triangularised first and do not get their
    round-off.
    """
    if not L.size:
        return L
    if uncontrollable is not None:
        reached = ~uncontrollable
        unreached = ~L[reached].any(axis=0)
        rest = L[:, ~unreached]
        if rest.size:
            rotation, R, order = la.qr(rest[reached].T, pivoting=True, check_finite=False)
            R[(np.abs(R) <= 4 * EPS * row_norms(rest[reached])[order]).all(axis=1)] = 0
            rest[uncontrollable] = rest[uncontrollable] @ rotation
            rest[np.flatnonzero(reached)[order]] = R.T
        used = rest[reached].any(axis=0)
        return np.hstack([rest[:, used], _compressed_columns(np.hstack([L[:, unreached], rest[:, ~used]]))])
    packed, order = la.lapack.dgeqp3(L.T, lwork=34 * (len(L) + 1))[:2]
    R = np.empty((min(L.shape), len(L)))
    R[:, order - 1] = np.triu(packed[: len(R)])
    return R[~(np.abs(R) <= 4 * EPS * row_norms(L)).all(axis=1)].T


def damped(X: Factor, S: Array, signs: Array | None) -> tuple[Factor, Array]:
    """The factor of X(I + GX)⁻¹, where X has the columns L, G the columns M and the `signs`, and S is MᵀL.

    Its columns are L W for a W that makes diag(X.signs) + Sᵀ diag(signs) S a matrix of signs. S W is returned too.
    """
    L = X.columns
    if not S.size:
        return X, S
    if not np.isfinite(size := norm(S)):
        raise OverflowError("P overflows")
    if X.signs is None and signs is None:
        if size <= MILD and S.shape[1] > max(4 * len(S), WIDE):
            left, values, right = np.linalg.svd(S, full_matrices=False)
            roots = np.sqrt(1 + values**2)
            return Factor(L - L @ right.T * (values**2 / roots / (1 + roots)) @ right), left * (values / roots) @ right
        if size <= MILD:
            square = S.T @ S
            square.flat[:: len(square) + 1] += 1
            inverse = la.lapack.dtrtri(la.lapack.dpotrf(square)[0])[0]
            return Factor(L @ inverse), S @ inverse
        if not (coupled := S.any(axis=0)).all():
            part, image = damped(Factor(L[:, coupled]), S[:, coupled], None)
            L, S = L.copy(), S.copy()
            L[:, coupled], S[:, coupled] = part.columns, image
            return Factor(L), S
    Q, R, order = _graded_qr(np.vstack([S, np.eye(S.shape[1])]))
    L = la.blas.dtrsm(1.0, R, L[:, order], side=1)
    if X.signs is None and signs is None:
        return Factor(L), Q[: len(S)]
    all_signs = np.append(np.ones(len(S)) if signs is None else signs, X.all_signs)
    inverse = inverse_factor(Q.T * all_signs @ Q, X.signs)
    return Factor(L @ inverse.columns, inverse.signs), Q[: len(S)] @ inverse.columns


def inverse_factor(matrix: Array, signs: Array | None) -> Factor:
    """A factor of the inverse of a symmetric matrix.

    Raises FiniteEscape unless the matrix has as many negative eigenvalues as `signs` has negative entries.
    """
    factor, failed = la.lapack.dpotrf(matrix)
    if failed or not len(matrix):
        values, vectors = np.linalg.eigh(matrix)
        inverse = Factor(vectors / np.sqrt(np.abs(values)), np.sign(values))
    else:
        inverse = Factor(la.lapack.dtrtri(factor)[0])
    if inverse.all_signs.sum() != (len(matrix) if signs is None else signs.sum()):
        raise FiniteEscape
    return inverse


def eliminated(cost: Factor, count: int, signs: Array | None) -> tuple[Array, Factor, Factor]:
    """Complete the square in the last `count` variables u of a quadratic form in (x, u), whose weight has the `signs`.

    Returns the K for which u = −Kx is stationary, the form that is left in x, and the inverse of the block of u.
    """
    states, inputs = cost.columns[:-count], cost.columns[-count:]
    Q, R, order = _graded_qr(inputs.T)
    inverse = Factor(la.lapack.dtrtri(R)[0][np.argsort(order)])
    if cost.signs is not None or signs is not None:
        middle = inverse_factor(Q.T * cost.all_signs @ Q, signs)
        inverse = middle.mapped(inverse.columns)
        Q = Q @ middle.columns * cost.all_signs[:, None]
    gain = inverse.signed @ (states @ Q).T
    return gain, Factor(states - gain.T @ inputs, cost.signs), inverse


def _graded_qr(matrix: Array) -> tuple[Array, Array, Array]:
    """Q, R and the order of the columns, with errors that are small in each row beside that row.

    For that the rows are sorted by size and the columns pivoted (Cox and Higham, 1998).
    """
    rows, Q = np.argsort(-np.abs(matrix).max(axis=1)), np.empty_like(matrix)
    Q[rows], R, order = la.qr(matrix[rows], mode="economic", pivoting=True, check_finite=False)
    return Q, R, order
