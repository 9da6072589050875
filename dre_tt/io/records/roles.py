"""Which column of a record is the time, and which are the outputs and the inputs.

A choice of the caller comes first, then what the names say, and then the order.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError
from ...base.npz import reading
from ..formats.text import INDEX
from ..formats.variables import notice
from . import stamps
from .table import Column, read_columns

QUANTITY = re.compile(r"[+-]?\d[\d.,]* ?([^\W\d]|[%°])\S{0,6}")  # a number with its unit


@dataclass(frozen=True, eq=False)
class RecordFile:
    """The times, outputs and inputs of a record. `description` says which column was taken for what."""

    times: Array
    outputs: Array
    inputs: Array | None
    description: str


def read_record(
    path: Path, p: int, m: int, time: str | None = None, outputs: str | None = None, inputs: str | None = None
) -> RecordFile:
    """The record in a file, for a model with p outputs and m inputs.

    `time`, `outputs` and `inputs` may choose the columns, by names or numbers between commas.
    """
    table = read_columns(path)
    with reading(path, "a record that dre_tt reads"):
        columns = table.columns
        clock, y, u = _roles(columns, p, m, time, outputs, inputs)
        times, meaning = _seconds(clock, table.lines)
        known = _stacked(u) if u else None
        if known is not None and np.isnan(known).any():
            row, j = np.argwhere(np.isnan(known))[0]
            raise InputError(f"{_place(row, table.lines)} has a gap in the input {u[j]}; only outputs may have gaps.")
    aside = [column for column in columns if column not in (clock, *y, *u) and (column.name or _holds_data(column))]
    parts = {"time": f"{clock}{meaning}", "outputs": _listed(y), "inputs": _listed(u) or "none, so they are zero"}
    parts |= {"left aside": _listed(aside)} if aside else {}
    span = f"{len(times)} rows with {np.isnan(_stacked(y)).sum()} gaps, from t = {times[0]:.10g} to {times[-1]:.10g}"
    return RecordFile(times, _stacked(y), known, "\n".join([span, *(f"{key:12}{text}" for key, text in parts.items())]))


def read_series(path: Path, size: int, grid: Array) -> RecordFile | None:
    """Values at the times of a grid, joined by lines from those of a file. None if no column is named as its time."""
    columns = []
    with suppress(InputError):  # it may still be a plain matrix, whose reader then has the last word
        columns = read_columns(path).columns
    if not any(map(_is_time, columns)) or sum(map(_holds_data, columns)) <= size:
        return None
    found = read_record(path, size, 0)
    if np.isnan(found.outputs).any() or found.times[0] > 0 or found.times[-1] < (1 - 1e-6) * grid[-1]:
        raise InputError(f"{path} has gaps, or does not cover the times from 0 to {grid[-1]:g}; fill it in.")
    values = np.column_stack([np.interp(grid, found.times, column) for column in found.outputs.T])
    return RecordFile(grid, values, None, found.description)


def _roles(
    columns: list[Column], p: int, m: int, time: str | None, outputs: str | None, inputs: str | None
) -> tuple[Column, list[Column], list[Column]]:
    """The column of the time, those of the p outputs, and those of the m inputs or none."""
    y, u = _chosen("--outputs", outputs, columns, p), _chosen("--inputs", inputs, columns, m)
    _refuse_unread(columns, time_is_chosen=bool(time), outputs_are_chosen=bool(y))

    # The time is found first, among the columns that no option has taken.
    free = [column for column in columns if _holds_data(column) and column not in (*y, *u)]
    counts = {0 if y else p, (0 if y else p) + (0 if u else m)}
    clock = _chosen("--time", time, columns, 1)[0] if time else _time_column(free, counts)
    free = [column for column in free if column is not clock and not (_is_time(column) or _is_index(column, columns))]

    # Names such as y_1 count next, and then the order of what is left.
    by_order = not y
    y, u = y or _numbered("y", free, p), u or _numbered("u", free, m)
    free = [column for column in free if column not in (*y, *u)]
    if not y:
        if len(free) not in (p, p + (0 if u else m)):
            raise InputError(
                f"it has {len(free) + len(u) + 1} columns of data; give the time, {p} outputs, and then no inputs "
                f"or all {m}, or choose them with --time, --outputs and --inputs."
            )
        y, free = free[:p], free[p:]
    if not u and by_order and len(free) == m and inputs != "":
        u = free
    return clock, y, u


def _chosen(option: str, choice: str | None, columns: list[Column], count: int) -> list[Column]:
    """The `count` columns that the value `choice` of an option names, or none if it is not given."""
    if not choice:
        return []
    found = []
    for word in [choice] if any(column.name == choice for column in columns) else map(str.strip, choice.split(",")):
        matches = [column for column in columns if column.name == word]
        matches = matches or [c for c in columns if re.split(r" ?[\[(]", c.name or "")[0].lower() == word.lower()]
        matches = matches or [column for column in columns if str(column.number) == word]
        if len(matches) != 1 or matches[0].values is None:
            cause = "is no column" if not matches else "names two columns" if matches[1:] else "is a column of text"
            raise InputError(f"{option} has {word!r}, which {cause}; choose from {_listed(columns)}, or by number.")
        found += matches
    if len(found) != count:
        raise InputError(f"{option} names {len(found)} columns, but the model needs {count}.")
    return found


def _holds_data(column: Column) -> bool:
    """An empty column without a name is only a margin, in a file whose other columns have names."""
    return column.values is not None and (column.name != "" or not np.isnan(column.values).all())


def _refuse_unread(columns: list[Column], time_is_chosen: bool, outputs_are_chosen: bool) -> None:
    """A column of text is left aside, unless it seems to be data: then another column would take its place."""
    has_time = time_is_chosen or any(_is_time(column) and column.values is not None for column in columns)
    for column in (column for column in columns if column.values is None):
        if _is_time(column) and not has_time:
            raise InputError(
                f"{column} has {column.first_cell[:40]!r}, which is no time that dre_tt reads; write seconds, or "
                "dates like 2025-06-30 23:59:59."
            )
        if QUANTITY.fullmatch(column.first_cell) and not outputs_are_chosen:
            raise InputError(
                f"{column} has {column.first_cell!r}; remove the unit from its cells, or choose others with --outputs."
            )


def _is_time(column: Column) -> bool:
    """Whether a column holds dates, or has a name that says that it is the time."""
    return column.dated or stamps.names_a_time(column.name or "")


def _is_index(column: Column, columns: list[Column]) -> bool:
    """Whether it numbers the rows: whole numbers that rise, under no name or one such as "index"."""
    if column.name is None or column.values is None or not INDEX.fullmatch(column.name):
        return False
    leading = not any(map(_holds_data, columns[: column.number - 1]))
    return leading and not (column.values % 1).any() and bool((np.diff(column.values) > 0).all())


def _time_column(free: list[Column], counts: set[int]) -> Column:
    """The column of the time: one that its name or its dates mark, or else the first.

    `counts` has the numbers of columns that may follow it, by which a row index before it is recognised.
    """
    if not free:
        raise InputError("it has no column for the time; add one.")
    if named := sorted(filter(_is_time, free), key=lambda column: column.dated):
        return named[0]
    if len(free) > 2 and _is_index(free[0], free[:0]) and len(free) - 2 in counts:
        if not (np.diff(_stacked(free[1:2]).ravel()) >= 0).all():
            return free[0]
        if len(free) - 1 in counts:
            raise InputError("its first column may number the rows, or be the time; choose with --time 1 or --time 2.")
        return free[1]
    return free[0]


def _numbered(letter: str, free: list[Column], count: int) -> list[Column]:
    """The columns named y_1, y_2 and so on for the letter y, as `dre-tt simulate` writes them, if all are there."""
    pattern = re.compile(rf"{letter}_?(\d+)( ?[\[(].*)?" if count > 1 else rf"{letter}(?:_?(1))?( ?[\[(].*)?")
    found = {int(match[1] or 1): column for column in free if (match := pattern.fullmatch(column.name or ""))}
    return [found[j + 1] for j in range(count)] if set(found) == set(range(1, count + 1)) else []


def _seconds(clock: Column, lines: list[int]) -> tuple[Array, str]:
    """The times of a column in seconds, and a few words on how they were converted."""
    values = clock.values
    assert values is not None
    if not np.isfinite(values).all():
        raise InputError(f"{_place(np.argmin(np.isfinite(values)), lines)} has no time in {clock}; add it.")
    if (falls := np.diff(values) < 0).any():
        raise InputError(f"{_place(falls.argmax() + 1, lines)} goes back in time, in {clock}; sort the rows by time.")
    if clock.dated:
        return values, ", in seconds from the first row"
    unit = stamps.unit_named(clock.unit) or stamps.unit_in(clock.name or "")
    if (counted := stamps.unit_since_1970(clock.origin + values[0])) and unit in (None, counted):
        factor = stamps.SECONDS_IN[counted][0]
        return (values - values[0]) * factor, f", from {counted} since 1970 to seconds from the first row"
    least, most = stamps.SPREADSHEET_DAYS
    if unit is None and re.search("date|stamp", clock.name or "", re.IGNORECASE) and least < values[0] < most:
        notice(f"{clock} is taken as seconds. If it has a spreadsheet's dates as numbers, name it 'time [days]'.")
    if unit in (None, "seconds"):
        return values + clock.origin, ""
    return (values + clock.origin) * stamps.SECONDS_IN[unit][0], f", from {unit} to seconds"


def _stacked(columns: Sequence[Column]) -> Array:
    """The values of the columns, side by side."""
    return np.column_stack([np.asarray(column.values) + column.origin for column in columns])


def _listed(columns: Sequence[Column]) -> str:
    """The columns' names for a message, of which a long list is cut short."""
    return ", ".join(map(str, columns[:12])) + f" and {len(columns) - 12} more" * (len(columns) > 12)


def _place(row: int | np.integer, lines: list[int]) -> str:
    """Where a row is, for a message: its line in a text file, or else its number."""
    return f"line {lines[row]}" if lines else f"row {row + 1}"
