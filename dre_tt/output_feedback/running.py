"""A small plant in a loop with any control law, which may be nonlinear or sampled."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from ..base.arrays import TINY, Array, norm
from ..base.errors import ConvergenceError
from ..dense.discrete.zero_order_hold import held_step

FEWEST_STEPS = 20  # The integrator takes at least so many steps, so that it sees what a law does late in the run.


class Law(NamedTuple):
    """A control law that may have a state of its own.

    `advance` takes t, that state, a function that gives the plant's state, and the plant's outputs. It returns u, and
    the law's next state or its derivative.
    """

    advance: Callable[[float, Array, Callable[[], Array], Array], tuple[Array, Array]]
    start: Array
    sampled: bool  # whether it acts at the times of the grid, and holds its input between them


class Matrices(NamedTuple):
    """x' = Ax + Bu + source and y = Cx + Du. The cost weighs [x; u] by `weight`."""

    A: Any
    B: Array
    C: Array
    D: Array
    source: Array
    weight: Array


class Run(NamedTuple):
    """The result of one integration, with a row for each time of the grid."""

    states: Array
    own_states: Array
    inputs: Array
    cost: float


@dataclass(frozen=True, eq=False)
class SmallLoop:
    """A small plant under a law. `matrices` gives the plant at a time, and `lifted` the state that the law sees."""

    matrices: Callable[[float], Matrices]
    constant: bool
    lifted: Callable[[Array], Array]
    law: Law
    times: Array

    def run(self, x0: Array, tolerance: float, size: float) -> Run:
        """Integrate from x0 to a relative `tolerance`. `size` is about that of the state, and sets the absolute one."""
        run = self._sampled if self.law.sampled else self._continuous
        return run(x0, tolerance, size or 1.0)

    def _at(self, t: float) -> Matrices:
        return self.matrices(0.0 if self.constant else t)

    def _continuous(self, x0: Array, tolerance: float, size: float) -> Run:
        """Integrate the plant, the controller's state and the cost as one system."""
        n = len(x0)

        def slopes(t: float, state: Array) -> Array:
            at, x = self._at(t), state[:n]
            u, own = self._input(t, at, x, state[n:-1])
            return np.concatenate([at.A @ x + at.B @ u + at.source, own, [_cost_rate(at, x, u)]])

        rows = _integrated(
            slopes, self.times, np.concatenate([x0, self.law.start, [0.0]]), tolerance, size, self.constant
        )
        inputs = [self._input(t, self._at(t), row[:n], row[n:-1])[0] for t, row in zip(self.times, rows, strict=True)]
        return Run(rows[:, :n], rows[:, n:-1], np.array(inputs), float(rows[-1, -1]))

    def _input(self, t: float, at: Matrices, x: Array, own: Array) -> tuple[Array, Array]:
        """A continuous law's input does not depend on y, so a second call gives its derivative for the true y."""
        u, slope = self.law.advance(t, own, lambda: self.lifted(x), at.C @ x)
        return self.law.advance(t, own, lambda: self.lifted(x), at.C @ x + at.D @ u) if at.D.any() else (u, slope)

    def _sampled(self, x0: Array, tolerance: float, size: float) -> Run:
        """Ask the controller at each grid time, and hold its input. A constant plant is advanced exactly."""
        states, own_states, inputs, cost, exact = [x0], [self.law.start], [], 0.0, None
        if self.constant and np.ptp(np.diff(self.times)) <= 1e-9 * self.times[1]:
            at = self._at(0.0)
            exact = held_step(at.A, np.column_stack([at.B, at.source]), np.pad(at.weight, (0, 1)), self.times[1])
        for span in zip(self.times[:-1], self.times[1:], strict=True):
            u, own = self._input(span[0], self._at(span[0]), states[-1], own_states[-1])
            if exact:
                held = np.concatenate([states[-1], u, [1.0]])
                x, added = exact[0] @ held, held @ exact[1] @ held / 2
            else:
                x, added = self._held(np.array(span), states[-1], u, tolerance, size)
            if not np.isfinite(cost := cost + added):
                raise ConvergenceError(f"The state overflows at t = {span[1]:g}; shorten the horizon.")
            states.append(x)
            own_states.append(own)
            inputs.append(u)
        return Run(np.array(states), np.array(own_states), np.array([*inputs, inputs[-1]]), float(cost))

    def _held(self, span: Array, x: Array, u: Array, tolerance: float, size: float) -> tuple[Array, float]:
        """The state at the end of a span over which the input u is held, and the cost of that span."""

        def slopes(t: float, state: Array) -> Array:
            at = self._at(t)
            return np.append(at.A @ state[:-1] + at.B @ u + at.source, _cost_rate(at, state[:-1], u))

        last = _integrated(slopes, span, np.append(x, 0.0), tolerance, size, False)[-1]
        return last[:-1], float(last[-1])


def _cost_rate(at: Matrices, x: Array, u: Array) -> float:
    """The running cost of the state x and the input u."""
    both = np.concatenate([x, u])
    return float(both @ at.weight @ both) / 2


def _integrated(
    slopes: Callable[[float, Array], Array], times: Array, start: Array, tolerance: float, size: float, smooth: bool
) -> Array:
    """The states at the `times`, by SciPy's Radau IIA. The last entry of each is the cost so far.

    Unless the plant is `smooth`, no step is longer than those of the grid, so that no pulse is missed.
    """
    from scipy.integrate import solve_ivp  # which takes long to import

    longest = (times[-1] - times[0]) / FEWEST_STEPS if smooth else np.diff(times).max()
    rate = abs(slopes(times[0], start)[-1]) or abs(slopes(times[0], start + size)[-1])
    absolute = tolerance * np.append(
        np.full(len(start) - 1, size / 10), 1e-2 * rate * (times[-1] - times[0]) + TINY**0.25
    )
    try:
        result = solve_ivp(
            slopes, times[[0, -1]], start, "Radau", times, rtol=tolerance, atol=absolute, max_step=longest
        )
    except (la.LinAlgError, ValueError) as error:
        if type(error) not in (ValueError, la.LinAlgError) or "infs or NaNs" not in str(error):
            raise  # the law's own error
        raise ConvergenceError("The state overflows; shorten the horizon.") from None
    if not (result.success and np.isfinite(norm(result.y))):
        reached = result.t[-1] if len(result.t) else times[0]
        raise ConvergenceError(f"The closed loop cannot be integrated beyond t = {reached:g}: {result.message}")
    return result.y.T
