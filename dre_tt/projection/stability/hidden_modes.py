"""The closed loop of an infinite horizon is shown to be stable, or else the basis is told what it lacks."""

from dataclasses import dataclass

import numpy as np

from ...base.accuracy import CONTRACT
from ...base.arrays import Array, norm
from ...dense.iterate import Iterate
from ...sparse.basis import Basis
from ...sparse.shifted import ShiftedSystems
from ...standard_form.form import StandardForm
from .dissipation import is_damped_structure, is_plainly_bounded, tolerates_gain_error
from .mode_search import CHANCE, GROWING, Loop, ModeSearch, budget, growing_modes, open_loop_modes

MOST_TESTS = 12  # One basis loop may make so many tests that find modes which the basis lacked.
WELL_SEEN = 1e-3  # a mode with this share in the outputs is resolved by the basis as any other is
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
        if not form.problem.steady and (self.tests > 1 or len(self.basis) == form.free):
            return 0
        feedback = np.linalg.solve(iterate.equation.constant.input_map, iterate.gains(iterate.to_go[-1]))
        if not form.problem.steady:
            if is_plainly_bounded(form, GROWING / form.horizon):
                return 0
            loop = self._closed_loop(feedback) if _sees_all_growth(form, iterate) else None
            return self.basis.extend(growing_modes(form, self.systems, form.horizon, loop)).shape[1]
        if len(self.basis) == form.free:
            self.stability = DENSE
        elif tolerates_gain_error(form, CONTRACT * iterate.accuracy.rtol * norm(feedback)):
            self.stability = DISSIPATIVE
        else:
            return self._tested(feedback)
        return 0

    def _closed_loop(self, feedback: Array) -> Loop:
        return Loop(self.form.B, (self.form.pencil.Et @ self.basis.combine(feedback.T)).T + self.form.F)

    def _tested(self, feedback: Array) -> int:
        """Search the closed loop for modes that do not decay, and add them to the basis. Returns the vectors added."""
        form, basis, loop = self.form, self.basis, self._closed_loop(feedback)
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


def _sees_all_growth(form: StandardForm, iterate: Iterate) -> bool:
    """Whether the basis has growing modes, and the cost sees each of them well. Those need no further vectors."""
    at = iterate.equation.constant
    if form.plant.weights.signed:
        return False
    values, modes = np.linalg.eig(at.A)
    seen = np.linalg.norm(at.H.columns.T @ modes[:, form.clock.growth(values) * form.horizon > GROWING], axis=0)
    return bool(len(seen) and seen.min() > WELL_SEEN * norm(at.H.columns))
