"""A projected equation with its solution at a few times, and how far that can be trusted."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from ..base.arrays import Array, row_norms
from ..dense.course import Course
from ..dense.equation import LARGEST_ROOT, walk
from ..dense.flow import RiccatiFlow
from ..dense.matrixflow import MatrixFlow
from ..dense.probes import LAYER, LAYER_PROBES, flow_over, probe
from ..dense.recursion import StepFlow
from ..dense.roots import square_root
from ..tensor.truncate import View, slice_sizes
from .reduced import Reduced

ROUGH_FROM = 32  # states, below which matrices save little
P_SHARE = 0.1  # P itself may be ten times less accurate than the gain
LAYER_SHARE = 1e-3  # of its error, that a probe in the layer at t_final counts
HARMLESS = 1e-10  # round-off; two runs in matrices that agree this well need no third in roots


@dataclass(frozen=True, eq=False)
class Stage:
    """A projected equation with its solution at the probes: the flow's `states`, X, and the gain in the basis."""

    reduced: Reduced
    flow: RiccatiFlow
    grid: Array  # the user's, in time to go
    to_go: Array
    states: list[Array]
    slices: Array
    rows: Array  # without the cross term
    gain: View
    previous: Reduced | None = None  # the equation on the last smaller basis; None if the projection is exact
    change: float = 0.0  # of the gain since then
    error: float = 0.0  # of the gain, estimated
    residual: float = 0.0  # outside the basis, relative
    course: Course | None = None  # the gain at all times, if it came with the basis

    layer: ClassVar[int] = LAYER_PROBES  # the leading probes, which do not guide the basis
    layer_share: ClassVar[float] = LAYER_SHARE

    @classmethod
    def probed(cls, reduced: Reduced, grid: Array, rough: bool = False) -> "Stage":
        """If `rough`, in matrices, unless they plainly fail."""
        kind = StepStage if reduced.clock.step else Stage
        if rough and len(reduced) >= ROUGH_FROM and not reduced.signs:
            with suppress(OverflowError, np.linalg.LinAlgError):
                return kind._probed(reduced, grid, True)
        try:
            return kind._probed(reduced, grid, bool(reduced.signs))
        except np.linalg.LinAlgError as error:
            raise OverflowError("P overflows") from error

    @classmethod
    def _probed(cls, reduced: Reduced, grid: Array, rough: bool) -> "Stage":
        kind = partial(MatrixFlow, signs=reduced.signs) if rough else RiccatiFlow
        flow, gain = flow_over(grid, reduced.A, reduced.B, reduced.C, kind), reduced.gain
        if rough and flow.idle is not None:
            raise OverflowError("a state that no input reaches grows")
        to_go, states = probe(flow, reduced.Cf.T, grid[-1])
        slices, early = np.array([*map(flow.matrix, states)]), to_go >= LAYER * grid[-1]
        states = [*slices] if rough else states  # no second copy
        rows = np.array([flow.rows(gain.left, state) for state in states])
        gain = reduced.gain_over(slices[early], np.tensordot(rows[early], gain.right, 1))
        return cls(reduced, flow, grid, to_go, states, slices, rows, gain)

    @property
    def rough(self) -> bool:
        return isinstance(self.flow, MatrixFlow)

    @property
    def first(self) -> Array:
        """A root of X at t = 0, or for an indefinite equation X itself."""
        return square_root(self.states[-1]).T if self.rough and not self.reduced.signs else self.states[-1]

    def misses(self, rows: Array) -> Array:
        """The relative errors of other gains at the probes."""
        images, others = (np.tensordot(part, self.gain.right, 1) for part in (self.rows, rows))
        errors = row_norms(images - others) / self.gain.image_sizes(images)
        errors[: self.layer] *= self.layer_share
        return errors

    def distance(self, other: "Stage") -> float:
        """The largest relative difference from a stage on a leading part of the basis, in the gain and in P."""
        size, difference = len(other.reduced), self.slices.copy()
        difference[:, :size, :size] -= other.slices
        in_P = P_SHARE * row_norms(difference) / slice_sizes(row_norms(self.slices)[::-1])[::-1]
        in_P[: self.layer] *= self.layer_share
        return float(
            np.maximum(self.misses(np.pad(other.rows, ((0, 0), (0, 0), (0, len(self.reduced) - size)))), in_P).max()
        )

    def perturbed(self, reduced: Reduced | None = None) -> Reduced:
        """This equation, or a smaller one before it, under other rounding errors."""
        return (reduced or self.reduced).perturbed(entrywise=self.previous is None)

    def round_off(self) -> float:
        """How far the solution moves under other rounding errors, which an ill-conditioned equation magnifies.

        Unless that is harmless, the other run is in roots, which also shows what matrices have lost.
        """
        if self.rough and (change := self.distance(Stage.probed(self.perturbed(), self.grid, True))) <= HARMLESS:
            return change
        return self.distance(Stage.probed(self.perturbed(), self.grid))


class StepStage(Stage):
    """For a clock with steps. The first probe is t_final itself. A probe's gain is that of the step before it."""

    layer, layer_share = 1, 1.0

    @classmethod
    def _probed(cls, reduced: Reduced, grid: Array, rough: bool) -> Stage:
        step, steps, unit, counts = reduced.stepping, len(grid) - 1, reduced.clock.step, [0, 1]
        flow: RiccatiFlow = StepFlow(step.A, step.B, step.C, unit)
        if rough:
            if flow.idle is not None:
                raise OverflowError("a state that no input reaches grows")
            flow = MatrixFlow(step.A, step.B, step.C, unit, unit / 4, discrete=True)
        while counts[-1] < steps:
            counts.append(min(counts[-1] + min(counts[-1], 1 << (steps // 8).bit_length()), steps))
        states = [start := flow.start(reduced.Cf.T), *walk(flow, start, np.diff(counts) * unit, LARGEST_ROOT)]
        slices = np.array([*map(flow.matrix, states)])
        rows = reduced.step_rows(step.gain_of(step.B.T @ slices) if rough else np.array([*map(step.gain, states)]))
        view = replace(reduced.gain, left=reduced.input_map @ step.mix @ step.B.T)  # of the gain's numerator
        gain = reduced.gain_over(slices[1:], np.tensordot(rows[:-1], view.right, 1), view)
        return cls(reduced, flow, grid, np.array(counts) * unit, states, slices, rows, gain)
