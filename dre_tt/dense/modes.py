"""Congruence with the eigenvectors of a real matrix, which diagonalises its Lyapunov operator."""

import numpy as np

from ..base.arrays import Array

PAIRING = np.array([[1, 1j], [1, -1j]])  # from the real and imaginary part of a vector to it and its conjugate


class Modes:
    """With A S = S diag(rates), Y = SᵀXS turns AᵀX + XA into (rates[a] + rates[b]) · Y[a, b].

    The products use the real and imaginary parts of S, at a quarter of the cost of complex ones.
    """

    def __init__(self, A: Array) -> None:
        self.rates, vectors = np.linalg.eig(A)
        self._real = np.where(self.rates.imag < 0, -vectors.imag, vectors.real)
        self._inverse = np.linalg.inv(self._real)
        self._first = np.flatnonzero(self.rates.imag > 0)  # LAPACK puts each conjugate right after

    def into(self, stack: Array) -> Array:
        """SᵀXS for each real X."""
        return self._paired((self._real.T @ stack @ self._real).astype(complex), PAIRING)

    def out_of(self, stack: Array) -> Array:
        """The inverse of `into`. It overwrites its argument."""
        return self._inverse.T @ np.ascontiguousarray(self._paired(stack, np.linalg.inv(PAIRING)).real) @ self._inverse

    def _paired(self, stack: Array, mixing: Array) -> Array:
        for side in (stack, stack.swapaxes(1, 2)):
            first, second = side[:, self._first], side[:, self._first + 1]
            for offset, (a, b) in enumerate(mixing):
                side[:, self._first + offset] = a * first + b * second
        return stack
