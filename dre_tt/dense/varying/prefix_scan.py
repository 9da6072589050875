"""A small equation that is not stiff, exactly in time: the maps of many short steps at once, and a scan over them."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from ...base.accuracy import P_WEIGHT
from ...base.arrays import Array
from ...time.expansion import Expansion
from ...time.piecewise import Piecewise, points_of
from ...time.step_control import Splitting, Unresolved, march
from ..equation import Equation
from ..failures import BREAKDOWNS
from ..iterate import Iterate
from ..maps.gauss import gauss_maps
from ..maps.riccati_map import MatrixMap, scan
from .panels import SHORTEST, LocalErrorEstimator, Panels, PanelStepper

# A step spans at most so many radians of the fastest rate, since Gauss collocation follows no faster mode.
RADIANS = 3.0
MANY_EDGES = 40  # With more edges in the matrices, the panels are so short that a low degree is enough.
CHECKED_INSIDE = 8  # Where the panels are that short, the check looks inside one of every so many.
CAUTION = 2.0  # The check's result is multiplied by this, since it sees only some times, and one sample of round-off.
BATCH = 48  # So many panels are tried at once.
SPARE_WORK = 3e4  # strides of a tiny equation that are faster than square roots, beyond those that its edges force
PASSES = 8  # Each batch may be tried so many times, on average.


@dataclass(frozen=True, eq=False)
class PrefixScan(PanelStepper):
    """The stepper for a small equation that is not stiff. One Gauss step leads from each node to the next."""

    @property
    def of_P(self) -> float:
        """The weight of an error in P. It is larger if the equation varies, since no tighter run follows then."""
        return P_WEIGHT * (6 if self.equation.varying else 1)

    @cached_property
    def _has_many_edges(self) -> bool:
        return len(self.equation.edges(self.accuracy.horizon)) > MANY_EDGES

    @property
    def looser(self) -> float:
        """A polynomial of high degree through even nodes errs by about its last term, so that gets no allowance."""
        return super().looser if self._has_many_edges else 1.0

    def nodes(self, tolerance: float) -> Array:
        """Evenly spaced nodes. A run that checks another has one more, and so takes other steps."""
        degree = 5 if self._has_many_edges else 8
        return np.linspace(0, 1, degree + 1 + (tolerance < self.accuracy.rtol))

    def verified(self, iterate: Iterate) -> Iterate:
        """The iterate with its error measured by a second run, which needs no panels and takes longer steps.

        It stops at their edges, and near their ends, where a polynomial through even nodes errs most.
        """
        equation, accuracy, edges = self.equation.perturbed(0), self.accuracy, iterate.gains.edges
        degree, lengths, X = len(iterate.gains.nodes) - 1, np.diff(edges), equation.terminal.matrix()
        forced = np.isin(edges[1:], equation.edges(accuracy.horizon)) & (len(edges) > MANY_EDGES)
        inside = points_of(edges, np.array([1 / 3, degree - 1 / 3]) / degree)
        inside = inside[~forced | (np.arange(len(forced)) % CHECKED_INSIDE == 0)]
        radians = lengths * fastest(equation, edges[1:] - lengths / 2)
        stops = np.union1d(_divided(edges, np.ceil(radians / RADIANS)), inside)
        stages = max(_stages(min(radians.max(), RADIANS) / 2, accuracy.interpolation), 3)
        stages = max(stages, degree - 2) if equation.varying else stages
        with suppress(*BREAKDOWNS):
            states = scan(gauss_maps(equation, stops[:-1], np.diff(stops), stages), X, len(stops) - 1)
            at = equation.at(stops[1:])
            G = Piecewise.constant(stops, equation.gains_of(at, at.signed_Bt @ states))
            Y = Expansion.through(Piecewise.constant(stops, equation.solution_of(at, states)))
            again = Iterate(equation, accuracy, stops[1:], accuracy.relaxation(stops[1:]), G, Y, False)
            if (error := CAUTION * again.distance(iterate, 3 * P_WEIGHT)) <= accuracy.basis_and_steps:
                return replace(iterate, error=max(iterate.error, error))
        return super().verified(iterate)

    def panels(self, estimator: LocalErrorEstimator, known: Iterate | None) -> Iterator[Panels]:
        """The accepted panels from t_final on, many at a time.

        Raises Unresolved if the equation is too stiff for that.
        """
        equation, degree, X = self.equation, len(estimator.nodes) - 1, self.equation.terminal.matrix()
        most = SPARE_WORK / (1 + (len(X) / 6) ** 3) / degree + 4 * len(estimator.edges) + 100  # panels
        stops = np.union1d(
            estimator.edges, known.gains.edges if known else _graded(estimator.first, self.accuracy.horizon)
        )
        counts = np.ceil(np.diff(stops) * fastest(equation, (stops[1:] + stops[:-1]) / 2) / degree / RADIANS * 1.2)
        if not counts.sum() <= most:
            raise Unresolved("the equation is stiff")
        control, maps = Splitting(_divided(stops, counts), degree, SHORTEST, BATCH), PanelMaps(equation, degree)

        def attempt(edges: Array) -> tuple[Any, Array]:
            """A batch of panels with the X at its end, and the error of each over the tolerance."""
            to_go, strides = estimator.to_go(edges), np.diff(edges) / degree
            radians = strides * np.broadcast_to(fastest(equation, to_go), to_go.shape).reshape(-1, degree + 1).max(
                axis=1
            )
            if len(control.stops) > most:
                raise Unresolved("the gain is rough")
            if (radians > RADIANS).any():
                return None, (radians / RADIANS).clip(0, 8) ** degree
            stages = max(_stages(radians.max() / 2, estimator.accuracy.interpolation), (degree - 1) // 2)
            states = scan(maps(edges, stages), X, degree * len(strides))
            nodes = np.add.outer(degree * np.arange(len(strides)), np.arange(degree + 1)).ravel()
            states, at = np.concatenate([X[None], states])[nodes], equation.at(to_go)
            panels, error_ratio = estimator(edges, at, states, at.signed_Bt @ states)
            return (panels, states[-1]), error_ratio

        for _, (panels, X) in march(attempt, control, 0.0, PASSES * (2 + len(control.stops) // BATCH)):  # noqa: B007
            yield panels


class PanelMaps:
    """The maps of the `degree` equal Gauss steps in each panel.

    They do not depend on X. So when a batch fails and is tried again, only the panels that were split need new ones.
    """

    def __init__(self, equation: Equation, degree: int) -> None:
        self.equation, self.degree = equation, degree
        self._kept: dict[tuple[float, float, int], tuple[MatrixMap, slice]] = {}  # by a panel's edges and its stages

    def __call__(self, edges: Array, stages: int) -> MatrixMap:
        """The maps of all steps between these edges. Those of earlier panels are forgotten."""
        panels, degree = [(start, end, stages) for start, end in pairwise(edges.tolist())], self.degree
        self._kept = {panel: place for panel, place in self._kept.items() if panel[0] >= edges[0]}
        if new := [panel for panel in panels if panel not in self._kept]:
            starts, ends, _ = np.transpose(new)
            strides = (ends - starts) / degree
            starts = (starts[:, None] + np.outer(strides, np.arange(degree))).ravel()
            maps = gauss_maps(self.equation, starts, np.repeat(strides, degree), stages)
            self._kept.update({panel: (maps, slice(j * degree, (j + 1) * degree)) for j, panel in enumerate(new)})
            if new == panels:
                return maps
        parts = [(maps.D[steps], maps.G[steps], maps.H[steps]) for maps, steps in map(self._kept.__getitem__, panels)]
        return MatrixMap(*map(np.concatenate, zip(*parts, strict=True)))


def fastest(equation: Equation, to_go: Array) -> Array:
    """A bound on the rates of the Hamiltonian at each time."""
    at = equation.at(to_go)
    A, G, H = (np.abs(M).sum(axis=-1).max(axis=-1) for M in (at.A, at.G.matrix(), at.H.matrix()))
    return A + np.sqrt(G * H)


def _divided(edges: Array, counts: Array) -> Array:
    """The edges with each piece cut into its number of equal parts."""
    marks = np.append(0, np.cumsum(counts.clip(1)))
    return np.interp(np.arange(marks[-1] + 1), marks, edges)


def _graded(first: float, horizon: float) -> Array:
    """Edges that grow by a fixed factor from the first, until the panels are an eighth of the horizon long.

    A panel much longer than the one before it would fail, and its whole batch would be tried again.
    """
    growing = horizon / 2.0 ** np.arange(2, math.log2(horizon / first) + 2, 0.7)
    return np.union1d(np.append(0, growing), np.linspace(horizon / 4, horizon, 7))


def _stages(radians: float, tolerance: float) -> int:
    """The fewest whose error for each radian is within the tolerance."""
    errors = {s: math.factorial(s) ** 2 / math.factorial(2 * s) / math.factorial(2 * s + 1) for s in range(2, 7)}
    return next((s for s, error in errors.items() if error * radians ** (2 * s) <= tolerance), 7)
