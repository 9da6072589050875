"""The Riccati equation in the coordinates of a basis."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.arrays import EPS, TINY, Array, norm, row_norms
from ..base.clock import CONTINUOUS, Clock
from ..dense.matrixflow import Signs
from ..dense.recursion import Stepping
from ..dense.roots import square_root
from ..sparse.balance import balancing_scales
from ..sparse.basis import Basis
from ..tensor.truncate import View
from ..tensor.tucker import SymmetricTucker
from .standard import StandardForm

SMALL_GAIN = 1e-3  # the accuracy contract: a gain below this share of the largest counts as that share
ULPS = 4  # by which the estimate of round-off changes each number

Lift = Callable[[Array], Array]  # from coordinates to columns of size n, in the user's units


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
    clock: Clock = CONTINUOUS
    signs: Signs | None = None  # of an indefinite equation

    @classmethod
    def on(cls, form: StandardForm, basis: Basis, known: "Reduced | None" = None) -> "Reduced":
        """The projection on a basis. `known` is the one on its leading columns, whose work is reused."""
        pencil, old = form.pencil, len(known) if known else 0
        metric = np.pad(known.metric if known else np.zeros((0, 0)), (0, len(basis) - old))
        metric[:, old:] = basis.coordinates(pencil.E @ (pencil.Et @ basis.V[:, old:] / pencil.states[:, None] ** 2))
        metric[old:, :old] = metric[:old, old:].T
        B = basis.coordinates(form.B)
        C, F, Cf = np.split(basis.observed(np.vstack([form.C, form.F, form.Cf])), np.cumsum([len(form.C), len(form.F)]))
        return cls(basis.A - B @ F, B, C, F, Cf, basis.V, form.input_map, metric, form.clock, form.signs)

    @classmethod
    def whole(cls, form: StandardForm, rate: float) -> "Reduced":
        """No projection at all: the dense equation for EᵀPE, balanced."""
        pencil, (V, chosen) = form.pencil, form.pencil.coordinates()
        B, (C, F, Cf) = V.T @ form.B, (matrix[:, chosen] for matrix in (form.C, form.F, form.Cf))
        A, rows = (pencil.At @ V)[chosen].T - B @ F, pencil.Et @ V if pencil.free < pencil.n else np.eye(pencil.n)
        scales = balancing_scales(A, row_norms(B), row_norms(np.vstack([C, np.sqrt(rate) * Cf]).T), rate)
        rows = rows / pencil.states[:, None] / scales
        A, B = A * scales / scales[:, None], B / scales[:, None]
        return cls(A, B, C * scales, F * scales, Cf * scales, V / scales, form.input_map, rows.T @ rows, form.clock)

    def perturbed(self, entrywise: bool) -> "Reduced":
        """The equation as other rounding errors would have left it. Zeros stay, since they come from structure.

        A projection errs in each entry of B and C by the size of its column or row; the dense path `entrywise`.
        """
        rng = np.random.default_rng(len(self))

        def shaken(matrix: Array, own: bool = entrywise) -> Array:
            sizes = matrix if own else row_norms(matrix)[:, None] * (matrix != 0) / np.sqrt(len(self))
            return matrix + ULPS * EPS * sizes * rng.choice([-1, 1], matrix.shape) * rng.uniform(0.5, 1, matrix.shape)

        return replace(self, A=shaken(self.A, True), B=shaken(self.B.T).T, C=shaken(self.C), Cf=shaken(self.Cf))

    def __len__(self) -> int:
        return len(self.A)

    @cached_property
    def Q(self) -> Array:
        return (self.C.T * self.signs.running if self.signs else self.C.T) @ self.C

    @cached_property
    def terminal(self) -> Array:
        return (self.Cf.T * self.signs.terminal if self.signs else self.Cf.T) @ self.Cf

    @cached_property
    def stepping(self) -> Stepping:
        """One step of the clock. Its F is what the gain has beyond the cross term."""
        if self.clock.discrete:
            return Stepping(self.A, self.B, self.C, 0 * self.F, np.eye(len(self.F)))
        held = Stepping.held(self.A, self.B, self.C, self.F, self.clock.step)
        return replace(held, F=held.F - self.F)

    def step_rows(self, gains: Array) -> Array:
        """The user's gain in the basis, but for the cross term, from the gains of `stepping`."""
        return self.input_map @ (self.stepping.mix @ gains + self.stepping.F)

    @property
    def pull(self) -> Array:
        """Times X it is the optimal feedback of the equation."""
        return (self.B * self.signs.inputs if self.signs else self.B).T

    @cached_property
    def gain(self) -> View:
        """The user's gain, up to a rotation that keeps its norm."""
        root = square_root(self.metric).T
        return View(self.input_map @ self.pull, root, self.input_map @ self.F @ root)

    def gain_over(self, slices: Array, images: Array | None = None, gain: View | None = None) -> View:
        """The gain with the floor of the accuracy contract, given X at typical times, and perhaps its linear images."""
        gain = gain or self.gain
        greatest = float(gain.image_sizes(gain.linear(slices) if images is None else images).max())
        # A gain that is zero but for round-off has no relative accuracy to speak of.
        noise = 100 * EPS * float(row_norms(np.abs(gain.left) @ np.abs(slices) @ np.abs(gain.right)).max())
        vanishes = greatest <= noise and not self._reaches_the_cost()
        return replace(gain, floor=noise / EPS if vanishes else SMALL_GAIN * greatest)

    def _reaches_the_cost(self) -> bool:
        """Whether any input does, by more than the round-off in the products C Aʲ B."""
        seen, block, bound = np.vstack([self.C, self.Cf]), self.B, np.abs(self.B)
        for power in range(len(self)):
            if (np.abs(seen @ block) > 1e3 * (power + 1) * EPS * (np.abs(seen) @ bound)).any():
                return True
            size = bound.max(initial=0) or 1.0
            block, bound = self.A @ block / size, np.abs(self.A) @ bound / size
        return False

    def derivative(self, X: Array) -> Array:
        product = X @ self.A
        return product + product.T - (X @ self.B) @ (self.pull @ X) + self.Q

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
