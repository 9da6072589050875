"""One matrix in a text file, as programs, people and spreadsheets write it."""

import csv
import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError
from ...base.limits import require_memory
from ...base.progress import counted
from .numerals import plain
from .printed import unprinted
from .tables import TRIPLET_HEADER, Table

NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?|\d*\.\d+[+-]\d{3}|nan|inf(inity)?)", re.IGNORECASE)
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234 is a thousand in one country and about one in another
COMMENT = re.compile(r'[\s"]*(%|//|#(?![A-Z/0]+[!?]|N/A))')  # but not a spreadsheet's #REF! or #N/A
WORD = re.compile(r"[^\W\deEdD]")  # a letter that no number has
NAME = re.compile(
    r"(?!(nan|inf(inity)?|n/?a|null|none|pi|eps|true|false)\b|(sqrt|exp|sin|cos|log)\(|(?-i:[lIO])[.,]\d)[^\W\d]",
    re.IGNORECASE,
)
INDEX = re.compile(r"|#|i|id|idx|index|no\.?|nr\.?|row|state|node|dof|unnamed: 0", re.IGNORECASE)  # heads a count
MISSING = re.compile(r"#?n/a|null", re.IGNORECASE)
UNIT = re.compile(r"[\[(]?(1|-|%|1/[^\W\d].*|(?!(?i:nan|inf|pi|eps)\b|[lIO][.,]\d)([^\W\d]|°)[\w/^*·° -]{0,11})[\])]?")
TYPESET = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": None, "\u200b": None, "\x1a": None})

Row = tuple[int, list[str]]  # a line number and its cells
Tabulate = Callable[[list[Row], str | None], Table]


def separator_of(text: str) -> str | None:
    """What separates the columns. None stands for blanks."""
    return _separator([line for _, line in _lines(text)])


def _lines(text: str) -> list[tuple[int, str]]:
    """The lines that are neither empty nor comments, each with its number."""
    cells = sum(map(text.count, ",;\t")) or text.count(" ") / 3
    require_memory(50 * text.count("\n") + 10 * cells, "Reading so much text", "use a MATLAB or Matrix Market file")
    return [
        (number, line)
        for number, line in enumerate(text.translate(TYPESET).splitlines(), 1)
        if line.strip(" \t,;\"'") and not COMMENT.match(line)
    ]


def parse(text: str, usual_separator: Callable[[], str | None], tabulate: Tabulate) -> Table:
    """The table in a text. If its separator is unclear, `usual_separator` gives that of the files it came with."""
    text, scale = unprinted(text)
    lines = _lines(text)
    separator = _separator([line for _, line in lines])
    if separator == "," and _is_one_column(
        [line.strip() for _, line in lines if not WORD.search(line)], usual_separator
    ):
        separator = ";"
    found = tabulate(
        [(number, _cells(line, separator)) for number, line in counted(lines, "splitting lines")], separator
    )
    return replace(found, values=scale * found.values)


def table(rows: list[Row], separator: str | None) -> Table:
    """The rows of cells as a table, without any labels of rows and columns."""
    header, rows = _without_labels(rows)
    return Table(numbers_of(rows, separator), tuple(header), separator)


def numbers_of(rows: list[Row], separator: str | None) -> Array:
    """The rows of cells as an array. Raises an InputError that names the line of a cell that is no number."""
    _check_decimal_marks(rows, separator)
    values: list[float] = []
    for number, cells in counted(rows, "reading lines"):
        if wrong := [cell for cell in cells if not NUMBER.fullmatch(cell)]:
            found = repr(wrong[0][:30]) if wrong[0] else "an empty cell"
            raise InputError(f"line {number} has {found} where a number belongs; write plain numbers, and 0 for zero.")
        if len(cells) != len(rows[0][1]):
            raise InputError(
                f"line {number} has {len(cells)} entries but line {rows[0][0]} has {len(rows[0][1])}; "
                "give every row as many, with 0 for each blank cell, and semicolons between decimal commas."
            )
        values += map(float, plain(" ".join(cells).replace(",", ".")).split())
    return np.reshape(values, (len(rows), -1))


def _separator(lines: list[str]) -> str | None:
    """The separator of the last lines, which are data and not titles. None stands for blanks."""
    data = [line for line in lines[-20:] if not WORD.search(line)] or lines[-1:]
    sample = "\n".join(re.sub(r'"[^"]*"', "0", line).strip().rstrip(";") for line in data)
    sample = re.sub(r" +(?=\d\d?:\d\d|days? |[AP]M\b)", "", sample)  # the blank within a date separates nothing
    if mark := next((mark for mark in ";\t|" if mark in sample), None):
        return mark
    # In "1,5 2,5" the blanks separate, and in "1, 5" the commas.
    blanks = re.search(r"[\d.] +[\d.+-]", sample) and not WORD.search(sample)
    return "," if "," in sample and not blanks else None


def _is_one_column(lines: list[str], usual_separator: Callable[[], str | None]) -> bool:
    """A single column with decimal commas has no semicolons to show it, and looks like two columns of integers."""
    if not lines or not all(re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", line) for line in lines):
        return False
    if (usual := usual_separator()) in (",", ";"):
        return usual == ";"
    if any("," not in line or re.search(r",0\d", line) for line in lines):
        return True
    if any(line.endswith(",0") for line in lines):
        return False
    raise InputError(
        f"{lines[0]!r} may be two numbers, or one with a decimal comma; use decimal points, or blanks between numbers."
    )


def _cells(line: str, separator: str | None) -> list[str]:
    """The cells of a line, without spaces and quotes around them."""
    line = line.rstrip().rstrip(";")
    cells = line.split() if separator is None else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return trimmed([cell.strip().strip("\"'") for cell in cells])


def trimmed(cells: list[str]) -> list[str]:
    """The cells without the empty ones at the end."""
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _without_labels(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The last header, and the rows below it without leading columns that are empty, hold names, or surely count."""
    first = 0
    while first < len(rows) and _is_heading(rows, first):
        first += 1
    if first == len(rows):
        raise InputError("it holds no rows of numbers; put the matrix in it, one row per line.")
    header, rows = rows[first - 1][1] if first else [], rows[first:]
    if not header and _counts(rows[0][1]) and _floats([cell for _, cells in rows[1:] for cell in cells]):
        header, rows = rows[0][1], rows[1:]  # pandas numbers the columns that have no names
    while all(len(cells) > 1 and _is_label(cells[0]) for _, cells in rows):
        header, rows = header[1:], [(number, cells[1:]) for number, cells in rows]
    if _has_row_index(header, rows):
        return [], [(number, cells[1:]) for number, cells in rows]
    return header, rows


def _is_label(cell: str) -> bool:
    """Whether a cell is empty or begins like a name."""
    return not cell or bool(NAME.match(cell.lstrip("'([<°$")))


def _is_heading(rows: list[Row], j: int) -> bool:
    """Whether row j holds names, units or a title. A row of data with a typing error is none of those.

    The last row is surely data, and shows how wide that is and whether it has labels.
    """
    cells, last = rows[j][1], rows[-1][1]
    filled, is_labelled = [cell for cell in cells if cell], _is_label(last[0])
    names = sum(map(_is_label, filled))
    if any(map(MISSING.fullmatch, filled)):
        return False
    if j and not is_labelled and all(UNIT.fullmatch(cell) for cell in filled) and {*filled} != {"1"}:
        return True  # units below the names
    if not any(map(NUMBER.fullmatch, filled)):
        return 2 * names > len(filled) or not any(re.search(r"\d|pi", cell) for cell in filled)
    if _is_label(cells[0]) and len(cells) == len(last) and _counts(cells[1:]) and len(rows) > j + 1:
        # The columns are numbered, after a corner cell.
        return not cells[0] and bool(last[0]) if is_labelled else len(cells) > 2 or not cells[0]
    # What is left is a title with a number in it, if it begins with a word and has another width than the data.
    return _is_label(filled[0]) and len(cells) != len(last) and (names > 1 or not last[0] or not is_labelled)


def _has_row_index(header: list[str], rows: list[Row]) -> bool:
    """Whether the first column surely numbers the rows, by its heading or because it counts beside floats."""
    numbers, width = [cells[0] for _, cells in rows], len(rows[0][1])
    if width < 2 or TRIPLET_HEADER.fullmatch(",".join(header)):
        return False
    is_named_so = len(header) > 1 and bool(INDEX.fullmatch(header[0]))
    if is_named_so and len(header) == width and all(map(str.isdigit, numbers)) and len({*numbers}) == len(rows):
        if (np.diff([*map(int, numbers)]) < 0).any():
            raise InputError(
                f"its first column, {header[0]!r}, numbers the rows out of order; sort them, or remove it."
            )
        return True
    if not _counts(numbers):
        return False
    lacks_a_name = len(header) + 1 == width > 2
    # Three columns might be triplets.
    beside_floats = len(rows) > 1 and width != 3 and _floats([cell for _, cells in rows for cell in cells[1:]])
    return bool(is_named_so or lacks_a_name or beside_floats)


def _counts(cells: list[str]) -> bool:
    """Whether the cells count up by one, from 0 or from 1."""
    return any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def _floats(cells: list[str]) -> bool:
    """Whether even whole numbers have a decimal mark, so that a count without one is no data."""
    return all("." in cell or "," in cell for cell in cells) and any(
        re.search(r"[.,]0+($|[eE])", cell) for cell in cells
    )


def _check_decimal_marks(rows: list[Row], separator: str | None) -> None:
    """Raise an InputError if some cells have a point and others a comma."""
    points, commas = ([(number, cell) for number, cells in rows for cell in cells if mark in cell] for mark in ".,")
    if points and commas:
        raise InputError(
            f"line {commas[0][0]} has {commas[0][1]!r} but line {points[0][0]} has {points[0][1]!r}; "
            "use one decimal mark, and no thousands separators."
        )
    # Semicolons go with decimal commas, and other separators with decimal points.
    unusual = points if separator == ";" else commas
    if unusual and all(GROUPED.fullmatch(cell) for _, cell in unusual):
        raise InputError(
            f"line {unusual[0][0]} has {unusual[0][1]!r}, whose mark may be decimal or separate thousands; "
            "remove thousands separators, or add a zero after the decimals."
        )
