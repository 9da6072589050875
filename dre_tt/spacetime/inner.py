"""What the Newton loop asks of the solver of its linear systems."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from ..tensor.tucker import SymmetricTucker
from .lyapunov import LyapunovSystem


@dataclass(eq=False)
class Workspace:
    """What the inner solves of one Newton iteration share."""

    whole_tol: float | None = None  # the paper's tolerance: for the whole tensor, in the Frobenius norm
    inexact: bool = False  # whether a solve may stop early where the next Newton step would gain more
    truncation: float = np.inf  # the loosest truncation that a faint gain has been found to allow
    seeded_for: float = np.inf  # the tightest tolerance for which the basis has been given starting vectors


@dataclass(frozen=True, eq=False)
class InnerResult:
    """What one solve of a Lyapunov system gave."""

    tensor: SymmetricTucker  # in the user's units
    error: float  # an estimate of the largest relative error of the gain
    residual: float
    sweeps: int
    reason: str  # why the solver stopped


@runtime_checkable
class InnerSolver(Protocol):
    """A solver of the Lyapunov system of a Newton step."""

    def check(self, n: int, steps: int) -> None:
        """Raise InputError, before any work is done, if a system of this size cannot be solved."""

    def solve(self, system: LyapunovSystem, guess: SymmetricTucker, rtol: float, workspace: Workspace) -> InnerResult:
        """Aim for a relative error `rtol` in the gain at every time, and say how close that came."""
