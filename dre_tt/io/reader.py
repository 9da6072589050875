"""A problem from a file or a folder."""

import os
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from ..base.atomic import as_path
from ..base.errors import InputError
from ..base.npz import reading
from ..problem.problem import Problem
from .names import NAMES, by_name, notice, set_aside, size
from .sources import variables_at


def read_problem(path: str | os.PathLike[str], **overrides: Any) -> Problem:
    """Read the arguments of `Problem` by their names, in either letter case. `overrides` replace or add to them.

    `path` is a MATLAB file of any version, an `.npz` file, a folder with one file for each matrix, or one file or the
    common stem of a set such as name.A, name.B, name.C. docs/formats.md has the details.
    """
    if unknown := sorted(set(overrides) - set(NAMES)):
        raise InputError(f"{unknown[0]} is not an argument of Problem; choose from {', '.join(NAMES)}.")
    path = as_path(path)
    with ExitStack() as files, reading(path, "a file of matrices that dre_tt reads"):
        variables = by_name(variables_at(path, files))
        values = {name: load() for name, load in variables.items() if name not in overrides}
        set_aside(values, overrides, path)
        arguments = {name: value for name, value in values.items() if name in NAMES and size(value)} | overrides
        for name in ("A", "B"):
            if arguments.get(name) is None:
                raise InputError(f"it has no matrix {name}, only {', '.join(variables) or 'other names'}; add one.")
        if arguments.get("t_final") is None:
            raise InputError("it gives no t_final; pass t_final, or --t-final on the command line.")
        return _problem(arguments, values.get("D"), path)


def _problem(arguments: dict[str, Any], D: Any, path: Path) -> Problem:
    if D is None or not size(D) or not abs(D).max():
        return Problem(**arguments)
    notice(f"{path}: D is the feed-through of y = C x + D u, and is folded into the weights.")
    system = SimpleNamespace(D=D, **{name: arguments.pop(name, None) for name in "ABCE"})
    return Problem.from_system(system, **arguments)
