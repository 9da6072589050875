"""Where a small change of Newton's iterate does not prove that it is right."""

import numpy as np

from ..base.arrays import TINY, Array, norm
from ..dense.probes import LAYER
from ..reduction.hidden import growing_modes
from ..reduction.reduced import SMALL_GAIN
from ..reduction.standard import StandardForm
from ..solution.solution import Solution
from ..sparse.shifted import ShiftedSystems

FEW_STATES = 30  # for which a second opinion costs little
BETWEEN = 500  # times off the grid at which a scheme of high order is compared
HEAVY = 1e6  # the terminal gain's rate times the horizon


def doubtful(form: StandardForm, shifted: ShiftedSystems, terminal: Array, horizon: float) -> bool:
    """A growing mode allows a root that does not stabilise it, and a heavy terminal weight hides the rest of P."""
    if form.pencil.n <= FEW_STATES or norm(form.B.T @ terminal) ** 2 * horizon > HEAVY:
        return True
    return bool(growing_modes(form, shifted, horizon).size)


def disagreement(solution: Solution, other: Solution) -> float:
    """Of the gains, by the contract's measure."""
    times = solution.times
    if solution.history:
        times = np.append((np.arange(BETWEEN) + 0.382) / BETWEEN * (1 - LAYER) * times[-1], times)
    pairs = zip(solution.gains(times), other.gains(times), strict=True)
    misses, sizes = np.array([(norm(K - L), norm(L)) for K, L in pairs]).T
    return float((misses / sizes.clip(SMALL_GAIN * sizes[:-1].max() + TINY)).max())
