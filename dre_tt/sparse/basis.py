"""A growing basis for Galerkin projection of a pencil."""

import numpy as np

from ..base.arrays import EPS, TINY, Array, Matrix, norm, row_norms
from ..base.threads import product
from .pencil import Pencil

DEFLATION = 1e-11  # a unit vector that adds less than this to the basis is dropped
RESOLVED = 1e-12  # a Gram matrix resolves eigenvalues down to this share of its largest
# At most so many numbers of new vectors are added at once, since that takes several times their memory.
AT_ONCE = 15_000_000
WELL_CONDITIONED = 1e-3  # If a block's Gram matrix has no eigenvalue below this share, one pass makes it orthonormal.


class Basis:
    """Columns V for the adjoint and U for the state, with VᵀEU = I, and the projected matrix A = VᵀAU.

    If E is positive definite, U = V: the energy inner product, which keeps a dissipative system stable.
    Otherwise U = EᵀV, which is the ordinary projection of E⁻¹A.

    With `groups`, which number the states, each vector lies within one group. The projected system then keeps the
    blocks of the large one, so that the round-off of one group stays out of the others.
    """

    def __init__(self, pencil: Pencil, groups: Array | None = None) -> None:
        self.pencil, self.groups = pencil, groups
        self.A = np.zeros((0, 0))
        self.unreached = np.zeros(0, int)
        self._rows = np.empty((0, pencil.n))  # Vᵀ, with room to grow

    def __len__(self) -> int:
        return len(self.A)

    @property
    def V(self) -> Array:
        return self._rows[: len(self)].T

    @property
    def structured(self) -> bool:
        """Whether its vectors have zeros that must be kept, so that they must not be mixed."""
        return bool(len(self.unreached)) or self.groups is not None

    def trial(self, vectors: Array) -> Array:
        """The columns of U that belong to columns of V."""
        return vectors if self.pencil.definite else self.pencil.Et @ vectors

    def observed(self, C: Matrix, first: int = 0) -> Array:
        """C U, from the `first` column on."""
        return self.coordinates(C.T if self.pencil.definite else self.pencil.E @ C.T, first).T

    def coordinates(self, columns: Matrix, first: int = 0) -> Array:
        """Vᵀ columns, from the `first` row on."""
        return product(self._rows[first : len(self)], columns)

    def projected(self, matrix: Matrix) -> Array:
        """Vᵀ matrix U."""
        return self.coordinates(matrix @ self.trial(self.V))

    def combine(self, coefficients: Array) -> Array:
        """V coefficients."""
        return product(self.V, coefficients)

    def weighted(self, vectors: Array) -> Array:
        """M vectors, where M is the matrix of the inner product: VᵀMV = I."""
        return self.pencil.E @ self.trial(vectors)

    def rounding(self) -> tuple[float, float]:
        """About the errors of the entries of VᵀAU and of VᵀEU for a smooth vector, whose terms cancel the most.

        Each is a sum of n independent errors. Products with random signs tell how large the terms are.
        """
        if not len(self):
            return 0.0, 0.0
        pencil, smooth = self.pencil, self.V[:, : min(len(self), 4)]
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (pencil.n, 1))
        rough = signs * self.trial(smooth)
        in_A, in_E = (norm(smooth * (matrix @ rough)) / np.sqrt(smooth.shape[1]) for matrix in (pencil.A, pencil.E))
        return EPS * in_A, EPS * in_E

    def outside(self, vectors: Array) -> tuple[Array, Array]:
        """The rising eigenvalues and the eigenvectors of the Gram matrix of the vectors' part outside the basis."""
        weighted = self.weighted(vectors)
        inside = self.coordinates(weighted)
        return np.linalg.eigh(product(vectors.T, weighted) - inside.T @ inside)

    def add_unit_vectors(self, states: Array) -> None:
        """Begin with a vector for each of some states, which E couples to no others. Later ones are zero there."""
        units = np.zeros((self.pencil.n, len(states)))
        units[states, np.arange(len(states))] = 1
        self.extend(units)
        self.unreached = states

    def extend(self, vectors: Array) -> Array:
        """Add what is new in `vectors`, and return the added columns."""
        if self.groups is None:
            return self._append(vectors)
        lengths = self._lengths(vectors, self.weighted(vectors))
        pieces = (vectors * (self.groups == group)[:, None] for group in range(self.groups.max() + 1))
        return np.hstack([self._append(piece, lengths) for piece in pieces])

    def _append(self, vectors: Array, lengths: Array | None = None) -> Array:
        """Orthonormalise the vectors against the basis, add what is new, and extend the projected A.

        What is new is measured against the `lengths`, which are by default the vectors' own.
        """
        added = (
            self._new_directions(vectors, lengths) if vectors.size and len(self) < self.pencil.free else vectors[:, :0]
        )
        old, size = len(self), len(self) + added.shape[1]
        if size > len(self._rows):
            # Untouched rows cost address space only.
            grown = np.empty((min(max(2 * size, 384), self.pencil.n), self.pencil.n))
            grown[:old] = self._rows[:old]
            self._rows = grown
        self._rows[old:size] = added.T
        self.A = np.pad(self.A, (0, size - old))
        self.A[:, old:] = self.coordinates(self.pencil.A @ self.trial(added))
        if self.pencil.symmetric:
            self.A[old:, :old] = self.A[:old, old:].T
        else:
            self.A[old:] = self.observed((self.pencil.At @ added).T)
        return added

    def restrict(self, columns: Array) -> None:
        """Replace V by V columns, for orthonormal `columns`."""
        self._rows, self.A = columns.T @ self.V.T, columns.T @ self.A @ columns

    @staticmethod
    def _lengths(vectors: Array, weighted: Array) -> Array:
        """The norm of each column in the inner product, given its `weighted` form."""
        return np.sqrt(np.einsum("ij,ij->j", vectors, weighted).clip(TINY))

    def _new_directions(self, vectors: Array, lengths: Array | None) -> Array:
        """Block Gram-Schmidt, orthonormalising through the Gram matrix, which needs only matrix products."""
        block = np.array(vectors, order="C")  # the layout that sparse products need
        block[self.unreached] = 0
        weighted = self.weighted(block)
        lengths = self._lengths(block, weighted) if lengths is None else lengths
        floors = DEFLATION * lengths  # what counts as nothing, in each column's current scale
        for attempt in range(5):
            if attempt:
                weighted = self.weighted(block := self.pencil.kept(block))
            if len(self):
                block -= self.combine(self.coordinates(weighted))
            # After the first pass little is removed, so the weighted block from before still serves.
            gram = product(block.T, weighted if attempt else self.weighted(block))
            lengths = np.sqrt(gram.diagonal().clip(0))
            kept = np.flatnonzero(lengths > floors)
            if not len(kept):
                return block[:, :0]
            values, rotation = np.linalg.eigh(gram[np.ix_(kept, kept)] / np.outer(lengths[kept], lengths[kept]))
            transform = np.zeros((block.shape[1], len(kept)))
            transform[kept] = rotation / lengths[kept, None] / np.sqrt(values.clip(RESOLVED * values[-1]))
            floors = row_norms(transform.T * floors)
            alive = floors < 1
            block, floors = product(block, transform[:, alive]), floors[alive]
            if attempt and values[0] > WELL_CONDITIONED * values[-1] and lengths[kept].min() > 1e-2:
                break
        return block[:, : self.pencil.free - len(self)]
