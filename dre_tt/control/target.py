"""What a controller is to follow: a desired state or output, a nominal input, and a known drift."""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..base import convert
from ..base.arrays import Array, dense, largest, norm
from ..base.errors import InputError, Notice
from ..integration.signal import Portable, Signal, constant_value, matrix_times
from ..problem.problem import Problem
from ..tensor.lowrank import LowRank
from ..time.expansion import each_times, value_at
from ..time.piecewise import Piecewise


@dataclass(frozen=True, eq=False)
class Target:
    """The cost weighs y − output(t), u − input(t), and z − terminal at t_final. The drift is added to A x + B u."""

    output: Signal
    terminal: Array
    input: Signal | None = None
    drift: Signal | None = None

    @classmethod
    def of(cls, problem: Problem, times: Array, state: Any = None, output: Any = None) -> "Target":
        """The checked target, from a desired state or a desired output. With neither, it is zero."""
        if state is not None and output is not None:
            raise InputError("Both state and output are given; give one target.")
        _notice_missing_last_row(problem, times, *(("output", output) if state is None else ("state", state)))
        if state is not None:
            desired = Signal.of("state", state, times, problem.n, "state", bool(problem.dt))
            at = partial(matrix_times, problem.C, desired.at)
            if desired.samples and (problem.dt or not callable(problem.C)):
                lines = Piecewise.linear(times, each_times(problem.C, desired.each(times), times[-1] - times))
                seen = Signal(lines, 1, lines)
            elif callable(problem.C) or desired.degree > 1:
                seen = Signal(Portable("state", at, times), 3)
            else:
                seen = Signal(at if desired.degree else partial(constant_value, at(0.0)), desired.degree)
            return cls(seen, problem.at(0.0).Cf @ desired.at(times[-1]))
        seen = Signal.of("output", 0.0 if output is None else output, times, problem.p, "output", bool(problem.dt))
        return cls(seen, _terminal(problem, seen.at(times[-1])))

    @property
    def moves(self) -> bool:
        """Whether the desired output or the nominal input changes with time."""
        return any(signal and signal.degree for signal in (self.output, self.input))

    def drawn(self, times: Array) -> LowRank | None:
        """The desired outputs on a grid, unless they are zero."""
        rows = self.output.sampled(times, 1e-8)
        return rows if rows.space.any() else None


def _notice_missing_last_row(problem: Problem, times: Array, name: str, value: Any) -> None:
    """A target with a row for each step has none for t_final. That matters if it moves, under a terminal cost."""
    if not (problem.dt and largest(problem.Qf) and isinstance(value, list | tuple | np.ndarray) and len(times) > 2):
        return
    rows, size = dense(convert.real_array(name, value)), problem.n if name == "state" else problem.p
    if rows.size == (len(times) - 1) * size and len(rows) == len(times) - 1 and (rows[-1] != rows[-2]).any():
        message = (
            f"{name} has {len(rows)} rows, which are taken for steps 0 to {len(rows) - 1}, and the last is repeated "
            f"for the terminal cost; give {len(times)} rows to set the target at t_final."
        )
        warnings.warn(message, Notice, stacklevel=4)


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
