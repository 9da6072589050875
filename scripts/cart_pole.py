"""Swings up a cart-pole by iterative LQR (Li and Todorov, 2004), with one `lqr` and one `track` for each iteration."""

from collections.abc import Sequence

import numpy as np

import dre_tt as dre
from dre_tt.base.arrays import Array

from paper.run import Run

CART, POLE, LENGTH, GRAVITY = 1.0, 0.2, 0.5, 9.81
HORIZON, UPRIGHT = 3.0, np.array([0, np.pi, 0, 0])  # position, angle from hanging, and their rates
Q, R, QF = np.array([1.0, 1, 0.1, 0.1]), 0.1, 1e3  # the first two for each second
MOST_ITERATIONS, SETTLED = 200, 1e-3  # the share of the cost that an iteration must still save


def slope(x: Array, u: Array) -> Array:
    """The last axis is that of the state, so that all steps of a plan go at once."""
    sin, cos, spin = np.sin(x[..., 1]), np.cos(x[..., 1]), x[..., 3]
    push = (u[..., 0] + POLE * sin * (LENGTH * spin**2 + GRAVITY * cos)) / (CART + POLE * sin**2)
    return np.stack([x[..., 2], spin, push, -(push * cos + GRAVITY * sin) / LENGTH], axis=-1)


def step(x: Array, u: Array, dt: float) -> Array:
    return x + dt * slope(x + dt / 2 * slope(x, u), u)


def linearised(states: Array, inputs: Array, dt: float) -> list[Array]:
    """A and B of each step, by complex-step differentiation."""
    nudged = np.hstack([states, inputs])[:, None] + 1e-20j * np.eye(5)
    return np.split(step(nudged[..., :4], nudged[..., 4:], dt).imag.swapaxes(1, 2) * 1e20, [4], axis=2)


def cost_of(states: Array, inputs: Array, dt: float) -> float:
    misses = (states - UPRIGHT) ** 2
    return float(dt * (misses[:-1] @ Q + R * inputs[:, 0] ** 2).sum() + QF * misses[-1].sum()) / 2


def rolled_out(states: Array, inputs: Array, gains: Array, dt: float) -> tuple[Array, Array]:
    """The motion under the inputs and the feedback about the planned states."""
    new_states, new_inputs = states.copy(), inputs.copy()
    for k, K in enumerate(gains):
        new_inputs[k] -= K @ (new_states[k] - states[k])
        new_states[k + 1] = step(new_states[k], new_inputs[k], dt)
    return new_states, new_inputs


def improved(states: Array, inputs: Array, dt: float) -> tuple[Array, Array]:
    """One iteration. The change of the plan is the optimal tracking of its linearisation, cut until the cost falls."""
    solution = dre.lqr(*linearised(states[:-1], inputs, dt), dt * Q, dt * R, Qf=QF, dt=dt)
    change = dre.track(solution, state=UPRIGHT - states, input=-inputs).feedforward[:-1]
    gains = solution.gain(solution.times[:-1])
    for share in 0.5 ** np.arange(12):
        with np.errstate(all="ignore"):
            plan = rolled_out(states, inputs + share * change, gains, dt)
            if cost_of(*plan, dt) < cost_of(states, inputs, dt):
                return plan
    return states, inputs


def main(arguments: Sequence[str] | None = None) -> None:
    run = Run("cart_pole", __doc__, arguments)
    steps = 40 if run.quick else 150
    dt, times = HORIZON / steps, np.linspace(0, HORIZON, steps + 1)
    plan = np.zeros((steps + 1, 4)), np.zeros((steps, 1))
    costs = [cost_of(*plan, dt)]
    with run.stage("iterating"):
        while len(costs) <= MOST_ITERATIONS and (len(costs) < 2 or costs[-1] < (1 - SETTLED) * costs[-2]):
            plan = improved(*plan, dt)
            costs.append(cost_of(*plan, dt))
    run.record("cost", costs[-1])
    run.record("final_angle", plan[0][-1, 1])
    with run.figure(1, 3) as axes:
        axes[0].figure.set_figheight(3)
        axes[0].plot(times, plan[0][:, :2], label=["position", "angle"])
        axes[0].axhline(np.pi, color="grey", linewidth=0.5)
        axes[0].set(xlabel="time t")
        axes[0].legend()
        axes[1].stairs(plan[1][:, 0], times)
        axes[1].set(xlabel="time t", ylabel="force")
        axes[2].semilogy(costs)
        axes[2].set(xlabel="iteration", ylabel="cost")
    run.finish()


if __name__ == "__main__":
    main()
