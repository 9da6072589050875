"""A signal is a vector at each time: a constant, samples on the grid, or a function of t."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..base import convert
from ..base.arrays import Array, dense
from ..base.errors import InputError
from ..problem import fitting
from ..problem.functions import expanded
from ..problem.value_spaces import Entries
from ..problem.weights import LARGEST_DENSE
from ..solution.solution import Solution
from ..tensor.lowrank import LowRank
from ..time import grid
from ..time.expansion import simplified, value_at
from ..time.piecewise import Piecewise

PICKLED_RTOL = 1e-7  # A function is fitted for this rtol when it is pickled. The fit is far more accurate than that.
BLOCK = 50  # samples that are in memory at once
SAMPLING_RTOL = 1e-13


@dataclass(frozen=True, eq=False)
class Signal:
    """A vector at each time. Between grid points it is a polynomial of the given degree, or near one."""

    at: Callable[[float], Array]
    degree: int
    samples: Piecewise | None = None  # by t, if it came as an array

    @classmethod
    def of(cls, name: str, value: Any, times: Array, size: int, item: str, discrete: bool = False) -> "Signal":
        """The checked signal for the argument `name`, which has `size` entries, one for each `item`.

        It may be a constant, samples on the grid `times`, or a function of t. In `discrete` time the samples may lack
        the row for t_final, where the last one then holds.
        """
        if callable(value):
            return cls(Portable(name, lambda t: _filled(f"{name}({t:g})", value(t), size, item), times), 3)
        if isinstance(value, LowRank):
            if value.shape == (len(times), size):
                return cls(partial(matrix_times, value.space, partial(grid.interpolate, times, value.time)), 1)
            samples: Any = value
        else:
            samples = dense(convert.real_array(name, value))
            if samples.size in (1, size) and max(samples.shape, default=1) == samples.size:
                return cls(partial(constant_value, _filled(name, samples, size, item)), 0)
            if discrete and samples.ndim and len(samples) == len(times) - 1 and samples.size == len(samples) * size:
                samples = np.concatenate([samples, samples[-1:]])
            if samples.shape == (len(times), size) or (size == 1 and samples.shape == (len(times),)):
                lines = Piecewise.linear(times, samples.reshape(-1, size))
                return cls(lines, 1, lines)
        raise InputError(
            f"{name} has shape {samples.shape}; give {size} values, one per {item}, a function of t that returns "
            f"them, or a {len(times)} x {size} array with one row per grid time."
        )

    def each(self, times: Array) -> Array:
        """A row for each time."""
        if self.samples:
            return self.samples.each(times)
        if not self.degree:
            return np.broadcast_to(value := self.at(0.0), (len(times), len(value)))
        return np.array([*map(self.at, times)])

    def column(self, name: str, solution: Solution) -> Any:
        """The signal as a matrix or an expansion with one column, on the grid of a solution."""
        problem, times = solution.problem, solution.times
        if not self.degree:
            return self.at(0.0)[:, None]
        if self.samples and self.samples.values[0].size <= 2 * LARGEST_DENSE:
            values = Entries(self.each, (self.samples.values.shape[2], 1), 0.0, weight=False)
            return simplified((fitting.stepwise if problem.dt else fitting.linear)(values, times))
        breaks = None if problem.dt else np.append(problem.breaks, times if self.degree == 1 else [])
        return simplified(expanded(name, self.at, lambda value: value[:, None], times, breaks, solution.report.rtol))

    def sampled(self, times: Array, rtol: float = SAMPLING_RTOL) -> LowRank:
        """The values at `times`, compressed on the way."""
        if not self.degree:
            return LowRank(np.ones((len(times), 1)), self.at(0.0)[:, None])
        length = len(times) if len(self.at(0.0)) <= BLOCK else BLOCK
        blocks = (self.each(times[start : start + length]) for start in range(0, len(times), length))
        return LowRank.from_blocks(blocks, rtol)


@dataclass(frozen=True, eq=False)
class Portable:
    """A function of t that is pickled as an expansion, since a lambda cannot be."""

    name: str
    function: Callable[[float], Array]
    times: Array

    def __call__(self, t: float) -> Array:
        return self.function(t)

    def __reduce__(self) -> tuple[Any, ...]:
        column = expanded(self.name, self.function, lambda value: value[:, None], self.times, np.zeros(0), PICKLED_RTOL)
        return partial, (matrix_times, column, partial(constant_value, np.ones(1)))


def constant_value(value: Array, t: float) -> Array:
    """The value at any time t. With `partial` this gives a constant function that can be pickled."""
    return value


def matrix_times(matrix: Any, signal: Callable[[float], Array], t: float) -> Array:
    """The product of a matrix that may vary with a signal, at the time t."""
    return value_at(matrix, t) @ signal(t)


def _filled(name: str, value: Any, size: int, item: str) -> Array:
    """The argument `name` as a vector of this size. A scalar stands for all entries."""
    if (array := convert.real_array(name, value)).shape == (size,):
        return array
    return np.full(size, float(array)) if not array.ndim else convert.vector(name, array, size, item)
