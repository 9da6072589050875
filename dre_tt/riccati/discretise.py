"""The one place that chooses by the kind of problem."""

from ..base.accuracy import Accuracy
from .doubling import Doubling
from .equation import Equation
from .euler import Euler, ProbedEuler
from .held import HeldDoubling, HeldRadau, HeldRecursion
from .interpolated import Interpolated
from .maps import SCANNED
from .radau import Radau
from .recursion import Recursion
from .scanning import Scanning
from .steady import Steady, SteadySteps
from .stepper import EFFORTS, Effort, Stepper
from .steps import StepDoubling

KINDS = ("exact", "euler", "discrete", "hold")
STEPWISE = ("discrete", "hold")  # the kinds whose input is constant over each step of the grid
MOST_ROOTS = 150  # states, up to which an equation that varies can be solved in roots


def discretise(equation: Equation, kind: str, accuracy: Accuracy, effort: Effort = EFFORTS[0]) -> Stepper:
    """The stepper for an equation. A small one is solved for many steps at once, or in roots where that fails."""
    small = len(equation) <= SCANNED and not equation.projected
    in_roots = small or (effort.roots_in_all and len(equation) <= MOST_ROOTS)
    stepper: type[Stepper]
    if accuracy.steady:
        stepper = SteadySteps if kind == "discrete" else Steady
    elif kind == "discrete":
        stepper = Recursion if equation.varying or equation.weights.singular else StepDoubling
    elif kind == "euler":
        stepper = Euler if equation.varying else ProbedEuler
    elif kind == "hold" and equation.varying:
        stepper = HeldRecursion if in_roots else HeldRadau
    elif kind == "hold":
        stepper = HeldDoubling if accuracy.step else HeldRecursion
    elif small and not (effort.roots_in_maps or equation.weights.signed):
        stepper = Scanning
    elif equation.varying:
        stepper = Interpolated if in_roots else Radau
    else:
        stepper = Doubling
    return stepper(equation, accuracy, effort)


def harder(stepper: Stepper, kind: str, in_roots: bool = False) -> Effort | None:
    """The next effort that makes a difference, if any: one `in_roots`, where matrices have broken down."""
    for effort in EFFORTS[EFFORTS.index(stepper.effort) + 1 :]:
        other = discretise(stepper.equation, kind, stepper.accuracy, effort)
        tighter = stepper.adaptive and effort.tightening < stepper.effort.tightening and not in_roots
        if tighter or other.roots > stepper.roots:
            return effort
    return None
