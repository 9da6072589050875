"""Heat in a flow that turns: a system that varies in time."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from ..base import convert
from ..base.arrays import Array, Sparse, identity
from ..base.limits import require_memory
from ..problem.problem import Problem
from .model import Model, grid_points
from .patches import Ball

DIFFUSION = 0.05
HEATERS = tuple(Ball(centre, 0.1) for centre in [(0.5, 0.5), (0.2, 0.25), (0.75, 0.3)])
SENSORS = tuple(Ball(centre, 0.1) for centre in [(0.25, 0.75), (0.7, 0.7), (0.5, 0.2), (0.85, 0.45)])


def stirred(points: int = 31, *, beta: float = 1e-3, t_final: float = 2.0) -> Model:
    """x' = 0.05 Δx + cos πt ∂₁x + sin πt ∂₂x + inputs, with x = 0 on the boundary, in central differences.

    Heaters and sensors have Gaussian profiles, and n = points². The equation is scaled so that E = h²I.
    """
    points = convert.count("points", points, least=2)
    require_memory(100 * points**2, f"A mesh of {points} points a side", "use fewer points")
    h, unit = 1 / (points + 1), identity(points)
    axis = h * np.arange(1, points + 1)
    second = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=unit.shape)
    first = sp.diags_array([-h / 2, h / 2], offsets=[-1, 1], shape=unit.shape)
    diffusion = sp.csc_array(DIFFUSION * sp.kronsum(second, second))
    diffusion.eliminate_zeros()
    places = diffusion.indices, np.repeat(np.arange(points**2), np.diff(diffusion.indptr))
    drifts = np.array([sp.csr_array(sp.kron(*pair))[places] for pair in ((first, unit), (unit, first))])

    def profiles(patches: tuple[Ball, ...]) -> Array:
        nodes = grid_points(axis, 2).T
        return np.array([np.exp(-((nodes - patch.centre) ** 2).sum(axis=1) / patch.radius**2) for patch in patches])

    A, B, C = partial(_turned, diffusion, drifts), h**2 * profiles(HEATERS).T, profiles(SENSORS)
    E, R = h**2 * identity(points**2), convert.positive("beta", beta)
    return Model(
        Problem(A, B, C / C.sum(axis=1, keepdims=True), E=E, R=R, Qf=1.0, t_final=t_final), axis, 2, HEATERS, SENSORS
    )


def _turned(diffusion: Sparse, drifts: Array, t: float) -> Sparse:
    """A(t): the diffusion plus the two drifts, weighted by cos πt and sin πt. All three share one pattern."""
    entries = diffusion.data + [np.cos(np.pi * t), np.sin(np.pi * t)] @ drifts
    return sp.csc_array((entries, diffusion.indices, diffusion.indptr), shape=diffusion.shape)
