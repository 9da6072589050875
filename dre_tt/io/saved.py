"""Whatever was saved."""

import os
from typing import Any

from ..base.atomic import as_path
from ..base.errors import InputError
from ..estimation.kalman import Estimator
from ..projection.method import Projection
from ..solution import archive
from ..solution.solution import Solution


def load(path: str | os.PathLike[str]) -> Any:
    """Read the `Solution` or the `Estimator` that `save` wrote."""
    if (file := as_path(path)).is_dir() or (
        file.suffix.lower() in (".mat", ".xlsx", ".csv", ".zip") and file.is_file() and not archive.is_solution(file)
    ):
        raise InputError(f"{path} is not a saved solution, but perhaps a model; solve it first, as by 'dre-tt solve'.")
    *parts, known = archive.read(path, Projection().history)
    solution = Solution(*parts)
    return Estimator(solution, *known) if known else solution
