"""Continuous or discrete time, and what an eigenvalue means in each."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import TINY


@dataclass(frozen=True)
class Clock:
    """A discrete system's eigenvalues and poles correspond to continuous ones by the Cayley transform."""

    step: float  # zero in continuous time

    @property
    def discrete(self) -> bool:
        return self.step > 0

    def growth(self, values: Any) -> Any:
        """The rate at which each eigenvalue's mode grows."""
        return np.log(np.abs(values) + TINY) / self.step if self.discrete else np.real(values)

    def rate(self, value: Any) -> Any:
        """The continuous counterpart of an eigenvalue or a pole."""
        return 2 / self.step * (value - 1) / (value + 1 + 1e-12) if self.discrete else value

    def faster(self, rate: Any, by: float) -> Any:
        """The rate of a mode that has the further decay rate `by`.

        In discrete time that scales the eigenvalue. So it also acts on a mode near −1, whose rate is huge.
        """
        return (rate + by) / (1 + rate * by * self.step**2 / 4)

    def pole(self, rate: Any) -> Any:
        """The inverse of `rate`."""
        return (2 + rate * self.step) / (2 - rate * self.step + 1e-12) if self.discrete else rate
