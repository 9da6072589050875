"""A problem's matrices at one time."""

from typing import Any

from ..base.arrays import Array, Matrix, dense
from ..dense.weights import cross_gain
from ..time.expansion import value_at

RUNNING = ("A", "B", "C", "E", "Q", "R", "N")  # these may be functions of t
MATRICES = (*RUNNING, "Qf", "Cf")


class MatricesAtTime:
    """The matrices of a problem at one time, as attributes. Each is evaluated when it is first read.

    Where E is singular, C and Cf read only the free part of the state, and R and N hold the feed-through D of the rest.
    """

    def __init__(self, matrices: dict[str, Any], t: float, indefinite: bool) -> None:
        self._matrices, self._t, self._indefinite = matrices, t, indefinite

    def __getattr__(self, name: str) -> Matrix:
        if name not in MATRICES:
            raise AttributeError(name)
        return vars(self).setdefault(name, value_at(self._matrices[name], self._t))

    @property
    def cross_gain(self) -> Array:
        """R⁻¹NᵀC."""
        return cross_gain(dense(self.R), dense(self.N), self.C, self._indefinite)
