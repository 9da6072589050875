"""What all time schemes have in common."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ..base.accuracy import P_WEIGHT, Accuracy
from ..base.arrays import Array, flattened, largest, norm, row_norms
from ..base.limits import require_memory
from ..tensor.collect import collect_slices
from ..tensor.truncate import GainMeasure
from ..time.expansion import Expansion
from ..time.piecewise import Piecewise
from .equation import LARGEST, Equation
from .failures import FiniteEscape
from .iterate import Iterate

TIGHTER = 16.0  # A run that checks another has a tolerance this many times tighter.
KEPT_NUMBERS = 2e7  # slices beyond so many numbers are compressed as they come


class Precision(NamedTuple):
    """How a stepper computes. Square roots keep digits that matrices lose.

    They make a map a few times as costly, and other kinds of step far more, so maps get them first.
    """

    square_roots_in_maps: bool = False
    square_roots_in_all: bool = False
    tightening: float = 1.0  # of the tolerance of a time step


PRECISIONS = (Precision(), Precision(True), Precision(True, False, 0.05), Precision(True, True))


@dataclass(frozen=True, eq=False)
class Stepper:
    """Solves one equation in one time scheme. A subclass gives `solve`, and `completed` if that leaves work undone."""

    equation: Equation
    accuracy: Accuracy
    precision: Precision = PRECISIONS[0]

    @property
    def adaptive(self) -> bool:
        """Whether a tighter tolerance can help."""
        return False

    @property
    def square_roots(self) -> bool:
        """Whether it holds X as a factor."""
        return False

    @property
    def of_P(self) -> float:
        """The weight of an error in P beside one in the gain, when a time step is judged."""
        return P_WEIGHT

    @property
    def allowed(self) -> float:
        """The largest error of an iterate whose solution can still meet the contract."""
        return self.accuracy.basis_and_steps

    def solve(self, tolerance: float, known: Iterate | None = None) -> Iterate:
        """Enough of the solution to judge a basis by. `known` is the iterate on a leading part of that basis."""
        raise NotImplementedError

    def completed(self, iterate: Iterate) -> Iterate:
        """The iterate with its gain at all times."""
        return iterate

    def verified(self, iterate: Iterate) -> Iterate:
        """The completed iterate, with its errors measured by a tighter run under other rounding errors.

        The last basis had other steps and rounding errors too, so where there was one, its change has shown them.
        """
        if iterate.previous:
            return iterate
        if (bound := self._round_off_bound(iterate)) <= self.accuracy.basis:
            return replace(iterate, error=iterate.error + bound)
        again = self.on(self.equation.perturbed(0)).solve(self.accuracy.rtol / TIGHTER, iterate)
        return replace(again, error=again.distance(iterate), residual=iterate.residual)

    def _round_off_bound(self, iterate: Iterate) -> float:
        """A bound on the relative round-off in the gain, which spares a second run, or else infinity."""
        return np.inf

    def _from_residual(self, iterate: Iterate, residual: float, size: float) -> float:
        """The relative error that residuals of this norm leave, where X has at most this `size`.

        X is the closed loop's sum of weights that are at least H. So residuals below ε H leave an error below ε X.
        """
        at = self.equation.at(np.zeros(1), dynamics=False).some(0)
        if self.equation.weights.signed or self.equation.border or at.H.columns.shape[1] < len(self.equation):
            return np.inf
        if not (least := np.linalg.eigvalsh(at.H.matrix())[0]) > 0:
            return np.inf
        reach = size * norm(at.G.columns) if iterate.accuracy.between else np.sqrt(size)
        stretch = np.outer([*map(largest, self.equation.norm_factors)], row_norms(at.input_map))
        in_gain = reach * (stretch / iterate.sizes).max()
        return float(residual / least * max(in_gain, 1.0))

    def on(self, equation: Equation) -> Any:
        """The same stepper for another equation."""
        return replace(self, equation=equation)

    def _on_grid(
        self, steps: Iterator[tuple[Array, Array]], linear: bool = False, measure: GainMeasure | None = None
    ) -> Iterate:
        """The iterate from stacks of Y and G after each step of the grid.

        If `linear`, the stacks begin at t_final, and straight lines join their values. Otherwise each value holds on
        its step. Where all Y would take too much memory, they are compressed as they come.

        The steps may end early, with a FiniteEscape.
        """
        to_go, size, gains = self.accuracy.to_go, len(self.equation), []
        require_memory(4 * len(to_go) * self.equation.B.shape[1] * size, "The gain of every step", "use fewer steps")
        escapes = []

        def blocks() -> Iterator[Array]:
            """The stacks of Y. The gains, and the time of any escape, are recorded on the way."""
            try:
                for Y, G in steps:
                    if not largest(Y) < LARGEST:
                        raise OverflowError("P overflows")
                    gains.append(G)
                    yield Y
            except FiniteEscape:
                if not self.equation.weights.signed:
                    raise
                escapes.append(float(to_go[sum(map(len, gains)) + 1]))

        core_slices = None
        if len(to_go) * size**2 <= KEPT_NUMBERS:
            rows = np.concatenate([np.zeros((0, size**2)), *map(flattened, blocks())])
        else:
            slices = chain([] if linear else [self.equation.terminal.matrix()], chain.from_iterable(blocks()))
            tensor = collect_slices(
                slices, self.accuracy.truncation / 5, measure or GainMeasure.blind(size), space=False
            )[0]
            rows, core_slices = tensor.time[::-1][not linear :], flattened(tensor.core)
        edges, joined = to_go[: len(rows) + (not linear)], Piecewise.linear if linear else Piecewise.constant
        G = joined(edges, np.concatenate([np.zeros((0, self.equation.B.shape[1], size)), *gains]))
        Y = Expansion(joined(edges, rows), core_slices, (size, size))
        relaxation = np.ones(len(edges) - 1)
        return Iterate(
            self.equation,
            self.accuracy,
            edges[1:],
            relaxation,
            G,
            Y,
            self.square_roots,
            escape=max(escapes, default=0.0),
        )
