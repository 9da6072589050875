"""The text format that Octave's `save` writes by default."""

import re
from functools import partial
from typing import Any

import numpy as np

from ...base.errors import InputError
from .numerals import numbers
from .variables import Variables, from_triplets, require_shape, text_variable

START = re.compile(r"^[#%] name: *(.*)\n[#%] type: *(?:global )?(.*)\n?", re.MULTILINE)
KEY = re.compile(r"^[#%] (\w+): *(\d+) *$", re.MULTILINE)
CAPTURED = "@"
PLAIN = re.compile(r"(float |u?int\d+ |bool )?(scalar|matrix)|bool|null_matrix")


def variables(text: str) -> Variables:
    """The variables in the text of a file. A field of a struct has a name with a dot."""
    starts, found = list(START.finditer(text)), {}
    owners: list[tuple[str, int]] = []  # open structs and cells, with the number of parts that each still lacks
    line, counted = 1, 0
    for start, end in zip(starts, [*(start.start() for start in starts[1:]), len(text)], strict=True):
        line, counted = line + text.count("\n", counted, start.end()), start.end()
        name, kind, body = start[1].strip(), start[2].strip(), text[start.end() : end]
        keys = {key: int(value) for key, value in KEY.findall(body[:300])}
        if owners:
            owner, left = owners.pop()
            name, owners = f"{owner}.{name}", owners + [(owner, left - 1)] * (left > 1)
        if kind == "function handle":  # what it has captured follows as its parts
            keys, name = {key: int(value) for key, value in KEY.findall(body)}, f"{CAPTURED}{name}"
        if kind in ("scalar struct", "struct", "class", "cell", "function handle"):
            count = keys.get("length", keys.get("rows", 0) * keys.get("columns", 0))
            owners += [(name, count)] * (count > 0)
        if kind != "scalar struct" and not name.startswith(CAPTURED):
            found[name] = text_variable if "string" in kind else partial(_value, name, kind, body, keys, line)
    if owners or not text.endswith("\n"):
        raise ValueError("it is cut short")
    if (
        starts and PLAIN.fullmatch(starts[-1][2]) and name in found
    ):  # only the last can show that later ones are missing
        found[name]()
    return found


def _value(name: str, kind: str, body: str, keys: dict[str, int], line: int) -> Any:
    """The matrix of one variable, from its type, its text and the sizes in its header."""
    if not (PLAIN.fullmatch(kind) or re.fullmatch(r"(sparse (bool )?|(float )?diagonal )matrix|(double_)?range", kind)):
        raise InputError(f"{name} is of Octave's type {kind!r}; save it as a real matrix.")
    values = numbers(body.replace("#", "%").replace("NA", "nan"), line)
    if "range" in kind:
        first, last, step = values[:3]
        require_shape(name, (count := int((last - first) / step + 1 + 1e-10),), sparse=False)
        return first + step * np.arange(count)
    if "matrix" not in kind:
        return values.item()
    if "ndims" in keys:
        return values[keys["ndims"] :].reshape(values[: keys["ndims"]].astype(int), order="F")
    require_shape(name, shape := (keys["rows"], keys["columns"]), sparse=not PLAIN.fullmatch(kind))
    if "sparse" in kind:
        rows, columns, entries = values.reshape(keys["nnz"], 3).T
        return from_triplets(rows, columns, entries, shape)
    if "diagonal" in kind:
        return from_triplets(np.arange(min(shape)) + 1, np.arange(min(shape)) + 1, values, shape)
    return values.reshape(shape)
