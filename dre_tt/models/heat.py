"""The heat equation with insulated boundaries, in linear finite elements."""

from itertools import permutations, product

import numpy as np
import scipy.sparse as sp

from ..base import convert
from ..base.arrays import Array, Sparse
from ..base.limits import require_memory
from ..problem.problem import Problem
from .model import Model, grid_points
from .patches import CONTROL_DISCS, OBSERVED_DISCS, Ball, Patch, averages, loads, sides


def heat(points: int = 17, *, beta: float = 1e-4, t_final: float = 10.0) -> Model:
    """The paper's first experiment: five heated discs, nine observed discs, n = points²."""
    return _observed_heat(points, 2, CONTROL_DISCS, OBSERVED_DISCS, beta, t_final)


def boundary_control(points: int = 17, *, beta: float = 1.0, t_final: float = 10.0) -> Model:
    """The paper's second experiment: the inputs are the heat fluxes through the four sides."""
    return _observed_heat(points, 2, sides((0.0, 1.0)), OBSERVED_DISCS, beta, t_final)


def twelve_patches(points: int = 33, *, beta: float = 1.0, t_final: float = 10.0) -> Model:
    """The paper's example of low rank. It only draws its patches; ours are the thirds of each side."""
    return _observed_heat(points, 2, sides((0, 1 / 3), (1 / 3, 2 / 3), (2 / 3, 1)), OBSERVED_DISCS, beta, t_final)


def heat_3d(points: int = 17, *, beta: float = 1e-4, t_final: float = 10.0) -> Model:
    """The first experiment in the unit cube: five heated balls, eight observed balls, n = points³."""
    heights = (0.5, 0.2, 0.7, 0.8, 0.3)
    controls = tuple(Ball((*disc.centre, z), 2 * disc.radius) for disc, z in zip(CONTROL_DISCS, heights, strict=True))
    observations = tuple(Ball(centre, 0.15) for centre in product([0.25, 0.75], repeat=3))
    return _observed_heat(points, 3, controls, observations, beta, t_final)


def heat_1d(points: int = 1000, *, beta: float = 1e-4, t_final: float = 2.0) -> Model:
    """The paper's open-loop example: one input for each node in (0.1, 0.4) ∪ (0.6, 0.9), and all states observed.

    The weights are mass matrices, so that the cost measures state and input in L².
    """
    axis, A, E = _assemble(convert.count("points", points, least=4), 1)
    controls = Ball((0.25,), 0.15), Ball((0.75,), 0.15)
    inside = np.flatnonzero(sum(np.abs(axis - patch.centre[0]) < patch.radius for patch in controls))
    R = convert.positive("beta", beta) * E[inside][:, inside]
    return Model(Problem(A, E[:, inside], t_final=t_final, E=E, Q=E, R=R, Qf=E), axis, 1, controls)


def _observed_heat(
    points: int,
    dimension: int,
    controls: tuple[Patch, ...],
    observations: tuple[Patch, ...],
    beta: float,
    t_final: float,
) -> Model:
    """The heat equation on the unit square or cube, heated on the `controls` and averaged on the `observations`."""
    axis, A, E = _assemble(convert.count("points", points, least=2), dimension)
    B, C = loads(controls, len(axis)), averages(observations, len(axis))
    problem = Problem(A, B, C, t_final=t_final, E=E, R=convert.positive("beta", beta), Qf=1.0)
    return Model(problem, axis, dimension, controls, observations)


def _assemble(points: int, dimension: int) -> tuple[Array, Sparse, Sparse]:
    """The grid along one side, minus the stiffness matrix, and the mass matrix."""
    import skfem
    from skfem.models.poisson import laplace, mass

    require_memory(100 * dimension**2 * points**dimension, f"A mesh of {points} points a side", "use fewer points")
    axis = np.linspace(0, 1, points)
    # Each simplex walks from a cell's first corner to its last, along the coordinates in some order.
    strides = points ** np.arange(dimension)[::-1]
    corners = strides @ grid_points(np.arange(points - 1), dimension)
    simplices = np.hstack([np.cumsum([0, *order])[:, None] + corners for order in permutations(strides)])
    kind = (skfem.MeshLine1, skfem.MeshTri1, skfem.MeshTet1)[dimension - 1]
    basis = skfem.Basis(kind(grid_points(axis, dimension), simplices), kind.elem())
    stiffness = sp.csc_array(laplace.assemble(basis))
    stiffness.data[np.abs(stiffness.data) < 1e-12 * stiffness.data.max()] = 0  # couplings that cancel
    return axis, -stiffness, sp.csc_array(mass.assemble(basis))
