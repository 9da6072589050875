"""A pendulum follows a planned swing under the gain of its linearisation along it, and under a constant gain."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.integrate import solve_ivp

import dre_tt as dre
from dre_tt.base.arrays import Array

from paper.run import Run

GRAVITY, FRICTION, HORIZON = 9.81, 0.1, 4.0
ANGLE = np.polynomial.Polynomial([0, 0, 0, 10, -15, 6], domain=[0, HORIZON], window=[0, 1]) * np.pi  # from rest to rest
Q = [1.0, 0.1]


def planned(t: float) -> Array:
    return np.array([ANGLE(t), ANGLE.deriv()(t)])


def linearised(t: float) -> list[list[float]]:
    return [[0, 1], [-GRAVITY * np.cos(ANGLE(t)), -FRICTION]]


def swing(gain: Callable[[float], Array], times: Array) -> tuple[Array, Array, Array]:
    """The angle's miss, the torque's correction and the cost so far, from a start that is off the plan."""

    def slope(t: float, y: Array) -> list[float]:
        miss = y[:2] - planned(t)
        correction = -(gain(t) @ miss).item()
        torque = ANGLE.deriv(2)(t) + FRICTION * ANGLE.deriv()(t) + GRAVITY * np.sin(ANGLE(t)) + correction
        cost = (miss**2 @ Q + correction**2) / 2
        return [y[1], torque - GRAVITY * np.sin(y[0]) - FRICTION * y[1], cost]

    states = solve_ivp(slope, (0, HORIZON), [0.5, 0, 0], t_eval=times, rtol=1e-7, atol=1e-9).y.T
    misses = states[:, :2] - [*map(planned, times)]
    return misses[:, 0], -np.array([gain(t)[0] @ miss for t, miss in zip(times, misses, strict=True)]), states[:, 2]


def main(arguments: Sequence[str] | None = None) -> None:
    run = Run("swing_up", __doc__, arguments)
    solution = dre.solve(dre.Problem(linearised, [0, 1], Q=Q, Qf=100, t_final=HORIZON))
    upright = dre.solve(dre.Problem(linearised(HORIZON), [0, 1], Q=Q, t_final=100)).gain(0)
    times = np.linspace(0, HORIZON, 40 if run.quick else 400)
    gains: dict[str, Callable[[float], Array]] = {"gain(t)": solution.gain, "constant gain": lambda t: upright}
    with run.figure(1, 3) as axes:
        axes[0].figure.set_figheight(3)
        for name, gain in gains.items():
            curves = swing(gain, times)
            run.record("cost", curves[2][-1], case=name)
            for ax, curve, label in zip(axes, curves, ("angle − plan", "torque − plan", "cost so far"), strict=True):
                ax.plot(times, curve, label=name)
                ax.set(xlabel="time t", ylabel=label)
        axes[0].legend()
    run.finish()


if __name__ == "__main__":
    main()
