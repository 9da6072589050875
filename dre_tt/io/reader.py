"""A problem from a file or a folder."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base.arrays import dense, largest
from ..base.atomic import as_path
from ..base.errors import InputError
from ..base.npz import reading
from ..base.progress import counted
from ..problem.functions import Sampled
from ..problem.problem import Problem
from ..problem.stacks import is_stack
from .formats.containers import matrix_in
from .formats.entry import Entry
from .formats.tables import settle
from .formats.variables import Variables, notice, text_variable
from .names import NAMES, OVERRIDES, by_name, interpreted, size
from .sources import variables_at

KIND = "a file of matrices that dre_tt reads"
DEFAULTS = {"C": "the identity", "E": "the identity", "Q": "1", "R": "1", "N": "0", "Qf": "0", "Cf": "C"}
WEIGHTS = ("Q", "R", "N", "Qf")
MOST_LISTED = 12


def read_problem(path: str | os.PathLike[str], **overrides: Any) -> Problem:
    """Read the arguments of `Problem` by their names, in either letter case. `overrides` replace or add to them.

    A `Notice` names all that is numeric and left aside. docs/formats.md has the details.

    Parameters
    ----------
    path : str or path
        A file of named variables, a folder or an archive with one file for each matrix, or one file or the common
        stem of a set such as name.A, name.B, name.C.
    **overrides
        Arguments of `Problem`. A string or a path names the variable or file to use, as in E="Mc".
    """
    return Contents.at(as_path(path), overrides).problem()


@dataclass(frozen=True, eq=False)
class Contents:
    """The arguments that were read, and where each came from."""

    path: Path
    arguments: dict[str, Any]
    origins: dict[str, str]
    extras: dict[str, Any] = field(default_factory=dict)  # the variables that were asked for beside the problem

    @classmethod
    def at(cls, path: Path, overrides: dict[str, Any], also: Sequence[str] = ()) -> "Contents":
        """Read the arguments of `Problem` from a file or folder, with the `overrides` in the place of its own.

        `also` names further variables, which are read into `extras` if the file has them.
        """
        if unknown := sorted(set(overrides) - set(OVERRIDES)):
            raise InputError(f"{unknown[0]} is not an argument of Problem; choose from {', '.join(OVERRIDES)}.")
        named = {name: value for name, value in overrides.items() if isinstance(value, str | os.PathLike)}
        with ExitStack() as files, reading(path, KIND):
            variables, places = variables_at(path, files)
            picked = {name: _key(name, os.fspath(value), path, variables, places) for name, value in named.items()}
            others = by_name(key for key in variables if key not in picked.values())
            keys = {name: key for name, key in others.items() if name not in overrides} | picked
            values = {name: variables[key]() for name, key in counted(keys.items(), f"reading {path.name}")}
            origins = {name: places.get(key, f"the variable {key}") for name, key in keys.items()}
            values |= {name: value for name, value in overrides.items() if name not in named}
            settle(values, lambda name: f"{path}: {origins[name]}")
            roles = interpreted(values, set(overrides), path)
            used = {keys[name] for name in keys if name in roles} | {others.get(name) for name in overrides}
            beside = {name: key for name in also for key in variables.keys() - used if name in (key, key.split(".")[0])}
            extras = {name: getattr(value := variables[key](), "values", value) for name, key in beside.items()}
            used |= {*beside.values()}
            _mention(
                [places.get(key, key) for key in variables.keys() - used if variables[key] is not text_variable], path
            )
            roles = {name: role for name, role in roles.items() if role and values[name] is not None}
        present = {name: str(role) for name, role in roles.items() if name in overrides or size(values[name])}
        return cls(
            path,
            {role: values[name] for name, role in present.items()},
            {role: origins.get(name, "the options") for name, role in present.items()},
            extras,
        )

    def problem(self, unbounded: bool = False) -> Problem:
        """The problem that these arguments give. If `unbounded`, its horizon is infinite where the file has none."""
        with reading(self.path, KIND), self._naming_origins():
            arguments = _with_samples(dict(self.arguments), self.path.suffix.lower() == ".mat")
            stepwise = any(map(is_stack, arguments.values()))
            if unbounded and not stepwise:
                arguments.setdefault("t_final", np.inf)
            for name in ("M", "K", "B") if "A" not in arguments and arguments.keys() & {"M", "K"} else ("A", "B"):
                if name not in arguments:
                    found = ", ".join(self.arguments) or "other names"
                    raise InputError(f"it has no matrix {name}, only {found}; add one, or name the one to use.")
            if "t_final" not in arguments and not stepwise:
                raise InputError("it gives no t_final; pass t_final, or --t-final on the command line.")
            arguments["indefinite"] = bool(np.any(arguments.get("indefinite", False)))
            if "A" not in arguments:
                return Problem.second_order(**{"D": None} | arguments)
            if (D := arguments.pop("D", None)) is None or not (callable(D) or largest(D)):
                return Problem(**arguments)
            notice(f"{self.path}: D is the feed-through of y = C x + D u, and is folded into the weights.")
            system = SimpleNamespace(
                D=D, dt=arguments.pop("dt", None), **{name: arguments.pop(name, None) for name in "ABCE"}
            )
            return Problem.from_system(system, **arguments)

    def without_weights(self) -> "Contents":
        """The contents without the weights of the cost, which play no part in a filter."""
        if weights := [name for name in ("Q", "R") if name in self.arguments]:
            notice(f"{self.path}: {' and '.join(weights)} weigh a cost, and are not the noise; that is W and V.")
        costs = (*WEIGHTS, "Cf", "indefinite")
        return replace(self, arguments={name: value for name, value in self.arguments.items() if name not in costs})

    def on_the_state(self) -> "Contents":
        """The contents without outputs, so that the weights are those of the state."""
        kept = {name: value for name, value in self.arguments.items() if name not in ("C", "Cf", "Cp", "Cv")}
        return replace(self, arguments={name: value for name, value in kept.items() if name != "D" or "A" not in kept})

    @contextmanager
    def _naming_origins(self) -> Iterator[None]:
        """Add to an error about an argument the variable or the file that it came from."""
        try:
            yield
        except InputError as error:
            name = str(error).partition(" ")[0]
            if type(error) is not InputError or name not in self.origins:
                raise
            raise InputError(f"{error} {name} is from {self.origins[name]}.") from None

    def __str__(self) -> str:
        lines = []
        for name in dict.fromkeys([*NAMES, *self.arguments]):
            if name in self.arguments:
                described = _weight(value) if name in WEIGHTS and size(value := self.arguments[name]) <= 16 else ""
                lines.append(f"{name:8}{described or _described(self.arguments[name]):24} from {self.origins[name]}")
            elif name in DEFAULTS and not ("K" in self.arguments and name in "CE"):
                lines.append(f"{name:8}{DEFAULTS[name]:24} by default")
        return "\n".join(lines)


def _with_samples(arguments: dict[str, Any], from_matlab: bool) -> dict[str, Any]:
    """An array with three axes has a sample at each time in t, along its last. Without t it has one for each step
    of a discrete problem, and where its shape leaves doubt, MATLAB has them last and NumPy first."""
    times = arguments.pop("t", None)
    for name, value in arguments.items():
        if is_stack(value) and times is None and "dt" in arguments:
            arguments[name] = (
                np.moveaxis(value, 2, 0) if from_matlab and len({*getattr(value, "shape", ())}) == 1 else value
            )
        elif isinstance(value, np.ndarray) and value.ndim == 3:
            if times is None or size(times) != value.shape[2]:
                raise InputError(
                    f"{name} holds {value.shape[2]} samples along its last axis; add a vector t of as many times, "
                    "or for a discrete problem give dt."
                )
            arguments[name] = Sampled(times, np.moveaxis(value, 2, 0))
    return arguments if times is None else {"t_final": dense(times).max()} | arguments


def _key(name: str, wanted: str, path: Path, variables: Variables, places: dict[str, str]) -> str:
    """The key of the variable or file that an override names. A file from elsewhere is added to the variables."""
    file = as_path(wanted)
    tests: list[Callable[[str], bool]] = [
        lambda key: wanted == key,
        lambda key: wanted == places.get(key) or (key not in places and key.endswith(f".{wanted}")),
        lambda key: key in places and file.is_file() and (path / places[key]).resolve() == file.resolve(),
    ]
    for test in tests:
        if len(keys := [*filter(test, variables)]) == 1:
            return keys[0]
    if not (found := next(filter(Path.is_file, (file, path / file, path.parent / file)), None)):
        raise InputError(f"{name} is {wanted!r}, which is no file, nor one of {', '.join(variables)[:200]}.")
    variables[str(found)], places[str(found)] = partial(matrix_in, Entry(found)), wanted
    return str(found)


def _mention(unused: list[str], path: Path) -> None:
    """Warn of the variables that were not used, and say how to name one that belongs to the problem."""
    if unused:
        listed = ", ".join(sorted(unused)[:MOST_LISTED]) + f" and {len(unused) - MOST_LISTED} more" * (
            len(unused) > MOST_LISTED
        )
        notice(
            f"{path}: left aside: {listed}. If one belongs to the problem, name it: a mass matrix by "
            f"E={min(unused)!r}, or with --E on the command line."
        )


def _described(value: Any) -> str:
    """A few words on a value: the number itself, or its shape."""
    if callable(value):
        return "a function of t"
    if size(value) == 1 and not sp.issparse(value):
        return str(np.asarray(value).item())
    return " x ".join(map(str, np.shape(value))) + ", sparse" * sp.issparse(value)


def _weight(value: Any) -> str:
    """The entries of a weight as text, or nothing if they are not plain numbers."""
    array = np.asarray(dense(value) if sp.issparse(value) else value).squeeze()
    if array.dtype.kind not in "iuf" or not 0 < array.ndim < 3:
        return ""
    rows = "; ".join(", ".join(f"{entry:g}" for entry in row) for row in np.atleast_2d(array))
    return f"diag({rows})" if array.ndim == 1 else f"[{rows}]"
