"""Recorded data, as checked arrays with NaN for a gap."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...base import convert
from ...base.arrays import Array
from ...base.errors import InputError, Notice
from ...problem.problem import Problem
from ...time import grid


@dataclass(frozen=True, eq=False)
class Record:
    """The checked times, readings and inputs, with one row for each time. A gap in the readings is NaN."""

    times: Array
    outputs: Array  # (rows, p)
    inputs: Array  # (rows, m)


def record_of(problem: Problem, outputs: Any, inputs: Any, times: Any, sensors: int) -> Record:
    """Check the arguments of `estimate` against each other. Inputs are zero by default, and one row serves for all."""
    readings = _rows("outputs", outputs, sensors)
    if (
        times is None
        and not problem.dt
        and getattr(getattr(outputs, "index", None), "dtype", np.dtype(int)).kind in "fmM"
    ):
        times = outputs.index
    elif times is None and problem.dt and (index := _index_of(outputs)) is not None:
        _notice_uneven(index)
    stamps = stamps_of(problem, times, len(readings))
    if inputs is None:
        return Record(stamps, readings, np.zeros((len(stamps), problem.m)))
    known = convert.with_gaps("inputs", _aligned(inputs, outputs))
    if known.size in (1, problem.m) and known.ndim < 2 and (problem.m > 1 or known.size == 1):
        known = np.broadcast_to(known, (len(stamps), problem.m))
    known = _rows("inputs", known, problem.m)
    if len(known) != len(stamps):
        raise InputError(f"inputs has {len(known)} rows, but outputs has {len(stamps)}; give one for each.")
    if np.isnan(known).any():
        raise InputError(f"inputs has a gap in row {np.argwhere(np.isnan(known))[0, 0]}; only outputs may have gaps.")
    return Record(stamps, readings, known)


def stamps_of(problem: Problem, times: Any, rows: int) -> Array:
    """Dates count in seconds from the first, and durations keep their start."""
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
        times = _seconds(times)
    stamps = convert.vector("times", times, rows, "row of outputs")
    if (np.diff(stamps) < 0).any():
        row = int(np.argmax(np.diff(stamps) < 0)) + 1
        raise InputError(
            f"times is {stamps[row]:.9g} in row {row}, after {stamps[row - 1]:.9g}; sort the rows by time."
        )
    if problem.dt and (wrong := _off_the_grid(stamps, problem.dt)).any():
        raise InputError(
            f"times does not advance by dt = {problem.dt:g} to row {wrong.argmax() + 1}; mark gaps by NaN."
        )
    return own if problem.dt else stamps


def _seconds(times: Any) -> Array:
    """Durations in seconds, or dates in seconds from the first."""
    if times.dtype.kind == "m":
        return np.asarray(times, "timedelta64[ns]") / np.timedelta64(1, "s")
    dates = np.asarray(times, "datetime64[ns]")
    return (dates - dates[:1]) / np.timedelta64(1, "s")


def _off_the_grid(stamps: Array, dt: float) -> Array:
    """For each step, whether it is not dt. Stamps that were rounded to their last digit may be off by that digit."""
    wrong = np.abs(np.diff(stamps) / dt - 1) > 1e-3
    digits = 10.0 ** np.arange(np.floor(np.log10(dt / 2)), -10, -1)
    for digit in digits if wrong.any() else ():
        if (np.abs(stamps - digit * np.round(stamps / digit)) <= 1e-3 * digit).all():
            drift = np.abs(stamps - stamps[0] - dt * np.arange(len(stamps)))[1:]
            return drift > 1.001 * digit
    return wrong


def _index_of(table: Any) -> Any:
    """The index of a table of pandas, or None for any other object."""
    index = getattr(table, "index", None)
    return index if hasattr(index, "dtype") else None


def _notice_uneven(index: Any) -> None:
    """The rows of a discrete record are its steps. An even index may have any unit, such as days for dt = 1."""
    if index.dtype.kind not in "iufmM" or len(index) < 3:
        return
    steps = np.diff(_seconds(index) if index.dtype.kind in "mM" else np.asarray(index, float))
    if (uneven := ~((steps > 0) & (steps < 1.6 * np.abs(steps).min()))).any():
        message = (
            f"The index of outputs jumps at row {uneven.argmax() + 1}, but each row is taken as one step of dt; "
            "sort the rows, and add rows of NaN for those that are missing."
        )
        warnings.warn(message, Notice, stacklevel=4)


def _aligned(inputs: Any, outputs: Any) -> Any:
    """The inputs in the order of the outputs' index, where both are tables of pandas with the same labels."""
    own, wanted = _index_of(inputs), _index_of(outputs)
    if own is None or wanted is None or own.equals(wanted) or len(own) != len(wanted):
        return inputs
    if own.is_unique and wanted.is_unique and own.dtype.kind == wanted.dtype.kind and wanted.isin(own).all():
        return inputs.loc[wanted]
    if not any(np.array_equal(index, np.arange(len(index))) for index in (own, wanted) if index.dtype.kind == "i"):
        message = "The index of inputs is not that of outputs, and its rows are taken in their order; reindex it."
        warnings.warn(message, Notice, stacklevel=4)
    return inputs


def _rows(name: str, value: Any, size: int) -> Array:
    """The argument `name` as a checked table with so many columns, and with NaN for its gaps."""
    rows = convert.with_gaps(name, value)
    rows = rows[:, None] if rows.ndim == 1 and size == 1 else rows
    if rows.ndim != 2 or rows.shape[1] != size or not len(rows):
        raise InputError(f"{name} is {convert.shape_of(rows)}; give one row for each time, with {size} columns.")
    if np.isinf(rows).any():
        row, column = np.argwhere(np.isinf(rows))[0]
        raise InputError(f"{name} holds {rows[row, column]} in row {row}; give a finite number, or NaN for a gap.")
    return rows
