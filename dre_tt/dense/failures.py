"""The ways in which the solve of a small equation can fail. A larger basis or more precision may mend any of them."""

import numpy as np

from ..time.step_control import Unresolved


class Breakdown(ArithmeticError):
    """The base of the causes below, and of `NoSteadyState`."""


class FiniteEscape(Breakdown):
    """An indefinite cost has lost its saddle point, so P escapes to infinity in finite time.

    The argument is the time to go of the escape, if that is known.
    """


class Undetermined(Breakdown):
    """R + BᵀXB is singular. The argument is the time to go at which that step starts, if it is known."""


class ExcessiveGrowth(Breakdown):
    """An unstable mode grows so fast that the maps of the equation lose their digits. The argument says where."""


class NoEulerRoot(Breakdown):
    """An implicit Euler step is too long to have a stabilising solution. The argument is the message."""


class NotStabilising(Breakdown):
    """Doubling from this start does not lead to the stabilising solution of an algebraic equation."""


# With Python's own error for a P that overflows, and those of the step control and of LAPACK.
BREAKDOWNS = Breakdown, OverflowError, Unresolved, np.linalg.LinAlgError
