"""A check of the framing of a MATLAB file before version 7.3, before SciPy reads it.

SciPy skips past the end of a file that is cut short, so later variables would silently be missing. It crashes the
interpreter on an element of the wrong type, and loses the names of objects.
"""

import io
import struct
import zlib
from typing import IO

from ...base.limits import require_memory

MATRIX, COMPRESSED, OBJECT_CLASS = 14, 15, 17
PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # numbers and characters
# The number of elements that a real array has, by its class: char, sparse or numeric.
ELEMENTS = {4: 4, 5: 6} | dict.fromkeys(range(6, 16), 4)
COMPLEX_FLAG = 0x800
ITEM_BYTES = (8, 4, 4, 2, 2, 1)  # The bytes of an entry in version 4, by the tens digit of its type.


def objects_in(file: IO[bytes]) -> list[str]:
    """The names of the file's objects. Raises unless it is whole."""
    end, _, header = file.seek(0, io.SEEK_END), file.seek(0), file.read(128)
    if 0 in header[:4]:
        _version_4(file, end)
        return []
    order, names = "<" if header[126:] == b"IM" else ">", []
    for kind, start in _elements(file, end, order):
        file.seek(start + 8 * (kind == COMPRESSED))
        head = zlib.decompressobj().decompress(file.read(1024), 128) if kind == COMPRESSED else file.read(128)
        size, flags, tag, length = struct.unpack(order + "4xI8xI4xII", head[:32].ljust(32, b"\0"))
        require_memory(size / 8, "one of its variables", "check that the file is whole")
        if flags & 0xFF == OBJECT_CLASS:
            names.append((head[28 : 28 + (tag >> 16)] if tag >> 16 else head[32 : 32 + length]).decode("latin-1"))
    return names


def _version_4(file: IO[bytes], end: int) -> None:
    """Check that each matrix of a version 4 file has a sound header, and fits into the file."""
    position = 0
    while position + 20 <= end:
        file.seek(position)
        header = file.read(20)
        order = "<" if 0 <= struct.unpack("<i", header[:4])[0] < 5000 else ">"
        kind, rows, columns, imaginary, name = struct.unpack(order + "5I", header)
        position += (
            20 + name + rows * columns * ITEM_BYTES[kind // 10 % 10] * (2 if imaginary and kind % 10 != 2 else 1)
        )
    if position != end:
        raise ValueError("it is cut short")


def _elements(file: IO[bytes], end: int, order: str) -> list[tuple[int, int]]:
    """The type and place of each, from the file's position to `end`. Compressed ones have a checksum of their own."""
    found = []
    while (start := file.tell()) < end:
        kind, length = struct.unpack(order + "II", file.read(8).ljust(8, b"\xff"))
        if kind >> 16:  # the data of a small element lies inside its tag
            kind, length = kind & 0xFFFF, 0
        if start + 8 + length > end:
            raise ValueError("it is cut short")
        if kind == MATRIX and length:
            flags = struct.unpack(order + "8xI", file.read(12))[0]
            file.seek(start + 8)
            inner, expected = (
                [kind for kind, _ in _elements(file, start + 8 + length, order)],
                ELEMENTS.get(flags & 0xFF),
            )
            if expected and (len(inner) < expected + bool(flags & COMPLEX_FLAG) or not PLAIN.issuperset(inner)):
                raise ValueError(f"the array at byte {start} lacks a part")
        elif kind not in (*PLAIN, MATRIX, COMPRESSED):
            raise ValueError(f"the element at byte {start} has the unknown type {kind}")
        found.append((kind, start))
        file.seek(start + 8 + length + (0 if kind == COMPRESSED else -length % 8))
    return found
