"""The gain of a constant equation over the whole horizon, on panels as long as its smoothness allows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...base.accuracy import LAYER
from ...base.arrays import Array, largest
from ...base.limits import require_memory
from ...base.threads import side_by_side
from ...time.piecewise import Piecewise, interpolation_error, last_terms, tail
from ...time.step_control import Dyadic, Unresolved, march
from ..equation import LARGEST
from ..failures import FiniteEscape
from ..iterate import Iterate
from ..maps.flow import Flow, joined, spectral_bound
from ..square_roots import Factor

DEGREE = 10  # on evenly spaced nodes a higher one magnifies round-off too much
NODES = np.arange(DEGREE + 1) / DEGREE
UNEVENNESS = 2.3  # the error between evenly spaced nodes, over the last term of the series
DOUBLING_MARGIN = 30  # the stride may double after a panel whose error is this far below the tolerance
SPARE_PANELS = 3000  # So many panels are allowed beyond those that the oscillations of A can explain.
LONGEST_MAP = 4 * DEGREE  # The rows of at most so many strides are computed from one state.
WORTH_LONG_MAPS = 24  # states, below which a whole step costs little more than its rows
STEADY_PANELS = 5  # After so many panels of one stride, it pays to form the maps that make further ones cheap.
FINEST = 1e-5  # A panel that is shorter than this share of the time to go would only follow round-off.
POLE = 1e-3  # a panel that holds a pole of X, however weak, misses ∫ trace GX by far more than this
# Each node is a power of two of strides after its parent, so that few nodes need a whole state. The two
# branches of that tree are independent.
BRANCHES = {2: 0, 6: 2, 7: 6, 10: 6}, {1: 0, 3: 1, 4: 0, 5: 1, 8: 0, 9: 1}
HALFWAY = 6  # On a panel that doubles the time to go, this node is a power of two of strides from t_final.


def dense_output(
    at_checkpoints: Iterate, in_layer: float, on_state: Callable[[float, Any], None]
) -> tuple[Piecewise, float]:
    """The gain over the whole horizon, and its largest error of interpolation over the tolerance.

    The flow gives the exact gain at the nodes of one panel after another, whose length follows that error. `in_layer`
    is the tolerance in the layer at t_final. `on_state` is shown the time to go and the state now and then.
    """
    equation, accuracy, flow = at_checkpoints.equation, at_checkpoints.accuracy, at_checkpoints.flow
    assert flow
    at, grid, horizon = equation.constant, accuracy.to_go, accuracy.horizon
    sampler = _Sampler(flow, at.input_map @ at.signed_Bt, equation.terminal)
    edges, values, worst = [0.0], [flow.rows(sampler.left, sampler.state)[None]], 0.0

    # An oscillation is seen before a stride can alias it, since strides start below its period and only double.
    # A small indefinite equation starts below its fastest time scale too, within which X might escape.
    frequency, size = spectral_bound(flow.A - flow.A.T), 1 / 8
    may_escape = equation.weights.signed and len(flow.A) < WORTH_LONG_MAPS
    while size * flow.unit * max(frequency, flow.rate if may_escape else 0.0) > 1:
        size /= 2
    control = Dyadic(
        0.0, horizon, round(horizon / flow.unit / DEGREE), size, DOUBLING_MARGIN, FINEST, has_boundary_layer=True
    )

    def couplings(rows: Array) -> Array:
        """BᵀXB with the signs of the inputs. Its trace tends to −1 / (the time that is left) before an escape."""
        return np.linalg.inv(at.input_map) @ rows @ at.G.columns

    def attempt(panel: Array) -> tuple[tuple[Array, float], float]:
        """The gain at the nodes of one panel, and the error of its polynomial over the tolerance."""
        rows = np.concatenate([values[-1][-1:], sampler.ahead(control.size * flow.unit, control.size == control.done)])
        if not largest(rows) < LARGEST:
            raise OverflowError("P overflows")
        loose = panel[1] <= LAYER * horizon and grid.searchsorted(panel[1]) <= grid.searchsorted(panel[0], "right")
        tolerance = max(accuracy.interpolation, in_layer if loose else 0.0)
        errors = UNEVENNESS * tail(equation.norms(at, last_terms(NODES, rows)))
        sizes = np.maximum(equation.norms(at, rows, whole=True).min(axis=0), at_checkpoints.floor)
        error_ratio = float((errors / sizes).max()) / tolerance
        if equation.weights.signed:
            error_ratio = max(
                error_ratio, control.length * UNEVENNESS * interpolation_error(NODES, couplings(rows)) / POLE
            )
        return (rows[1:], error_ratio), error_ratio

    try:
        for panel, (rows, error_ratio) in march(attempt, control, 0.0, 2 * (SPARE_PANELS + frequency * horizon)):
            if sampler.accept():
                on_state(panel[1], sampler.state)
            edges.append(panel[1])
            values.append(rows)
            worst = max(worst, error_ratio)
            if len(values) % 256 == 0:
                require_memory(4 * len(values) * rows.size, "The gain over the horizon", "shorten the horizon")
    except (Unresolved, FiniteEscape) as failure:
        trace = float(np.trace(couplings(values[-1][-1])))
        if equation.weights.signed and (isinstance(failure, FiniteEscape) or trace * control.length < -POLE):
            raise FiniteEscape(edges[-1] + min(abs(1 / trace), control.length * 30)) from None
        raise
    return Piecewise.continuous(np.array(edges), NODES, np.concatenate(values)), worst


class _Sampler:
    """left · X at the nodes of the next panel. While the stride stays, they come from a state that lags behind."""

    def __init__(self, flow: Flow, left: Array, terminal: Factor) -> None:
        self.flow, self.left, self.terminal = flow, left, terminal
        self.state = self._next = self._shown = flow.start(terminal)
        self._stride, self._panels, self._lag = 0.0, 0, 0
        self._long_maps: list[Any] = []  # the maps over 1, 2, … strides
        self._spare: tuple[float, list[Any]] = (0.0, [])

    def ahead(self, stride: float, doubles: bool) -> Array:
        """The rows on the next panel, which `doubles` the time to go or not. No panel fits those past an escape."""
        try:
            return self._rows(stride, doubles)
        except FiniteEscape:
            if not self.flow.square_roots or stride < 1e-12 * self.flow.unit:
                raise
            return 1e100 * (-1.0) ** np.arange(DEGREE)[:, None, None] * np.ones_like(self.left)

    def accept(self) -> bool:
        """Move to the end of the panel, and say whether the state is a new one."""
        self._panels += 1
        if len(self._long_maps) >= DEGREE:
            self._lag += DEGREE
        else:
            self.state = self._next
        shown, self._shown = self._shown, self.state
        return shown is not self.state

    def _rows(self, stride: float, doubles: bool) -> Array:
        """left · X at the DEGREE nodes of the next panel, which are `stride` apart.

        Rows cost far less than a whole X. So they come from long maps that are applied to one state, where those exist,
        and otherwise from the few states that the tree of BRANCHES needs.
        """
        if stride != self._stride:
            self._catch_up()
            # The stride tends to come back.
            (before, known), self._spare = self._spare, (self._stride, self._long_maps)
            self._stride, self._panels = stride, 0
            self._long_maps = known if before == stride else []
        if len(self.flow.A) >= WORTH_LONG_MAPS and self._panels >= STEADY_PANELS:
            self._lengthen(min(DEGREE * (1 + self._panels // 8), LONGEST_MAP))
        if self._lag + DEGREE > len(self._long_maps):
            self._catch_up()
        if len(self._long_maps) >= DEGREE:
            return np.array(
                [step.rows(self.left, self.state) for step in self._long_maps[self._lag : self._lag + DEGREE]]
            )
        steps = {count: self.flow.step(count * stride) for count in (1, 2, 4, 8)}
        rows, states = np.empty((DEGREE, *self.left.shape)), {0: self.state}
        if doubles and (state := self.flow.from_low_rank(self.terminal, (DEGREE + HALFWAY) * stride)) is not None:
            states[HALFWAY] = state
        needed = {DEGREE} | {parent for tree in BRANCHES for node, parent in tree.items() if node not in states}

        def walk(branch: int) -> None:
            """Fill in the rows of the nodes on one branch of the tree."""
            for node, parent in BRANCHES[branch].items():
                if node not in states and (node in needed or steps[node - parent] is None):
                    states[node] = self.flow.advance(states[parent], (node - parent) * stride)
                if node in states:
                    rows[node - 1] = self.flow.rows(self.left, states[node])
                else:
                    rows[node - 1] = steps[node - parent].rows(self.left, states[parent])

        side_by_side(walk, len(BRANCHES), 2 * len(self.flow.A) ** 3 * all(steps.values()))  # if no map must be made
        self._next = states[DEGREE]
        return rows

    def _catch_up(self) -> None:
        """Advance the state to the end of the last accepted panel."""
        if self._lag:
            self.state, self._lag = self._long_maps[self._lag - 1](self.state), 0

    def _lengthen(self, count: int) -> None:
        """Form the maps over 1, 2, …, `count` strides, as far as they stay accurate."""
        one = self.flow.step(self._stride)
        while len(self._long_maps) < count and (step := joined(self._long_maps[-1], one) if self._long_maps else one):
            self._long_maps.append(step)
