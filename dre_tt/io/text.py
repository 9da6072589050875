"""One matrix in a text file, as programs, people and spreadsheets write it."""

import codecs
import csv
import gzip
import re
from collections.abc import Callable
from itertools import islice
from pathlib import Path

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..base.limits import memory

NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234 is a thousand in one country and about one in another
COMMENT = re.compile(r'[\s"]*(%|//|#(?![A-Z/0]+[!?]|N/A))')  # but not a spreadsheet's #REF! or #N/A
WORD = re.compile(r"[^\W\deEdD]")  # a letter that no number has
MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
TYPESET = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": None, "\u200b": None, "\x1a": None})

Row = tuple[int, list[str]]  # a line number and its cells


def content(path: Path, limit: int | None = None) -> bytes:
    """The file's bytes, or the first `limit`, unpacked if it is gzipped."""
    most = int(memory() / 25)  # parsing takes many times the text's size
    with open(path, "rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    with gzip.open(path) if packed else open(path, "rb") as source:
        megabytes = iter(lambda: source.read(1 << 20), b"")
        data = source.read(limit) if limit else b"".join(islice(megabytes, (most >> 20) + 1))
    if len(data) > most:
        raise InputError(f"it has over {most / 1e6:.0f} MB of text; use a MATLAB file.")
    return data


def decoded(data: bytes) -> str:
    for mark, encoding in MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    if b"\0" in data[:200]:  # UTF-16 without a mark
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", errors="replace")
    # Numbers are the same in every code page, and other text is skipped.
    return data.decode("utf-8-sig", errors="replace")


def separator_of(path: Path) -> str | None:
    """What separates the columns of a file. None stands for blanks."""
    return _separator([line for _, line in _lines(path)])


def _lines(path: Path) -> list[tuple[int, str]]:
    return [
        (number, line)
        for number, line in enumerate(decoded(content(path)).translate(TYPESET).splitlines(), 1)
        if line.strip(" \t,;\"'") and not COMMENT.match(line)
    ]


def read(path: Path, usual_separator: Callable[[], str | None] = lambda: None) -> Array:
    """`usual_separator` tells that of the files it came with, should this one leave it open."""
    lines = _lines(path)
    separator = _separator([line for _, line in lines])
    if separator == "," and _is_one_column(
        [line.strip() for _, line in lines if not WORD.search(line)], usual_separator
    ):
        separator = ";"
    rows = _without_labels([(number, _cells(line, separator)) for number, line in lines])
    _check_decimal_marks(rows, separator)
    matrix = np.empty((len(rows), len(rows[0][1])))
    for target, (number, cells) in zip(matrix, rows, strict=True):
        if wrong := [cell for cell in cells if not NUMBER.fullmatch(cell)]:
            found = repr(wrong[0][:30]) if wrong[0] else "an empty cell"
            raise InputError(f"line {number} has {found} where a number belongs; write plain numbers, and 0 for zero.")
        if len(cells) != len(target):
            raise InputError(
                f"line {number} has {len(cells)} entries but line {rows[0][0]} has {len(target)}; "
                "give every row as many, and use semicolons between numbers with decimal commas."
            )
        target[:] = [float(cell.replace(",", ".").lower().replace("d", "e")) for cell in cells]
    return matrix


def _separator(lines: list[str]) -> str | None:
    """The separator of the last lines, which are data and not titles. None stands for blanks."""
    data = [line for line in lines[-20:] if not WORD.search(line)] or lines[-1:]
    sample = "\n".join(re.sub(r'"[^"]*"', "0", line).strip().rstrip(";") for line in data)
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
    line = line.rstrip().rstrip(";")
    cells = line.split() if separator is None else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    cells = [cell.strip().strip("\"'") for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _without_labels(rows: list[Row]) -> list[Row]:
    """Drop title and header rows, and leading columns that are empty, hold names, or number the rows."""

    def is_name(cell: str) -> bool:
        return not re.match(r"[+-]?[.,]?\d|#|[+-]?(nan|inf(inity)?|n/?a|null)$", cell, re.IGNORECASE)

    def is_heading(cells: list[str]) -> bool:
        """A row of names, or a title with a number in it. A data row with a typing error is neither."""
        filled = [cell for cell in cells if cell]
        names = sum(map(is_name, filled))
        if not any(map(NUMBER.fullmatch, filled)):
            return bool(names) or not filled
        labelled = is_name(rows[-1][1][0]) and bool(rows[-1][1][0])
        return is_name(filled[0]) and (names > 1 or (not labelled and len(cells) != len(rows[-1][1])))

    header: list[str] = []
    while rows and is_heading(rows[0][1]):
        header = rows.pop(0)[1]
    if not rows:
        raise InputError("it holds no rows of numbers; put the matrix in it, one row per line.")
    corner, *others = rows[0][1]
    if len(rows) > 1 and not corner and rows[1][1][0] and _counts(others):
        header = rows.pop(0)[1]  # pandas numbers the columns, and leaves the corner empty
    if len(header) > 1 and not header[0] and _counts([cells[0] for _, cells in rows]):
        rows = [(number, cells[1:]) for number, cells in rows]
    while all(len(cells) > 1 and is_name(cells[0]) for _, cells in rows):
        rows = [(number, cells[1:]) for number, cells in rows]
    return rows


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def _check_decimal_marks(rows: list[Row], separator: str | None) -> None:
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
