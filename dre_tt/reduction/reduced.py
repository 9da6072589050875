"""The Riccati equation in the coordinates of a basis."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as la

from ..base.arrays import EPS, TINY, Array, norm, row_norms
from ..dense.roots import square_root
from ..sparse.balance import balancing_scales
from ..sparse.basis import Basis
from ..tensor.truncate import View
from ..tensor.tucker import SymmetricTucker
from .standard import StandardForm

SMALL_GAIN = 1e-3  # the accuracy contract: a gain below this share of the largest counts as that share


@dataclass(frozen=True, eq=False)
class Reduced:
    """X' = AᵀX + XA − XBBᵀX + CᵀC from X = CfᵀCf, in time to go. The standard form has P = V X Vᵀ."""

    A: Array  # includes the cross term, −BF
    B: Array
    C: Array
    F: Array
    Cf: Array
    V: Array
    input_map: Array
    metric: Array  # the Gram matrix of EᵀV in the user's units, which turns coordinates into the norm of a gain

    @classmethod
    def on(cls, form: StandardForm, basis: Basis, known: "Reduced | None" = None) -> "Reduced":
        """The projection on a basis. `known` is the one on its leading columns, whose work is reused."""
        pencil, old = form.pencil, len(known) if known else 0
        metric = np.pad(known.metric if known else np.zeros((0, 0)), (0, len(basis) - old))
        metric[:, old:] = basis.coordinates(pencil.E @ (pencil.Et @ basis.V[:, old:] / pencil.states[:, None] ** 2))
        metric[old:, :old] = metric[:old, old:].T
        B = basis.coordinates(form.B)
        C, F, Cf = np.split(basis.observed(np.vstack([form.C, form.F, form.Cf])), np.cumsum([len(form.C), len(form.F)]))
        return cls(basis.A - B @ F, B, C, F, Cf, basis.V, form.input_map, metric)

    @classmethod
    def whole(cls, form: StandardForm, rate: float) -> "Reduced":
        """No projection at all: the dense equation for EᵀPE, balanced."""
        unit = np.eye(form.pencil.n)
        inverse = la.inv(form.pencil.E @ unit)
        A, B = inverse @ (form.pencil.A @ unit - form.B @ form.F), inverse @ form.B
        scales = balancing_scales(A, row_norms(B), row_norms(np.vstack([form.C, np.sqrt(rate) * form.Cf]).T), rate)
        return cls(
            A * scales / scales[:, None],
            B / scales[:, None],
            form.C * scales,
            form.F * scales,
            form.Cf * scales,
            inverse.T / scales,
            form.input_map,
            np.diag((scales * form.pencil.states) ** -2),
        )

    def restricted(self, columns: Array) -> "Reduced":
        """The projection on orthonormal columns in these coordinates, which become its V."""
        return Reduced(
            columns.T @ self.A @ columns,
            columns.T @ self.B,
            self.C @ columns,
            self.F @ columns,
            self.Cf @ columns,
            columns,
            self.input_map,
            columns.T @ self.metric @ columns,
        )

    def __len__(self) -> int:
        return len(self.A)

    @cached_property
    def Q(self) -> Array:
        return self.C.T @ self.C

    @cached_property
    def terminal(self) -> Array:
        return self.Cf.T @ self.Cf

    @cached_property
    def gain(self) -> View:
        """The user's gain, up to a rotation that keeps its norm."""
        root = square_root(self.metric).T
        return View(self.input_map @ self.B.T, root, self.input_map @ self.F @ root)

    def gain_over(self, slices: Array) -> View:
        """The gain with the floor of the accuracy contract, given X at typical times before t_final."""
        gain = self.gain
        greatest = float(gain.sizes(slices).max())
        # A gain that is zero but for round-off has no relative accuracy to speak of.
        noise = 100 * EPS * float(row_norms(np.abs(gain.left) @ np.abs(slices) @ np.abs(gain.right)).max())
        return replace(gain, floor=SMALL_GAIN * greatest if greatest > noise else noise / EPS)

    def derivative(self, X: Array) -> Array:
        product, gain = X @ self.A, self.B.T @ X
        return product + product.T - gain.T @ gain + self.Q

    def size(self, X: Array) -> float:
        """The Frobenius norm of EᵀV X VᵀE in the user's units."""
        return norm(self.gain.right.T @ X @ self.gain.right)

    def size_of_terms(self, X: Array) -> float:
        """What a residual is relative to: the sum of the norms of the equation's terms."""
        gain = self.B.T @ X
        return 2 * self.size(X @ self.A) + self.size(gain.T @ gain) + self.size(self.Q) + TINY


def absorbed(basis: Basis, tensor: SymmetricTucker) -> SymmetricTucker:
    """Extend a basis to hold a tensor, and return the tensor in that basis."""
    basis.extend(tensor.basis)
    coordinates = basis.coordinates(basis.weighted(tensor.basis))
    return SymmetricTucker(tensor.time, coordinates @ tensor.core @ coordinates.T, basis.V)
