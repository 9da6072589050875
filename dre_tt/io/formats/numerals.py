"""Text, and the numbers in it as C, Fortran and MATLAB write them."""

import codecs
import io
import re

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError

MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-]\d{3}\b)")  # Fortran has no room for the E of 0.5E-100


def decoded(data: bytes) -> str:
    """The text of a file, with line feeds as its line ends.

    Bytes that cannot be decoded are replaced, since numbers are the same in every code page.
    """
    unmarked = "utf-8-sig" if b"\0" not in data[:200] else "utf-16-be" if data[0] == 0 else "utf-16-le"
    encoding = next((encoding for mark, encoding in MARKS if data.startswith(mark)), unmarked)
    return data.decode(encoding, errors="replace").replace("\r\n", "\n").replace("\r", "\n")


def plain(text: str) -> str:
    """The text with Fortran's exponents in the form that Python reads."""
    return BARE_EXPONENT.sub("e", text.replace("D", "e").replace("d", "e"))


def numbers(text: str, first_line: int, width: int | None = None) -> Array:
    """Rows of `width` numbers between blanks, or without a width all the numbers in turn. % begins a comment."""
    for mend in (str, plain):
        source = mend(text) if width else re.sub(r"%.*", "", mend(text)).replace(" ", "\n").replace("\t", "\n")
        if not re.search(r"^[ \t]*[^\s%]", source, re.MULTILINE):
            return np.zeros((0, width) if width else 0)
        try:
            table = np.loadtxt(io.BytesIO(source.encode("ascii", errors="replace")), comments="%", ndmin=2)
        except ValueError:
            continue
        if table.shape[1] == (width or 1):
            return table if width else table.ravel()
    for number, line in enumerate(io.StringIO(text), first_line):
        cells = line.partition("%")[0].split()
        for cell in cells:
            try:
                float(plain(cell).replace("_", "?"))
            except ValueError:
                raise InputError(
                    f"line {number} has {cell[:30]!r} among its numbers; write them like -1.5e3."
                ) from None
        if cells and width and len(cells) != width:
            raise InputError(f"line {number} has {len(cells)} numbers where {width} belong.")
    raise ValueError("it holds characters that no number has")
