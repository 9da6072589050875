"""A check of the framing of a MATLAB version 5 file, before SciPy reads it.

SciPy skips past the end of a file that is cut short, so later variables would silently be missing. And it crashes the
interpreter on an element of the wrong type.
"""

import struct
from pathlib import Path
from typing import IO

MATRIX, COMPRESSED = 14, 15
PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # numbers and characters
ELEMENTS = {4: 4, 5: 6} | dict.fromkeys(range(6, 16), 4)  # of a real array, by class: char, sparse, numeric
COMPLEX_FLAG = 0x800


def require_whole(path: Path) -> None:
    with open(path, "rb") as file:
        header = file.read(128)
        if header.startswith(b"MATLAB"):
            _element_types(file, path.stat().st_size, "<" if header[126:] == b"IM" else ">")


def _element_types(file: IO[bytes], end: int, order: str) -> list[int]:
    """Walk the elements from the file's position to `end`. Compressed ones have a checksum of their own."""
    types = []
    while (start := file.tell()) < end:
        kind, length = struct.unpack(order + "II", file.read(8).ljust(8, b"\xff"))
        if kind >> 16:  # the data of a small element lies inside its tag
            kind, length = kind & 0xFFFF, 0
        if start + 8 + length > end:
            raise ValueError("it is cut short")
        if kind == MATRIX and length:
            flags = struct.unpack(order + "8xI", file.read(12))[0]
            file.seek(start + 8)
            inner, expected = _element_types(file, start + 8 + length, order), ELEMENTS.get(flags & 0xFF)
            if expected and (len(inner) < expected + bool(flags & COMPLEX_FLAG) or not PLAIN.issuperset(inner)):
                raise ValueError(f"the array at byte {start} lacks a part")
        elif kind not in (*PLAIN, MATRIX, COMPRESSED):
            raise ValueError(f"the element at byte {start} has the unknown type {kind}")
        types.append(kind)
        file.seek(start + 8 + length + (0 if kind == COMPRESSED else -length % 8))
    return types
