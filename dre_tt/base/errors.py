"""The two ways in which a call can fail, and the one in which it warns."""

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


class Notice(UserWarning):
    """Something in a file was left aside or interpreted, or a result is less accurate than it looks."""
