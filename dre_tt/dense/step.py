"""One step of a Riccati recursion, X ↦ H + FᵀX(I + GX)⁻¹F, in matrices and in square roots.

Both store D = F − I, in which slow modes survive a tiny step.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from ..base.arrays import Array, norm, symmetrised
from .roots import thinned

MILD = 30.0  # a coupling of at most this norm may be squared


@dataclass(frozen=True, eq=False)
class FlowStep:
    """In matrices, which may be indefinite. Round-off in their large directions swamps the small ones."""

    D: Array
    G: Array
    H: Array

    @cached_property
    def F(self) -> Array:
        return self.D + np.eye(len(self.D))

    def transition(self, X: Array) -> Array:
        """The closed loop's transition matrix over this step, if X is the cost at its end."""
        coupling = self.G @ X
        coupling.flat[:: len(X) + 1] += 1
        return np.linalg.solve(coupling, self.F)

    def __call__(self, X: Array) -> Array:
        return symmetrised(self.H + self.F.T @ (X @ self.transition(X)))

    def after(self, first: "FlowStep") -> "FlowStep":
        """The map X ↦ self(first(X))."""
        coupling = self.G @ first.H
        solved = np.linalg.solve(coupling + np.eye(len(coupling)), np.hstack([self.D - coupling, self.G]))
        change, G = solved[:, : len(coupling)], solved[:, len(coupling) :]  # (I + GH)⁻¹F = I + change
        return FlowStep(
            first.D + first.F @ change,
            symmetrised(first.G + first.F @ G @ first.F.T),
            symmetrised(self.H + self.F.T @ (first.H + first.H @ change)),
        )


@dataclass(frozen=True, eq=False)
class RootStep:
    """In factors: G = MMᵀ, H = NNᵀ and X = LLᵀ, which resolve twice as many orders of magnitude."""

    D: Array
    M: Array
    N: Array
    idle: Array | None  # marks the states that no input reaches, if any of them grow

    @cached_property
    def F(self) -> Array:
        return self.D + np.eye(len(self.D))

    @property
    def nbytes(self) -> int:
        return 2 * self.D.nbytes + self.M.nbytes + self.N.nbytes

    def __call__(self, L: Array) -> Array:
        return thinned(np.hstack([self.N, self.F.T @ _damped(L, self.M.T @ L)[0]]), self.idle)

    def rows(self, left: Array, L: Array) -> Array:
        """left · X after the step. For few inputs and a short step, this costs far less than the step."""
        S = self.M.T @ L
        if norm(S) <= MILD and len(S):
            ahead = left @ self.F.T @ L
            coupling = S @ S.T
            coupling.flat[:: len(S) + 1] += 1
            ahead = (ahead - la.lapack.dposv(coupling, S @ ahead.T)[1].T @ S) @ L.T
        else:
            damped = _damped(L, S)[0]
            ahead = left @ self.F.T @ damped @ damped.T
        return left @ self.N @ self.N.T + ahead @ self.F

    def after(self, first: "RootStep") -> "RootStep":
        """The map L ↦ self(first(L))."""
        S = self.M.T @ first.N
        N, (M, mixed) = _damped(first.N, S)[0], _damped(self.M, S.T)
        change = self.D - M @ ((first.N @ mixed).T @ self.F)  # (I + GH)⁻¹F = I + change
        return RootStep(
            first.D + first.F @ change,
            thinned(np.hstack([first.M, first.F @ M])),
            thinned(np.hstack([self.N, self.F.T @ N]), self.idle),
            self.idle,
        )


def _damped(L: Array, S: Array) -> tuple[Array, Array]:
    """L R⁻¹ and S R⁻¹, for an R with RᵀR = I + SᵀS."""
    if not S.size:
        return L, S
    if (size := norm(S)) <= MILD:
        square = S.T @ S
        square.flat[:: len(square) + 1] += 1
        inverse = la.lapack.dtrtri(la.lapack.dpotrf(square)[0])[0]
        return L @ inverse, S @ inverse
    if not np.isfinite(size):
        raise OverflowError("P overflows")
    if not (coupled := S.any(axis=0)).all():
        L, S = L.copy(), S.copy()
        L[:, coupled], S[:, coupled] = _damped(L[:, coupled], S[:, coupled])
        return L, S
    # With its rows sorted and its columns pivoted, QR errs in each row relative to that row.
    stack = np.vstack([S, np.eye(S.shape[1])])
    rows = np.argsort(-np.abs(stack).max(axis=1))
    stack[rows], R, order = la.qr(stack[rows], mode="economic", pivoting=True, check_finite=False)
    return la.blas.dtrsm(1.0, R, L[:, order], side=1), stack[: len(S)]
