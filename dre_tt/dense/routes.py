"""The one place that chooses by the kind of problem."""

from ..base.accuracy import Accuracy
from .algebraic.solver import ContinuousAlgebraic, DiscreteAlgebraic
from .constant.doubling import Doubling
from .discrete.doubling import DiscreteDoubling
from .discrete.recursion import Recursion
from .discrete.zero_order_hold import HeldDoubling, HeldRadau, HeldRecursion
from .equation import Equation
from .euler.stepping import ConstantEuler, Euler
from .maps.riccati_map import SCANNED
from .stepper import PRECISIONS, Precision, Stepper
from .varying.doubling import VaryingDoubling
from .varying.prefix_scan import PrefixScan
from .varying.radau import Radau

KINDS = ("exact", "euler", "discrete", "hold")
STEPWISE = ("discrete", "hold")  # the kinds whose input is constant over each step of the grid
LARGEST_IN_SQUARE_ROOTS = 150  # states, up to which an equation that varies can be solved in square roots


def discretise(equation: Equation, kind: str, accuracy: Accuracy, precision: Precision = PRECISIONS[0]) -> Stepper:
    """The stepper for an equation, by the table of routes in docs/architecture.md.

    The horizon decides first, then the time scheme, and then whether the matrices vary. A small equation is solved for
    many steps at once in matrices, and in square roots once the precision level has risen.
    """
    small = len(equation) <= SCANNED and not equation.projected
    in_square_roots = small or (precision.square_roots_in_all and len(equation) <= LARGEST_IN_SQUARE_ROOTS)
    stepper: type[Stepper]
    if accuracy.steady:
        stepper = DiscreteAlgebraic if kind == "discrete" else ContinuousAlgebraic
    elif kind == "discrete":
        stepper = Recursion if equation.varying or equation.weights.singular else DiscreteDoubling
    elif kind == "euler":
        stepper = Euler if equation.varying else ConstantEuler
    elif kind == "hold" and equation.varying:
        stepper = HeldRecursion if in_square_roots else HeldRadau
    elif kind == "hold":
        stepper = HeldDoubling if accuracy.step else HeldRecursion
    elif small and not (precision.square_roots_in_maps or equation.weights.signed):
        stepper = PrefixScan
    elif equation.varying:
        stepper = VaryingDoubling if in_square_roots else Radau
    else:
        stepper = Doubling
    return stepper(equation, accuracy, precision)


def more_precise(stepper: Stepper, kind: str, in_square_roots: bool = False) -> Precision | None:
    """The next precision level that makes a difference, if any. After a breakdown it must be `in_square_roots`."""
    for precision in PRECISIONS[PRECISIONS.index(stepper.precision) + 1 :]:
        other = discretise(stepper.equation, kind, stepper.accuracy, precision)
        tighter = stepper.adaptive and precision.tightening < stepper.precision.tightening and not in_square_roots
        if tighter or other.square_roots > stepper.square_roots:
            return precision
    return None
