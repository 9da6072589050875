"""The loop that chooses time steps, and its three rules for the next try.

The rules are those of Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, section II.4.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from ..base.arrays import TINY, Array

T = TypeVar("T")
FAR_BELOW = 2e-4  # In a boundary layer, a step with this share of the allowed error may grow fourfold.
DEEPEST = 512  # One rejection divides the first step by this much at most.


class Unresolved(Exception):
    """Shorter steps do not help. `position` is how far the march came."""

    def __init__(self, message: str, position: float = 0.0) -> None:
        super().__init__(message)
        self.position = position


class Control(Protocol):
    """A rule for the length of the next time step, on the way to `end`."""

    end: float

    def proposal(self, position: float) -> Array:
        """The edges of the next steps to try, from `position` on."""

    def can_shorten(self, edges: Array, error_ratio: Any) -> bool:
        """Whether the steps that failed are still long enough to be shortened."""

    def adapt(self, edges: Array, error_ratio: Any, accepted: bool) -> None:
        """Choose the next try, from the error over the tolerance of the steps between these `edges`."""


def march(
    attempt: Callable[[Array], tuple[T, Any]], control: Control, start: float, most: float, lenient: bool = False
) -> Iterator[tuple[Array, T]]:
    """The edges of the accepted steps, each with what `attempt` gave for them, in at `most` so many attempts.

    `attempt` also gives each step's error over the allowed. If `lenient`, a step that cannot be shortened passes with
    any finite error, since a jump is never resolved.
    """
    position, attempts = start, 0
    while position < control.end:
        if (attempts := attempts + 1) > most:
            raise Unresolved(f"{attempts - 1:,} time steps are not enough", position)
        edges = control.proposal(position)
        result, error_ratio = attempt(edges)
        accepted = bool(np.all(error_ratio <= 1))
        if not (accepted or control.can_shorten(edges, error_ratio)):
            if not (lenient and np.isfinite(error_ratio).all()):
                raise Unresolved("round-off makes the gain too rough to follow", position)
            accepted = True
        control.adapt(edges, error_ratio, accepted)
        if accepted:
            yield edges, result
            position = float(edges[-1])


@dataclass(eq=False)
class Proportional:
    """The classical rule, for a step whose error grows with the power `order` of its length.

    Steps end at each of the `stops`.
    """

    stops: Array
    length: float
    order: int
    shortest: float  # as a share of the position
    factors: tuple[float, float] = (0.2, 4.0)  # the bounds on a change of length
    safety: float = 0.85  # of the length that the last error asks for

    def __post_init__(self) -> None:
        self.end = float(self.stops[-1])
        self._stop = self.end

    def proposal(self, position: float) -> Array:
        """One step of the present length. Near a stop it is stretched to reach it, or cut so that two steps do."""
        self._stop = float(self.stops[self.stops.searchsorted(position, "right")])
        if position + 1.05 * self.length >= self._stop:
            return np.array([position, self._stop])
        return np.array([position, min(position + self.length, (position + self._stop) / 2)])

    def can_shorten(self, edges: Array, error_ratio: Any) -> bool:
        return edges[1] - edges[0] > self.shortest * edges[0] + 1e-100 * self.end

    def adapt(self, edges: Array, error_ratio: Any, accepted: bool) -> None:
        """Scale the next step by error_ratio^(−1/order), within bounds (Hairer, Nørsett and Wanner, section II.4)."""
        least, most = self.factors if edges[0] else (self.factors[0] / 4, self.factors[1])
        factor = (
            min(max(self.safety * (error_ratio + TINY) ** (-1 / self.order), least), most)
            if error_ratio < np.inf
            else 0.3
        )
        # A step that a stop has cut short says little against the length before.
        kept = self.length * min(factor, 1) if accepted and edges[1] == self._stop else 0.0
        self.length = max((edges[1] - edges[0]) * factor, kept, self.shortest * edges[0] / 2)


@dataclass(eq=False)
class Dyadic:
    """Steps whose `size` in units is a power of two, so that they share their maps and factorisations."""

    start: float
    end: float
    units: int  # from start to end
    size: float
    margin: float  # the size doubles after an error that is this far below the allowed
    shortest: float  # as a share of the way so far
    longest: float = math.inf
    least: float = 0.0
    has_boundary_layer: bool = False  # whether the solution is like a power of the time since the start

    def __post_init__(self) -> None:
        self.unit = (self.end - self.start) / self.units
        self.done = 0.0  # units, which unlike times add up exactly
        self._failed = math.inf, 0.0  # a size, and the position up to which it is not tried again
        self.size = min(self.size, self.longest)

    @property
    def length(self) -> float:
        return self.size * self.unit

    def proposal(self, position: float) -> Array:
        """One step of the present size, which is halved until the step ends within the range."""
        while self.done + self.size > self.units:
            self.size /= 2
        reached = self.done + self.size
        return np.array([position, self.end if reached == self.units else self.start + reached * self.unit])

    def can_shorten(self, edges: Array, error_ratio: Any) -> bool:
        return self.size > self.shortest * (self.done + self.start / self.unit or 1e-50)

    def adapt(self, edges: Array, error_ratio: Any, accepted: bool) -> None:
        """Divide the step by a power of two after a rejection. Double it where the error leaves room for that."""
        if not accepted:
            if self.done:
                self._failed = self.size, self.done + 3 * self.size
            divisor = 2 if error_ratio < self.margin**2 else 4
            if self.has_boundary_layer and not self.done:
                divisor = 2 ** round(math.log2(np.fmin(max(error_ratio / 8, 8), DEEPEST)))
            self.size = max(self.size / divisor, self.least)
            return
        # After a step that doubled the way, the next such step is much like it where the solution is a power of time.
        margin = 2 if self.has_boundary_layer and self.size == self.done else self.margin
        self.done += self.size
        doubled = 2 * self.size
        tried = doubled >= self._failed[0] and self.done < self._failed[1]
        if self.has_boundary_layer and error_ratio <= FAR_BELOW and self.done == 4 * self.size <= self.longest:
            self.size = self.done  # by doubling alone the steps would never again double the way
        elif error_ratio * margin <= 1 and doubled <= self.longest and not (tried or self.done % min(doubled, 8)):
            self.size = doubled


@dataclass(eq=False)
class Splitting:
    """Up to `batch` steps at once, between the `stops`. Those that fail are split, and all are tried again."""

    stops: Array
    order: int
    shortest: float  # as a share of the position
    batch: int

    def __post_init__(self) -> None:
        self.end = float(self.stops[-1])

    def proposal(self, position: float) -> Array:
        first = int(self.stops.searchsorted(position))
        return self.stops[first : first + self.batch + 1]

    def can_shorten(self, edges: Array, error_ratio: Any) -> bool:
        """Whether all errors are finite, and each step that failed is longer than the shortest allowed."""
        return bool(
            np.isfinite(error_ratio).all() and (np.diff(edges) > self.shortest * edges[:-1])[error_ratio > 1].all()
        )

    def adapt(self, edges: Array, error_ratio: Any, accepted: bool) -> None:
        if not accepted:
            self.stops = np.union1d(self.stops, split(edges, error_ratio, self.order))


def split(edges: Array, error_ratio: Array, order: int) -> Array:
    """The edges with each step cut into as many parts as its error over the tolerance asks for.

    The parts are equal, except that those of a step from zero shrink towards zero, where a boundary layer lies.
    """
    parts = np.where(error_ratio > 1, np.ceil((2 * error_ratio) ** (1 / order)).clip(2, 8), 1).astype(int)
    steps = np.repeat(np.arange(len(parts)), parts)
    left = np.cumsum(parts)[steps] - np.arange(len(steps)) - 1  # parts of the same step that follow
    starts, ends = edges[steps], edges[steps + 1]
    return np.append(edges[0], np.where(starts > 0, ends - (ends - starts) * left / parts[steps], ends / 3.0**left))


def stops_within(edges: Array, start: float, end: float) -> Array:
    """The edges that lie between the two by more than round-off, and the end."""
    return np.append(edges[(edges > start * (1 + 1e-12)) & (edges < end * (1 - 1e-12))], end)
