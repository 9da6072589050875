"""What an export holds over time, and the times between which it may be interpolated."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...base import convert
from ...base.accuracy import LAYER, floor_of
from ...base.arrays import EPS, Array, flattened, row_norms
from ...base.errors import InputError
from ...control.tracking.controller import Controller
from ...dense.routes import STEPWISE
from ...estimation.kalman import Estimator
from ...solution.solution import Solution
from ...time.piecewise import Piecewise

SKETCH = 96  # combinations of a large gain's entries that stand for all
BLOCK = 4_000_000  # numbers of the gain that are computed at once
PLACES = np.array([0.2, 0.5, 0.8])  # The places within a piece at which its line is checked.
MARGIN = 0.5  # The error at those places may be this share of rtol.
MOST_KNOTS = 1_000_000


@dataclass(frozen=True, eq=False)
class GainSchedule:
    """A gain, which is called `name`, and perhaps a feed-forward. Both take an array of times."""

    solution: Solution
    name: str
    times: Array
    gain: Callable[[Any], Array]
    ahead: Callable[[Array], Array] | None = None

    @classmethod
    def of(cls, source: Any) -> "GainSchedule":
        """What there is to export of a solution, a controller or an estimator."""
        if isinstance(source, Estimator):
            return cls(source.dual, "L", source.times, source.gain)
        solution = source.solution if isinstance(source, Controller) else source
        convert.instance("solution", solution, Solution, "pass the result of solve, track or kalman")

        def ahead(times: Array) -> Array:
            return source.ahead_at(0 * times if solution.problem.steady else times.clip(0, solution.times[-1]))

        return cls(solution, "K", solution.times, solution.gain, None if solution is source else ahead)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.gain(0.0).shape

    @property
    def stepwise(self) -> bool:
        return self.solution.kind in STEPWISE

    @property
    def grid(self) -> Array:
        return self.times[:1] if self.solution.problem.steady else self.times

    @cached_property
    def sampler(self) -> "Sampler":
        return Sampler(self)

    def blocks(self, times: Array) -> list[Array]:
        return np.array_split(times, min(1 + len(times) * int(np.prod(self.shape)) // BLOCK, max(len(times), 1)))


class Sampler:
    """Rows that have the norms of the gain and of the feed-forward, and the contract's measure for their errors."""

    def __init__(self, law: GainSchedule) -> None:
        self.law, size = law, int(np.prod(law.shape))
        self.sketch = (
            np.random.default_rng(0).standard_normal((size, SKETCH)) / np.sqrt(SKETCH) if size > SKETCH else None
        )
        looks = np.linspace(LAYER, 1 - LAYER, 200) * law.times[-1]
        self.floors = [float(floor_of(row_norms(part))) for part in self(looks)]

    def __call__(self, times: Array) -> list[Array]:
        """A row for each time of the gain, or of random combinations of a large one, and of any feed-forward."""
        blocks = (flattened(self.law.gain(block)) for block in self.law.blocks(times))
        gains = np.vstack([block if self.sketch is None else block @ self.sketch for block in blocks])
        return [gains, self.law.ahead(times)] if self.law.ahead else [gains]

    def errors(self, parts: list[Array], others: list[Array]) -> Array:
        pairs = zip(parts, others, self.floors, strict=True)
        return np.max([row_norms(part - other) / row_norms(part).clip(floor) for part, other, floor in pairs], axis=0)

    def line_errors(self, starts: Array, ends: Array, places: Array = PLACES) -> Array:
        """The error of the line on each piece."""
        pairs = [*zip(self(starts), self(ends), strict=True)]
        lines = ([first + place * (last - first) for first, last in pairs] for place in places)
        found = (self(starts + place * (ends - starts)) for place in places)
        return np.max([*map(self.errors, found, lines)], axis=0)


def knots_of(law: GainSchedule, rtol: float) -> Array:
    """Few times between which the gain may be interpolated to `rtol`: linearly, or for steps by holding it."""
    if len(law.grid) == 1:
        return law.grid
    sampler, end = law.sampler, law.times[-1]
    if law.stepwise:
        parts, kept = sampler(law.times), [0]
        for j in range(1, len(law.times)):
            now, held = ([part[k : k + 1] for part in parts] for k in (j, kept[-1]))
            if sampler.errors(now, held)[0] > MARGIN * rtol:
                kept.append(j)
        return law.times[kept]
    # The solver's own pieces have resolved all that happens.
    gains = law.solution.history.gains
    edges = np.union1d(gains.edges if gains else end - law.times, law.solution.problem.edges)
    knots = np.union1d(edges if law.name == "L" else end - edges, np.linspace(0, end, 9)).clip(0, end)
    if law.ahead:  # a target may have a pulse that only the grid shows
        at_grid, at_knots = sampler(law.times), sampler(knots)
        lines = [Piecewise.linear(knots, part).each(law.times) for part in at_knots]
        knots = np.union1d(knots, law.times[::4][sampler.errors(at_grid, lines)[::4] > 30 * rtol])
    starts, ends = knots[:-1], knots[1:]
    while len(starts):
        middles = (starts + ends) / 2
        split = (sampler.line_errors(starts, ends) > MARGIN * rtol) & (ends - starts > 4 * EPS * end)
        knots = np.append(knots, middles[split])
        starts, ends = np.append(starts[split], middles[split]), np.append(middles[split], ends[split])
        if len(knots) > MOST_KNOTS:
            raise InputError(f"rtol is {rtol:g}, which takes over {MOST_KNOTS:,} knots; use a larger one.")
    return np.unique(knots)
