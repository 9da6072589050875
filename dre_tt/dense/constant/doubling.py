"""A constant equation, exactly in time: doubling reaches a few checkpoints, and panels interpolate the gain."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from ...base.accuracy import IN_LAYER, ROUND_OFF_CAUTION
from ...base.arrays import EPS, Array
from ...base.threads import product, together
from ...time.expansion import Expansion
from ...time.piecewise import Piecewise
from ...time.step_control import Unresolved
from ..column_selection import narrowed, sketch_rows
from ..equation import Coefficients
from ..failures import BREAKDOWNS, FiniteEscape
from ..iterate import Iterate
from ..maps.flow import Flow
from ..stepper import Stepper
from .dense_output import dense_output

UNITS = 1280  # The horizon has so many units: a power of two times the ten strides of a panel, and over 1 / LAYER.
EVEN_CHECKPOINTS = (
    8  # checkpoints are spaced geometrically from t_final, but never wider than 1/8 to 1/4 of the horizon
)
LAYER_CHECKPOINTS = 3  # doublings by which the checkpoints reach into the layer
LAYER_RELAXATION = 1e3  # A checkpoint in the layer may have so many times the error of the others.
# A projected equation with fewer states is solved in square roots, since matrices would save little.
MATRICES_FROM = 32
MATRICES_RTOL = 1e-8  # For a smaller rtol, matrices are not tried.
HARMLESS = 1e-10  # round-off; two runs in matrices that agree this well need no third in square roots
SHARED = 700  # From so many states on, two runs at once would take too much memory.
BISECTIONS = 24  # The time of a finite escape is found by so many bisections.
WHOLE_IN_MATRICES = 200  # states, from which matrices are tried without a projection too
WORTH_NARROWING = 200  # vectors, from which the dense output may use a part of the basis
MAGNIFIED = 1e6  # Dropping vectors makes the gain err by at most this many times what P has along them.


@dataclass(frozen=True, eq=False)
class Doubling(Stepper):
    """The stepper for a constant equation in continuous time. X moves by the exact maps of a `Flow`."""

    first: ClassVar[int] = LAYER_CHECKPOINTS

    @property
    def square_roots(self) -> bool:
        small = len(self.equation) < (MATRICES_FROM if self.equation.projected else WHOLE_IN_MATRICES)
        return self.precision.square_roots_in_maps or small or self.accuracy.rtol < MATRICES_RTOL

    @property
    def allowed(self) -> float:
        return self.accuracy.basis

    @property
    def coefficients(self) -> Coefficients:
        """The matrices of the equation that the flow follows."""
        return self.equation.constant

    def flow(self, square_roots: bool = True, unit: float = 0.0) -> Flow:
        """The flow of the equation. By default its unit divides the horizon, and fits into the grid's last step."""
        horizon, at = self.accuracy.horizon, self.coefficients
        halvings = max(math.ceil(math.log2(horizon / UNITS / self.accuracy.to_go[1])), 0)
        return Flow(at.A, at.G, at.H, unit or horizon / UNITS / 2.0**halvings, 8 * EPS * horizon, square_roots)

    def solve(self, tolerance: float, known: Iterate | None = None) -> Iterate:
        """X at the checkpoints: in matrices where those are allowed and do not break down, and else in square roots."""
        if not self.square_roots:
            with suppress(*BREAKDOWNS):
                earlier = replace(known, earlier=None, flow=None, states=[]) if known else None
                return replace(self._at_checkpoints(self.flow(square_roots=False)), earlier=earlier)
        return self._at_checkpoints(self.flow())

    def completed(self, iterate: Iterate) -> Iterate:
        """Add the dense output. On the way, random rows of X are kept, which later show the vectors that P needs."""
        flow, random, sketches = iterate.flow, np.random.default_rng(0), []
        assert flow

        def on_state(to_go: float, state: Any) -> None:
            if to_go >= iterate.to_go[iterate.first] / 2 and len(iterate) > MATRICES_FROM:
                sketches.append(flow.rows(random.standard_normal((sketch_rows(len(iterate)), len(iterate))), state))

        dense, error = self._dense_output(iterate, on_state)
        return replace(iterate, dense=dense, sketches=sketches, error=iterate.error + error)

    def verified(self, iterate: Iterate) -> Iterate:
        """The iterate with its dense output, and with the errors of round-off and interpolation added."""
        residual = math.hypot(iterate.residual, self._residual(iterate))  # while the flow still has its maps
        return replace(self._followed(iterate), residual=residual)

    def _followed(self, iterate: Iterate) -> Iterate:
        """Follow the gain over the horizon, on as few vectors as will do, since the work grows with their cube."""
        done = None
        if len(iterate) >= WORTH_NARROWING and not (iterate.dense or iterate.escape or self.equation.compression):
            with suppress(*BREAKDOWNS):
                done = self._on_the_basis_before(iterate) or self._on_fewer_vectors(iterate)
        return done or self._with_round_off(iterate)

    def _on_the_basis_before(self, iterate: Iterate) -> Iterate | None:
        """Follow the gain on the last basis but one, if the last has shown that its error was allowed already."""
        if not (iterate.previous and len(iterate.previous) < len(iterate)):
            return None
        if not (error := iterate.error + iterate.change) <= self.allowed:
            return None
        before = self.on(iterate.previous.perturbed(0, entrywise=False))
        again = before.solve(self.accuracy.rtol, iterate.earlier)
        done = before._followed(replace(again, previous=iterate.previous, error=error))
        return _widened(done, iterate, np.eye(len(iterate), len(done)))

    def _on_fewer_vectors(self, iterate: Iterate) -> Iterate | None:
        """Follow the gain on the part of the basis that P needs, which is far cheaper if it is the smaller part.

        The result must agree with the whole basis at the checkpoints and between them, which tests round-off too.
        """
        flow, accuracy, random = iterate.flow, self.accuracy, np.random.default_rng(0)
        assert flow

        def sketch(state: Any) -> Array:
            return flow.rows(random.standard_normal((sketch_rows(len(iterate)), len(iterate))), state)

        spans = [] if flow.discrete else iterate.to_go[0] / 2.0 ** np.arange(LAYER_CHECKPOINTS, 0, -1)
        earlier = [sketch(flow.advance(flow.start(self.equation.terminal), span)) for span in spans]
        tolerance = max(accuracy.rtol / MAGNIFIED, 300 * EPS)
        if not (found := narrowed(self, replace(iterate, first=0, sketches=earlier), tolerance, accuracy.truncation)):
            return None
        columns, moved = found.columns, found.error
        assert isinstance(found.stepper, Doubling)
        done = _widened(found.stepper._with_round_off(found.iterate), iterate, columns)
        dense = done.dense
        assert dense

        gaps = np.diff(iterate.to_go) / flow.unit
        some = np.flatnonzero(gaps > 1.5)
        spans = flow.unit * 2.0 ** np.floor(np.log2(gaps[some] / 1.5))  # whose maps are at hand
        states = [flow.advance(iterate.states[j], span) for j, span in zip(some, spans, strict=True)]
        to_go, gains = iterate.to_go[some] + spans, self._gains_of(flow, states)
        sizes = np.maximum(iterate.norms(to_go, gains, whole=True), iterate.floor)
        between = float((iterate.norms(to_go, gains - dense.each(to_go)) / sizes).max(initial=0))
        if not between <= 2 * accuracy.interpolation:
            return None
        error = iterate.error + max(done.error, between) + ROUND_OFF_CAUTION * moved
        return replace(done, sketches=[*map(sketch, states), *done.sketches], error=error)

    def _with_round_off(self, iterate: Iterate) -> Any:
        """The completed iterate, with its round-off measured and added to its error."""
        assert iterate.flow
        if iterate.dense:  # it has been checked against the checkpoints, which is a test of round-off too
            done, moved = self.completed(iterate), 0.0
        elif not iterate.square_roots and len(iterate) < SHARED:
            done, moved = together(partial(self.completed, iterate), partial(self._round_off, iterate))
        else:
            done = self.completed(iterate)
            iterate.flow.forget()
            moved = self._round_off(iterate)
        return replace(done, error=done.error + ROUND_OFF_CAUTION * moved)

    def _spans(self, flow: Flow) -> list[float]:
        """The durations from each checkpoint to the next. They double from the layer at t_final, and then stay even."""
        horizon, stride, position = self.accuracy.horizon, flow.unit / 2**LAYER_CHECKPOINTS, 0.0
        spans: list[float] = []
        while position < horizon - flow.resolution:
            spans.append(min(stride, horizon - position))
            position += spans[-1]
            if len(spans) > 1 and stride < horizon / EVEN_CHECKPOINTS:
                stride *= 2
        return spans

    def _samples(self, flow: Flow, to_go: Array, states: list[Any]) -> tuple[Array, Array, list[Any], Array]:
        """The times, relaxations, states and gains of an iterate, from the states at t_final and at the checkpoints."""
        relaxation = np.where(np.arange(len(states) - 1) < self.first, LAYER_RELAXATION, 1.0)
        return to_go[1:], relaxation, states[1:], self._gains_of(flow, states[1:])

    def _gains_of(self, flow: Flow, states: list[Any]) -> Array:
        """The rows G of the gain for each of the flow's states."""
        left = self.coefficients.input_map @ self.coefficients.signed_Bt
        return np.reshape([flow.rows(left, state) for state in states], (len(states), *left.shape))

    def _at_checkpoints(self, flow: Flow) -> Iterate:
        """Advance X from checkpoint to checkpoint.

        If X escapes on the way, bisection finds the time at which it does.
        """
        terminal, spans = self.equation.terminal, self._spans(flow)
        states, positions, escape = [flow.start(terminal)], [0.0], 0.0
        for span in spans:
            try:
                # While the spans double, the map from t_final to a checkpoint is needed for the next span anyway.
                doubles = span == positions[-1] and 2 * span in spans
                state = flow.from_low_rank(terminal, 2 * span) if doubles else None
                states.extend(flow.walk(states[-1], [span]) if state is None else [state])
            except FiniteEscape:
                if not (self.equation.weights.signed and flow.square_roots):
                    raise
                escape, position, state = _bisected(flow, states[-1], positions[-1], span)
                if position > positions[-1]:
                    states.append(state)
                    positions.append(position)
                break
            positions.append(positions[-1] + span)
        to_go, relaxation, states, gains = self._samples(flow, np.array(positions), states)
        slices = np.array([*map(flow.matrix, states)]).reshape(len(states), *flow.A.shape)
        edges = np.append(0.0, to_go)
        G, Y = Piecewise.constant(edges, gains), Expansion.through(Piecewise.constant(edges, slices))
        first = min(self.first, max(len(to_go) - 1, 0))
        states = states if flow.square_roots else [*slices]  # no second copy
        return Iterate(
            self.equation, self.accuracy, to_go, relaxation, G, Y, flow.square_roots, first, escape, flow, states
        )

    def _dense_output(self, iterate: Iterate, on_state: Any) -> tuple[Piecewise, float]:
        """The gain over the horizon, and the error that this adds."""
        assert iterate.flow
        if iterate.dense:
            for state, span in [*zip(iterate.states, np.diff(iterate.to_go), strict=False)][iterate.first - 1 :]:
                for between in iterate.flow.walk(state, [span / 8] + [span / 4] * 3):
                    on_state(np.inf, between)
            return iterate.dense, self.accuracy.interpolation
        try:
            dense, error_ratio = dense_output(iterate, iterate.in_layer, on_state)
        except Unresolved:
            if iterate.in_layer == IN_LAYER:
                raise
            dense, error_ratio = dense_output(iterate, IN_LAYER, on_state)
        at_checkpoints = iterate.gains.each(iterate.to_go)
        at_checkpoints[-1] = dense(self.accuracy.horizon)
        drift = float(iterate.errors(at_checkpoints)[-1])  # the checkpoints took other steps
        return dense, self.accuracy.interpolation * error_ratio + ROUND_OFF_CAUTION * drift

    def _round_off(self, iterate: Iterate) -> float:
        """How far the checkpoints move under other rounding errors, which an ill-conditioned equation magnifies.

        An earlier round on the same basis serves as the other run. Unless the change is harmless, there is a further
        run in square roots, which also shows what matrices have lost.
        """
        other = self.on(self.equation.perturbed(0, entrywise=iterate.previous is None))
        if not iterate.square_roots:
            with suppress(*BREAKDOWNS):
                again = iterate.earlier
                if not (again and len(again) == len(iterate)):
                    again = other._at_checkpoints(other.flow(square_roots=False))
                if (change := iterate.distance(again)) <= HARMLESS:
                    return change
        return iterate.distance(other._at_checkpoints(other.flow()))

    def _residual(self, iterate: Iterate) -> float:
        """The equation's residual in the first step, where X' comes from differentiating the flow."""
        equation, at, flow = self.equation, self.coefficients, iterate.flow
        assert flow
        duration, terminal = flow.unit, equation.terminal.matrix()
        while (step := flow.step(duration)) is None:
            duration /= 2
        coupling = np.eye(len(equation)) + step.G.signed @ (step.G.columns.T @ terminal)
        try:
            transition = np.linalg.solve(coupling, step.F)
        except np.linalg.LinAlgError:  # a heavy weight has swamped the identity
            transition = np.linalg.lstsq(coupling, step.F, rcond=0)[0]
        X = flow.matrix(step(flow.start(equation.terminal)))
        derivative = product(product(transition.T, at.derivative(terminal)), transition)
        return equation.size(derivative - at.derivative(X)) / equation.size_of_terms(X)


def _widened(done: Iterate, iterate: Iterate, columns: Array) -> Iterate:
    """The iterate with the dense output and the error of one that was completed on the part `columns` of its basis."""
    assert done.dense
    dense = done.dense.with_rows(np.tensordot(done.dense.rows, columns.T, 1))
    return replace(iterate, dense=dense, sketches=[rows @ columns.T for rows in done.sketches], error=done.error)


def _bisected(flow: Flow, state: Any, position: float, span: float) -> tuple[float, float, Any]:
    """The time to go of an escape within the span, and a time not too near it with its state."""
    guide, width = (position, state), flow.unit * 2.0 ** math.ceil(math.log2(span / flow.unit) - 1e-9)
    for count in range(10 * BISECTIONS):
        if flow.discrete and width < 1.5 * flow.unit or width < 2.0**-BISECTIONS * position:
            break
        width /= 2
        with suppress(FiniteEscape):
            state, position = flow.advance(state, width), position + width
        if count == 2:
            guide = position, state
    return position + width, *guide
