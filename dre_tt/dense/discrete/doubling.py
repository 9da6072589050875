"""A constant equation in discrete time: doubling reaches a few checkpoints, and a recursion gives every step's gain."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...base.accuracy import ROUND_OFF_CAUTION
from ...base.arrays import Array, largest
from ...base.limits import require_memory
from ...time.piecewise import Piecewise
from ..constant.doubling import Doubling
from ..equation import LARGEST
from ..failures import BREAKDOWNS, FiniteEscape
from ..iterate import Iterate
from ..maps.flow import DiscreteFlow, Flow
from ..square_roots import compressed_columns
from .chandrasekhar import chandrasekhar_steps, feedback_of_steps
from .recursion import feedback_of, square_root_step

SETTLED = 1e-15  # The change of X in a step counts as none once its factor, of unit columns at first, is below this.
STEPS_BETWEEN_TESTS = 32  # steps between two looks at whether X has reached its last value


@dataclass(frozen=True, eq=False)
class DiscreteDoubling(Doubling):
    """The stepper for a constant equation in discrete time.

    A checkpoint holds X after some steps, and the gain of the next step in time to go. The first is t_final.
    """

    first: ClassVar[int] = 1

    def flow(self, square_roots: bool = True, unit: float = 0.0) -> Flow:
        at = self.coefficients
        return DiscreteFlow(at.A, at.G, at.H, self.accuracy.step, self.accuracy.step / 4, square_roots)

    def _gains(self, feedback: Array) -> Array:
        """The rows G of the user's gain, from the feedback of the equation."""
        return self.coefficients.input_map @ feedback

    def _spans(self, flow: Flow) -> list[float]:
        """The durations from each checkpoint to the next: 1, 1, 2, 4, … steps, up to about an eighth of all."""
        steps, counts = len(self.accuracy.to_go) - 1, [0, 1]
        while counts[-1] < steps:
            counts.append(min(counts[-1] + min(counts[-1], 1 << (steps // 8).bit_length()), steps))
        return [*np.diff(counts) * flow.unit]

    def _samples(self, flow: Flow, to_go: Array, states: list[Any]) -> tuple[Array, Array, list[Any], Array]:
        return to_go + flow.unit, np.ones(len(states)), states, self._gains_of(flow, states)

    def _gains_of(self, flow: Flow, states: list[Any]) -> Array:
        """The gain of the step that follows each of these values of X, in time to go."""
        at = self.coefficients
        if states and not flow.square_roots:
            feedback = feedback_of(at, np.array([at.G.columns.T @ state for state in states]))
        else:
            feedback = np.zeros((len(states), *at.signed_Bt.shape))
            for row, state in zip(feedback, states, strict=True):
                with suppress(FiniteEscape):  # only the last step can, which is beyond the horizon or known to
                    row[:] = square_root_step(at, state)[0]
        return self._gains(feedback)

    def _dense_output(self, iterate: Iterate, on_state: Any) -> tuple[Piecewise, float]:
        """The gain of every step, and its distance from the gains that doubling gave at the checkpoints."""
        flow, count = iterate.flow, len(self.accuracy.to_go) - 1
        assert flow
        require_memory(4 * count * flow.G.columns.size, "The gain of every step", "use fewer steps")
        at_checkpoints, drift = (iterate.to_go / flow.unit).round().astype(int) - 1, np.inf

        def compared(feedback: Array) -> tuple[Array, float]:
            gains = self._gains(feedback)
            return gains, float(iterate.errors(np.concatenate([gains, iterate.gains.values[-1]])[at_checkpoints]).max())

        if not iterate.square_roots:
            with suppress(*BREAKDOWNS):
                at = self.coefficients
                steps = chandrasekhar_steps(at.A.T.dot, at.G, at.H, self.equation.terminal, SETTLED)
                gains, drift = compared(feedback_of_steps(steps, count, at.G.signs))
        if not drift <= 3 * self.accuracy.negligible:
            gains, drift = compared(self._by_roots(flow.matrix(iterate.states[-1]), count))
        for state, span in zip(iterate.states, np.diff(at_checkpoints), strict=False):
            if span > 1:
                on_state(np.inf, flow.advance(state, 2 ** int(np.log2(span / 2)) * flow.unit))
        return Piecewise.constant(self.accuracy.to_go, gains), ROUND_OFF_CAUTION * drift

    def _by_roots(self, last: Array, count: int) -> Array:
        """The feedback of each of `count` steps, by the recursion in square roots. It ends once X equals `last`."""
        at, X, uncontrollable = self.coefficients, self.equation.terminal, self.flow().uncontrollable
        feedback, settled = np.empty((count, *at.signed_Bt.shape)), 0
        scales = np.sqrt(np.abs(np.outer(last.diagonal(), last.diagonal())))
        for j in range(count):
            try:
                feedback[j], X = square_root_step(at, X)
            except FiniteEscape:
                raise FiniteEscape(self.accuracy.to_go[j + 1]) from None
            if not largest((X := compressed_columns(X, uncontrollable)).columns) ** 2 < LARGEST:
                raise OverflowError("P overflows")
            if settled or j % STEPS_BETWEEN_TESTS == 0:
                settled = settled + 1 if (np.abs(X.matrix() - last) <= 1e-14 * scales).all() else 0
            if settled > 2:
                feedback[j:] = feedback[j]
                break
        return feedback

    def _residual(self, iterate: Iterate) -> float:
        return 0.0
