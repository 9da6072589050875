"""Which variables of a file are the arguments of `Problem`."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..base.errors import InputError
from .formats.variables import notice

NAMES = ("A", "B", "C", "E", "Q", "R", "N", "Qf", "Cf", "t_final", "breaks", "indefinite")
SECOND_ORDER = ("M", "D", "K", "Cp", "Cv")
ALSO = (*SECOND_ORDER, "S", "Ts", "dt", "t", "mass", "damping", "stiffness")  # what they mean depends on the others
OVERRIDES = (*NAMES, *SECOND_ORDER, "dt")
SIZES = ("n", "q", "r", "m", "k")  # more often numbers of states, inputs and the like than matrices
CANONICAL = {name.lower(): name for name in (*NAMES, *ALSO)} | {
    "tfinal": "t_final",
    "q_f": "Qf",
    "c_f": "Cf",
    "time": "t",
    "times": "t",
}
COMSOL = {"A": "MA", "B": "MB", "E": "Mc"}
DECORATION = re.compile(r"^matrix[_ ]|[_ ]?mat(rix)?$", re.IGNORECASE)


def by_name(keys: Iterable[str]) -> dict[str, str]:
    """The key of each variable that matters, by its proper name; from inside a struct if that is where A is."""
    keys = set(keys)
    aliases = dict(_aliases(keys))
    places = [key.rpartition(".")[::2] for key in sorted(keys - {*aliases.values()} | {*aliases})]
    owners = sorted({owner for owner, field in places if field in ("A", "a")})
    owners = owners or sorted({owner for owner, field in places if field == "K"})
    if len(owners) > 1 and "" not in owners:
        raise InputError(f"the structs {' and '.join(owners)} each hold a matrix A; save one system per file.")
    found: dict[str, str] = {}
    capitals = any(field in ("A", "K") for _, field in places)
    for owner in dict.fromkeys(["", *owners[:1]]):
        for name, field in _spellings([field for holder, field in places if holder == owner], capitals):
            if name in found:
                raise InputError(f"{name} is both inside the struct {owner} and beside it; remove one.")
            found[name] = f"{owner}.{field}" if owner else field
    return {name: aliases.get(key, key) for name, key in found.items()}


def _aliases(keys: set[str]) -> Iterator[tuple[str, str]]:
    """Pairs of a usual key and that of another program: of COMSOL's mphstate, and of Octave's ss."""
    for key in keys:
        if (key == "MA" or key.endswith(".MA")) and f"{(owner := key[:-2])}A" not in keys:
            yield from ((owner + name, owner + own) for name, own in COMSOL.items() if owner + own in keys)
        if key.endswith(".lti.tsam"):
            yield key.removesuffix("lti.tsam") + "Ts", key


def _spellings(keys: list[str], capitals: bool) -> Iterator[tuple[str, str]]:
    """Pairs of a proper name and its key. Beside a capital A, a key in SIZES stays in lower case, as doubtful."""
    for name in dict.fromkeys(CANONICAL.values()):
        matches = [key for key in keys if CANONICAL.get(key.lower()) == name]
        matches = matches or [key for key in keys if CANONICAL.get(DECORATION.sub("", key).lower()) == name]
        if name in matches and (name in ALSO or name.lower() in SIZES):
            matches = [name]
        if len(matches) > 1:
            raise InputError(f"both {matches[0]} and {matches[1]} could be {name}; remove or rename one.")
        for key in matches:
            yield key if capitals and key in SIZES else name, key


def interpreted(values: dict[str, Any], given: set[str], path: Path) -> dict[str, str | None]:
    """The role of each of `values` that has one, or None once a notice has named it. Refuses what would be misread.

    `given` has the names that the user has set, whose meaning is not in doubt.
    """
    found = _Roles(values, given, path)
    found.read_sizes()
    found.read_times()
    for name in ("E", "M", "K", "mass", "stiffness"):
        if name in values and _is_one_triangle(values[name]):
            notice(f"{path}: {name} is read as triangular. If it is one triangle of a symmetric matrix, add the other.")
    if "A" in values:
        found.read_first_order()
    else:
        found.read_second_order()
    return found.roles


class _Roles:
    """The `roles` of a file's variables. Each method settles one group of names whose meaning depends on the others."""

    def __init__(self, values: dict[str, Any], given: set[str], path: Path) -> None:
        self.values, self.given, self.path = values, given, path
        self.roles: dict[str, str | None] = {name: name for name in values if name in (*NAMES, "D", *given)}

    def read_sizes(self) -> None:
        """A lower-case n, q or r is a size if it is a positive whole number, and otherwise the weight N, Q or R."""
        for key in SIZES:
            if key in self.values and (name := key.upper()) in NAMES and name not in self.given:
                if (count := _scalar(self.values[key])) > 0 and count.is_integer():
                    self._leave_aside(f"{key} = {count:g} looks like a size, not the weight {name}; left aside.", key)
                else:
                    self.roles[key] = name

    def read_times(self) -> None:
        """Ts is a sampling time, but dt may be an integrator's step. A vector t has the times of any stack."""
        values, given = self.values, self.given
        self.roles |= {name: None for name in ("Ts", "dt") if name in values and name not in given}
        if (period := _scalar(values.get("Ts"))) and "dt" not in given:
            if period < 0:
                raise InputError(
                    f"Ts = {period:g} marks a discrete-time system without a sampling time; pass dt, or --dt."
                )
            self.roles["Ts"] = "dt"
        elif _scalar(values.get("dt")) and "dt" not in given:
            self._leave_aside(
                "dt is left aside; the system is taken to be in continuous time. For discrete time, pass dt or --dt.",
                "dt",
            )
        if any(np.ndim(value) == 3 for value in values.values()) and "t" in values:
            self.roles["t"] = "t"

    def read_second_order(self) -> None:
        """Without A, the file holds M q'' + D q' + K q = B u, perhaps under other names."""
        values = self.values
        aliases = {"mass": "M", "damping": "D", "stiffness": "K", "m": "M", "k": "K", "C": "Cp"}
        self.roles |= {name: name for name in SECOND_ORDER if name in values}
        self.roles |= {name: role for name, role in aliases.items() if name in values and role not in values}
        if "E" in values and "K" in self.roles.values() and "D" not in self.roles.values():
            notice(f"{self.path}: E is taken for the damping, as in the Oberwolfach collection.")
            self.roles["E"] = "D"

    def read_first_order(self) -> None:
        """Beside A, the variables M, D, K, R and S may be something else than their names suggest."""
        values, given = self.values, self.given
        if {*"MDK"} <= {*values} and len({np.shape(values[name]) for name in "MDK"}) == 1 and "E" in values:
            message = "M, D and K are the second-order form of A and E, and are left aside; D is no feed-through."
            self._leave_aside(message, *"MDK")
        if "E" not in values and self._is_like_A("mass"):
            self.roles["mass"] = "E"
        elif "E" not in values and self._is_like_A("M"):
            raise InputError("it has an n x n matrix M but no E; if M is the mass matrix, pass E='M', or --E M.")
        if self._is_like_A("S") and (self._is_like_A("R") or "R" not in values or "R" in given):
            message = "the n x n variables R and S are SLICOT's Gramian factors, not weights; left aside."
            self._leave_aside(message, *{"R", "S"} - given)
        elif "S" in values and "N" not in values:
            self._leave_aside("S is left aside; a cross weight must be named N.", "S")

    def _leave_aside(self, message: str, *names: str) -> None:
        """Give these variables no role, and say why."""
        self.roles |= {name: None for name in names if name in self.values}
        notice(f"{self.path}: {message}")

    def _is_like_A(self, name: str) -> bool:
        """Whether this variable is a matrix of the shape of A."""
        values = self.values
        return name in values and size(values[name]) > 1 and np.shape(values[name]) == np.shape(values.get("A", ()))


def _is_one_triangle(value: Any) -> bool:
    """Whether a square matrix has entries on only one side of its diagonal."""
    if (
        np.ndim(value) != 2
        or (shape := np.shape(value))[0] != shape[1]
        or np.dtype(getattr(value, "dtype", "O")).kind not in "iuf"
    ):
        return False
    rows, columns = value.nonzero()
    return bool((rows > columns).any() != (rows < columns).any())


def _scalar(value: Any) -> float:
    """The value if it is one real number, and otherwise zero."""
    array = np.asarray(value)
    return float(array.sum()) if array.size == 1 and array.dtype.kind in "iuf" else 0.0


def size(value: Any) -> int:
    """The number of entries of a dense or sparse value, zeros included."""
    return int(np.prod(np.shape(value)))
