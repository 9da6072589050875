"""Implicit Euler for a small dense Riccati equation, X' = AᵀX + XA − XBBᵀX + Q."""

import numpy as np

from ..base.arrays import EPS, Array, largest, norm, symmetrised
from .step import FlowStep

CHORD_ITERATIONS = 12
SLOW_CONTRACTION = 0.1  # a chord iteration that gains less than this gets a fresh Jacobian
MAX_DOUBLINGS = 60


class EulerSteps:
    """Each step solves the algebraic equation X = previous + τ (AᵀX + XA − XBBᵀX + Q) for its stabilising root.

    Neighbouring steps differ little, so Newton's method with an old Jacobian solves most in one or two iterations,
    at a hundredth of the cost of `scipy.linalg.solve_continuous_are`. Doubling solves the others.
    """

    def __init__(self, A: Array, B: Array, Q: Array, tolerance: float) -> None:
        self.A, self.B, self.Q, self.tolerance = A, B, Q, tolerance
        self._lyapunov: _Lyapunov | None = None
        self._slope: Array | float = 0.0
        self._contraction = 1.0

    def residual(self, X: Array, previous: Array, tau: float) -> Array:
        product, gain = X @ self.A, self.B.T @ X
        return previous - X + tau * (product + product.T - gain.T @ gain + self.Q)

    def advance(self, previous: Array, tau: float) -> Array:
        X = self._chord(previous + tau * self._slope, previous, tau) if self._lyapunov else None
        if X is None:
            rough = self._doubling(previous, tau)
            self._linearise(rough, tau)
            X = self._chord(rough, previous, tau) if self._lyapunov else None
            if X is None:
                raise OverflowError(f"an implicit Euler step of {tau:.3g} has no stabilising solution")
        self._slope = (X - previous) / tau
        return X

    def _chord(self, X: Array, previous: Array, tau: float) -> Array | None:
        last = np.inf
        if self._lyapunov and not 0.9 < self._lyapunov.tau / tau < 1.1:
            self._linearise(X, tau)
        for _ in range(CHORD_ITERATIONS):
            if self._lyapunov is None:
                return None
            correction = self._lyapunov.solve(self.residual(X, previous, tau))
            X, size = X + correction, norm(correction)
            # An old measurement of the contraction is trusted less with every step.
            self._contraction = min(max(size / last if last < np.inf else 2 * self._contraction, 1e-4), 1.0)
            # Errors add up over the steps, so each is measured against the step's own increment.
            if self._contraction * size <= self.tolerance * (norm(X - previous) + 1e-3 * norm(X)):
                return X
            if size > last / 2 and size <= 1e5 * EPS * norm(X):  # round-off has the last word
                return X
            if size > min(last, 0.3 * norm(X)):
                return None
            if size > SLOW_CONTRACTION * last:
                self._linearise(X, tau)
            last = size
        return None

    def _linearise(self, X: Array, tau: float) -> None:
        self._contraction = 1.0
        try:
            self._lyapunov = _Lyapunov(tau * (self.A - self.B @ (self.B.T @ X)) - np.eye(len(X)) / 2, tau)
        except (OverflowError, np.linalg.LinAlgError):
            self._lyapunov = None

    def _doubling(self, previous: Array, tau: float) -> Array:
        """A Cayley transform turns the equation into the fixed point of a flow step, which doubling reaches."""
        unit = np.eye(len(previous))
        A, G, Q = tau * self.A - unit / 2, tau * self.B @ self.B.T, previous + tau * self.Q
        # A little weight on every state makes the limit stabilising; Newton's method removes it again.
        Q = Q + 1e-10 * (largest(Q) or 1.0) * unit
        shift = _cayley_shift(A)
        inverse = np.linalg.inv(A - shift * unit)
        W = 2 * shift * np.linalg.inv(A - shift * unit + G @ inverse.T @ Q)
        step = FlowStep(W, symmetrised(W @ G @ inverse.T), symmetrised(W.T @ Q @ inverse))
        for _ in range(MAX_DOUBLINGS):
            if not 1e-7 < largest(step.F) < 1e50:
                break
            step = step.after(step)
        return step.H


class _Lyapunov:
    """Solves AᵀX + XA + Q = 0 to about four digits, by squared Smith iteration. Raises unless A is stable."""

    def __init__(self, A: Array, tau: float) -> None:
        shift = _cayley_shift(A)
        inverse = np.linalg.inv(A - shift * np.eye(len(A)))
        self.tau, self.first = tau, np.sqrt(2 * shift) * inverse
        self.powers = [np.eye(len(A)) + 2 * shift * inverse]
        while (size := np.linalg.norm(square := self.powers[-1] @ self.powers[-1], 1)) > 1e-2:
            if size > 1e30 or len(self.powers) > MAX_DOUBLINGS:
                raise OverflowError
            self.powers.append(square)

    def solve(self, Q: Array) -> Array:
        X = self.first.T @ Q @ self.first
        for power in self.powers:
            X += power.T @ X @ power
        return symmetrised(X)


def _cayley_shift(A: Array) -> float:
    """Near the geometric mean of the extreme rates; the odd factor keeps it off a round eigenvalue."""
    return 0.7183 * max(float(np.linalg.norm(A, 1)), 0.5) ** 0.5
