"""The closed loop of an infinite horizon is shown to be stable, or else the basis is told what it lacks."""

from dataclasses import dataclass

import numpy as np

from ..base.accuracy import CONTRACT
from ..base.arrays import Array, norm
from ..riccati.iterate import Iterate
from ..sparse.basis import Basis
from ..sparse.shifted import ShiftedSystems
from ..standard_form.form import StandardForm
from .dissipation import is_damped_structure, tolerates_gain_error
from .growing import CHANCE, Loop, ModeSearch, budget, growing_modes, open_loop_modes

MOST_TESTS = 12  # of one basis loop, each of which has found modes that the basis lacked
DENSE = "shown for the whole closed loop, whose powers vanish under doubling"
DISSIPATIVE = "shown by the plant's loss of energy, which outweighs the error of the gain"
STRUCTURE = "shown for the plant, whose mass, damping and stiffness are definite, so that the gain misses no mode"
TESTED = f"shown by a random test of the closed loop, which misses a mode with a chance below {CHANCE:g}"
NOT_SHOWN = "not shown: a random test of the closed loop found no unstable mode, but ran out of work"


class UnstableLoop(ArithmeticError):
    """The closed loop keeps a mode that does not decay, though the basis holds it. The argument is its eigenvalue."""


@dataclass(eq=False)
class HiddenModes:
    """Adds to a basis the modes that two bases may lack alike, and which their agreement therefore cannot show.

    On a finite horizon those are the modes that grow. `stability` says what the last test of an infinite one showed.
    """

    form: StandardForm
    systems: ShiftedSystems
    basis: Basis
    stability: str = ""
    tests: int = 0

    def added(self, iterate: Iterate) -> int:
        """The number of new vectors, for an iterate that seems to have converged."""
        form, self.tests = self.form, self.tests + 1
        if not form.problem.steady:
            searched = self.tests > 1 or len(self.basis) == form.free
            return 0 if searched else self.basis.extend(growing_modes(form, self.systems, form.horizon)).shape[1]
        feedback = np.linalg.solve(iterate.equation.constant.input_map, iterate.gains(0.0))
        if len(self.basis) == form.free:
            self.stability = DENSE
        elif tolerates_gain_error(form, CONTRACT * iterate.accuracy.rtol * norm(feedback)):
            self.stability = DISSIPATIVE
        else:
            return self._tested(feedback)
        return 0

    def _tested(self, feedback: Array) -> int:
        form, basis = self.form, self.basis
        loop = Loop(form.B, (form.pencil.Et @ basis.combine(feedback.T)).T + form.F)
        # The test is slow on lightly damped structures. Their energy then serves in its place.
        damped = not form.plant.weights.signed and is_damped_structure(form, strictly=True)
        modes = ModeSearch(form, self.systems, loop, 0.0).run(budget(form.pencil.n) // (20 if damped else 1))
        self.stability = TESTED if modes.complete else STRUCTURE if damped else NOT_SHOWN
        if not modes.values:
            return 0
        added = basis.extend(open_loop_modes(form, self.systems, modes)).shape[1]
        if not added or self.tests > MOST_TESTS:
            raise UnstableLoop(max(modes.values, key=form.clock.growth))
        return added
