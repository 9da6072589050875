"""A large equation that varies, exactly in time: Radau IIA collocation in matrices.

The method is that of Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...base.arrays import Array, row_norms
from ...time.quadrature import radau, stages_for
from ...time.step_control import Proportional, march, stops_within
from ..equation import Coefficients
from ..iterate import Iterate
from ..maps.riccati_map import SCANNED
from .collocation import Collocation
from .panels import SHORTEST, LocalErrorEstimator, Panels, PanelStepper

ESTIMATE = 1e-3  # the tolerance of a first run, which gives the size of the gain and first guesses
NEWTON_SHARE = 0.05  # Newton's iteration on a panel may leave this share of the tolerance.
MANY_EDGES = 300  # With more edges in the matrices, the panels are so short that few stages are enough.
# The most panels for a small equation, which has another route in square roots, and for a large one.
MOST_PANELS = {True: 500, False: 20_000}
GROWTH = 2.0  # rate of a closed-loop mode times a panel's length; beyond that the method would damp it


@dataclass(frozen=True, eq=False)
class Radau(PanelStepper):
    """The stepper for a large equation that varies."""

    def nodes(self, tolerance: float) -> Array:
        """Zero and the Radau nodes, of which a tighter tolerance gets more."""
        many = len(self.equation.edges(self.accuracy.horizon)) > MANY_EDGES
        return np.append(0.0, radau(4 if many else stages_for(3 * tolerance * self.precision.tightening))[0])

    def solve(self, tolerance: float, known: Iterate | None = None) -> Iterate:
        """The iterate on panels. Without a `known` iterate, a rough run comes first and stands in for one."""
        if known is None and tolerance < ESTIMATE / 10:
            known = super().solve(ESTIMATE)
        return super().solve(tolerance, known)

    def panels(self, estimator: LocalErrorEstimator, known: Iterate | None) -> Iterator[Panels]:
        return RadauMarch(estimator, known).over(self.equation.terminal.matrix(), 0.0, self.accuracy.horizon)


class RadauMarch:
    """Advances X panel by panel. `X` is the state after the last one, and `known` gives first guesses."""

    def __init__(self, estimator: LocalErrorEstimator, known: Iterate | None) -> None:
        self.estimator, self.equation, self.known = estimator, estimator.equation, known
        self.collocation = Collocation(estimator.accuracy.horizon / 16)
        self.length = min(estimator.first, known.gains.edges[1]) if known else estimator.first

    def over(self, X: Array, start: float, end: float) -> Iterator[Panels]:
        """The accepted panels from the time to go `start`, where the state is X, to `end`."""
        stops, self.X = stops_within(self.estimator.edges, start, end), X
        control = Proportional(stops, self.length, len(self.estimator.nodes) - 1, SHORTEST)
        most = MOST_PANELS[len(X) <= SCANNED] + 10 * len(stops)
        for (first, last), (panels, self.X) in march(self._attempt, control, start, most, lenient=True):  # noqa: B020
            if first == start:  # the next stretch will start as this one did
                self.length = control.length if last == end else last - start
            yield panels

    def _attempt(self, edges: Array) -> tuple[Any, float]:
        """Solve one panel by collocation.

        Returns it with its error over the tolerance, which is infinite on failure.
        """
        equation, estimator, start, length = self.equation, self.estimator, self.X, edges[1] - edges[0]
        at = equation.at(to_go := estimator.to_go(edges))
        later, noise = at.some(slice(1, None)), estimator.noise(at)
        first = equation.gains_of(at.some(0), at.some(0).signed_Bt @ start)[None]

        def correction_over_tolerance(correction: Array, X: Array) -> float:
            """The size of a Newton correction of X, over what the iteration may leave."""
            gains, changes = (equation.gains_of(later, later.signed_Bt @ stack) for stack in (X, correction))
            errors = row_norms(correction).max(keepdims=True), equation.norms(later, changes).max(axis=0, keepdims=True)
            sizes = equation.norms(at, np.concatenate([first, gains]), whole=True)
            return estimator.error_ratio(edges, *errors, row_norms(X)[None], sizes[None], noise)[0] / NEWTON_SHARE

        with suppress(np.linalg.LinAlgError):
            X = self.collocation.solve(
                start, self._guess(at, to_go), length, later.A, later.G, later.H.matrix(), correction_over_tolerance
            )
            if X is not None:
                X = np.concatenate([start[None], X])
                panels, error_ratio = estimator(edges, at, X, at.signed_Bt @ X)
                return (panels, X[-1]), max(
                    error_ratio[0], (self.collocation.growth * length / GROWTH).clip(0) ** (len(X) - 1)
                )
        return None, np.inf

    def _guess(self, at: Coefficients, to_go: Array) -> Array:
        """A first guess of X at the nodes: X at the start, plus the change that the known iterate has there."""
        guess = np.repeat(self.X[None], len(to_go), axis=0)
        if self.known:
            size, earlier = len(self.known), self.known.slices_at(to_go)
            if at.mass is not None:
                size = len(self.equation)
                earlier = self.equation.state_of(at, np.pad(earlier, ((0, 0), *[(0, size - len(self.known))] * 2)))
            guess[:, :size, :size] += earlier - earlier[0]
        return guess[1:]
