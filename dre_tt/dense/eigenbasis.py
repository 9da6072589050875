"""Congruence with the eigenvectors of a real matrix, which diagonalises its Lyapunov operator."""

from functools import cached_property, lru_cache

import numpy as np
import scipy.linalg as la

from ..base.arrays import Array, norm, symmetrised
from ..base.threads import stacked

SINGLE = 1e-7  # the round-off of single precision
FEW = 40  # states, up to which single precision saves no time


class Eigenbasis:
    """The eigenvectors S of a real A, in which Y = SᵀXS turns AᵀX + XA into (rates[a] + rates[b]) · Y[a, b].

    A is first changed at random by about `perturbation`, which gives any matrix a usable eigenbasis. The products use
    the real and imaginary parts of S, at a quarter of the cost of complex ones.
    """

    def __init__(self, A: Array, perturbation: float, rough: bool = False) -> None:
        """If `rough` results of about two digits will do, single precision is used where it gives those."""
        noise, upper_triangle, self._places, self._mirror = _layout(len(A))
        rough = rough and len(A) > FEW
        if rough and SINGLE * norm(A) < perturbation:
            rates, vectors = la.eig((A / perturbation + noise).astype(np.float32), check_finite=False)
            rates, vectors = perturbation * rates.astype(complex), vectors.astype(complex)
        else:
            rates, vectors = np.linalg.eig(A + perturbation * noise)
        upper, real = rates.imag > 0, rates.imag == 0
        self.rates = np.concatenate([rates[upper], rates[upper].conj(), rates[real]])
        self._real = np.hstack([vectors[:, upper].real, vectors[:, upper].imag, vectors[:, real].real])
        self._inverse, self._pairs = np.linalg.inv(self._real), np.count_nonzero(upper)
        self._inverse[: 2 * self._pairs] /= 2
        if rough and SINGLE * (norm(self._real) * norm(self._inverse) / len(A)) ** 2 < 1e-2:
            self._real, self._inverse = self._real.astype(np.float32), self._inverse.astype(np.float32)
        self.dtype = self._real.dtype
        self.sums = self.rates[upper_triangle[0]] + self.rates[upper_triangle[1]]  # in the order of `into`

    @cached_property
    def vectors(self) -> tuple[Array, Array]:
        """S and its inverse."""
        real, imaginary, rest = np.split(self._real, [self._pairs, 2 * self._pairs], axis=1)
        S = np.hstack([real + 1j * imaginary, real - 1j * imaginary, rest])
        return S, np.linalg.inv(S)

    def packed(self, half: Array) -> Array:
        """The upper triangle of half + halfᵀ."""
        return (half + half.T).take(self._places)

    def unpacked(self, row: Array) -> Array:
        return row.take(self._mirror)

    def into(self, stack: Array) -> Array:
        """The upper triangle of SᵀXS, as a row for each real symmetric X."""
        return stacked(self._into, stack, 4 * len(self._real) ** 3)

    def out_of(self, rows: Array) -> Array:
        """The inverse of `into`."""
        return stacked(self._out_of, rows, 4 * len(self._real) ** 3)

    def lyapunov(self, Q: Array) -> Array:
        """The X with AᵀX + XA + Q = 0, for a symmetric Q."""
        partners, plain, one_swap, two_swaps = self._block_inverses
        Y = self._real.T @ Q @ self._real
        swapped = Y.take(partners, axis=0)
        half = plain * Y + one_swap * swapped + two_swaps * swapped.take(partners, axis=1)
        return symmetrised(self._inverse.T @ half @ self._inverse)

    @cached_property
    def _block_inverses(self) -> tuple[Array, Array, Array, Array]:
        """The inverse of the Lyapunov operator in the real basis, where it has blocks of up to 4 x 4.

        The real and the imaginary part of an eigenvector are partners. An entry of the solution depends on the same
        entry of Y, and on those in the partner's row and column. This gives the partners and those coefficients.
        """
        count, rates = self._pairs, self.rates
        partners = np.r_[count : 2 * count, :count, 2 * count : len(rates)]
        scales = np.where(rates.imag, 2.0, 1.0)  # which undo the halving of `_inverse`
        p, q = (-np.outer(scales, scales) / np.add.outer(rates, other) for other in (rates, rates.conj()))
        return partners, (p + q).real / 2, -(p + q).imag, (q - p).real / 2

    def _into(self, stack: Array) -> Array:
        """As `into`, on one core: a real congruence, and then sums of columns and rows for the complex pairs."""
        Y, count = (self._real.T @ stack.astype(self._real.dtype, copy=False) @ self._real) + 0j, self._pairs
        for side in (Y, Y.swapaxes(1, 2)):
            turned = 1j * side[:, count : 2 * count]
            np.subtract(side[:, :count], turned, out=side[:, count : 2 * count])
            side[:, :count] += turned
        return Y.reshape(len(Y), -1).take(self._places, axis=1)

    def _out_of(self, rows: Array) -> Array:
        """The steps of `_into`, undone in reverse order."""
        Y, count = rows.take(self._mirror, axis=1), self._pairs
        for side in (Y, Y.swapaxes(1, 2)):
            gap = side[:, count : 2 * count] - side[:, :count]
            side[:, :count] += side[:, count : 2 * count]
            np.multiply(gap, 1j, out=side[:, count : 2 * count])
        return self._inverse.T @ np.ascontiguousarray(Y.real) @ self._inverse


@lru_cache(2)
def _layout(size: int) -> tuple[Array, tuple[Array, ...], Array, Array]:
    """A random matrix of norm near one; the upper triangle's indices and flat places; and each entry's place in it."""
    upper, mirror = np.triu_indices(size), np.zeros((size, size), int)
    mirror[upper] = mirror.T[upper] = np.arange(len(upper[0]))
    noise = np.random.default_rng(0).standard_normal((size, size)) / np.sqrt(size)
    return noise, upper, np.ravel_multi_index(upper, (size, size)), mirror
