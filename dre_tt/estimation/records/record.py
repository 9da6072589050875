"""Recorded data, as checked arrays with NaN for a gap."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...base import convert
from ...base.arrays import Array
from ...base.errors import InputError
from ...problem.problem import Problem
from ...time import grid


@dataclass(frozen=True, eq=False)
class Record:
    times: Array
    outputs: Array  # (rows, p)
    inputs: Array  # (rows, m)


def record_of(problem: Problem, outputs: Any, inputs: Any, times: Any, sensors: int) -> Record:
    readings = _rows("outputs", outputs, sensors)
    if (
        times is None
        and not problem.dt
        and getattr(getattr(outputs, "index", None), "dtype", np.dtype(int)).kind in "fmM"
    ):
        times = outputs.index
    stamps = stamps_of(problem, times, len(readings))
    if inputs is None:
        return Record(stamps, readings, np.zeros((len(stamps), problem.m)))
    known = convert.with_gaps("inputs", inputs)
    if known.size in (1, problem.m) and known.ndim < 2 and (problem.m > 1 or known.size == 1):
        known = np.broadcast_to(known, (len(stamps), problem.m))
    known = _rows("inputs", known, problem.m)
    if len(known) != len(stamps):
        raise InputError(f"inputs has {len(known)} rows, but outputs has {len(stamps)}; give one for each.")
    if np.isnan(known).any():
        raise InputError(f"inputs has a gap in row {np.argwhere(np.isnan(known))[0, 0]}; only outputs may have gaps.")
    return Record(stamps, readings, known)


def stamps_of(problem: Problem, times: Any, rows: int) -> Array:
    """Dates count in seconds from the first."""
    if problem.dt:
        if (rows - 1) * problem.dt > problem.t_final * (1 + grid.SLACK):
            most = round(problem.t_final / problem.dt) + 1
            raise InputError(
                f"outputs has {rows} rows, but t_final allows {most}; use a longer one, or t_final=np.inf."
            )
        own = np.minimum(problem.dt * np.arange(rows), problem.t_final)
        if times is None:
            return own
    elif times is None:
        raise InputError("times is missing; for a continuous problem, give the time of each row of outputs.")
    if getattr(getattr(times, "dtype", None), "kind", "") in ("m", "M"):
        dates = np.asarray(times, "timedelta64[ns]" if times.dtype.kind == "m" else "datetime64[ns]")
        times = (dates - dates[:1]) / np.timedelta64(1, "s")
    stamps = convert.vector("times", times, rows, "row of outputs")
    if (np.diff(stamps) < 0).any():
        row = int(np.argmax(np.diff(stamps) < 0)) + 1
        raise InputError(
            f"times is {stamps[row]:.9g} in row {row}, after {stamps[row - 1]:.9g}; sort the rows by time."
        )
    if problem.dt and (wrong := np.abs(np.diff(stamps) / problem.dt - 1) > 1e-3).any():
        raise InputError(
            f"times does not advance by dt = {problem.dt:g} to row {wrong.argmax() + 1}; mark gaps by NaN."
        )
    return own if problem.dt else stamps


def _rows(name: str, value: Any, size: int) -> Array:
    rows = convert.with_gaps(name, value)
    rows = rows[:, None] if rows.ndim == 1 and size == 1 else rows
    if rows.ndim != 2 or rows.shape[1] != size or not len(rows):
        raise InputError(f"{name} is {convert.shape_of(rows)}; give one row for each time, with {size} columns.")
    if np.isinf(rows).any():
        row, column = np.argwhere(np.isinf(rows))[0]
        raise InputError(f"{name} holds {rows[row, column]} in row {row}; give a finite number, or NaN for a gap.")
    return rows
