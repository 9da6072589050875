"""A desired state or output, and signals in general: constant, sampled on the grid, or a function of time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..base import convert, grid
from ..base.arrays import Array, dense, largest, norm
from ..base.errors import InputError
from ..base.expansion import each_times, settled, value_at
from ..base.piecewise import Piecewise
from ..problem import fitting
from ..problem.frames import Entries
from ..problem.functions import expanded
from ..problem.problem import Problem
from ..problem.weights import LARGEST_DENSE
from ..solution.solution import Solution
from ..tensor.lowrank import LowRank

PICKLED_RTOL = 1e-7  # the fit is far better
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
        """In `discrete` time, samples may lack the row for t_final, where the last one then holds."""
        if callable(value):
            return cls(Portable(name, lambda t: _filled(f"{name}({t:g})", value(t), size, item), times), 3)
        if isinstance(value, LowRank):
            if value.shape == (len(times), size):
                return cls(partial(_image, value.space, partial(grid.interpolate, times, value.time)), 1)
            samples: Any = value
        else:
            samples = dense(convert.real_array(name, value))
            if samples.size in (1, size) and max(samples.shape, default=1) == samples.size:
                return cls(partial(_constant, _filled(name, samples, size, item)), 0)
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
        """As a matrix or an expansion with one column, for the problem and the grid of a solution."""
        problem, times = solution.problem, solution.times
        if not self.degree:
            return self.at(0.0)[:, None]
        if self.samples and self.samples.values[0].size <= 2 * LARGEST_DENSE:
            values = Entries(self.each, (self.samples.values.shape[2], 1), 0.0, weight=False)
            return settled((fitting.stepwise if problem.dt else fitting.linear)(values, times))
        breaks = None if problem.dt else np.append(problem.breaks, times if self.degree == 1 else [])
        return settled(expanded(name, self.at, lambda value: value[:, None], times, breaks, solution.report.rtol))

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
        return partial, (_image, column, partial(_constant, np.ones(1)))


def _constant(value: Array, t: float) -> Array:
    return value


def _image(matrix: Any, signal: Callable[[float], Array], t: float) -> Array:
    return value_at(matrix, t) @ signal(t)


def _filled(name: str, value: Any, size: int, item: str) -> Array:
    if (array := convert.real_array(name, value)).shape == (size,):
        return array
    return np.full(size, float(array)) if not array.ndim else convert.vector(name, array, size, item)


@dataclass(frozen=True, eq=False)
class Target:
    """The cost weighs y − output(t), u − input(t), and z − terminal at t_final. The drift is added to A x + B u."""

    output: Signal
    terminal: Array
    input: Signal | None = None
    drift: Signal | None = None

    @classmethod
    def of(cls, problem: Problem, times: Array, state: Any = None, output: Any = None) -> "Target":
        """From a desired state, a desired output, or neither, which means zero."""
        if state is not None and output is not None:
            raise InputError("Both state and output are given; give one target.")
        if state is not None:
            desired = Signal.of("state", state, times, problem.n, "state", bool(problem.dt))
            at = partial(_image, problem.C, desired.at)
            if desired.samples and (problem.dt or not callable(problem.C)):
                lines = Piecewise.linear(times, each_times(problem.C, desired.each(times), times[-1] - times))
                seen = Signal(lines, 1, lines)
            elif callable(problem.C) or desired.degree > 1:
                seen = Signal(Portable("state", at, times), 3)
            else:
                seen = Signal(at if desired.degree else partial(_constant, at(0.0)), desired.degree)
            return cls(seen, problem.at(0.0).Cf @ desired.at(times[-1]))
        seen = Signal.of("output", 0.0 if output is None else output, times, problem.p, "output", bool(problem.dt))
        return cls(seen, _terminal(problem, seen.at(times[-1])))

    @property
    def moves(self) -> bool:
        """Whether the desired output or the nominal input does."""
        return any(signal and signal.degree for signal in (self.output, self.input))

    def drawn(self, times: Array) -> LowRank | None:
        """The desired outputs on a grid, unless they are zero."""
        rows = self.output.sampled(times, 1e-8)
        return rows if rows.space.any() else None


def _terminal(problem: Problem, output: Array) -> Array:
    """The z that goes with an output, which exists if the weighted rows of Cf are combinations of those of C."""
    C, Cf = value_at(problem.C, problem.t_final), problem.Cf
    if problem.steady or not output.any() or not largest(problem.Qf):
        return np.zeros(Cf.shape[0])
    if C.shape == Cf.shape and largest(C - Cf) <= 1e-9 * largest(C) * problem.varying:
        return output
    combination = np.linalg.lstsq(dense(C @ C.T), dense(C @ Cf.T), rcond=None)[0].T
    if norm(problem.Qf @ (combination @ C - dense(Cf))) > 1e-8 * norm(dense(problem.Qf @ Cf)):
        raise InputError(
            "output does not determine Cf x, which the terminal cost weighs; give a desired state instead."
        )
    return combination @ output
