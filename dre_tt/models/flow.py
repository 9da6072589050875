"""Incompressible flow in a box, in Taylor-Hood elements: a system with a singular E."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base import convert
from ..base.arrays import Array
from ..base.limits import require_memory
from ..problem.problem import Problem

ACTUATORS = ((0.25, 0.3), (0.75, 0.7))
SENSORS = ((0.3, 0.75), (0.7, 0.25))
WIDTH = 0.12  # The width of their Gaussian profiles.


@dataclass(frozen=True, eq=False)
class Flow:
    """The state holds the first velocity at each of `nodes`, then the second, and then the pressures."""

    problem: Problem
    nodes: Array  # (2, count)

    def velocity(self, state: Any) -> Array:
        """The two components of the velocity at each node, from a state."""
        return convert.vector("state", state, self.problem.n, "state")[: self.nodes.size].reshape(2, -1)

    def state(self, velocity: Any) -> Array:
        """The state with this velocity and zero pressures. A simulation makes it free of divergence."""
        velocity = convert.vector("velocity", np.ravel(velocity), self.nodes.size, "node and component")
        return np.pad(velocity, (0, self.problem.n - len(velocity)))


def oseen(
    points: int = 17, *, viscosity: float = 0.02, swirl: float = 1.0, beta: float = 1e-3, t_final: float = 4.0
) -> Flow:
    """v' = viscosity Δv − (w · ∇) v − ∇p + forces and div v = 0 in the unit square, with v = 0 on the walls.

    w is a vortex that fills the box, with the top speed `swirl`; zero gives Stokes flow. Two actuators push in both
    directions, and two sensors measure both velocities. The mesh has `points` vertices a side, and n ≈ 9 · points².
    """
    import skfem
    from skfem.models.poisson import laplace, mass

    points, viscosity = convert.count("points", points, least=4), convert.positive("viscosity", viscosity)
    require_memory(3000 * points**2, f"A mesh of {points} points a side", "use fewer points")
    axis, swirl = np.linspace(0, 1, points), convert.number("swirl", swirl)
    speeds = skfem.Basis(skfem.MeshTri.init_tensor(axis, axis), skfem.ElementTriP2())
    pressures, inner = speeds.with_element(skfem.ElementTriP1()), speeds.complement_dofs(speeds.get_dofs())

    def carried(u: Any, v: Any, at: Any) -> Any:
        x, y = np.pi * at.x
        return swirl * (np.sin(x) ** 2 * np.sin(2 * y) * u.grad[0] - np.sin(2 * x) * np.sin(y) ** 2 * u.grad[1]) * v

    M = sp.csr_array(mass.assemble(speeds))[inner][:, inner]
    S = sp.csr_array(-viscosity * laplace.assemble(speeds) - skfem.BilinearForm(carried).assemble(speeds))[inner][
        :, inner
    ]
    # The first pressure is fixed at zero, since a constant one has no effect.
    G = sp.vstack(
        [
            sp.csr_array(skfem.BilinearForm(lambda p, v, _, i=i: p * v.grad[i]).assemble(pressures, speeds))[inner][
                :, 1:
            ]
            for i in (0, 1)
        ]
    )
    A = sp.block_array([[sp.block_diag([S, S]), G], [G.T, None]], format="csc")
    E, nodes = sp.block_diag([M, M, sp.csc_array((G.shape[1],) * 2)], format="csc"), speeds.doflocs[:, inner]

    def loads(centres: tuple[tuple[float, float], ...]) -> Array:
        profiles = np.array([np.exp(-((nodes.T - centre) ** 2).sum(axis=1) / WIDTH**2) for centre in centres]) @ M
        return np.pad(np.kron(np.eye(2), profiles), ((0, 0), (0, G.shape[1])))

    C = loads(SENSORS) / (np.pi * WIDTH**2)
    return Flow(Problem(A, loads(ACTUATORS).T, C, E=E, R=convert.positive("beta", beta), t_final=t_final), nodes)
