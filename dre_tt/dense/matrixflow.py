"""The exact flow on X itself. It is several times faster than on a root, and takes weights of either sign.

Round-off in the large directions of X swamps its small ones, so a result needs a check. Where that is plain from the
start, these raise OverflowError.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from ..base.arrays import EPS, Array, largest, norm, symmetrised
from ..base.threads import product
from .collocation import expm1, gauss_step
from .flow import RiccatiFlow

STRONGEST = 1e7  # coupling MᵀXM; a step loses digits in proportion


class Signs(NamedTuple):
    """Of the columns of B, and the rows of C and Cf, in the squares that the equation holds."""

    inputs: Array
    running: Array
    terminal: Array


@dataclass(frozen=True, eq=False)
class MatrixStep:
    """X ↦ H + FᵀX(I + GX)⁻¹F, with F = I + D and a G = M diag(signs) Mᵀ of low rank."""

    D: Array
    M: Array
    signs: Array
    H: Array

    @classmethod
    def of(cls, D: Array, M: Array, signs: Array, H: Array) -> "MatrixStep":
        """With as few columns in M as G's own round-off allows."""
        parts = []
        for sign in (1, -1):
            part = M[:, signs == sign]
            values, vectors = np.linalg.eigh(part.T @ part)
            parts.append(part @ vectors[:, values > EPS * values.max(initial=0)])
        return cls(D, np.hstack(parts), np.repeat([1.0, -1.0], [part.shape[1] for part in parts]), H)

    @property
    def F(self) -> Array:
        F = self.D.copy()
        F.flat[:: len(F) + 1] += 1
        return F

    @property
    def nbytes(self) -> int:
        return 2 * self.D.nbytes + self.M.nbytes

    def __call__(self, X: Array) -> Array:
        S, coupling = self._coupled(X)
        return self._carried(X - product(S, np.linalg.solve(coupling, S.T)))

    def rows(self, left: Array, X: Array) -> Array:
        """left · X after the step."""
        (S, coupling), ahead = self._coupled(X), left + left @ self.D.T
        ahead = ahead @ X - np.linalg.solve(coupling, S.T @ ahead.T).T @ S.T
        return left @ self.H + ahead + ahead @ self.D

    def after(self, first: "MatrixStep") -> "MatrixStep":
        """The map X ↦ self(first(X))."""
        S, coupling = self._coupled(first.H)
        factor, indefinite = la.lapack.dpotrf(coupling)
        if indefinite or not len(coupling):
            values, vectors = np.linalg.eigh(coupling)
            signs, root = np.sign(values), vectors / np.sqrt(np.abs(values))
        else:
            signs, root = np.ones(len(coupling)), la.lapack.dtrtri(factor)[0]
        S, M = S @ root, self.M @ root
        change = self.D - (M * signs) @ (S.T + S.T @ self.D)  # (I + GH)⁻¹F = I + change
        D, H = first.D + product(first.F, change), self._carried(first.H - (S * signs) @ S.T)
        return MatrixStep.of(D, np.hstack([first.M, M + first.D @ M]), np.append(first.signs, signs), H)

    def _coupled(self, X: Array) -> tuple[Array, Array]:
        S = product(X, self.M)
        if not largest(coupling := self.M.T @ S) < STRONGEST:
            raise OverflowError("P overflows")
        coupling.flat[:: len(coupling) + 1] += self.signs
        return S, coupling

    def _carried(self, X: Array) -> Array:
        return symmetrised(self.H + product((F := self.F).T, product(X, F)))


class MatrixFlow(RiccatiFlow):
    """Its states are X. With a `discrete` equation, its durations are whole multiples of `unit`."""

    def __init__(
        self,
        A: Array,
        B: Array,
        C: Array,
        unit: float,
        resolution: float = 0.0,
        signs: Signs | None = None,
        discrete: bool = False,
    ) -> None:
        super().__init__(A, B, C, unit, resolution)
        self.signs, self.discrete = signs, discrete
        if discrete:
            self._rungs[unit] = MatrixStep(A - np.eye(len(A)), B, np.ones(B.shape[1]), C.T @ C)

    def start(self, root: Array) -> Array:
        return (root * self.signs.terminal if self.signs else root) @ root.T

    def rows(self, left: Array, X: Array) -> Array:
        return left @ X

    def matrix(self, X: Array, columns: Array | None = None) -> Array:
        return X if columns is None else columns.T @ X @ columns

    def advance(self, X: Array, duration: float) -> Array:
        if (step := self.step(duration)) is not None:
            return step(X)
        if not self.signs or duration < self.unit:  # a definite equation has the roots to fall back on
            raise OverflowError("the system grows too fast for the horizon")
        return self.advance(self.advance(X, duration / 2), duration / 2)

    def _is_short(self, duration: float) -> bool:
        return not self.discrete and super()._is_short(duration)

    def _first_step(self, duration: float) -> Any:
        A, B, C, size = self.A, self.B, self.C, len(self.A)
        if not self.signs:
            step = gauss_step(A, B, C, duration)
            return MatrixStep.of(step.D, step.M, np.ones(step.M.shape[1]), step.N @ step.N.T)
        scale = (norm(C) or 1.0) / (norm(B) or 1.0)
        G, H = scale * (B * self.signs.inputs) @ B.T, (C.T * self.signs.running) @ C / scale
        (a, b), (c, _) = (np.hsplit(half, 2) for half in np.vsplit(expm1(duration * np.block([[-A, G], [H, A.T]])), 2))
        F = la.inv(np.eye(size) + a)
        values, vectors = np.linalg.eigh(symmetrised(F @ b) / scale)
        kept = np.abs(values) > 4 * EPS * largest(values)
        M = vectors[:, kept] * np.sqrt(np.abs(values[kept]))
        return MatrixStep(-F @ a, M, np.sign(values[kept]), scale * symmetrised(c @ F))
