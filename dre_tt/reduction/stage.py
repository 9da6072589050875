"""A projected equation with its solution at a few times, and how far that can be trusted."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from ..base.arrays import Array, row_norms
from ..dense.course import Course
from ..dense.equation import LARGEST_ROOT, walk
from ..dense.flow import RiccatiFlow
from ..dense.probes import LAYER, LAYER_PROBES, flow_over, probe
from ..dense.recursion import StepFlow
from ..tensor.truncate import View, slice_sizes
from .reduced import Reduced

ROUGH_FROM = 24  # states, below which a rough flow saves nothing
P_SHARE = 0.1  # P itself may be ten times less accurate than the gain
LAYER_SHARE = 1e-3  # of its error, that a probe in the layer at t_final counts


@dataclass(frozen=True, eq=False)
class Stage:
    """A projected equation with its solution at the probes."""

    reduced: Reduced
    flow: RiccatiFlow
    to_go: Array
    roots: list[Array]
    slices: Array
    gain: View
    previous: Reduced | None = None  # the equation on the last smaller basis; None if the projection is exact
    change: float = 0.0  # of the gain since then
    error: float = 0.0  # of the gain, estimated
    residual: float = 0.0  # outside the basis, relative
    course: Course | None = None  # the gain at all times, if it came with the basis

    layer: ClassVar[int] = LAYER_PROBES  # the leading probes, which do not guide the basis
    layer_share: ClassVar[float] = LAYER_SHARE

    @classmethod
    def probed(cls, reduced: Reduced, to_go: Array, rough: bool = False) -> "Stage":
        try:
            kind = StepStage if reduced.clock.step else Stage
            return kind._probed(reduced, to_go, rough and len(reduced) >= ROUGH_FROM)
        except np.linalg.LinAlgError as error:
            raise OverflowError("P overflows") from error

    @classmethod
    def _probed(cls, reduced: Reduced, to_go: Array, rough: bool) -> "Stage":
        flow, horizon = flow_over(to_go, reduced.A, reduced.B, reduced.C, rough), to_go[-1]
        to_go, roots = probe(flow, reduced.Cf.T, horizon)
        slices, early = np.array([L @ L.T for L in roots]), to_go >= LAYER * horizon
        gain = reduced.gain_over(slices[early], reduced.gain.of_roots(roots)[early])
        return cls(reduced, flow, to_go, roots, slices, gain)

    def distance(self, roots: list[Array]) -> float:
        """The largest relative difference from factors on a leading part of the basis, in the gain and in P."""
        roots = [np.pad(L, ((0, len(self.reduced) - len(L)), (0, 0))) for L in roots]
        images, difference = self.gain.of_roots(self.roots), self.slices - np.array([L @ L.T for L in roots])
        in_gain = row_norms(images - self.gain.of_roots(roots)) / self.gain.image_sizes(images)
        in_P = row_norms(difference) / slice_sizes(row_norms(self.slices)[::-1])[::-1]
        errors = np.maximum(in_gain, P_SHARE * in_P)
        errors[: self.layer] *= self.layer_share
        return float(errors.max())

    def perturbed(self, reduced: Reduced | None = None) -> Reduced:
        """This equation, or a smaller one before it, under other rounding errors."""
        return (reduced or self.reduced).perturbed(entrywise=self.previous is None)

    def round_off(self) -> float:
        """How far the solution moves under other rounding errors, which an ill-conditioned equation magnifies.

        The other run keeps all digits, so this shows what a rough flow has lost too.
        """
        other, flow = self.perturbed(), self.flow
        flow = RiccatiFlow(other.A, other.B, other.C, flow.unit, flow.resolution)
        return self.distance(probe(flow, other.Cf.T, self.to_go[-1])[1])


@dataclass(frozen=True, eq=False)
class StepGain(View):
    """The gain of the step that ends with the cost LLᵀ. As a linear view it is that gain's numerator."""

    reduced: Reduced = field(kw_only=True)

    def coefficients(self, gains: Array) -> Array:
        """The user's gain in the basis, but for the cross term, from the gains of `Stepping`."""
        return self.reduced.input_map @ (self.reduced.stepping.mix @ gains + self.reduced.stepping.F)

    def of_roots(self, roots: list[Array]) -> Array:
        return self.coefficients(np.array([self.reduced.stepping.gain(L) for L in roots])) @ self.right


class StepStage(Stage):
    """For a clock with steps. The first probe is t_final itself, which gives the gain of the last step."""

    layer, layer_share = 1, 1.0

    @classmethod
    def _probed(cls, reduced: Reduced, to_go: Array, rough: bool) -> Stage:
        step, steps, unit = reduced.stepping, len(to_go) - 1, reduced.clock.step
        flow, counts = StepFlow(step.A, step.B, step.C, unit, rough), [0, 1]
        while counts[-1] < steps:
            counts.append(min(counts[-1] + min(counts[-1], 1 << (steps // 8).bit_length()), steps))
        roots = [reduced.Cf.T, *walk(flow, reduced.Cf.T, np.diff(counts) * unit, LARGEST_ROOT)]
        slices, view = np.array([L @ L.T for L in roots]), reduced.gain
        gain = StepGain(reduced.input_map @ step.mix @ step.B.T, view.right, view.offset, reduced=reduced)
        floored = reduced.gain_over(slices[1:], gain.of_roots(roots[:-1]), gain)
        return cls(reduced, flow, np.array(counts) * unit, roots, slices, floored)

    def round_off(self) -> float:
        steps = round(self.to_go[-1] / self.flow.unit)
        return self.distance(Stage.probed(self.perturbed(), np.linspace(0, self.to_go[-1], steps + 1)).roots)
