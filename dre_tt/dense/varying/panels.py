"""What the exact schemes for an equation that varies share: panels, whose polynomials must fit Y and G."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...base.accuracy import LAYER
from ...base.arrays import EPS, TINY, Array, largest, row_norms
from ...base.limits import require_memory
from ...time.expansion import Expansion
from ...time.piecewise import Piecewise, points_of, series_matrix, tail
from ..constant.dense_output import POLE
from ..equation import LARGEST, Coefficients
from ..iterate import Iterate
from ..stepper import Stepper

LOOSER = 3.0  # The last term of a panel's series is usually this many times its error, or more.
# A P that starts at zero counts as this share of its largest on a panel. On a basis it is not that accurate anyway.
FROM_ZERO = {False: 2e-3, True: 0.1}
SHORTEST = 1e-10  # The shortest panel, as a share of the time to go.
ESCAPED = 1e-7  # A panel that is shorter than this share of the time to go may show a finite escape.


class Panels(NamedTuple):
    """Accepted panels between the `edges`. Y, G and `sizes` each have an axis of panels and one of nodes."""

    edges: Array
    Y: Array
    G: Array
    sizes: Array  # of the gain
    trace: float  # of GX at the end, which tends to −1 / (the time that is left) before an escape


class LocalErrorEstimator:
    """Estimates the error of the polynomial on a panel, from the last terms of its Chebyshev series.

    All panels have the same `nodes`, from 0 to 1. An earlier iterate that is `known` tells how large the gain and P
    become.
    """

    def __init__(self, stepper: "PanelStepper", nodes: Array, tolerance: float, known: Iterate | None) -> None:
        self.equation, self.nodes, self.of_P = stepper.equation, nodes, stepper.of_P
        self.accuracy = stepper.accuracy.at(max(stepper.looser * tolerance * stepper.precision.tightening, 1e-14))
        self.floor_of = partial(self.equation.floor, rtol=stepper.accuracy.rtol)
        self.edges = self.equation.edges(horizon := self.accuracy.horizon)
        spread = self.equation.at(np.linspace(0, horizon, 9))
        self.floor = known.sizes.min(axis=0) if known else TINY**0.5
        self.noise_level = max(1e-13 * horizon * largest(spread.H.columns) ** 2, known.noise_level if known else TINY)
        driven = spread.some(0).G.columns.T @ self.equation.terminal.columns
        self.first = 1 / (largest(spread.A) / 30 + largest(driven) ** 2 + 8 / horizon)  # a length for the first panel

    def to_go(self, edges: Array) -> Array:
        """The times to go of all nodes of these panels. The first node of each is just inside it, after any jump."""
        points = points_of(edges, self.nodes)
        points[:, 0] = edges[:-1] + np.maximum(1e-12 * np.diff(edges), 8 * EPS * edges[:-1]) * (edges[:-1] > 0)
        return points.ravel()

    def error_ratio(
        self, edges: Array, in_P: Array, in_gain: Array, norms: Array, sizes: Array, noise: Array | float
    ) -> Array:
        """The error over the tolerance of each panel, from its errors `in_P` and `in_gain`.

        P has the `norms` at the nodes, and the gain the `sizes`.

        `noise` is what round-off in a P of unit size does to the gain.
        """
        allowed, greatest = self.accuracy.rtol * self.accuracy.relaxation(edges[1:]), norms.max(axis=1)
        size = np.maximum(np.maximum(sizes.min(axis=1), self.floor_of(sizes.swapaxes(0, 1))), self.floor)
        in_gain = (in_gain / np.maximum(size, noise * (greatest / allowed)[:, None, None])).max(axis=(1, 2))
        in_P = self.of_P * in_P / _least(norms, self.equation.projected).clip(self.noise_level)
        return np.maximum(in_P / (allowed if self.equation.projected else self.accuracy.rtol), in_gain / allowed)

    def noise(self, at: Coefficients) -> Array:
        """What round-off in a P of unit size does to each norm of the gain. It may leak between the parts."""
        last, equation = at.some(-1), self.equation
        norms = equation.norms(last, equation.gains_of(last, last.signed_Bt))[: len(equation.norm_factors)]
        stretch = equation.stretch[:, None].clip(TINY)
        noise = 30 * EPS * stretch * (norms / stretch).max(axis=0)
        return np.vstack([noise, noise[:1]]) if equation.border else noise

    def __call__(
        self, edges: Array, at: Coefficients, X: Array, feedback: Array, square_roots: bool = False
    ) -> tuple[Panels, Array]:
        """The panels and the error over the tolerance of each, from X and the feedback at `to_go(edges)`."""
        equation, count = self.equation, len(self.nodes)
        if not largest(X) < LARGEST:
            raise OverflowError("P overflows")

        def by_panel(stack: Array) -> Array:
            return stack.reshape(-1, count, *stack.shape[1:])

        def last_terms(stack: Array) -> Array:
            return np.tensordot(series_matrix(self.nodes)[-3:], by_panel(stack), (1, 1))

        Y, G = equation.solution_of(at, X), equation.gains_of(at, feedback)
        sizes = by_panel(equation.norms(at, G, whole=True))
        self.reach(edges, sizes, final=False)
        terms, norms = last_terms(Y), by_panel(row_norms(Y))
        in_P = tail(np.linalg.norm(terms, axis=(2, 3)))
        if not (equation.projected or equation.border):  # the contract's norm is that of the user's units
            units = np.outer(*2 * [equation.metric.diagonal() / largest(equation.metric)]).ravel()
            errors, own = (np.sqrt(M.reshape(*M.shape[:2], -1) ** 2 @ units) for M in (terms, by_panel(Y)))
            in_P = np.maximum(in_P, tail(errors) * _least(norms, False) / _least(own, False).clip(TINY))
        in_gain = tail(equation.norms(at.some(slice(count // 2, None, count)), last_terms(G)))
        error_ratio = self.error_ratio(edges, in_P, in_gain, norms, sizes, 0.0 if square_roots else self.noise(at))
        couplings = feedback @ at.G.columns
        if equation.weights.signed:
            in_pole = tail(np.linalg.norm(last_terms(couplings), axis=(2, 3))) * np.diff(edges)
            error_ratio = np.maximum(
                error_ratio, in_pole / (POLE + 1e-12 * np.diff(edges) * largest(feedback) * largest(at.G.columns))
            )
        return Panels(edges, by_panel(Y), by_panel(G), sizes, float(np.trace(couplings[-1]))), error_ratio

    def reach(self, edges: Array, sizes: Array, final: bool = True) -> None:
        """Raise the floor to what these sizes of the gain allow. Of panels on trial, only many together count."""
        if final or len(edges) > 2:
            early = sizes[edges[:-1] >= LAYER * self.accuracy.horizon]
            self.floor = np.maximum(self.floor, self.floor_of(early.reshape(-1, *sizes.shape[2:])))


def _least(norms: Array, projected: bool) -> Array:
    """What the error of P on each panel is relative to."""
    return np.maximum(norms.min(axis=1), FROM_ZERO[projected] * norms.max(axis=1))


@dataclass(frozen=True, eq=False)
class PanelStepper(Stepper):
    """A stepper that chooses panels of its own. A subclass gives their `nodes`, and marches in `panels`."""

    adaptive = True

    @property
    def looser(self) -> float:
        """The last term of a panel's series may be this many times the tolerance."""
        return LOOSER

    def nodes(self, tolerance: float) -> Array:
        """The nodes of a panel, from 0 to 1."""
        raise NotImplementedError

    def panels(self, estimator: LocalErrorEstimator, known: Iterate | None) -> Iterator[Panels]:
        """The accepted panels, from t_final backwards."""
        raise NotImplementedError

    def solve(self, tolerance: float, known: Iterate | None = None) -> Iterate:
        """Join the panels into an iterate. They end early where an indefinite X escapes."""
        known = None if known and known.escape else known
        estimator, found, escape = LocalErrorEstimator(self, self.nodes(tolerance), tolerance, known), [], 0.0
        numbers = 0
        for panels in self.panels(estimator, known):
            found.append(panels)
            estimator.reach(panels.edges, panels.sizes)
            require_memory(3 * (numbers := numbers + panels.Y.size), "P over the horizon", "use a larger rtol")
            end, length = panels.edges[-1], panels.edges[-1] - panels.edges[-2]
            if self.equation.weights.signed and length < ESCAPED * end and panels.trace * length < -POLE:
                escape = end - 1 / panels.trace
                break
        edges = np.concatenate([[0.0], *(panels.edges[1:] for panels in found)])
        G = Piecewise(edges, estimator.nodes, np.concatenate([panels.G for panels in found]))
        Y = Expansion.through(G.with_values(np.concatenate([panels.Y for panels in found])))
        to_go = points_of(edges, G.nodes[1:]).ravel()
        to_go = to_go[to_go <= 0.9 * escape] if escape else to_go
        first, relaxation = (
            min(int(to_go.searchsorted(self.accuracy.layer)), len(to_go) - 1),
            self.accuracy.relaxation(to_go),
        )
        return Iterate(
            self.equation, self.accuracy, to_go, relaxation, G, Y, self.square_roots, first, escape, error=tolerance / 2
        )
