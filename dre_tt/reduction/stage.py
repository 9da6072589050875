"""A projected equation with its solution at a few times, and how far that can be trusted."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, row_norms
from ..dense.course import Course
from ..dense.flow import RiccatiFlow
from ..dense.probes import LAYER, LAYER_PROBES, flow_over, probe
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

    @classmethod
    def probed(cls, reduced: Reduced, to_go: Array, rough: bool = False) -> "Stage":
        flow, horizon = (
            flow_over(to_go, reduced.A, reduced.B, reduced.C, rough and len(reduced) >= ROUGH_FROM),
            to_go[-1],
        )
        try:
            to_go, roots = probe(flow, reduced.Cf.T, horizon)
        except np.linalg.LinAlgError as error:
            raise OverflowError("P overflows") from error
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
        errors[:LAYER_PROBES] *= LAYER_SHARE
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
