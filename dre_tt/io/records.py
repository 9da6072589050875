"""Recorded data in a file: a table like any other, but its empty cells are gaps."""

import re
from pathlib import Path

import numpy as np

from ..base.arrays import Array, dense
from ..base.errors import InputError
from . import text
from .containers import matrix_in
from .entry import Entry
from .tables import Table

GAP = re.compile(r"|-+|\?|#?n/?a|nan|null|none", re.IGNORECASE)


def read_table(path: Path) -> Array:
    found = matrix_in(Entry(path), lambda: ",", _with_gaps)
    return np.atleast_2d(found.values if isinstance(found, Table) else dense(found))


def _with_gaps(rows: list[text.Row], separator: str | None) -> Table:
    """The first column is complete, so the data begin with the first row that starts with a number."""
    first = next((j for j, (_, cells) in enumerate(rows) if text.NUMBER.fullmatch(cells[0])), None)
    if first is None:
        raise InputError("no row starts with a number; put the time in the first column, in seconds.")
    header = rows[first - 1][1] if first and separator else []
    width = max(len(header), *(len(cells) for _, cells in rows[first:]))
    filled = [
        (number, ["nan" if GAP.fullmatch(cell) else cell for cell in cells] + ["nan"] * (width - len(cells)))
        for number, cells in rows[first:]
    ]
    return Table(text.numbers_of(filled, separator), tuple(header))
