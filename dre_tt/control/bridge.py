"""A controller as a system of python-control, which is optional."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base import convert
from ..base.arrays import Array
from ..base.errors import InputError
from ..base.expansion import value_at
from ..solution.solution import Solution
from ..sparse.direct import lu
from .kalman import Estimator
from .observer import Observer
from .tracking import Controller


def to_control(
    solution_or_controller: Solution | Controller, *, estimator: Estimator | None = None, limits: Any = None
) -> Any:
    """A `control.NonlinearIOSystem` with the outputs `u[i]`, for `control.interconnect`. It clamps t to the horizon.

    It has the problem's `dt`, or for held inputs the step of the grid.

    Parameters
    ----------
    solution_or_controller : Solution or Controller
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
    solution = controller.solution if isinstance(controller, Controller) else controller
    convert.instance("solution_or_controller", solution, Solution, "pass the result of solve or track")
    problem, (low, high), dt = solution.problem, _limits(limits, solution.problem.m), solution.problem.dt or 0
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


def _limits(limits: Any, m: int) -> Array:
    try:
        low, high = (-np.inf, np.inf) if limits is None else limits
        bounds = np.array([np.broadcast_to(np.asarray(side, float), m) for side in (low, high)])
    except (TypeError, ValueError):
        bounds = np.full((2, m), np.nan)
    if not (bounds[0] <= bounds[1]).all():
        raise InputError(f"limits is {limits!r:.60}; give (low, high), each a number or one for each of {m} inputs.")
    return bounds


def _update(estimator: Estimator, law: Callable[[float, Array], Array]) -> Callable[..., Array]:
    """The estimate's derivative, or its next value."""
    observer, problem = Observer(estimator), estimator.dual.problem
    free = observer.free
    solve = free.solved if free.constraints else None if callable(free.E) else lu(sp.csc_array(free.E)).solve

    def update(t: float, x: Array, y: Array, _: Any) -> Array:
        times = np.array([0.0 if problem.steady else min(max(float(t), 0.0), problem.t_final)])
        u, (L, B, C) = law(t, x), (part[0] for part in observer.ports(times))
        news = y - C @ x - np.ravel(observer.passed(u[None], times, inputs=True))
        if estimator.D is not None:
            news = news - value_at(estimator.D, times[0]) @ u
        side = (value_at(free.A, times[0]) @ x + B @ u + L @ news)[:, None]
        return (solve or lu(sp.csc_array(free.E(times[0]))).solve)(side)[:, 0]

    return update
