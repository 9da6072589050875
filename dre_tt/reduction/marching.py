"""From a projected equation that varies or is indefinite to its trace, by each of the time schemes."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ..base.arrays import EPS, TINY, Array, flattened, largest, norm, row_norms
from ..base.limits import require_memory
from ..base.pieces import Pieces, fit, tail
from ..dense.collocation import NODES, radau, stages_for, varying_step
from ..dense.course import Unresolved
from ..dense.equation import LARGEST
from ..dense.panel import Collocation
from ..dense.probes import layer_of, slack_at
from .reduced import SMALL_GAIN
from .stage import P_SHARE
from .stepping import by_euler, by_recursion
from .trace import Trace
from .varied import Nodes, Panel, Varied

NEWTON_SHARE = 0.05  # of the tolerance
MANY_EDGES = 300  # with more, panels are so short that few stages do
RADIANS = 2.0  # of the fastest rate, in a step on roots
MOST_PANELS = 50_000
SHORTEST = 1e-12  # panel, as a share of the time to go
ESCAPED = 1e-8  # the share of the time to go that is left when an escape is taken as certain
POLE = 1e-3  # a panel that holds a pole of X, however weak, misses ∫ BᵀXB by far more than this


def traced(
    varied: Varied, to_go: Array, scheme: str, tolerance: float, known: Trace | None = None, roots: bool = False
) -> Trace:
    """`known` is a trace on a leading part of the basis, which tells the size of the gain and gives first guesses."""
    layer = layer_of(to_go) if scheme == "exact" else 0.0
    if scheme == "exact":
        march = (RootMarch if roots else March)(varied, tolerance, layer, known).panels()
    else:
        march = by_euler(varied, to_go, tolerance) if scheme == "euler" else by_recursion(varied, to_go)
    ends, slices, gains = [0.0], [], []
    for end, Y, G in march:
        if not largest(Y) < LARGEST:
            raise OverflowError("P overflows")
        require_memory(3 * len(ends) * Y.size, "P over the horizon", "use a larger rtol, or fewer steps or samples")
        ends.append(end)
        slices.append(Y)
        gains.append(G)
    edges = np.array(ends)
    return Trace(varied, Pieces(edges, np.array(slices)), Pieces(edges, np.array(gains)), layer, ends[-1] < to_go[-1])


@dataclass(eq=False)
class March:
    """Radau collocation on panels that adapt to Y and G, and that end wherever the problem is not smooth."""

    varied: Varied
    tolerance: float
    layer: float
    known: Trace | None = None

    def __post_init__(self) -> None:
        problem, known = self.varied.problem, self.known if self.known and not self.known.escaped else None
        self.edges, self.known = problem.edges, known
        self.nodes = np.append(0.0, radau(4 if len(self.edges) > MANY_EDGES else stages_for(self.tolerance))[0])
        self.fit, self.least_gain = fit(self.nodes), float(known.sizes.min()) if known else TINY
        self.collocation = Collocation(problem.t_final / 16)
        spread = self.varied.at(np.linspace(0, problem.t_final, 9))
        self.least = max(1e-13 * problem.t_final * largest(spread.H), known.faintest if known else TINY)
        self.rate = largest(spread.A[0]) / 30 + largest(spread.B[0].T @ self.varied.terminal @ spread.B[0])

    def panels(self) -> Iterator[Panel]:
        varied, horizon, stages = self.varied, self.edges[-1], len(self.nodes) - 1
        X, position, length = self._first(), 0.0, 1 / (self.rate + 8 / horizon)
        for _ in range(MOST_PANELS + 10 * len(self.edges)):
            stop = self.edges[self.edges.searchsorted(position, "right")]
            end = stop if position + 1.05 * length >= stop else min(position + length, (position + stop) / 2)
            found, excess = self.panel(X, position, end)
            factor = float(np.clip(0.85 * (excess + TINY) ** (-1 / stages), 0.2 if position else 0.05, 4))
            if found is None or not (excess <= 1 or end - position < 100 * SHORTEST * position):
                if (length := (end - position) * (factor if found else 0.3)) > SHORTEST * position + 1e-100 * horizon:
                    continue
                if varied.problem.indefinite and position:
                    return
                raise Unresolved("round-off makes the gain too rough to follow")
            X, Y, G = found
            yield end, Y, G
            if end == horizon or (varied.problem.indefinite and np.trace(self._pull(X, end)) * end < -1 / ESCAPED):
                return
            length, position = max((end - position) * factor, length * (end == stop) * min(factor, 1)), end
        raise Unresolved(f"{MOST_PANELS:,} panels do not reach t = 0")

    def panel(self, state: Array, position: float, end: float) -> tuple[tuple[Array, Array, Array] | None, float]:
        """The state at the end with the series of Y and G, and their error over the allowed."""
        varied, length = self.varied, end - position
        to_go = np.append(np.nextafter(position, end), end - length * (1 - self.nodes[1:]))
        nodes = varied.at(to_go)
        allowed = self.tolerance * float(slack_at(to_go[-1:], self.layer, self.tolerance)[0])
        if (found := self._solved(state, to_go, nodes, allowed)) is None:
            return None, np.inf
        state, X, gains = found
        Y, G = (np.tensordot(self.fit, values, 1) for values in (varied.adjoint(nodes, X), gains))
        middle = nodes.some([len(to_go) // 2])
        tails = tail(row_norms(varied.state(middle, Y[-3:]))), tail(row_norms(varied.images(middle, G[-3:])))
        error = self._excess(tails, row_norms(X), varied.sizes(nodes, gains), self._noise(nodes), allowed)
        if varied.problem.indefinite:
            pulls = length * self.fit[-3:] @ flattened(nodes.B.swapaxes(1, 2) @ X @ nodes.B)
            error = max(error, float(tail(row_norms(pulls))) / (POLE + 1e-12 * length * norm(X) * norm(nodes.B) ** 2))
        return (state, Y, G), error

    def _first(self) -> Array:
        return self.varied.terminal

    def _solved(self, start: Array, to_go: Array, nodes: Nodes, allowed: float) -> tuple[Array, Array, Array] | None:
        """The state at the end, and X and G at the start and the nodes."""
        varied, later, noise = self.varied, nodes.some(slice(1, None)), self._noise(nodes)
        first = self._gains(nodes, start)[:1]

        def unsettled(correction: Array, X: Array) -> float:
            errors = row_norms(correction).max(), row_norms(varied.images(later, self._gains(later, correction))).max()
            sizes = varied.sizes(nodes, np.concatenate([first, self._gains(later, X)]))
            return self._excess(errors, np.append(row_norms(X), norm(start)), sizes, noise, allowed) / NEWTON_SHARE

        guess = np.broadcast_to(start, nodes.A.shape).copy()
        if self.known:
            size, earlier = len(self.known), self.known.slices.each(to_go)
            if nodes.mass is not None:
                size, earlier = (
                    len(start),
                    varied.state(nodes, np.pad(earlier, ((0, 0), *[(0, len(start) - size)] * 2))),
                )
            guess[:, :size, :size] += earlier - earlier[0]
        with suppress(np.linalg.LinAlgError):
            X = self.collocation.solve(
                start, guess[1:], to_go[-1] - to_go[0], later.A, later.B, later.H, unsettled, later.signs
            )
            if X is not None:
                return X[-1], (X := np.concatenate([start[None], X])), self._gains(nodes, X)
        return None

    def _gains(self, nodes: Nodes, X: Array) -> Array:
        return self.varied.coefficients(nodes, nodes.mix @ (nodes.B.swapaxes(1, 2) @ X))

    def _noise(self, nodes: Nodes) -> float:
        """What round-off in an X of unit size does to the gain."""
        last = nodes.some([-1])
        return 30 * EPS * norm(self.varied.images(last, self._gains(last, np.eye(len(self.varied)))))

    def _excess(self, errors: tuple[Any, Any], norms: Array, sizes: Array, noise: float, allowed: float) -> float:
        """Errors in X and in the gain over the allowed, where these have the given norms and sizes at the nodes."""
        size = max(sizes.min(), SMALL_GAIN * sizes.max(), self.least_gain, noise * norms.max() / allowed)
        return float(
            max(P_SHARE * errors[0] / max(norms.min(), 0.1 * norms.max(), self.least), errors[1] / size) / allowed
        )

    def _pull(self, X: Array, to_go: float) -> Array:
        """Its trace tends to −1 / (the time that is left) before an escape."""
        nodes = self.varied.at(np.array([to_go]))
        return (nodes.B[0] * nodes.signs[0]).T @ X @ nodes.B[0]


class RootMarch(March):
    """For a small equation with a positive cost. Roots keep the digits that a heavy weight costs a matrix, but their
    steps must follow the fastest rate."""

    def _first(self) -> Array:
        return self.varied.terminal_root

    def _solved(self, L: Array, to_go: Array, nodes: Nodes, allowed: float) -> tuple[Array, Array, Array] | None:
        roots, rate = [L], fastest(nodes)
        for position, end in pairwise(to_go):
            count = 1 + int((end - position) * rate / RADIANS)
            for edge in np.linspace(position, end, count + 1)[1:]:
                at = self.varied.at(edge - (end - position) / count * NODES, roots=True)
                L = varying_step(at.A, at.B, at.H, (end - position) / count)(L)
            roots.append(L)
        rows = np.array([B.T @ root @ root.T for B, root in zip(nodes.B, roots, strict=True)])
        return L, np.array([root @ root.T for root in roots]), self.varied.coefficients(nodes, nodes.mix @ rows)

    def _noise(self, nodes: Nodes) -> float:
        return 0.0


def fastest(nodes: Nodes) -> float:
    """About the fastest rate of the Hamiltonian."""
    return float((np.abs(nodes.A).sum(axis=2).max(axis=1) + row_norms(nodes.B) * np.sqrt(row_norms(nodes.H))).max())
