"""A lightly damped structure."""

import numpy as np
import scipy.sparse as sp

from ..base import convert
from ..base.errors import InputError
from ..problem.problem import Problem
from .model import Model


def string(points: int, *, damping: float = 0.01, beta: float = 1e-2, t_final: float = 5.0) -> Model:
    """A string of unit length and wave speed, pushed near 0.3, whose velocity is measured near 0.7.

    The states are velocity and slope in turn, on a staggered grid, so frequencies reach points + 1. Velocities decay
    at the rate `damping`, which may be zero.
    """
    points = convert.count("points", points, least=4)
    if (damping := convert.number("damping", damping)) < 0:
        raise InputError(f"damping is {damping}; it must not be negative.")
    half, velocities = (points + 1) / 2, np.arange(points) % 2 == 0
    A = sp.diags_array([-half, -damping * velocities, half], offsets=[-1, 0, 1], shape=(points, points))
    B, C = np.zeros((2, points))
    B[2 * int(0.15 * points)], C[2 * int(0.35 * points)] = np.sqrt(half), np.sqrt(half)
    return Model(Problem(A, B, C, R=beta, t_final=t_final), np.arange(1, points + 1) / (points + 1), dimension=1)
