"""From the cells of a file to named columns. Titles and settings above them are skipped, and empty cells are gaps."""

import re
from dataclasses import dataclass, field
from functools import partial
from itertools import takewhile
from pathlib import Path

import numpy as np

from ...base.arrays import Array, dense
from ...base.errors import InputError
from ...base.npz import reading
from ..formats import text
from ..formats.containers import matrix_in
from ..formats.entry import ZIP, Entry
from ..formats.numerals import decoded
from ..formats.tables import Table
from ..formats.text import NUMBER, Row
from ..formats.variables import notice
from . import stamps

GAP = re.compile(r"|-+|\?|#?n/?a|nan|nat|null|none", re.IGNORECASE)
LAST_ROWS = 50  # The kind of each column is judged from so many last rows, which are surely data.
EXACT_DIGITS = 15  # Double precision holds a whole number with so many digits exactly.


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a record."""

    number: int  # from 1, as the file has them
    values: Array | None  # with NaN for a gap. A column of text has none.
    name: str | None = None  # None in a file without a header
    unit: str = ""  # from a row of units
    dated: bool = False  # whether the values are the seconds since its first date or time of day
    origin: int = 0  # has been taken from whole numbers that are too long for double precision
    first_cell: str = ""

    def __str__(self) -> str:
        return repr(self.name) if self.name else f"column {self.number}"


@dataclass(frozen=True, eq=False)
class NamedColumns(Table):
    """The columns of a record, and the line of each row."""

    columns: list[Column] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)  # of each row in its file, if that has lines


def read_columns(path: Path) -> NamedColumns:
    """The columns of a record in a text file, a workbook or a file of arrays."""
    entry = Entry(path)
    with reading(path, "a record that dre_tt reads"):
        is_workbook = entry.start().startswith(ZIP)
    found = matrix_in(entry, lambda: ",", partial(_tabulated, None if is_workbook else entry, path))
    if isinstance(found, NamedColumns):
        return found
    values = np.atleast_2d(found.values if isinstance(found, Table) else dense(found))
    return NamedColumns(values, columns=[Column(j + 1, column) for j, column in enumerate(values.T)])


def _tabulated(text_file: Entry | None, path: Path, rows: list[Row], separator: str | None) -> NamedColumns:
    """The columns that rows of cells hold, named from the headings above the first row of data."""
    if not any(_is_value(cell) for _, cells in rows for cell in cells):
        raise InputError("it holds no rows of numbers; give a row for each time, with the time and the outputs.")
    first = _first_data_row(rows)
    headings, data = [cells for _, cells in rows[:first]], rows[first:]
    if not headings and _is_counting_header(data, path):
        data = data[1:]
    if text_file:
        lines = decoded(text_file.content()).splitlines(keepends=True)
        headings = headings or _commented_header(lines, separator)
        data = _without_cut_line(data, lines, separator, path)
        if separator is None:
            headings = [re.findall(r"\S+(?: [\[(][^\s\])]+[\])])?", " ".join(cells)) for cells in headings]
            _require_full_rows(data)
    width = max(len(cells) for _, cells in data)
    names, units = _names_and_units(headings, width, shifted=bool(text_file) and _counts(data))
    cells = [[row[j] if j < len(row) else "" for _, row in data] for j in range(max(width, len(names or [])))]
    return NamedColumns(
        np.zeros((0, 0)),
        columns=_columns(cells, [line for line, _ in data], names, units, separator),
        lines=[line for line, _ in data],
    )


def _is_value(cell: str) -> bool:
    """Whether a cell holds a number or a time, and does not mark a gap."""
    return bool(NUMBER.fullmatch(cell) or _is_stamp(cell)) and not GAP.fullmatch(cell)


def _is_stamp(cell: str) -> bool:
    """Whether a cell holds a date, a time of day or a duration."""
    return bool(stamps.STAMP.fullmatch(cell) or stamps.DURATION.fullmatch(cell))


def _first_data_row(rows: list[Row]) -> int:
    """The first row with no word in a column of values. A mistyped row before it counts too, to be refused."""
    last = [cells for _, cells in rows[len(rows) // 2 :][-LAST_ROWS:]]
    valued = sorted({j for cells in last for j, cell in enumerate(cells) if _is_value(cell)})

    def words(cells: list[str]) -> list[int]:
        return [j for j in valued if j < len(cells) and not (_is_value(cells[j]) or GAP.fullmatch(cells[j]))]

    def is_data(cells: list[str]) -> bool:
        return not words(cells) and any(map(_is_value, cells))

    def is_header(cells: list[str]) -> bool:
        return len(words(cells)) >= max(len(valued) - 1, 1) and not any(map(_is_value, cells))

    # A setting may be a lone number, so the search starts from the last header before the first row of full width.
    full = next((j for j, (_, cells) in enumerate(rows) if is_data(cells) and len(cells) > min(valued[1:] or [0])), 0)
    header = max((j for j in range(full) if is_header(rows[j][1])), default=-1)
    for j, (_, cells) in enumerate(rows[header + 1 :], header + 1):
        if is_data(cells):
            return j
        wrong = [cells[k] for k in words(cells)]
        if not any(map(_is_value, cells)) or any(map(stamps.unit_named, wrong[:1])):
            continue
        starts_with_word = valued[0] in words(cells) and not re.search(r"\d", wrong[0])
        if header >= 0 or (len(cells) > valued[-1] and not starts_with_word and not text.NAME.match(cells[0])):
            return j
    return len(rows) - 1


def _counts(data: list[Row]) -> bool:
    """Whether the first cell of each row counts the rows, from 0 or from 1."""
    return [cells[0] for _, cells in data] in ([str(j + start) for j in range(len(data))] for start in (0, 1))


def _is_counting_header(data: list[Row], path: Path) -> bool:
    """Whether the first row is 0, 1, 2, as pandas writes it for columns without names. A notice says what was done."""
    line, cells = data[0][0], data[0][1][not data[0][1][0] :]
    if len(data) < 2 or len(cells) < 2 or cells != [str(j) for j in range(len(cells))]:
        return False
    second = data[1][1][-len(cells) :]
    header = not data[0][1][0] or all(re.search(r"[.,:]", cell) for cell in second) or second[0] == "0"
    notice(
        f"{path}: line {line} counts from 0, and is taken for a header."
        if header
        else f"{path}: line {line} counts from 0, and is taken for data. If it is a header, name the columns."
    )
    return header


def _commented_header(lines: list[str], separator: str | None) -> list[list[str]]:
    """NumPy and MATLAB write the names in the last comment above the data."""
    comments = [*takewhile(text.COMMENT.match, filter(str.strip, lines))]
    return [[cell.strip() for cell in line.strip().lstrip("#%/ ").split(separator)] for line in comments[-1:]]


def _without_cut_line(data: list[Row], lines: list[str], separator: str | None, path: Path) -> list[Row]:
    """A logger that loses its power leaves a last line with too few cells and no end."""
    if len(data) < 2 or data[-1][0] != len(lines) or lines[-1].endswith(("\n", "\r")):
        return data
    last, before = (len(lines[line - 1].split(separator)) for line, _ in (data[-1], data[-2]))
    if last < before:
        notice(f"{path}: the last line, {len(lines)}, is cut short, and is left aside.")
    return data[:-1] if last < before else data


def _require_full_rows(data: list[Row]) -> None:
    """Blanks cannot show which cell is empty, unless only the time is there."""
    width = max(len(cells) for _, cells in data)
    for line, cells in data:
        if 1 < len(cells) < width and not all(map(_is_stamp, cells)):
            raise InputError(
                f"line {line} has {len(cells)} entries of {width}, and blanks do not show which is missing; "
                "write nan for a gap."
            )


def _names_and_units(headings: list[list[str]], width: int, shifted: bool) -> tuple[list[str] | None, list[str]]:
    """The names and the units of the columns, from the last rows above the data.

    R writes no name for its row index, so that its names are `shifted` by one.
    """
    units: list[str] = []
    if headings and any(map(stamps.unit_named, [*filter(None, headings[-1])][:1])):
        units = headings[-1]
        headings = headings[:-1] if len(headings) > 1 and len(headings[-2]) >= len(units) else headings
    elif len(headings) > 1 and any(map(stamps.names_a_time, headings[-2])) and len(headings[-2]) >= width:
        headings, units = headings[:-1], headings[-1]
    if headings and len(headings[-1]) == width - 1 and shifted and any(map(stamps.names_a_time, headings[-1])):
        return ["", *headings[-1]], ["", *units]
    is_header = headings and (len(headings[-1]) >= width or stamps.names_a_time(headings[-1][0]))
    return headings[-1] if is_header else None, units


def _columns(
    cells: list[list[str]], lines: list[int], names: list[str] | None, units: list[str], separator: str | None
) -> list[Column]:
    """A `Column` for each list of cells, which holds numbers, times or text."""
    _join_dates_and_times(cells, names, units)
    dated = [bool(_is_stamp(next(filter(_is_value, column), ""))) for column in cells]
    numeric = [
        j
        for j, column in enumerate(cells)
        if not dated[j] and (any(map(_is_value, column)) or all(map(GAP.fullmatch, column)))
    ]
    rows = [
        (line, ["nan" if GAP.fullmatch(cells[j][k]) else cells[j][k] for j in numeric]) for k, line in enumerate(lines)
    ]
    numbers, columns = dict(zip(numeric, text.numbers_of(rows, separator).T, strict=True)) if numeric else {}, []
    for j, column in enumerate(cells):
        values, origin = numbers.get(j), 0
        if dated[j]:
            values = stamps.seconds_from_first([*zip(lines, column, strict=True)])
        elif len(column[0]) > EXACT_DIGITS and all(map(str.isdigit, column)):
            origin = int(column[0])
            values = np.array([int(cell) - origin for cell in column], float)
        name = None if names is None else "".join(names[j : j + 1])
        columns.append(Column(j + 1, values, name, "".join(units[j : j + 1]), dated[j], origin, column[0]))
    return columns


def _join_dates_and_times(cells: list[list[str]], names: list[str] | None, units: list[str]) -> None:
    """A date with the time of day in the next column is one stamp. The second column is left as text."""
    for j in range(len(cells) - 1):
        if stamps.DAY.fullmatch(cells[j][0]) and stamps.TIME_OF_DAY.fullmatch(cells[j + 1][0]):
            cells[j] = [f"{day} {time}" for day, time in zip(cells[j], cells[j + 1], strict=True)]
            cells[j + 1] = ["joined"] * len(cells[j])
            for heading in (names, units):  # between blanks, the two have one name
                if heading and len(heading) == len(cells) - 1:
                    heading.insert(j + 1, "")
