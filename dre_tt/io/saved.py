"""Whatever was saved."""

import os
from typing import Any

from ..control.estimation import Estimator
from ..solution import archive
from ..solution.solution import Solution


def load(path: str | os.PathLike[str]) -> Any:
    """Read the `Solution` or the `Estimator` that `save` wrote."""
    *parts, known = archive.read(path)
    solution = Solution(*parts)
    return solution if known is None else Estimator(solution, known)
