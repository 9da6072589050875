"""Matrix Market files, plain or gzipped."""

import io
import re
from pathlib import Path
from typing import Any

import scipy.io

from ..base.errors import InputError
from ..base.limits import MAX_STATES, require_memory
from .text import content, decoded

BANNER = "%%matrixmarket"


def has_banner(path: Path) -> bool:
    return decoded(content(path, limit=200)).lstrip().lower().startswith(BANNER)


def read(path: Path) -> Any:
    if not has_banner(path):
        raise InputError("its first line is not a %%MatrixMarket banner; restore it, or name a plain table .txt.")
    # SciPy wants plain bytes, the banner in its usual letter case, and line feeds.
    text = "%%MatrixMarket" + decoded(content(path)).lstrip()[len(BANNER) :].replace("\r\n", "\n").replace("\r", "\n")
    data = text.rstrip().encode("ascii", errors="replace") + b"\n"
    rows, columns, entries, _, _, symmetry = scipy.io.mminfo(io.BytesIO(data))
    if max(rows, columns) > MAX_STATES:
        raise InputError(f"its header declares {rows} x {columns}; the limit is {MAX_STATES:,} a side.")
    require_memory(3 * entries, f"the {entries:,} entries that its header declares", "check that header")
    if entries > len(data) or (symmetry != "general" and rows != columns):
        raise ValueError(f"its header declares {entries} entries of a {symmetry} {rows} x {columns} matrix")
    # SciPy reads the number 1,5 as 1, and 1D3 as 1, without a word.
    if stray := re.search(rb"^(?!\s*%)[^\n]*?([^\s\d.eE+-])", data, re.MULTILINE):
        line = data.count(b"\n", 0, stray.start(1)) + 1
        raise InputError(f"line {line} has {stray[1].decode()!r} among its numbers; write them like -1.5e3.")
    return scipy.io.mmread(io.BytesIO(data))
