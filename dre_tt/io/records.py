"""Recorded data in a file: a table like any other, but its empty cells are gaps."""

import re
from pathlib import Path

import numpy as np

from ..base.arrays import Array, dense
from ..base.errors import InputError
from .formats import text
from .formats.containers import matrix_in
from .formats.entry import Entry
from .formats.tables import Table

TIME = re.compile(r"(t|(?i:time))( ?[\[(].*)?")
GAP = re.compile(r"|-+|\?|#?n/?a|nan|null|none", re.IGNORECASE)


def read_table(path: Path) -> Array:
    found = matrix_in(Entry(path), lambda: ",", _with_gaps)
    return np.atleast_2d(found.values if isinstance(found, Table) else dense(found))


def _with_gaps(rows: list[text.Row], separator: str | None) -> Table:
    first = next((j for j, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        raise InputError("it holds no rows of numbers; put the time in the first column, in seconds.")
    for _, names in rows[:first]:
        if not TIME.fullmatch(names[0]) and len(names) >= len(rows[first][1]) and any(map(TIME.fullmatch, names[1:])):
            raise InputError("the time is not its first column; order them as the time, the outputs and the inputs.")
    header = rows[first - 1][1] if first and separator else []
    width = max(len(header), *(len(cells) for _, cells in rows[first:]))
    filled = [
        (number, ["nan" if GAP.fullmatch(cell) else cell for cell in cells] + ["nan"] * (width - len(cells)))
        for number, cells in rows[first:]
    ]
    return Table(text.numbers_of(filled, separator), tuple(header))


def _is_data(cells: list[str]) -> bool:
    """A row whose time is missing or mistyped counts too, so that it is refused and not skipped."""
    numbers = [bool(text.NUMBER.fullmatch(cell)) for cell in cells]
    return numbers[0] or (any(numbers) and (bool(GAP.fullmatch(cells[0])) or 2 * sum(numbers) > len(cells)))
