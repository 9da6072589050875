"""Which variables of a file are the arguments of `Problem`."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .containers import Variables

NAMES = ("A", "B", "C", "E", "Q", "R", "N", "Qf", "Cf", "t_final")
ALSO = ("D", "M", "K", "S", "Ts", "dt")  # not arguments, but they change what the others mean
CANONICAL = {name.lower(): name for name in (*NAMES, *ALSO)} | {"tfinal": "t_final"}


class Notice(UserWarning):
    """Something in a file was left aside or interpreted."""


def by_name(variables: Variables) -> Variables:
    """The variables that matter, under their proper names; from inside a struct if that is where A is."""
    owners = sorted({key.rpartition(".")[0] for key in variables if key.rpartition(".")[2] in ("A", "a")})
    if len(owners) > 1 and "" not in owners:
        raise InputError(f"the structs {' and '.join(owners)} each hold a matrix A; save one system per file.")
    found: Variables = {}
    capitals = any(key.rpartition(".")[2] == "A" for key in variables)
    for owner in dict.fromkeys(["", *owners[:1]]):
        keys = [key.rpartition(".")[2] for key in variables if key.rpartition(".")[0] == owner]
        for name, key in _spellings(keys, capitals):
            if name in found:
                raise InputError(f"{name} is both inside the struct {owner} and beside it; remove one.")
            found[name] = variables[f"{owner}.{key}" if owner else key]
    return found


def _spellings(keys: list[str], capitals: bool) -> Iterator[tuple[str, str]]:
    for name in dict.fromkeys(CANONICAL.values()):
        matches = [key for key in keys if CANONICAL.get(key.lower()) == name]
        if len(matches) > 1 and name in NAMES and not (name in "NQR" and name in matches):
            raise InputError(f"both {matches[0]} and {matches[1]} could be {name}; remove or rename one.")
        if not matches:
            continue
        key = name if name in matches else matches[0]
        # Beside an upper-case A, a lower-case n, q, r or m is more often a size than a matrix: mark it as doubtful.
        yield (f"{name}?" if key in ("n", "q", "r", "m", "k") and capitals else name), key


def set_aside(values: dict[str, Any], overrides: dict[str, Any], path: Path) -> None:
    """Remove what only shares a name with an argument, and refuse what would be misread."""
    shapes = {name: np.shape(value) for name, value in (values | overrides).items()}
    for name in ("N", "Q", "R"):
        value = values.pop(f"{name}?", None)
        if value is not None and name not in overrides:
            if size(value) == 1 and float(np.sum(value)).is_integer() and np.sum(value) > 0:
                notice(
                    f"{path}: {name.lower()} = {np.sum(value):g} looks like a size, not the weight {name}; left aside."
                )
            else:
                values[name] = value
    for name in ("Ts", "dt"):
        if name in values and size(values[name]) == 1 and np.sum(values[name]):
            if name == "Ts":
                raise InputError(
                    f"Ts = {np.sum(values[name]):g} marks a discrete-time system; give the continuous one."
                )
            notice(f"{path}: dt is left aside; the system is taken to be in continuous time.")
    square = shapes.get("A")
    if "A" not in shapes and "M" in shapes and "K" in shapes:
        raise InputError("it holds a second-order model (M, K); write it in first-order form, with E, A, B and C.")
    if shapes.get("M") == square and "E" not in shapes and square not in (None, (), (1, 1)):
        raise InputError("it has an n x n matrix M but no E; if M is the mass matrix, rename it or pass it as E.")
    if "S" in values and shapes["S"] == square == np.shape(values.get("R", values["S"])) and square not in ((), (1, 1)):
        values.pop("R", None)
        notice(f"{path}: the n x n variables R and S are SLICOT's Gramian factors, not weights; left aside.")
    elif "S" in values and "N" not in shapes:
        notice(f"{path}: S is left aside; a cross weight must be named N.")


def size(value: Any) -> int:
    return int(np.prod(np.shape(value)))


def notice(message: str) -> None:
    warnings.warn(message, Notice, stacklevel=4)
