"""An unstable convection-diffusion-reaction equation, in finite differences."""

import numpy as np
import scipy.sparse as sp

from ..base import convert
from ..base.arrays import Sparse, identity
from ..base.limits import require_memory
from ..problem.problem import Problem
from .model import Model
from .patches import CONTROL_DISCS, OBSERVED_DISCS, averages, loads

DRIFT = (20.0, -10.0)
REACTION = 200.0


def convection_diffusion(
    points: int = 17, *, beta: float = 1e-4, t_final: float = 1.0, upwind: bool = False, diffusion: float = 1.0
) -> Model:
    """The paper's third experiment: x' = Δx + 20 ∂₁x − 10 ∂₂x + 200 x + inputs, with x = 0 on the boundary.

    The patches are those of `heat`, and n = points². Differences are central, or with `upwind` one-sided, which
    is of first order but does not oscillate however small the `diffusion`. The equation is scaled so that
    E = h²I: P is then independent of the mesh, and prolongs like a state in each of its two directions.
    """
    points, diffusion = convert.count("points", points, least=2), convert.positive("diffusion", diffusion)
    require_memory(100 * points**2, f"A mesh of {points} points a side", "use fewer points")
    h, E = 1 / (points + 1), identity(points**2) / (points + 1) ** 2

    def along(drift: float) -> Sparse:
        spread = diffusion + (abs(drift) * h / 2 if upwind else 0)
        stencil = [spread - drift * h / 2, -2 * spread, spread + drift * h / 2]
        return sp.diags_array(stencil, offsets=[-1, 0, 1], shape=(points, points))

    A = sp.kronsum(along(DRIFT[1]), along(DRIFT[0])) + REACTION * E
    interior = np.pad(np.ones((points, points), bool), 1).ravel()
    B, C = loads(CONTROL_DISCS, points + 2)[interior], averages(OBSERVED_DISCS, points + 2)[:, interior]
    problem = Problem(A, B, C, t_final=t_final, E=E, R=convert.positive("beta", beta), Qf=1.0)
    return Model(problem, h * np.arange(1, points + 1), 2, CONTROL_DISCS, OBSERVED_DISCS)
