"""The constraints of any small regular pencil, from its Wong sequences. SciPy's QZ blurs infinite eigenvalues."""

import numpy as np
import scipy.linalg as la

from ..base.arrays import EPS, Array, Sparse, largest
from ..base.errors import InputError
from .scaling import equilibrated

LATER_RANKS = 1e-11  # relative: each step of a sequence inherits the round-off of those before


class Staircase:
    """`Constraints`, in the coordinates where σE − A is diag(σI − J, σN − I) with a nilpotent N."""

    def __init__(self, A: Sparse, E: Sparse) -> None:
        self.equations, self.units = equilibrated(abs(A) / (largest(A) or 1.0) + abs(E) / (largest(E) or 1.0))
        A, E = (self.equations[:, None] * matrix.toarray() * self.units for matrix in (A, E))
        (infinite, self.index), (left, _) = _infinite(A, E), _infinite(A.T, E.T)
        if infinite.shape != left.shape:
            raise InputError("E is so nearly singular that its rank is unclear; set its negligible entries to zero.")
        finite = la.qr(A.T @ left)[0][:, left.shape[1] :]
        self.free = finite.shape[1]
        upper, lower = np.split(la.inv(np.hstack([E @ finite, A @ infinite])), [self.free])
        self.factors = [(finite, upper), (-infinite, lower)]
        for _ in range(self.index - 1):
            self.factors.append((self.factors[-1][0] @ (lower @ E @ infinite), lower))

    def terms(self, rhs: Array, transposed: bool = False) -> list[Array]:
        if transposed:
            return [self.equations[:, None] * (b.T @ (a.T @ (self.units[:, None] * rhs))) for a, b in self.factors]
        return [self.units[:, None] * (a @ (b @ (self.equations[:, None] * rhs))) for a, b in self.factors]


def _infinite(A: Array, E: Array) -> tuple[Array, int]:
    """Orthonormal columns for the limit of W ← {x: Ex ∈ AW}, and the steps to it."""
    W, index, size = np.zeros((len(A), 0)), 0, np.linalg.norm(E, 2)
    while True:
        _, values, vectors = (
            la.svd(la.qr(A @ W)[0][:, W.shape[1] :].T @ E) if W.shape[1] < len(A) else (0, np.zeros(0), W)
        )
        rank = np.count_nonzero(values > (LATER_RANKS if index else 10 * len(A) * EPS) * size)
        if len(A) - rank <= W.shape[1]:
            return W, index
        W, index = vectors[rank:].T, index + 1
