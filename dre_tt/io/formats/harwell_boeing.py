"""Harwell-Boeing and Rutherford-Boeing files. SciPy reads only square unsymmetric ones, in few of Fortran's formats."""

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from ...base.arrays import Array, Sparse
from ...base.errors import InputError
from .numerals import numbers
from .variables import from_triplets

HEADER = re.compile(r".*\n[ \d]+\n([RIPC])([SURZH])([AE]) +(\d+) +(\d+) +(\d+).*\n(.*\(.*)\n", re.IGNORECASE)
FORMAT = re.compile(r"\((?:([+-]?\d+)P,?)?(\d*)\(?(?:[+-]?\d+P,?)?(?:I|ES|[EDFG])(\d+)", re.IGNORECASE)
EXPONENTIAL = re.compile(r"[+-]?\d\.\d+[EeDd][+-]\d{2,3}(?![\d.])")  # SciPy's fields are narrower than it declares
SYMMETRIES = {"S": 1, "H": 1, "Z": -1}


def parse(text: str) -> Sparse:
    """The real, assembled matrix in the text of a file."""
    if not (header := HEADER.match(text)):
        raise ValueError("it lacks the four lines of a Harwell-Boeing header")
    if header[1].upper() not in "RI" or header[3].upper() != "A":
        raise InputError(f"its type is {''.join(header.groups()[:3])}; only real, assembled matrices can be read.")
    (rows, columns, count), lines = map(int, header.groups()[3:6]), iter(text[header.end() :].split("\n"))
    if any(map(int, text.split("\n", 2)[1].split()[4:5])):  # a fifth line describes right-hand sides, which come last
        next(lines)
    formats = FORMAT.findall(header[7].replace(" ", ""))
    pointers, indices, values = (
        _section(lines, size, *form) for size, form in zip((columns + 1, count, count), formats[:3], strict=True)
    )
    if pointers[0] != 1 or pointers[-1] != count + 1 or (np.diff(pointers) < 0).any():
        raise ValueError("its column pointers do not fit its entries")
    places = np.repeat(np.arange(columns) + 1, np.diff(pointers).astype(int))
    return from_triplets(indices, places, values, (rows, columns), SYMMETRIES.get(header[2].upper(), 0))


def _section(lines: Iterator[str], count: int, scale: str, repeats: str, width: str) -> Array:
    """Fields of fixed width may touch. Some writers keep them apart, but not to the declared width."""
    each, size = int(repeats or 1), int(width)
    block = list(islice(lines, -(-count // each)))
    text = " ".join(block)
    if len(text.split()) != count and len(found := EXPONENTIAL.findall(text)) == count:
        text = " ".join(found)
    if len(text.split()) != count:
        text = " ".join(line[start : start + size] for line in block for start in range(0, len(line[:200]), size))
    if len(values := numbers(text, 5)) != count:
        raise ValueError(f"a section holds {len(values)} numbers where {count} belong")
    return values if re.search(r"[\d.][eEdD+-]", text) else values / 10.0 ** int(scale or 0)
