"""The solution of a projected equation that varies or is indefinite, over the whole horizon."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.arrays import TINY, Array, norm, row_norms
from ..base.pieces import Pieces
from ..dense.collocation import radau
from ..dense.probes import slack_at
from ..tensor.truncate import FADED
from .reduced import SMALL_GAIN
from .stage import P_SHARE
from .varied import Varied

MOST_COMPARED = 150  # times at which P is compared; the gain is at all
BLOCK = 16  # times whose matrices are in memory at once
BEFORE_ESCAPE = 0.9  # the share of the time to an escape on which two traces are compared


@dataclass(frozen=True, eq=False)
class Trace:
    """Y and G by time to go, with P = V Y Vᵀ and K = G VᵀE + R⁻¹NᵀC. It ends early if P escapes to infinity."""

    reduced: Varied
    slices: Pieces
    gains: Pieces
    layer: float  # the time to go below which the contract is loose
    escaped: bool = False
    change: float = 0.0  # of the gain, since the last basis
    error: float = 0.0  # of the gain, estimated
    residual: float = 0.0  # outside the basis, relative

    def __len__(self) -> int:
        return self.gains.series.shape[-1]

    @cached_property
    def to_go(self) -> Array:
        """The nodes, or of a trace with steps their ends."""
        edges, count = self.gains.edges, self.gains.series.shape[1]
        nodes = (edges[1:, None] - np.outer(np.diff(edges), 1 - radau(max(count - 1, 1))[0])).ravel()
        return nodes[nodes <= edges[-1] * (BEFORE_ESCAPE if self.escaped else 1)]

    @cached_property
    def sizes(self) -> Array:
        """What errors of the gain are relative to, at each node."""
        blocks = np.array_split(self.to_go, 1 + len(self.to_go) // BLOCK)
        norms = np.concatenate(
            [self.reduced.sizes(self.reduced.at(s, dynamics=False), self.gains.each(s)) for s in blocks if len(s)]
            or [np.zeros(0)]
        )
        return norms.clip(max(SMALL_GAIN * norms[self.to_go >= self.layer].max(initial=0), TINY))

    def misses(self, difference: Array) -> Array:
        """The relative errors at the nodes that these errors of G are."""
        if self.reduced.E is None:
            return row_norms(np.tensordot(difference, self.reduced.root, 1)) / self.sizes
        blocks = np.array_split(np.arange(len(self.to_go)), 1 + len(self.to_go) // BLOCK)
        images = [self.reduced.images(self.reduced.at(self.to_go[j], dynamics=False), difference[j]) for j in blocks]
        return row_norms(np.concatenate(images)) / self.sizes

    def distance(self, other: "Trace", rtol: float) -> float:
        """The largest relative difference from a trace on a leading part of the basis, in the gain and in P."""
        if self.escaped or other.escaped:
            return abs(1 - other.gains.edges[-1] / self.gains.edges[-1]) if self.escaped == other.escaped else 1.0
        size, slack = len(other), slack_at(self.to_go, self.layer, rtol)
        difference = self.gains.each(self.to_go)
        difference[:, :, :size] -= other.gains.each(self.to_go)
        errors, reached = self.misses(difference), 0.0
        for j in np.unique(np.linspace(0, len(errors) - 1, MOST_COMPARED).astype(int)):
            Y = self.slices(self.to_go[j])
            reached = max(reached, whole := norm(Y))
            Y[:size, :size] -= other.slices(self.to_go[j])
            errors[j] = max(errors[j], P_SHARE * norm(Y) / max(whole, FADED * reached, self.faintest))
        return float((errors / slack).max())

    @cached_property
    def faintest(self) -> float:
        """A P below this is hardly more than the noise of an expansion."""
        return max(1e-8 * float(np.median(row_norms(self.slices.series[:, 0]))), TINY)
