"""The map X ↦ H + FᵀX(I + GX)⁻¹F. A discrete step, a held step and any span of the exact flow are such maps.

Two of them compose to a third (Anderson, Int. J. Control 28, 1978). The arithmetic is in matrices, which is fast and
works on many steps at once, or in square roots, which keeps the small directions of X beside its large ones.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la

from ...base.arrays import EPS, Array, largest, norm, row_norms, symmetrised, transposed
from ...base.threads import product, side_by_side
from ..square_roots import MILD, Factor, compressed_columns, damped, inverse_factor

SAFE_GROWTH = 1e4  # a map loses digits with ‖F‖, so one with a larger F is taken in parts
FINITE = 1e100  # A linear map loses no digits as it grows, and is taken in parts only before it can overflow.
STRONGEST = 1e7  # The largest coupling GX for which matrices are used, since they lose digits in proportion to it.
WEAK = 3e-6  # a coupling below this is taken to first order, which errs by its square
FEW_FOR_CHOLESKY = 32  # With more states, a pivoted Cholesky factor is far cheaper than eigenvectors.
STRIP = 64  # rows of a symmetric product that are found at once; fewer multiply slowly
MOST_STRIPS = 6  # A symmetric product is cut into at most so many strips, since more would save little.
SCANNED = 24  # states, up to which a scan is faster than a loop over the steps


@dataclass(frozen=True, eq=False)
class RiccatiMap:
    """The map X ↦ H + FᵀX(I + GX)⁻¹F. `map(X)` applies it, and `after` composes two.

    It holds D = F − I in the place of F, since round-off would remove the slow modes from the F of a tiny step.
    """

    D: Array
    G: Any
    H: Any

    @property
    def F(self) -> Array:
        return _plus_identity(self.D)

    @property
    def nbytes(self) -> int:
        return self.D.nbytes + self.G.nbytes + self.H.nbytes


@dataclass(frozen=True, eq=False)
class MatrixMap(RiccatiMap):
    """X and H are matrices. G is a thin `Factor`, or a matrix, and then all may have a leading axis of steps.

    Round-off in the large directions of X swamps its small ones, so a result needs a check. Where the loss is plain
    from the start, this raises OverflowError.
    """

    def __getitem__(self, steps: Any) -> "MatrixMap":
        return MatrixMap(*(part[steps] if part.ndim > 2 else part for part in (self.D, self.G, self.H)))

    def __call__(self, X: Array) -> Array:
        """H + FᵀX(I + GX)⁻¹F. For a thin G the inverse comes from the Woodbury identity."""
        F = self.F
        if isinstance(self.G, Factor):
            S, inverse = _coupled(self.G, X)
            gained = inverse.mapped(S)
            return lyapunov_step(F, X - product(gained.signed, gained.columns.T), self.H)
        closed = np.linalg.solve(*np.broadcast_arrays(_plus_identity(self.G @ X), F))
        return symmetrised(self.H + transposed(F) @ (X @ closed))

    def rows(self, left: Array, X: Array) -> Array:
        """left · X after the step, which for few rows costs far less than the step. G must be a `Factor`."""
        strong, weak = self.G.split(np.count_nonzero(self._tails * norm(X) > WEAK))
        S, inverse = _coupled(strong, X)

        def under_strong(rows: Array) -> Array:
            return rows @ X - inverse.rows(rows @ S) @ S.T

        ahead = under_strong(left + left @ self.D.T)
        ahead -= under_strong(weak.rows(ahead))
        return left @ self.H + ahead + ahead @ self.D

    def after(self, first: "MatrixMap") -> "MatrixMap":
        """The map X ↦ self(first(X)). In both forms, (I + G · first.H)⁻¹F is I + change."""
        F = first.F
        if isinstance(self.G, Factor):
            coupled, inverse = _coupled(self.G, first.H)
            S, G = inverse.mapped(coupled), inverse.mapped(self.G.columns)
            change = self.D - G.signed @ (S.columns.T + S.columns.T @ self.D)
            G = _compressed(first.G.plus(Factor(G.columns + first.D @ G.columns, G.signs)))
            return MatrixMap(first.D + product(F, change), G, lyapunov_step(self.F, first.H - S.matrix(), self.H))
        if not (self.G.any() or first.G.any()):  # of a Lyapunov equation
            return MatrixMap(first.D + F @ self.D, self.G, symmetrised(self.H + transposed(self.F) @ first.H @ self.F))
        coupling = self.G @ first.H
        left = self.D - coupling
        right = self.G if self.G.shape == left.shape else np.broadcast_to(self.G, left.shape)
        sides = np.concatenate((left, right), axis=-1)
        solved, size = np.linalg.solve(_plus_identity(coupling), sides), F.shape[-1]
        change, moved = solved[..., :size], F @ solved
        return MatrixMap(
            first.D + moved[..., :size],
            symmetrised(first.G + moved[..., size:] @ transposed(F)),
            symmetrised(self.H + transposed(self.F) @ (first.H + first.H @ change)),
        )

    @cached_property
    def _tails(self) -> Array:
        """For each column of G, the sum of its squared norm and those of all later columns."""
        return np.cumsum(row_norms(self.G.columns.T)[::-1] ** 2)[::-1]


@dataclass(frozen=True, eq=False)
class SquareRootMap(RiccatiMap):
    """X, G and H are each a `Factor`."""

    uncontrollable: Array | None = None  # marks the states that no input reaches, if any of them grow

    F = cached_property(RiccatiMap.F.fget)  # type: ignore[attr-defined, assignment]

    def __call__(self, X: Factor) -> Factor:
        X = damped(X, self.G.columns.T @ X.columns, self.G.signs)[0]
        return compressed_columns(self.H.plus(X.mapped(self.F.T)), self.uncontrollable)

    def rows(self, left: Array, X: Factor) -> Array:
        """left · X after the step. For few rows and a short step, this costs far less than the step."""
        L, ahead = X.columns, left @ self.F.T
        S = self.G.columns.T @ L
        if X.signs is None and self.G.signs is None and len(S) and norm(S) <= MILD:
            ahead = ahead @ L
            ahead = (ahead - la.lapack.dposv(_plus_identity(S @ S.T), S @ ahead.T)[1].T @ S) @ L.T
        else:
            ahead = damped(X, S, self.G.signs)[0].rows(ahead)
        return self.H.rows(left) + ahead @ self.F

    def after(self, first: "SquareRootMap") -> "SquareRootMap":
        """The map X ↦ self(first(X))."""
        S = self.G.columns.T @ first.H.columns
        H = damped(first.H, S, self.G.signs)[0]
        G, mixed = damped(self.G, S.T, first.H.signs)
        change = self.D - G.signed @ ((first.H.signed @ mixed).T @ self.F)  # (I + GH)⁻¹F = I + change
        G = compressed_columns(first.G.plus(G.mapped(first.F)))
        H = compressed_columns(self.H.plus(H.mapped(self.F.T)), self.uncontrollable)
        return replace(self, D=first.D + first.F @ change, G=G, H=H)

    def in_matrices(self) -> MatrixMap:
        return MatrixMap(self.D, _compressed(self.G), self.H.matrix())


def lyapunov_step(F: Array, X: Array, H: Array) -> Array:
    """H + FᵀXF for symmetric X and H. A large one is found in strips, which leave out the part below the diagonal."""
    if (size := len(F)) < 3 * STRIP:
        return symmetrised(H + F.T @ (X @ F))
    result = np.empty(F.shape)
    cuts = np.linspace(0, size, 1 + min(size // STRIP, MOST_STRIPS)).astype(int).tolist()

    def strip(number: int) -> None:
        """Fill in one strip of rows from the diagonal on, and its mirror image."""
        a, b = cuts[number : number + 2]
        rows = F[:, a:b].T @ X @ F[:, a:]
        rows += H[a:b, a:]
        rows[:, : b - a] = symmetrised(rows[:, : b - a])
        result[a:b, a:], result[b:, a:b] = rows, rows[:, b - a :].T

    side_by_side(strip, len(cuts) - 1, size**3 / 6)
    return result


def scan(maps: MatrixMap, X: Array, count: int) -> Array:
    """X after each of `count` steps, in about 2 log₂(count) batched calls.

    This is the prefix scan of Särkkä and García-Fernández (IEEE Trans. Autom. Control 68, 2023).
    """
    states = np.empty((count, *X.shape))
    if count > 3 and len(X) <= SCANNED:
        pairs = maps[1::2].after(maps[: count - 1 : 2])
        if largest(pairs.D) <= SAFE_GROWTH:
            states[1::2] = scan(pairs, X, count // 2)
            states[::2] = maps[::2](np.concatenate([X[None], states[1:-1:2]]))
            return states
    for j in range(count):
        X = states[j] = maps[j](X)
    return states


def linear_scan(F: Array, added: Array, start: Array) -> Array:
    """The state after each step x ↦ F x + added of a vector, or X ↦ F X Fᵀ + added of a matrix, by a prefix scan.

    This is the linear sweep of discrete time: it serves the simulation, the filter and the smoother.
    """

    def moved(F: Array, states: Array) -> Array:
        return (F @ states[..., None])[..., 0] if start.ndim == 1 else F @ states @ transposed(F)

    count, states = len(added), np.empty(added.shape)
    if count > 3 and len(start) <= SCANNED and largest(pairs := F[1::2] @ F[: count - 1 : 2]) <= FINITE:
        states[1::2] = linear_scan(pairs, moved(F[1::2], added[: count - 1 : 2]) + added[1::2], start)
        states[::2] = moved(F[::2], np.concatenate([start[None], states[1:-1:2]])) + added[::2]
        return states
    for j in range(count):
        start = states[j] = F[j] @ start + added[j] if start.ndim == 1 else lyapunov_step(F[j].T, start, added[j])
    return states


def _coupled(G: Factor, X: Array) -> tuple[Array, Factor]:
    """S = XM for the columns M of G, and the inverse of diag(signs) + MᵀXM."""
    S = product(X, G.columns)
    if not largest(coupling := G.columns.T @ S) < STRONGEST:
        raise OverflowError("P overflows")
    coupling.flat[:: len(coupling) + 1] += G.all_signs
    return S, inverse_factor(coupling, G.signs)


def _plus_identity(matrices: Array) -> Array:
    """I + M, for a matrix M or for each in a stack."""
    if matrices.ndim > 2:
        return matrices + np.eye(matrices.shape[-1])
    matrix = matrices.copy()
    matrix.flat[:: len(matrix) + 1] += 1
    return matrix


def _compressed(G: Factor) -> Factor:
    """A factor of the same matrix with as few columns as its round-off allows. The large ones come first."""
    if G.signs is not None and (G.signs < 0).any():
        positive, negative = (_compressed(Factor(G.columns[:, G.signs == sign])).columns for sign in (1, -1))
        return Factor(positive).plus(Factor(negative, -np.ones(negative.shape[1])))
    if 2 * G.columns.shape[1] >= len(G.columns) > FEW_FOR_CHOLESKY:
        matrix = G.matrix()
        factor, order, rank, _ = la.lapack.dpstrf(matrix, 4 * EPS * largest(matrix))
        return Factor(np.triu(factor[:rank]).T[np.argsort(order)])
    values, vectors = np.linalg.eigh(G.columns.T @ G.columns)
    return Factor(G.columns @ vectors[:, values > EPS * values.max(initial=0)][:, ::-1])
