"""The constraints of any small regular pencil, from its Wong sequences. SciPy's QZ blurs infinite eigenvalues."""

from contextlib import suppress

import numpy as np
import scipy.linalg as la

from ..base.arrays import EPS, Array, Sparse, largest, row_norms
from ..base.errors import InputError
from .scaling import equilibrated

# The relative tolerance of all ranks but that of E, since each inherits the round-off of those before.
LATER_RANKS = 1e-11
GAP = 1e3  # A rank is clear if the singular values on either side of it differ by this factor.
# The weights of A in the scaling, in turn. The entries of a circuit's E span too many orders for the first.
SHARES_OF_A = (1.0, 1e-3, 1e-6)


class Staircase:
    """The `Constraints` of a small pencil, from the coordinates in which σE − A is diag(σI − J, σN − I).

    N is nilpotent there, and J has the finite eigenvalues.
    """

    def __init__(self, A: Sparse, E: Sparse) -> None:
        for share in SHARES_OF_A:
            self.equations, self.units = equilibrated(
                share * abs(A) / (largest(A) or 1.0) + abs(E) / (largest(E) or 1.0)
            )
            with suppress(np.linalg.LinAlgError):
                self._split(*(self.equations[:, None] * matrix.toarray() * self.units for matrix in (A, E)))
                return
        raise InputError("E is so nearly singular that its rank is unclear; set its negligible entries to zero.")

    def terms(self, rhs: Array, transposed: bool = False, count: int | None = None) -> list[Array]:
        """E⁺ rhs, M₀ rhs, M₁ rhs and so on, each from two stored factors."""
        factors = self.factors[:count]
        if transposed:
            return [self.equations[:, None] * (b.T @ (a.T @ (self.units[:, None] * rhs))) for a, b in factors]
        return [self.units[:, None] * (a @ (b @ (self.equations[:, None] * rhs))) for a, b in factors]

    def _split(self, A: Array, E: Array) -> None:
        """Split the pencil into its finite and its infinite part, as in the Weierstrass form."""
        U, values, Vt = la.svd(E)
        values = values[: _rank(values, 10 * len(A) * EPS * values[0])]
        (infinite, self.index), (left, _) = _infinite(A, U, values, Vt.T), _infinite(A.T, Vt.T, values, U)
        if infinite.shape != left.shape:
            raise np.linalg.LinAlgError
        finite = la.qr(A.T @ left)[0][:, left.shape[1] :]
        self.free, self.rate = finite.shape[1], largest(A) / (largest(E) or 1.0)
        images = np.hstack([E @ finite, A @ infinite])
        lengths = row_norms(images.T)
        upper, lower = np.split(np.linalg.inv(images / lengths) / lengths[:, None], [self.free])
        self.factors = [(finite, upper), (-infinite, lower)]
        for _ in range(self.index - 1):
            self.factors.append((self.factors[-1][0] @ (lower @ E @ infinite), lower))


def _infinite(A: Array, U: Array, values: Array, V: Array) -> tuple[Array, int]:
    """The subspace of the infinite eigenvalues, as orthonormal columns, and the index. E is U diag(values) Vᵀ.

    It is the limit of W ← {x: Ex ∈ AW}, and the index is the number of steps to it.

    The ranks are those of parts of A, so small entries of E do not blur them.
    """
    rank, noise = len(values), LATER_RANKS * np.linalg.norm(A, 2)
    W, index = V[:, rank:], 1
    while W.size:
        images = U.T @ A @ W
        _, sizes, directions = la.svd(images[rank:])
        images = images[:rank] @ directions[_rank(sizes, noise) :].T
        if len(A) - rank + images.shape[1] <= W.shape[1]:
            return W, index
        W, index = np.hstack([V[:, rank:], V[:, :rank] @ np.linalg.qr(images / values[:, None])[0]]), index + 1
    return W, 0


def _rank(values: Array, noise: float) -> int:
    """The number of singular values above the noise. Raises LinAlgError unless a clear gap follows them."""
    rank = int(np.count_nonzero(values > noise))
    if 0 < rank < len(values) and values[rank - 1] < GAP * values[rank]:
        raise np.linalg.LinAlgError
    return rank
