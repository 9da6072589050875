"""The two ways in which a call can fail."""

from typing import Any


class InputError(ValueError):
    """An argument or a file is unusable. The message names it, the cause and the remedy."""


class ConvergenceError(RuntimeError):
    """A solver missed its tolerance.

    `report` is the `Report` up to the failure, and `solution` the last iterate, where there is one.
    """

    def __init__(self, message: str, report: Any = None, solution: Any = None) -> None:
        super().__init__(message)
        self.report = report
        self.solution = solution
