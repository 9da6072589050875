"""What a table of bare numbers means: the matrix itself, the matrix with counted rows or columns, or triplets."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...base.arrays import Array, Matrix
from .variables import from_triplets, notice

TRIPLET_HEADER = re.compile(
    r"(i|r|rows?|row.?(idx|index)),(j|c|cols?|columns?|col\w*.?(idx|index)),[^,]*", re.IGNORECASE
)
POSITION = re.compile(r"([xyzr]|pos\w*|coord\w*)( ?[\[(].*)?", re.IGNORECASE)
CONVINCING = 3  # a count that is shorter, such as 0, 1, is more likely data
SQUARE = ("A", "K", "M", "E")

Shape = tuple[int | None, int | None]


@dataclass(frozen=True, eq=False)
class Table:
    """The numbers of a text file or a sheet, before it is known what they stand for."""

    values: Array
    header: tuple[str, ...] = ()
    separator: str | None = None

    def readings(self, shape: Shape, base: int) -> Iterator[tuple[Matrix, str]]:
        """The matrices of this shape that the table can be read as, the likeliest first, each with what it assumes."""
        values, declared = self.values, TRIPLET_HEADER.fullmatch(",".join(self.header))
        cuts = [(values, "")]
        if counts(values[0]):
            cuts.append((values[1:], "its first row counts the columns"))
        if counts(values[:, 0]):
            cuts.append((values[:, 1:], "its first column counts the rows"))
        if counts(values[0, 1:]) and counts(values[1:, 0]):
            cuts.append((values[1:, 1:], "its first row and column only count"))
        for cut, meaning in cuts:
            if (
                cut.size
                and not declared
                and all(want in (None, own) for want, own in zip(shape, cut.shape, strict=True))
            ):
                yield cut, meaning
        # Triplets list what is not zero.
        plausible = declared or 2 * np.count_nonzero(values[:, -1]) >= len(values)
        if plausible and (matrix := self._triplets(shape, base)) is not None:
            yield matrix, "it holds triplets of row, column and value"

    def suggests(self, reading: Matrix, meaning: str) -> bool:
        """Whether a reading is likely: a long count, or triplets in places of their own that fill the matrix."""
        if "triplets" not in meaning:
            return bool(meaning) and self.values.shape[meaning.endswith("columns")] >= CONVINCING
        places = {*zip(reading.row, reading.col, strict=True)}
        filled = len({*reading.row}) == reading.shape[0] or len({*reading.col}) == reading.shape[1]
        return len(places) == reading.nnz >= CONVINCING and filled and bool(self.base)

    def oddities(self, name: str) -> Iterator[str]:
        """What speaks against reading an input or output matrix whole."""
        values = self.values if name == "B" else self.values.T
        line, other = ("column", "row") if name == "B" else ("row", "column")
        if len(values) < CONVINCING or values.shape[1] < 2 or counts(first := values[:, 0]):
            return
        steps, named = np.diff(first), name == "B" and POSITION.fullmatch("".join(self.header[:1]))
        numbers = not (first % 1).any() and first.min() > np.abs(values[:, 1:]).max()
        if named or ((steps > 0).all() and (numbers or np.ptp(steps) <= 1e-3 * steps[0])):
            yield f"its first {line} holds the number or the position of each {other}"
        pairs = name == "B" and self.separator == "," and values.shape[1] == 2 and not self.header
        if pairs and not (values % 1).any() and (values[:, 1] > 0).all() and (values[:, 1] % 10).all():
            yield "it is one column with decimal commas"

    @property
    def base(self) -> int:
        """What the indices of triplets count from."""
        return int(self.values.shape[1] != 3 or self.values[:, :2].all())

    def _triplets(self, shape: Shape, base: int) -> Matrix | None:
        """The sparse matrix whose rows, columns and values the table lists, or None if it cannot be such a list."""
        values, base = self.values, min(base, self.base)
        if values.shape[1] != 3 or not ((values[:, :2] >= 0) & (values[:, :2] % 1 == 0) & (values[:, :2] < 1e8)).all():
            return None
        sizes = values[:, :2].max(axis=0) + 1 - base
        if len(values) > 1 and values[0, 2] == len(values) - 1 and (values[0, :2] > values[1:, :2] - base).all():
            values, sizes = values[1:], values[0, :2]  # a size line, as in a Matrix Market file
        rows, columns = (want or int(size) for want, size in zip(shape, sizes, strict=True))
        if rows < sizes[0] or columns < sizes[1]:
            return None
        return from_triplets(values[:, 0] + 1 - base, values[:, 1] + 1 - base, values[:, 2], (rows, columns))


def counts(numbers: Array) -> bool:
    """Whether the numbers count up by one, from 0 or from 1."""
    return len(numbers) > 1 and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def settle(values: dict[str, Any], source: Callable[[str], str]) -> None:
    """Replace each table by the reading that fits the other matrices."""
    square = next((values[name] for name in SQUARE if name in values), None)
    n = _states(square, values.get("B"))
    base = square.base if isinstance(square, Table) and square.values.shape != (n, n) else 1

    def choose(name: str, *shapes: Shape) -> None:
        """Take the likeliest reading of one table that has one of the shapes, with a notice if it is in doubt."""
        if not isinstance(table := values.get(name), Table):
            return
        found = [reading for shape in shapes for reading in table.readings(shape, base)]
        values[name], taken = found[0] if found else (table.values, "")
        doubts = [meaning for other, meaning in found[1:] if not taken and table.suggests(other, meaning)]
        if not taken and found and name in ("B", "C"):
            doubts += table.oddities(name)
        if "triplets" in taken and not table.header and n in (2, 4) and len(table.values) <= n:
            notice(
                f"{source(name)} is read as triplets of row, column and value; as {name} itself it has a wrong shape."
            )
        if doubts:
            notice(f"{source(name)} is read whole as {name}, but perhaps {', or '.join(doubts)}; if so, add a header.")

    for name in SQUARE:
        choose(name, (n, n))
    choose("B", (n, None))
    for name in ("C", "Cf", "Cp", "Cv"):
        choose(name, (None, n))

    def extent(name: str, axis: int, otherwise: int | None) -> int | None:
        return np.shape(values[name])[axis] if np.ndim(values.get(name, 0)) > 1 else otherwise

    m, p = extent("B", 1, 1), extent("C", 0, n)
    for name, size in (("Q", p), ("R", m), ("Qf", extent("Cf", 0, p))):
        choose(name, (size, size), (size, 1), (1, size), (1, 1))
    choose("N", (p, m))
    choose("D", (n, n) if "A" not in values else (p, m))
    for name in values:
        choose(name)


def _states(A: Any, B: Any) -> int | None:
    """The number of states, from the sizes that A can be read as and B fits. It is None if that is not clear."""
    if not isinstance(A, Table):
        return np.shape(A)[0] if np.ndim(A) else None
    options = [(matrix.shape, "triplets" in meaning) for matrix, meaning in A.readings((None, None), 1)]
    sizes = [max(shape) for shape, sparse in options if sparse or shape[0] == shape[1]]
    rows = len(B.values) if isinstance(B, Table) else np.shape(B)[0] if np.ndim(B) else None
    fitting = [n for n in sizes if n == rows or (isinstance(B, Table) and any(B.readings((n, None), A.base)))]
    if not fitting and rows and any(A.readings((rows, rows), 1)):  # the last rows of triplets may be empty
        return rows
    return next(iter(fitting + sizes), None)
