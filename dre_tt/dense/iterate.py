"""A Galerkin iterate: the solution of the equation on one basis, and how far it is from another."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..base.accuracy import IN_LAYER, LAYER, P_WEIGHT, Accuracy, slice_sizes
from ..base.arrays import EPS, TINY, Array, norm, row_norms
from ..tensor.truncate import GainMeasure
from ..time.expansion import Expansion, stack_of
from ..time.piecewise import Piecewise
from .equation import Coefficients, Equation, congruent
from .maps.flow import Flow

MOST_COMPARED = 150  # P is compared at no more than so many times. The gain is compared at all.
BLOCK = 2_000_000  # numbers of matrices that are in memory at once
BEFORE_ESCAPE = 0.85  # the share of the time to an escape on which two iterates are compared


@dataclass(frozen=True, eq=False)
class Iterate:
    """G and Y by time to go, with K = G VᵀE + R⁻¹NᵀC and P = V Y Vᵀ. They are right at the times `to_go` at least."""

    equation: Equation
    accuracy: Accuracy
    to_go: Array
    relaxation: Array  # by which each of these times may exceed the tolerance
    gains: Piecewise
    slices: Expansion | None
    square_roots: bool  # whether the arithmetic was in square roots
    first: int = 0  # the times before this one lie too near t_final to guide a basis
    escape: float = 0.0  # the time to go at which P escapes to infinity, if it does

    flow: Flow | None = None  # if the times are only checkpoints: what leads to any other from their `states`
    states: list[Any] = field(default_factory=list)
    dense: Piecewise | None = None  # G at all times, where `gains` has only the checkpoints
    sketches: list[Array] = field(default_factory=list)  # random rows of Y at further times
    earlier: "Iterate | None" = None  # the checkpoints of the round before, whose rounding errors were others

    previous: Equation | None = None  # on the last smaller basis; None if the projection is exact
    change: float = 0.0  # of the gain since then
    error: float = 0.0  # of the gain, estimated
    residual: float = 0.0  # relative
    predicted_error: float = 0.0  # of the gain, from the residual to first order; zero where that is not known

    def __len__(self) -> int:
        return len(self.equation)

    def moved(self, equation: Equation, columns: Array) -> "Iterate":
        """The iterate in the coordinates of another equation, in which its Y is columnsᵀ · Y · columns."""
        gains = self.gains.with_rows(np.tensordot(self.gains.rows, columns, 1))
        return replace(self, equation=equation, gains=gains, slices=congruent(self.slices, columns), flow=None)

    def slices_at(self, to_go: Array) -> Array:
        """A stack of Y at these times to go."""
        assert self.slices
        return stack_of(self.slices, to_go)

    def norms(self, to_go: Array, gains: Array, whole: bool = False) -> Array:
        """The norms of the rows of gains at these times to go, as `Equation.norms` gives them, a block at a time."""
        equation = self.equation
        if equation.E is None and not (whole and (callable(equation.weights.N) or equation.weights.N.any())):
            return equation.norms(None, gains, whole)
        blocks = blocks_of(len(to_go), len(self))
        return np.concatenate([equation.norms(equation.at(to_go[j], False), gains[j], whole) for j in blocks])

    @cached_property
    def _own_norms(self) -> Array:
        return self.norms(self.to_go, self.gains.each(self.to_go), whole=True)

    @cached_property
    def floor(self) -> Array:
        """The contract's floor for each row of the gain: errors of a smaller row are measured against it."""
        early = self.to_go >= min(LAYER * self.accuracy.horizon, self.to_go[-1])
        some = self.to_go[early][:: -1 - np.count_nonzero(early) // 8]
        norms, rtol = self._own_norms[early], self.accuracy.rtol
        if not self.slices:
            return self.equation.floor(norms, rtol)
        return gain_floor(self.equation, self.equation.at(some), norms, self.slices_at(some), rtol)

    @cached_property
    def sizes(self) -> Array:
        """What errors of the gain are relative to, by time, norm factor and row."""
        return np.maximum(self._own_norms, self.floor)

    @property
    def in_layer(self) -> float:
        """The tolerance in the layer. It is tighter where the terminal gain acts within the layer."""
        driven = self.equation.at(np.zeros(1)).some(0).G.columns
        strength = norm(self.equation.terminal.columns.T @ driven) ** 2
        return IN_LAYER / max(strength * LAYER * self.accuracy.horizon, 1.0)

    @cached_property
    def noise_level(self) -> float:
        """The size below which a P counts as zero, since it is hardly more than the error of a fitted matrix."""
        return max(1e-8 * float(np.median(self._compared_norms)), TINY)

    def errors(self, gains: Array) -> Array:
        """The relative errors of other rows G at its times, over the relaxation. They may be on a smaller basis."""
        difference = self.gains.each(self.to_go)
        difference[:, :, : gains.shape[2]] -= gains
        return (self.norms(self.to_go, difference) / self.sizes).max(axis=(1, 2)) / self.relaxation

    def distance(self, other: "Iterate", of_P: float = P_WEIGHT) -> float:
        """The largest relative difference from an iterate on a leading part of the basis, in the gain and in P.

        That in P has the weight `of_P`.
        """
        ends = self.escape, other.escape
        if any(ends) and not (all(ends) and len(self.to_go) and len(other.to_go)):
            return abs(ends[0] - ends[1]) / max(ends)
        errors = self.errors(other.gains.each(self.to_go))
        if self.slices and other.slices and not self.equation.compression:
            some = self.compared
            sizes = slice_sizes(np.append(self._compared_norms[::-1], 0))[-2::-1].clip(self.noise_level)
            errors[some] = np.maximum(
                errors[some], of_P * self._slice_norms(some, other) / sizes / self.relaxation[some]
            )
        if any(ends):
            return max(
                abs(ends[0] - ends[1]) / max(ends), errors[self.to_go < BEFORE_ESCAPE * min(ends)].max(initial=0)
            )
        return float(errors.max())

    @property
    def compared(self) -> Array:
        """The numbers of the times at which two iterates compare their P."""
        return np.linspace(0, len(self.to_go) - 1, min(MOST_COMPARED, len(self.to_go))).astype(int)

    @cached_property
    def _compared_norms(self) -> Array:
        return self._slice_norms(self.compared)

    def _slice_norms(self, some: Array, minus: "Iterate | None" = None) -> Array:
        """The Frobenius norms of Y at the times with these numbers, or of its difference from that of `minus`."""
        norms = []
        for block in blocks_of(len(some), len(self)):
            slices = self.slices_at(self.to_go[some[block]])
            if minus:
                slices[:, : len(minus), : len(minus)] -= minus.slices_at(self.to_go[some[block]])
            norms.append(row_norms(slices))
        return np.concatenate(norms)


def blocks_of(count: int, size: int, numbers: int = BLOCK) -> list[slice]:
    """Slices that cut `count` square matrices of this size into blocks of about so many `numbers`."""
    length = max(numbers // size**2, 1)
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]


def gain_floor(equation: Equation, at: Coefficients, norms: Array, slices: Array, rtol: float) -> Array:
    """The contract's floor for gains with these norms. One that is zero but for round-off has no relative accuracy."""
    left, largest = np.abs(at.input_map) @ np.abs(at.signed_Bt), norms[:, 0].max()
    if largest <= 100 * EPS * norm(left) * norm(slices) * norm(equation.norm_factor):
        terms = left @ np.abs(slices)[..., : len(equation.norm_factor)]
        scales = [100 * float(row_norms(terms @ np.abs(norm_factor)).max()) for norm_factor in equation.norm_factors]
        if largest <= EPS * scales[0] and not _reaches_the_cost(at, equation.terminal.columns):
            return np.array(scales + scales[:1] * equation.border).clip(TINY**0.5)[:, None] * np.ones(norms.shape[2])
    return equation.floor(norms, rtol)


def gain_measure(equation: Equation, at: Coefficients, floor: Array, sizes: Array) -> GainMeasure:
    """A constant equation's gain, up to rotations that keep its norms, as the truncation of a tensor takes it.

    `sizes` has those of its rows at some times.
    """
    constant, norm_factors = equation.constant, np.hstack(equation.norm_factors)
    offset = constant.input_map @ constant.F @ norm_factors
    return GainMeasure(
        at.input_map @ at.signed_Bt, norm_factors, offset, floor, np.maximum(np.median(sizes, axis=0), floor)
    )


def _reaches_the_cost(at: Coefficients, terminal: Array) -> bool:
    """Whether any input does, by more than the round-off in the products C Aʲ B."""
    block, bound = at.G.columns, np.abs(at.G.columns)
    for power in range(len(terminal)):
        for seen in (at.H.columns.swapaxes(-1, -2), terminal.T):
            if (np.abs(seen @ block) > 1e3 * (power + 1) * EPS * (np.abs(seen) @ bound)).any():
                return True
        size = bound.max(initial=0) or 1.0
        block, bound = at.A @ block / size, np.abs(at.A) @ bound / size
    return False
