"""The exact flow of a small dense Riccati equation, X' = AᵀX + XA − XBBᵀX + CᵀC, on a factor L of X = LLᵀ."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..base.arrays import Array, largest, norm
from .collocation import gauss_step
from .roots import thinned
from .step import RootStep
from .unstable import centre, idle_states, lowered

SAFE_GROWTH = 1e4  # a step loses digits with ‖F‖, so one with a larger F is taken in parts
MAX_PARTS = 500  # of one duration, before the flow gives up; more for a small system, whose steps are cheap
FEW_PARTS = 16  # beyond these, it pays to centre the equation
LEAST_DOUBLINGS = 4  # a step alone steers in few directions, and a large X magnifies the lack of the others
SPARE_STEPS = 8  # cached steps, besides those of unit · 2^level


class RiccatiFlow:
    """Advances L by any duration, in logarithmically many doublings of a short step.

    Durations that are multiples of `unit` are the cheapest. Two that differ by under `resolution` count as one.
    """

    def __init__(self, A: Array, B: Array, C: Array, unit: float, resolution: float = 0.0) -> None:
        self.A, self.B, self.C, self.unit, self.resolution = A, B, C, unit, resolution
        self.rate = max(spectral_bound(A), norm(B) * norm(C), 1e-3 / unit)
        if not math.isfinite(self.rate):
            raise OverflowError("the rates overflow")
        self.idle = idle_states(A, B)
        self._centred: dict[int, tuple[Array, RiccatiFlow] | None] = {}  # by the number of parts that it saves
        self._rungs: dict[float, Any] = {}
        self._spares: dict[float, RootStep | None] = {}

    @property
    def nbytes(self) -> int:
        """Of the cached steps."""
        steps = [*self._rungs.values(), *self._spares.values()]
        return sum(step.nbytes for step in steps if step)

    def forget(self) -> None:
        """Free the cached steps that can be made again."""
        self._spares, self._rungs = {}, {span: step for span, step in self._rungs.items() if span == self.unit}

    def start(self, root: Array) -> Array:
        """The state for X = root · rootᵀ."""
        return root

    def rows(self, left: Array, L: Array) -> Array:
        """left · X, without the round-off of forming X."""
        return left @ L @ L.T

    def matrix(self, L: Array, columns: Array | None = None) -> Array:
        """X, or columnsᵀ · X · columns."""
        return (part := L if columns is None else columns.T @ L) @ part.T

    def advance(self, L: Array, duration: float) -> Array:
        """Raises OverflowError if unstable modes force an unreasonable number of short steps."""
        parts = 1
        while (step := self.step(duration / parts)) is None:
            parts *= 2
        most = max(MAX_PARTS, int(MAX_PARTS * (40 / (len(L) + 10)) ** 2))
        for done in range(min(parts, most)):
            if parts - done > FEW_PARTS and done.bit_count() < 2 and (centred := self._centre(duration, parts)):
                U, flow = centred
                if (rest := lowered(L, U)) is not None:
                    return thinned(np.hstack([U, flow.advance(rest, duration * (1 - done / parts))]), self.idle)
            L, previous = step(L), L
        # By then any mode that could still grow out of nothing has done so.
        if parts > most and not norm(L @ L.T - previous @ previous.T) <= 1e-14 * norm(L) ** 2:
            raise OverflowError("the system grows too fast for the horizon")
        return L

    def step(self, duration: float) -> RootStep | None:
        """The flow over `duration`, or None if unstable modes make one step that long inaccurate."""
        multiple = round(duration / self.unit)
        if multiple and abs(duration - multiple * self.unit) <= self.resolution:
            duration = multiple * self.unit
        rung = self.unit * 2.0 ** math.floor(math.log2(duration / self.unit) + 1e-12)
        if duration - rung <= min(self.resolution, 1e-3 * rung) + 1e-12 * rung:
            return self._rung(rung)
        for known, step in self._spares.items():
            if abs(known - duration) <= min(self.resolution, 1e-9 * duration):
                return step
        if self._is_short(duration):
            step = self._short_step(duration)
        else:
            step = joined(self._rung(rung), self.step(duration - rung))
        self._spares[duration] = step
        if len(self._spares) > SPARE_STEPS:
            self._spares.pop(next(iter(self._spares)), None)
        return step

    def _centre(self, duration: float, parts: int) -> "tuple[Array, RiccatiFlow] | None":
        level = parts.bit_length() // 4
        if level not in self._centred:
            found = centre(self.A, self.B, self.C, 1 / duration)
            self._centred[level] = found and (
                found[0],
                RiccatiFlow(found[1], self.B, found[2], self.unit, self.resolution),
            )
        return self._centred[level]

    def _is_short(self, duration: float) -> bool:
        return duration * self.rate <= 2**LEAST_DOUBLINGS

    def _rung(self, duration: float) -> RootStep | None:
        if duration not in self._rungs:
            if self._is_short(duration) and duration / 2 not in self._rungs:
                self._rungs[duration] = self._short_step(duration)
            else:
                half = self._rung(duration / 2)
                self._rungs[duration] = joined(half, half)
        return self._rungs[duration]

    def _short_step(self, duration: float) -> RootStep | None:
        step: RootStep | None = self._first_step(duration / 2**LEAST_DOUBLINGS)
        for _ in range(LEAST_DOUBLINGS):
            step = joined(step, step)
        return step

    def _first_step(self, duration: float) -> RootStep:
        step = gauss_step(self.A, self.B, self.C, duration, self.idle)
        return replace(step, M=thinned(step.M), N=thinned(step.N, self.idle))


def joined(first: RootStep | None, second: RootStep | None) -> RootStep | None:
    """One step after the other, unless that grows too much."""
    if first is None or second is None:
        return None
    step = second.after(first)
    return step if largest(step.D) <= SAFE_GROWTH else None


def spectral_bound(A: Array) -> float:
    """An upper bound of the 2-norm. The 1-norm is up to five times larger, which would cost two doublings."""
    unit = largest(A) or 1.0
    square = (A.T / unit) @ (A / unit)
    return unit * float(np.linalg.norm(square @ square, 1)) ** 0.25
