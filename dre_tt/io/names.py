"""Which variables of a file are the arguments of `Problem`."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..base.errors import InputError, Notice
from .containers import Variables

NAMES = ("A", "B", "C", "E", "Q", "R", "N", "Qf", "Cf", "t_final")
ALSO = ("D", "M", "K", "S", "Ts", "dt")  # not arguments, but they change what the others mean
SIZES = ("n", "q", "r", "m", "k")  # more often numbers of states, inputs and the like than matrices
CANONICAL = {name.lower(): name for name in (*NAMES, *ALSO)} | {"tfinal": "t_final"}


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
    """Pairs of a proper name and its key. Beside a capital A, a key in SIZES stays in lower case, as doubtful."""
    for name in dict.fromkeys(CANONICAL.values()):
        matches = [key for key in keys if CANONICAL.get(key.lower()) == name]
        if name in matches and (name in ALSO or name.lower() in SIZES):
            matches = [name]
        if len(matches) > 1:
            raise InputError(f"both {matches[0]} and {matches[1]} could be {name}; remove or rename one.")
        for key in matches:
            yield key if capitals and key in SIZES else name, key


def set_aside(values: dict[str, Any], overrides: dict[str, Any], path: Path) -> None:
    """Remove what only shares a name with an argument, and refuse what would be misread."""
    for key in SIZES:
        value, name = values.pop(key, None), key.upper()
        if value is None or name not in NAMES or name in overrides:
            continue
        if _scalar(value) > 0 and _scalar(value).is_integer():
            notice(f"{path}: {key} = {_scalar(value):g} looks like a size, not the weight {name}; left aside.")
        else:
            values[name] = value
    if period := _scalar(values.get("Ts")):
        raise InputError(f"Ts = {period:g} marks a discrete-time system; give the continuous one.")
    if _scalar(values.get("dt")):
        notice(f"{path}: dt is left aside; the system is taken to be in continuous time.")

    given = values | overrides

    def like_A(name: str) -> bool:
        return name in values and size(values[name]) > 1 and np.shape(values[name]) == np.shape(given.get("A", ()))

    if "A" not in given and "M" in given and "K" in given:
        raise InputError("it holds a second-order model (M, K); write it in first-order form, with E, A, B and C.")
    if like_A("M") and "E" not in given:
        raise InputError("it has an n x n matrix M but no E; if M is the mass matrix, rename it or pass it as E.")
    if like_A("S") and (like_A("R") or "R" not in values):
        values.pop("R", None)
        notice(f"{path}: the n x n variables R and S are SLICOT's Gramian factors, not weights; left aside.")
    elif "S" in values and "N" not in given:
        notice(f"{path}: S is left aside; a cross weight must be named N.")


def _scalar(value: Any) -> float:
    """The value if it is one real number, and otherwise zero."""
    array = np.asarray(value)
    return float(array.sum()) if array.size == 1 and array.dtype.kind in "iuf" else 0.0


def size(value: Any) -> int:
    return int(np.prod(np.shape(value)))


def notice(message: str) -> None:
    warnings.warn(message, Notice, stacklevel=4)
