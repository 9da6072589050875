"""The accuracy contract: what an error is measured against, where it may be larger, and who may spend how much."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import TINY, Array, row_norms

CONTRACT = 10.0  # The gain is promised to within this many times rtol.
EACH_VALUE = 100.0  # A cost or a variance is promised to within this many times rtol of itself.
SMALL_GAIN = 1e-3  # a row of the gain below this share of the largest row, at any time, counts as that share
RESOLVED = 1e-7  # Round-off may hide an error below this share of the floor of the gain's largest part.
LAYER = 1e-3  # the last share of the horizon, in which only grid times are held to rtol
IN_LAYER = 1e-3  # The tolerance within the layer. The contract allows ten times as much there.
P_WEIGHT = 0.1  # P itself may be ten times less accurate than the gain
FADED = 1e-6  # a P below this share of one nearer to t_final counts as that share
ROUND_OFF_CAUTION = 3.0  # A measured round-off is multiplied by this, since one sample of it may be small by luck.


@dataclass(frozen=True, eq=False)
class Accuracy:
    """The contract for one solve. Its properties are the relative errors of the gain that each source may add."""

    rtol: float
    to_go: Array  # the user's grid, as times to go
    between: bool = True  # whether the gain is promised between grid times too
    steady: bool = False  # whether the horizon is infinite; the grid is then any one step

    def at(self, rtol: float) -> "Accuracy":
        return replace(self, rtol=rtol)

    @property
    def horizon(self) -> float:
        return float(self.to_go[-1])

    @cached_property
    def step(self) -> float:
        """The length of a step if the grid is even, and zero if it is not."""
        even = np.ptp(np.diff(self.to_go)) <= 1e-13 * self.horizon
        return self.horizon / (len(self.to_go) - 1) if even else 0.0

    @property
    def accepted(self) -> float:
        """The most that all estimates may add up to. The rest of the contract is a margin for their own errors."""
        return 4 * self.rtol

    @property
    def basis(self) -> float:
        """The error that the projection on a basis may add."""
        return 2 * self.rtol

    @property
    def basis_and_steps(self) -> float:
        """The error that the basis and the time steps may add together. Truncation takes the rest."""
        return self.accepted - 1.2 * self.truncation

    @property
    def interpolation(self) -> float:
        """The error that interpolating the gain in time may add."""
        return 0.3 * self.rtol

    @property
    def truncation(self) -> float:
        """The error that lowering the ranks of the result may add."""
        return 0.5 * self.rtol

    @property
    def negligible(self) -> float:
        """An error that is too small to be added to the estimate, or that may recur in every step."""
        return 0.01 * self.rtol

    @property
    def layer(self) -> float:
        """The time to go below which there is no grid time, and the contract is loose."""
        return float(min(LAYER * self.horizon, self.to_go[1])) if self.between else 0.0

    def relaxation(self, to_go: Array) -> Array:
        """The factor by which the error may exceed rtol at each time to go.

        It is one outside the layer. It rises gradually within it, since errors there reach a little beyond.
        """
        nearness = self.layer / np.maximum(to_go, 1e-10 * self.layer + TINY)
        return np.clip(nearness**2, 1, max(IN_LAYER / self.rtol, 1))


def floor_of(norms: Array) -> Array:
    """The floor for gains with these norms: a smaller gain has its error measured against the floor.

    Time runs along the first axis of `norms`.
    """
    return np.maximum(SMALL_GAIN * norms.max(axis=0, initial=0), TINY**0.5)


def floor_of_rows(norms: Array, input_units: Array, parts: int, rtol: float) -> Array:
    """The floor for each row of a gain, whose `norms` have the axes time, measure and row.

    The first measure is in the user's units. The next are those of the `parts` of the state. The contract gives them
    one floor. But other units can magnify a faint part, so it gets a lower one as far as `rtol` leaves room above
    round-off. A row counts as small only if it is so both in the user's units of the inputs and in the balanced
    `input_units`.
    """
    floors = floor_of(norms)
    if parts > 1:
        of_parts = floors[..., 1 : 1 + parts, :]
        of_parts[:] = np.maximum(of_parts, np.clip(RESOLVED / rtol, SMALL_GAIN, 1) * of_parts.max(-2, keepdims=True))
    balanced = (floors / input_units).max(axis=-1, keepdims=True) * input_units
    return np.minimum(floors.max(axis=-1, keepdims=True), balanced)


def gain_error(gains: Array, references: Array, floor: float = 0.0) -> float:
    """The largest relative error in norm, for stacks in the order of t. The last entry does not raise the `floor`."""
    sizes = row_norms(references)
    return float((row_norms(gains - references) / np.maximum(sizes, floor or floor_of(sizes[:-1]))).max())


def slice_sizes(norms: Array) -> Array:
    """What the errors of slices of P with these norms, in the order of t, are measured against."""
    later = np.maximum.accumulate(np.append(norms[:-1], 0.0)[::-1])[::-1]  # the very last can dwarf all others
    return np.maximum(norms, FADED * later).clip(TINY**0.5)
