"""Matrix Market files. SciPy's reader takes 1,5 and 1D3 for 1, trusts the header over the data, and can crash."""

import re

import numpy as np

from ...base.arrays import Array, Matrix
from ...base.errors import InputError
from .numerals import numbers
from .variables import from_triplets, notice, require_shape

BANNER = re.compile(r"\s*%+ ?matrixmarket\b(.*)", re.IGNORECASE)
FIELDS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}  # numbers an entry
SYMMETRIES = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def parse(text: str, name: str) -> Matrix:
    """The matrix in the text of a file, checked against its header."""
    if not (banner := BANNER.match(text)):
        raise InputError("its first line is not a %%MatrixMarket banner; restore it, or name a plain table .txt.")
    _, layout, field, symmetry = (*banner[1].lower().split(), "general", "", "", "")[:4]
    if layout not in ("coordinate", "array") or field not in FIELDS or symmetry not in SYMMETRIES:
        raise InputError(f"its banner has {banner[1].strip()[:60]!r}; write one like 'matrix coordinate real general'.")
    if not (sizes := re.search(r"^[ \t]*([^%\s].*)", text, re.MULTILINE)):
        raise ValueError("it has no size line")
    line, sign, parts = text.count("\n", 0, sizes.end()) + 1, SYMMETRIES[symmetry], FIELDS[field]
    rows, columns, *count = map(int, numbers(sizes[1], line, 2 + (layout == "coordinate"))[0])
    require_shape("its header", (rows, columns), sparse=bool(count))
    if not count:
        return _array(_values(numbers(text[sizes.end() :], line).reshape(-1, parts)), rows, columns, sign)
    table = numbers(text[sizes.end() :], line, 2 + parts)
    if len(table) != count[0]:
        raise InputError(f"its header declares {count[0]} entries, but it holds {len(table)}; copy or write it again.")
    if not parts:
        notice(f"{name} holds only the pattern of a matrix; each entry is taken as 1.")
    return from_triplets(table[:, 0], table[:, 1], _values(table[:, 2:]), (rows, columns), sign)


def _values(parts: Array) -> Array:
    """The real entries from the columns that hold them. A file with only a pattern has ones."""
    if parts[:, 1:].any():
        raise InputError("it holds complex entries, which are not supported; use a real form.")
    return parts[:, 0] if parts.shape[1] else np.ones(len(parts))


def _array(values: Array, rows: int, columns: int, symmetry: int) -> Matrix:
    """Column by column, and of a symmetric matrix the lower triangle or all."""
    triangle = rows * (rows + symmetry) // 2
    if len(values) == rows * columns and not symmetry:
        return values.reshape(columns, rows).T
    if not symmetry or rows != columns or len(values) not in (triangle, rows**2):
        wanted = triangle if symmetry else rows * columns
        raise InputError(f"its header declares {wanted} entries, but it holds {len(values)}; copy or write it again.")
    j, i = np.triu_indices(rows, symmetry < 0) if len(values) == triangle else np.divmod(np.arange(rows**2), rows)
    return from_triplets(i + 1, j + 1, values, (rows, rows), symmetry).toarray()
