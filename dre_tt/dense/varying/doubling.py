"""A small equation that varies, exactly in time and in square roots, however stiff or ill-conditioned it is.

The map over a fixed duration is as smooth in its starting time as the matrices are. So it is known from its values at a
few starts, and two such maps give that over twice the duration. This is doubling, for an equation that varies.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ...base.arrays import TINY, Array, transposed
from ...time.piecewise import Piecewise, chebyshev_nodes, interpolation_error, points_of
from ...time.step_control import Dyadic, Unresolved, march, stops_within
from ..constant.dense_output import DOUBLING_MARGIN, UNEVENNESS
from ..equation import Equation
from ..failures import ExcessiveGrowth, FiniteEscape
from ..iterate import Iterate
from ..maps.flow import joined
from ..maps.gauss import square_root_maps
from ..maps.riccati_map import SquareRootMap
from ..square_roots import Factor, factor_of
from .panels import SHORTEST, LocalErrorEstimator, Panels, PanelStepper
from .prefix_scan import fastest

DEGREE = 8  # The degree of the polynomial on a panel.
DIRECT = 4  # The longest maps, of so many levels, are composed directly, since a table of them would not pay.
EXACT = 1e-14  # The relative error at which a table of maps is exact.
NOISY = 1e-10  # The relative error at which a table is still used, if shorter pieces do not improve it.
MOST_PIECES = 64  # A table has at most so many polynomial pieces.
MOST_PANELS = 5000


class VaryingFlow:
    """The maps of an equation between two times to go, where it is smooth. One of `level` spans 2⁻ˡᵉᵛᵉˡ of that."""

    def __init__(self, equation: Equation, start: float, end: float, smooth: float, count: int) -> None:
        """The matrices are polynomials over the length `smooth`. A table has `count` nodes on each piece."""
        self.equation, self.start, self.end = equation, start, end
        self.length, self.nodes = end - start, chebyshev_nodes(count)
        rate = max(float(np.max(fastest(equation, start + self.length * self.nodes))), 4 / smooth)
        self.short = math.ceil(math.log2(rate * self.length))  # the level from which one Gauss step is exact
        self._tables: dict[int, Piecewise | None] = {}
        self._pieces = 1

    def advance(self, X: Factor, position: float, level: int) -> Factor:
        """X after the map of this level that starts `position` after the start. One that grows too much is halved."""
        if step := self.maps(np.array([position]), level)[0]:
            return step(X)
        if level > self.short + 2:
            raise ExcessiveGrowth("the system grows too fast")
        return self.advance(self.advance(X, position, level + 1), position + self.length / 2 ** (level + 1), level + 1)

    def maps(self, positions: Array, level: int) -> list[Any]:
        """The maps over length / 2^level from each position: by collocation if that is short, and else from two halves.

        At the levels where that pays, they are interpolated from a table in the position.
        """
        if level >= self.short:
            return square_root_maps(
                self.equation, self.start + positions, np.full(len(positions), self.length / 2**level)
            )
        if level > DIRECT and level not in self._tables:
            self._tables[level] = self._table(level)
        if level <= DIRECT or not (table := self._tables[level]):
            return self._doubled(positions, level)
        if self.equation.weights.signed:
            return [SquareRootMap(D, factor_of(G, True), factor_of(H, True)) for D, G, H in table.each(positions)]
        return [SquareRootMap(D, Factor(G), Factor(H)) for D, G, H in table.each(positions)]

    def _doubled(self, positions: Array, level: int) -> list[Any]:
        """The maps of this level from each position, each composed of two of the next level."""
        halves = self.maps(np.append(positions, positions + self.length / 2 ** (level + 1)), level + 1)
        return [*map(joined, halves[: len(positions)], halves[len(positions) :])]

    def _table(self, level: int) -> Piecewise | None:
        """D and the factors of G and H by starting time, unless they grow too much or that is not worth it."""
        best, least = None, np.inf
        while self._pieces < min(MOST_PIECES, 2 ** (level - DIRECT)) + 1:
            edges = np.linspace(0, self.length * (1 - 2.0**-level), self._pieces + 1)
            pieces = [self._doubled(starts, level) for starts in points_of(edges, self.nodes)]
            if not all(map(all, pieces)):
                return None
            table = Piecewise(edges, self.nodes, np.array([*map(self._packed, pieces)]))
            parts = (part for piece in table.values for part in piece.swapaxes(0, 1))
            error = max(interpolation_error(self.nodes, part) / (np.linalg.norm(part[0]) + TINY) for part in parts)
            if least <= NOISY and error > least / 30:
                self._pieces //= 2
                return best
            if error <= EXACT:
                return table
            best, least, self._pieces = table, error, 2 * self._pieces
        if self._pieces > MOST_PIECES and least > NOISY and level > 3 * DIRECT:
            raise Unresolved("the equation is too rough for its stiffness")
        self._pieces //= 2 if best else 1
        return best if least <= NOISY else None

    def _packed(self, maps: list[SquareRootMap]) -> Array:
        """D and smooth representatives of G and H for each map, in one array that can be interpolated."""
        parts = [[step.G for step in maps], [step.H for step in maps]]
        if self.equation.weights.signed:  # factors with signs have no smooth form
            return np.stack([[step.D for step in maps], *([part.matrix() for part in side] for side in parts)], axis=1)
        return np.stack([[step.D for step in maps], *map(_aligned, parts)], axis=1)


def _aligned(factors: list[Factor]) -> Array:
    """Square factors of the same matrices that vary smoothly: triangular in the singular vectors of the middle one."""
    size = len(factors[0].columns)
    columns = np.array([np.pad(part.columns, ((0, 0), (0, size - part.columns.shape[1]))) for part in factors])
    vectors = np.linalg.svd(columns[len(columns) // 2])[0]
    R = np.asarray(np.linalg.qr(transposed(columns) @ vectors, mode="r"))
    return vectors @ transposed(R * np.where(np.diagonal(R, axis1=1, axis2=2) < 0, -1.0, 1.0)[:, :, None])


def flows(equation: Equation, edges: Array, start: float, end: float, tolerance: float) -> Iterator[VaryingFlow]:
    """A flow for each stretch from `start` to `end` between the `edges`.

    Runs with other tolerances get other nodes, and so other errors of interpolation.
    """
    for a, b in pairwise(np.append(start, stops_within(edges, start, end))):
        piece = edges.searchsorted((a + b) / 2).clip(1, len(edges) - 1)
        yield VaryingFlow(equation, a, b, edges[piece] - edges[piece - 1], 14 + round(-math.log10(tolerance)) % 3)


@dataclass(frozen=True, eq=False)
class VaryingDoubling(PanelStepper):
    """The stepper for a small equation that varies and is stiff or ill-conditioned."""

    @property
    def square_roots(self) -> bool:
        return True

    def nodes(self, tolerance: float) -> Array:
        return np.linspace(0, 1, DEGREE + 1)

    def panels(self, estimator: LocalErrorEstimator, known: Iterate | None) -> Iterator[Panels]:
        """The accepted panels from t_final on. X goes from node to node by the maps of `VaryingFlow`."""
        X = self.equation.terminal

        def attempt(edges: Array) -> tuple[Any, float]:
            """One panel with the X at its end, and its error over the tolerance."""
            level, states = round(-math.log2(control.size / DEGREE)), [X]
            starts = control.done * flow.length + control.length * estimator.nodes[:-1]
            try:
                for start, step in zip(starts, flow.maps(starts, level), strict=True):
                    states.append(step(states[-1]) if step else flow.advance(states[-1], start, level))
            except FiniteEscape:
                return None, np.inf
            at = self.equation.at(estimator.to_go(edges))
            feedback = np.array([state.rows(at.some(j).signed_Bt) for j, state in enumerate(states)])
            panels, error_ratio = estimator(
                edges, at, np.array([state.matrix() for state in states]), feedback, square_roots=True
            )
            return (panels, states[-1]), UNEVENNESS * error_ratio[0]

        length = estimator.first
        for flow in flows(self.equation, estimator.edges, 0.0, estimator.edges[-1], estimator.accuracy.rtol):
            size = 2.0 ** min(math.floor(math.log2(length / flow.length)), 0)
            control = Dyadic(flow.start, flow.end, 1, size, DOUBLING_MARGIN, SHORTEST)
            for _, (panels, X) in march(attempt, control, flow.start, MOST_PANELS, lenient=True):  # noqa: B007
                yield panels
            length = max(2 * control.length, 1e-3 * length)
