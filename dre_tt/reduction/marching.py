"""From a projected equation that varies or is indefinite to its trace, by each of the time schemes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..base.arrays import EPS, TINY, Array, flattened, largest, norm, row_norms, symmetrised
from ..base.limits import require_memory
from ..base.pieces import Pieces, fit, tail
from ..dense.collocation import radau, stages_for
from ..dense.course import Unresolved
from ..dense.equation import LARGEST
from ..dense.euler import EulerSteps
from ..dense.panel import Collocation
from ..dense.probes import layer_of, slack_at
from ..dense.recursion import Stepping
from ..dense.roots import square_root, thinned
from .reduced import SMALL_GAIN
from .stage import P_SHARE
from .trace import Trace
from .varied import Nodes, Varied

NEWTON_SHARE = 0.05  # of the tolerance
MANY_EDGES = 300  # with more, panels are so short that few stages do
MOST_PANELS = 50_000
SHORTEST = 1e-12  # panel, as a share of the time to go
ESCAPED = 1e-8  # the share of the time to go that is left when an escape is taken as certain
POLE = 1e-3  # a panel that holds a pole of X, however weak, misses ∫ BᵀXB by far more than this

Panel = tuple[float, Array, Array]  # its end, and the series of Y and G


def traced(varied: Varied, to_go: Array, scheme: str, tolerance: float, known: Trace | None = None) -> Trace:
    """`known` is a trace on a leading part of the basis, which tells the size of the gain and gives first guesses."""
    layer, steps = (
        layer_of(to_go) if scheme == "exact" else 0.0,
        {"euler": _euler, "hold": _held, "discrete": _discrete},
    )
    march = (
        March(varied, tolerance, layer, known).panels()
        if scheme == "exact"
        else steps[scheme](varied, to_go, tolerance)
    )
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
        X, position, length = varied.terminal, 0.0, 1 / (self.rate + 8 / horizon)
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

    def panel(self, start: Array, position: float, end: float) -> tuple[tuple[Array, Array, Array] | None, float]:
        """X at the end with the series of Y and G, and their error over the allowed."""
        varied, length = self.varied, end - position
        to_go = np.append(np.nextafter(position, end), end - length * (1 - self.nodes[1:]))
        nodes = varied.at(to_go)
        allowed = self.tolerance * float(slack_at(to_go[-1:], self.layer, self.tolerance)[0])

        later = nodes.some(slice(1, None))

        def gains(X: Array, nodes: Nodes = nodes) -> Array:
            return varied.coefficients(nodes, nodes.mix @ (nodes.B.swapaxes(1, 2) @ X))

        reach = norm(varied.images(nodes, gains(np.eye(len(start))))[-1])

        def excess(in_X: float, in_gain: float, X: Array) -> float:
            """X is at the nodes after the start."""
            sizes = varied.sizes(nodes, np.concatenate([first, gains(X, later)]))
            norms = np.append(row_norms(X), norm(start))
            size = max(sizes.min(), SMALL_GAIN * sizes.max(), self.least_gain, 30 * EPS * norms.max() * reach / allowed)
            return max(P_SHARE * in_X / max(norms.min(), 0.1 * norms.max(), self.least), in_gain / size) / allowed

        def unsettled(correction: Array, X: Array) -> float:
            in_gain = row_norms(varied.images(later, gains(correction, later))).max()
            return excess(row_norms(correction).max(), in_gain, X) / NEWTON_SHARE

        first, guess = gains(start)[:1], np.broadcast_to(start, nodes.A.shape).copy()
        if self.known:
            size = len(self.known)
            if nodes.mass is None:
                guess[:, :size, :size] += (earlier := self.known.slices.each(to_go)) - earlier[0]
            else:
                earlier = np.pad(self.known.slices.each(to_go), ((0, 0), *[(0, len(start) - size)] * 2))
                guess += (earlier := varied.state(nodes, earlier)) - earlier[0]
        try:
            X = self.collocation.solve(start, guess[1:], length, later.A, later.B, later.H, unsettled, later.signs)
        except np.linalg.LinAlgError:
            X = None
        if X is None:
            return None, np.inf
        X = np.concatenate([start[None], X])
        Y, G = (np.tensordot(self.fit, values, 1) for values in (varied.adjoint(nodes, X), gains(X)))
        middle = nodes.some([len(to_go) // 2])
        in_X = tail(row_norms(varied.state(middle, Y[-3:])))
        error = excess(float(in_X), float(tail(row_norms(varied.images(middle, G[-3:])))), X[1:])
        if varied.problem.indefinite:
            pulls = length * self.fit[-3:] @ flattened(nodes.B.swapaxes(1, 2) @ X @ nodes.B)
            error = max(error, float(tail(row_norms(pulls))) / (POLE + 1e-12 * length * norm(X) * norm(nodes.B) ** 2))
        return (X[-1], Y, G), error

    def _pull(self, X: Array, to_go: float) -> Array:
        """Its trace tends to −1 / (the time that is left) before an escape."""
        nodes = self.varied.at(np.array([to_go]))
        return (nodes.B[0] * nodes.signs[0]).T @ X @ nodes.B[0]


def _stepwise(
    varied: Varied, to_go: Array, step: Callable[[Nodes, float, float], tuple[Array, Array]]
) -> Iterator[Panel]:
    """`step` gives X and the gain beyond the cross term, from the matrices of a step's earlier time."""
    for position, end in zip(to_go[:-1], to_go[1:], strict=True):
        X, gain = step(nodes := varied.at(np.array([end])), position, end)
        yield end, varied.adjoint(nodes, X[None]), varied.coefficients(nodes, nodes.mix @ gain)


def _euler(varied: Varied, to_go: Array, tolerance: float) -> Iterator[Panel]:
    X, stepper = varied.terminal, EulerSteps(varied.terminal, varied.terminal, varied.terminal, tolerance / 100)

    def step(nodes: Nodes, position: float, end: float) -> tuple[Array, Array]:
        nonlocal X
        stepper.A, stepper.B, stepper.Q = nodes.A[0], nodes.B[0], nodes.H[0]
        X = stepper.advance(X, end - position)
        return X, nodes.B[0].T @ X

    return _stepwise(varied, to_go, step)


def _discrete(varied: Varied, to_go: Array, tolerance: float) -> Iterator[Panel]:
    X = varied.terminal

    def step(nodes: Nodes, position: float, end: float) -> tuple[Array, Array]:
        nonlocal X
        A, B, before = nodes.A[0], nodes.B[0], X
        gain = np.linalg.solve(np.eye(B.shape[1]) + B.T @ before @ B, B.T @ before @ A)
        X = symmetrised((loop := A - B @ gain).T @ before @ loop + gain.T @ gain + nodes.H[0])
        return X, gain

    return _stepwise(varied, to_go, step)


def _held(varied: Varied, to_go: Array, tolerance: float) -> Iterator[Panel]:
    """Of a constant problem on an uneven grid."""
    L, nodes = square_root(varied.terminal).T, varied.at(to_go[:1])
    C = square_root(nodes.H[0])

    def step(nodes: Nodes, position: float, end: float) -> tuple[Array, Array]:
        nonlocal L
        held = Stepping.held(nodes.A[0], nodes.B[0], C, nodes.F[0], end - position)
        gain = held.gain(L)
        L = thinned(np.hstack([(held.A - held.B @ gain).T @ L, gain.T, held.C.T]))
        return L @ L.T, held.mix @ gain + held.F - nodes.F[0]

    return _stepwise(varied, to_go, step)
