"""The algebraic equation of an implicit Euler step, X = previous + τ (AᵀX + XA − XGX + H), and its stabilising root."""

from contextlib import suppress

import numpy as np

from ...base.arrays import EPS, TINY, Array, largest, norm
from ..eigenbasis import Eigenbasis
from ..equation import Coefficients
from ..failures import NoEulerRoot
from ..maps.fixed_point import OFF_ROUND, cayley_map, doubled
from ..maps.gauss import midpoint_map
from ..square_roots import Factor, compressed_columns

PERTURBATION = 1e-6  # The Jacobian is changed at random by this much, so that it has a basis of eigenvectors.
CHORD_ITERATIONS = 12
SETBACKS = 3  # corrections that grow, which Newton's method may have when it starts from doubling
LEAP = 0.1  # A step that changes X by more than this share of itself is solved to all digits.
SLOW_CONTRACTION = 0.1  # a chord iteration that gains less than this gets a fresh Jacobian
COORDINATE_CHANGES = 6  # One step is solved in at most so many systems of coordinates.
FAINTEST = 1e-10  # A direction of a root that is below this share of its largest is not scaled up further.
NO_ROOT = "an implicit Euler step of {:.3g} has no stabilising solution"


def root_in_factors(at: Coefficients, previous: Factor, tau: float) -> tuple[Factor, Array]:
    """The X after one implicit Euler step from `previous`, in square roots, and its feedback.

    A heavy weight makes the maps of the closed loop huge, unless X is near the identity. So the equation is solved
    again in the coordinates in which its last solution is the identity, until that solution settles.
    """
    A = tau * at.A - np.eye(len(at.A)) / 2
    G = Factor(np.sqrt(tau) * at.G.columns)
    H, X = compressed_columns(previous.plus(Factor(np.sqrt(tau) * at.H.columns))), previous
    scaling = H
    for _ in range(COORDINATE_CHANGES):
        vectors, values, _ = np.linalg.svd(np.pad(scaling.columns, ((0, 0), (0, len(A)))))
        values = values.clip(FAINTEST * (values[0] or 1.0))
        T, inverse = vectors * values, (vectors / values).T
        own, driven = T.T @ A @ inverse.T, G.mapped(T.T)
        seen = H.mapped(inverse)
        step = midpoint_map(own, driven, seen, 2 / _cayley_shift(own, norm(driven.columns.T @ seen.columns)))
        Z = doubled(step, 1e-9)[0](X.mapped(inverse))
        scaling = X = Z.mapped(T)
        if largest(Z.columns) < 10 and norm(Z.matrix() - previous.mapped(inverse).matrix()) < 0.5:
            break
        previous = X
    feedback = Z.rows(driven.columns.T)  # from X itself, it would cancel
    if np.linalg.eigvals(own - driven.columns @ feedback).real.max() >= 0:
        raise NoEulerRoot(NO_ROOT.format(tau))
    return X, feedback @ T.T / np.sqrt(tau)


class ChordNewton:
    """Solves the algebraic Riccati equation of one implicit Euler step after another, in matrices.

    Neighbouring steps differ little, so Newton's method with an old Jacobian solves most in one or two iterations,
    at a hundredth of the cost of `scipy.linalg.solve_continuous_are`. Doubling solves the others.
    """

    def __init__(self, tolerance: float, bordered: bool) -> None:
        self.tolerance, self.bordered = tolerance, bordered
        self._at: Coefficients | None = None
        self._modes: Eigenbasis | None = None  # of the Jacobian, for the step `_tau`
        self._tau = 0.0
        self._slope: Array | float = 0.0
        self._contraction = 1.0

    def residual(self, X: Array, previous: Array, tau: float) -> Array:
        """The residual of the equation of a step of the length tau from `previous` to X."""
        product, gain = X @ self.A, self.G.mapped(X)
        return previous - X + tau * (product + product.T - gain.matrix() + self.H)

    def root(self, at: Coefficients, previous: Array, tau: float) -> Array:
        """X after an implicit Euler step of the length tau from `previous`.

        The chord method starts from an extrapolation. If that fails, doubling gives it a start near the stabilising
        root.
        """
        if at is not self._at:
            self._at, self.A, self.G, self.H = at, at.A, at.G, at.H.matrix()
        X = self._chord(previous + tau * self._slope, previous, tau) if self._modes else None
        if X is None:
            guess = self._doubling(previous, tau)
            self._linearise(guess, tau)
            X = self._chord(guess, previous, tau, SETBACKS) if self._modes else None
            if X is None:
                raise NoEulerRoot(NO_ROOT.format(tau))
        self._slope = (X - previous) / tau
        return X

    def _chord(self, X: Array, previous: Array, tau: float, patience: int = 0) -> Array | None:
        """Newton's iteration from X with the Jacobian of an earlier X, or None if it does not converge."""
        last, setbacks = np.inf, 0
        if self._modes and not 0.9 < self._tau / tau < 1.1:
            self._linearise(X, tau)
        for _ in range(CHORD_ITERATIONS * (1 + patience)):
            if self._modes is None:
                return None
            correction = self._modes.lyapunov(self.residual(X, previous, tau))
            X, size = X + correction, norm(correction)
            # An old measurement of the contraction is trusted less with every step.
            self._contraction = min(max(size / last if last < np.inf else 2 * self._contraction, 1e-4), 1.0)
            if self._contraction * size <= self._allowed(X, previous):
                return X
            if size > last / 2 and size <= 1e5 * EPS * norm(X):  # round-off has the last word
                return X
            setbacks += size > last
            if setbacks > patience or not size <= 0.3 * norm(X):
                return X if patience and size <= self.tolerance * norm(X) else None
            if size > SLOW_CONTRACTION * last:
                self._linearise(X, tau)
            last = size
        return None

    def _allowed(self, X: Array, previous: Array) -> float:
        """Errors add up over the steps, so each is measured against the step's own increment.

        Under a heavy terminal weight, the gain and the feed-forward are all that is left of far larger terms. X then
        first falls by orders of magnitude, after which its small directions count, so those steps get all digits.
        """
        size, increment, B = norm(X), norm(X - previous), self.G.columns
        gain = norm((X[-1] if self.bordered else X) @ B) / (norm(B) + TINY)
        scale = 0.0 if increment > LEAP * size else min(increment + 1e-3 * size, gain)
        return max(self.tolerance * scale, 10 * EPS * size)

    def _linearise(self, X: Array, tau: float) -> None:
        """Diagonalise the Jacobian at X. If X does not stabilise the step, there is no Jacobian to use."""
        self._contraction, self._tau, self._modes = 1.0, tau, None
        with suppress(np.linalg.LinAlgError):
            modes = Eigenbasis(
                tau * (self.A - self.G.columns @ (self.G.signed.T @ X)) - np.eye(len(X)) / 2, PERTURBATION
            )
            self._modes = modes if modes.rates.real.max() < 0 else None

    def _doubling(self, previous: Array, tau: float) -> Array:
        """A first guess of a step's stabilising root. A Cayley transform makes that the fixed point of a map."""
        unit = np.eye(len(previous))
        A, G, Q = tau * self.A - unit / 2, tau * self.G.matrix(), previous + tau * self.H
        # A little weight on every state makes the limit stabilising; Newton's method removes it again.
        Q = Q + 1e-10 * (largest(Q) or 1.0) * unit
        return doubled(cayley_map(A, G, Q, _cayley_shift(A)), 1e-7)[0].H


def _cayley_shift(A: Array, feedback_rate: float = 0.0) -> float:
    """A shift near the geometric mean of the fastest rate and the slowest, for which doubling converges quickly."""
    return OFF_ROUND * max(float(np.linalg.norm(A, 1)), feedback_rate, 0.5) ** 0.5
