"""A problem's matrices at one time."""

from typing import Any

import numpy as np

from ..base.arrays import Array, Matrix, dense
from ..base.expansion import value_at

RUNNING = ("A", "B", "C", "E", "Q", "R", "N")  # these may be functions of t
MATRICES = (*RUNNING, "Qf", "Cf")


class Frozen:
    """Each is made when it is first asked for.

    Where E is singular, C and Cf read only the free part of the state, and R and N hold the feed-through D of the rest.
    """

    def __init__(self, problem: Any, t: float, folded: dict[str, Matrix]) -> None:
        self._problem, self._t = problem, t
        vars(self).update(folded)

    def __getattr__(self, name: str) -> Matrix:
        if name not in MATRICES:
            raise AttributeError(name)
        return vars(self).setdefault(name, value_at(getattr(self._problem, name), self._t))

    @property
    def cross_gain(self) -> Array:
        """R⁻¹NᵀC."""
        return np.linalg.solve(dense(self.R), dense(self.N.T @ self.C))
