"""A few rows of X over the whole horizon, on panels as long as their smoothness allows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, largest
from ..base.limits import require_memory
from ..base.panels import DEGREE, DOUBLING_MARGIN, Panels
from .equation import LARGEST_ROOT
from .flow import RiccatiFlow, joined, spectral_bound
from .step import RootStep

SPARE_PANELS = 3000  # beyond those that the oscillations of A can explain
LONGEST_LEAP = 4 * DEGREE  # strides whose rows come from one L
WORTH_LEAPING = 24  # states, below which a whole step costs little more than its rows
FINEST = 1e-6  # a stride this much shorter than the time to go chases round-off
# Each node is a power of two of strides after its parent, so that few nodes need a whole L.
PARENTS = {1: 0, 2: 0, 3: 2, 4: 0, 5: 1, 6: 2, 7: 6, 8: 0, 9: 1, 10: 2}
NEEDED = {*PARENTS.values(), DEGREE}


class Unresolved(Exception):
    """Shorter panels do not help."""


@dataclass(frozen=True, eq=False)
class Course:
    """`rows` is left · X by time to go."""

    rows: Panels
    excess: float  # the largest estimated error of interpolation, as a share of what was allowed


Judge = Callable[[float, float, Array], float]  # a panel from, to, and with these rows: its error over the allowed
Watch = Callable[[float, Array], None]  # is shown the time to go and the state now and then


def follow(
    flow: RiccatiFlow, L: Array, horizon: float, left: Array, judge: Judge, watch: Watch = lambda *_: None
) -> Course:
    """March in panels of DEGREE strides, each short enough for the `judge` of the interpolation of left · X.

    The horizon must be a power of two times DEGREE units of the flow. L is its state at t_final.
    """
    # An oscillation is seen before a stride can alias it, since strides start below its period and only double.
    frequency, stride = spectral_bound(flow.A - flow.A.T), flow.unit / 8
    while stride * frequency > 1:
        stride /= 2
    sampler, edges, values = _Sampler(flow, left, L), [0.0], [flow.rows(left, L)[None]]
    excess, failed = 0.0, (np.inf, 0.0)
    while (position := edges[-1]) < horizon:
        while position + DEGREE * stride > horizon * (1 + 1e-9):
            stride /= 2
        rows, end = sampler.ahead(stride), position + DEGREE * stride
        error = judge(position, end, np.concatenate([values[-1][-1:], rows]))
        if not largest(rows) < LARGEST_ROOT**2:
            raise OverflowError("P overflows")
        if not error <= 1:
            if stride < FINEST * position + 1e-60 * horizon or len(edges) > SPARE_PANELS + frequency * horizon:
                raise Unresolved("round-off makes the gain too rough to interpolate")
            failed = (stride, end + (2 + sampler.panels) * (end - position)) if position else failed
            stride /= 2 if position else 8
            continue
        sampler.accept()
        if sampler.L is not L:
            watch(end, L := sampler.L)
        edges.append(horizon if end > horizon * (1 - 1e-9) else end)
        values.append(rows)
        if len(values) % 256 == 0:
            require_memory(4 * len(values) * rows.size, "The gain over the horizon", "shorten the horizon")
        excess = max(excess, error)
        if error <= 1 / DOUBLING_MARGIN and (2 * stride < failed[0] or end > failed[1]):
            stride *= 2
    return Course(Panels(np.array(edges), np.concatenate(values)), excess)


class _Sampler:
    """The rows at the nodes of the next panel. While the stride stays, they come from an L that lags behind."""

    def __init__(self, flow: RiccatiFlow, left: Array, L: Array) -> None:
        self.flow, self.left, self.L, self.next = flow, left, L, L
        self.stride, self.panels, self.lag = 0.0, 0, 0
        self.leaps: list[RootStep] = []  # over 1, 2, … strides
        self.spare: tuple[float, list[RootStep]] = (0.0, [])
        self.leaping = False

    def root(self) -> Array:
        """L at the end of the last accepted panel."""
        if self.lag:
            self.L, self.lag = self.leaps[self.lag - 1](self.L), 0
        return self.L

    def ahead(self, stride: float) -> Array:
        if stride != self.stride:
            self.root()
            # The stride tends to come back.
            (before, known), self.spare = self.spare, (self.stride, self.leaps)
            self.stride, self.panels, self.leaps = stride, 0, known if before == stride else []
        if len(self.L) >= WORTH_LEAPING and self.panels >= 2:
            self._lengthen(min(DEGREE * (1 + self.panels // 8), LONGEST_LEAP))
        if self.lag + DEGREE > len(self.leaps):
            self.root()
        self.leaping = len(self.leaps) >= DEGREE
        if self.leaping:
            return np.array([step.rows(self.left, self.L) for step in self.leaps[self.lag : self.lag + DEGREE]])
        rows, roots = [], {0: self.L}
        for node, parent in PARENTS.items():
            span = (node - parent) * stride
            if node in NEEDED or (step := self.flow.step(span)) is None:
                roots[node] = self.flow.advance(roots[parent], span)
                rows.append(self.flow.rows(self.left, roots[node]))
            else:
                rows.append(step.rows(self.left, roots[parent]))
        self.next = roots[DEGREE]
        return np.array(rows)

    def accept(self) -> None:
        self.panels += 1
        if self.leaping:
            self.lag += DEGREE
        else:
            self.L = self.next

    def _lengthen(self, count: int) -> None:
        one = self.flow.step(self.stride)
        while len(self.leaps) < count and (step := joined(self.leaps[-1], one) if self.leaps else one):
            self.leaps.append(step)
