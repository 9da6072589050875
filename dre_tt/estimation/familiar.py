"""The calls of MATLAB and python-control for a filter. Each returns an `Estimator`, which unpacks as theirs do."""

from typing import Any

import numpy as np

from ..base import convert
from ..base.errors import InputError
from ..problem import shapes
from ..problem.problem import Problem
from ..problem.systems import is_system
from .kalman import Estimator, kalman


def lqe(*arguments: Any, **options: Any) -> Estimator:
    """`lqe(A, G, C, W, V, N=None)` or `lqe(system, W, V, N=None)`: the Kalman filter of x' = Ax + Gw, y = Cx + v.

    The result unpacks into the gain L, the covariance and the poles of A − LC. It takes G for the matrix of the known
    inputs too; for a compensator with another B, use `kalman`. The options are `dt`, and those of `kalman`.

    Examples
    --------
    >>> L, P, poles = lqe(0, 1, 1, 4, 1)
    >>> L.round(4)
    array([[2.]])
    """
    dt, count = options.pop("dt", None), 1 if arguments and is_system(arguments[0]) else 3
    if not count + 2 <= len(arguments) <= count + 3:
        raise InputError("lqe takes A, G and C, or a model, then W, V and perhaps N, and then options by name.")
    if count == 1:
        problem = Problem.from_system(arguments[0], t_final=np.inf, dt=dt)
    else:
        G = shapes.port("G", arguments[1], shapes.square("A", arguments[0]).shape[0], axis=0)
        problem = Problem(arguments[0], G, arguments[2], dt=dt, t_final=np.inf)
    return kalman(problem, **dict(zip("WVN", arguments[count:], strict=False)), **options)


def dlqe(*arguments: Any, dt: float | None = None, **options: Any) -> Estimator:
    """As `lqe`, for x₊ = Ax + Gw. L is the gain of the one-step predictor, as in python-control."""
    dt = None if dt is None else convert.positive("dt", dt)
    period = getattr(arguments[0], "dt", True) if arguments and is_system(arguments[0]) else True
    if period is not True and not period and dt is None:
        raise InputError("system is continuous, but dlqe is for a discrete one; use lqe.")
    return lqe(*arguments, dt=dt or (1.0 if period is True else None), **options)
