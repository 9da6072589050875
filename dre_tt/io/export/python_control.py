"""A controller as a system of python-control, which is optional."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...base import convert
from ...base.arrays import Array
from ...base.errors import InputError
from ...control.tracking.controller import Controller
from ...estimation.kalman import Estimator
from ...estimation.observer import Observer
from ...output_feedback.compensator import Compensator, checked_limits
from ...solution.solution import Solution
from ...sparse.direct import lu
from ...time.expansion import value_at


def to_control(
    solution_or_controller: Solution | Controller | Compensator,
    *,
    estimator: Estimator | None = None,
    limits: Any = None,
) -> Any:
    """A `control.NonlinearIOSystem` with the outputs `u[i]`, for `control.interconnect`. It clamps t to the horizon.

    It has the problem's `dt`, or for held inputs the step of the grid.

    Parameters
    ----------
    solution_or_controller : Solution, Controller or Compensator
        A compensator that is linear and constant gives a `control.StateSpace` from `y[i]`, and with integral action
        `r[i]`, to `u[i]`. Its sign is in it, so the loop closes by positive feedback.
    estimator : Estimator, optional
        Without one the system's inputs are the states `x[i]`. With one they are the outputs `y[i]`, and its states
        are the estimate.
    limits : (low, high), optional
        Each is a number, or one for each input, and may be infinite. They clip u, also as the estimator knows it.
    """
    try:
        import control
    except ImportError:
        raise InputError("to_control needs python-control; install it, as by pip install control.") from None
    controller = solution_or_controller
    if isinstance(controller, Compensator):
        if estimator is not None or limits is not None:
            raise InputError("estimator and limits are parts of a compensator already; leave them out.")
        return _of_compensator(control, controller)
    solution = controller.solution if isinstance(controller, Controller) else controller
    convert.instance("solution_or_controller", solution, Solution, "pass the result of solve or track")
    problem, (low, high), dt = solution.problem, checked_limits(limits, solution.problem.m), solution.problem.dt or 0
    if solution.kind == "hold":
        dt = float(solution.times[1])
        if estimator or not np.allclose(np.diff(solution.times), dt, 1e-9, 0):
            raise InputError("solution_or_controller holds its inputs, which needs an even grid, and no estimator.")

    def law(t: float, x: Array) -> Array:
        return np.clip(controller.input(min(max(float(t), 0.0), problem.t_final), x), low, high)

    def named(letter: str, count: int) -> list[str]:
        return [f"{letter}[{i}]" for i in range(count)]

    options = {"outputs": named("u", problem.m), "dt": dt}
    if estimator is None:
        return control.NonlinearIOSystem(None, lambda t, _, x, __: law(t, x), inputs=named("x", problem.n), **options)
    convert.instance("estimator", estimator, Estimator, "pass the result of kalman")
    own = estimator.dual.problem
    if (own.n, estimator.B.shape[1], own.dt) != (problem.n, problem.m, problem.dt):
        raise InputError(f"estimator does not fit {problem}; build it by kalman from the same problem.")
    options |= {"inputs": named("y", own.m), "states": named("estimate", problem.n)}
    return control.NonlinearIOSystem(_update(estimator, law), lambda t, x, *_: law(t, x), **options)


def _of_compensator(control: Any, made: Compensator) -> Any:
    """A compensator as a `StateSpace`, or as a nonlinear system if it has limits or offsets, or varies."""
    at, p = made.coefficients(0.0), made.model.p
    inputs = [f"y[{i}]" for i in range(p)] + [f"r[{i}]" for i in range(len(at.S))]
    names = {"inputs": inputs, "outputs": [f"u[{i}]" for i in range(made.model.m)], "dt": made.dt or 0}
    if not (made.t_final or np.isfinite(made.limits).any() or at.offset.any() or at.drift.any()):
        return control.StateSpace(made.A, made.B, made.C, made.D, **names)

    def advance(t: float, state: Array, given: Array) -> tuple[Array, Array]:
        y, r = np.split(np.asarray(given, float), [p])
        return made.advance(made.coefficients(max(float(t), 0.0)), np.asarray(state, float), y, r if len(r) else None)

    update, output = (lambda t, x, given, _, part=part: advance(t, x, given)[part] for part in (1, 0))
    return control.NonlinearIOSystem(update, output, states=len(made.state), **names)


def _update(estimator: Estimator, law: Callable[[float, Array], Array]) -> Callable[..., Array]:
    """The estimate's derivative, or its next value."""
    observer, problem = Observer(estimator), estimator.dual.problem
    free = observer.free
    solve = free.solved if free.constraints else None if callable(free.E) else lu(sp.csc_array(free.E)).solve

    def update(t: float, x: Array, y: Array, _: Any) -> Array:
        times = np.array([0.0 if problem.steady else min(max(float(t), 0.0), problem.t_final)])
        u, (L, B, C) = law(t, x), (part[0] for part in observer.ports(times))
        innovations = y - C @ x - np.ravel(observer.passed(u[None], times, inputs=True))
        if estimator.D is not None:
            innovations = innovations - value_at(estimator.D, times[0]) @ u
        side = (value_at(free.A, times[0]) @ x + B @ u + L @ innovations)[:, None]
        return (solve or lu(sp.csc_array(free.E(times[0]))).solve)(side)[:, 0]

    return update
