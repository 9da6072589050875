"""A desired state or output, and signals in general: constant, sampled on the grid, or a function of time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base import convert, grid
from ..base.arrays import Array, dense, largest, norm
from ..base.errors import InputError
from ..problem.problem import Problem
from ..tensor.lowrank import LowRank

BLOCK = 50  # samples that are in memory at once
SAMPLING_RTOL = 1e-13


@dataclass(frozen=True, eq=False)
class Signal:
    """A vector at each time. Between grid points it is a polynomial of the given degree, or near one."""

    at: Callable[[float], Array]
    degree: int

    @classmethod
    def of(cls, name: str, value: Any, times: Array, size: int, item: str) -> "Signal":
        if callable(value):
            return cls(lambda t: _filled(f"{name}({t:g})", value(t), size, item), 3)
        if isinstance(value, LowRank):
            if value.shape == (len(times), size):
                return cls(lambda t: value.space @ grid.interpolate(times, value.time, t), 1)
            samples: Any = value
        else:
            samples = dense(convert.real_array(name, value))
            if samples.size in (1, size) and max(samples.shape, default=1) == samples.size:
                constant = _filled(name, samples, size, item)
                return cls(lambda t: constant, 0)
            if samples.shape == (len(times), size) or (size == 1 and samples.shape == (len(times),)):
                return cls(lambda t: grid.interpolate(times, samples.reshape(-1, size), t), 1)
        raise InputError(
            f"{name} has shape {samples.shape}; give {size} values, one per {item}, a function of t that returns "
            f"them, or a {len(times)} x {size} array with one row per grid time."
        )

    def sampled(self, times: Array, rtol: float = SAMPLING_RTOL) -> LowRank:
        """The values at `times`, compressed on the way."""
        if not self.degree:
            return LowRank(np.ones((len(times), 1)), self.at(0.0)[:, None])
        blocks = (np.array([self.at(t) for t in times[start : start + BLOCK]]) for start in range(0, len(times), BLOCK))
        return LowRank.from_blocks(blocks, rtol)


def _filled(name: str, value: Any, size: int, item: str) -> Array:
    array = convert.real_array(name, value)
    return np.full(size, float(array)) if not array.ndim else convert.vector(name, array, size, item)


@dataclass(frozen=True, eq=False)
class Target:
    """The cost weighs y − output(t), and z − terminal at t_final."""

    output: Signal
    terminal: Array

    @classmethod
    def of(cls, problem: Problem, times: Array, state: Any = None, output: Any = None) -> "Target":
        """From a desired state, a desired output, or neither, which means zero."""
        if state is not None and output is not None:
            raise InputError("Both state and output are given; give one target.")
        if state is not None:
            desired = Signal.of("state", state, times, problem.n, "state")
            first = problem.C @ desired.at(0.0)
            seen = Signal(
                (lambda t: problem.C @ desired.at(t)) if desired.degree else (lambda t: first), desired.degree
            )
            return cls(seen, problem.Cf @ desired.at(problem.t_final))
        seen = Signal.of("output", 0.0 if output is None else output, times, problem.p, "output")
        return cls(seen, _terminal(problem, seen.at(problem.t_final)))


def _terminal(problem: Problem, output: Array) -> Array:
    """The z that goes with an output, which exists if the weighted rows of Cf are combinations of those of C."""
    C, Cf = problem.C, problem.Cf
    if not output.any() or not largest(problem.Qf):
        return np.zeros(Cf.shape[0])
    if C.shape == Cf.shape and not largest(C - Cf):
        return output
    combination = np.linalg.lstsq(dense(C @ C.T), dense(C @ Cf.T), rcond=None)[0].T
    if norm(problem.Qf @ (combination @ C - dense(Cf))) > 1e-8 * norm(dense(problem.Qf @ Cf)):
        raise InputError(
            "output does not determine Cf x, which the terminal cost weighs; give a desired state instead."
        )
    return combination @ output
