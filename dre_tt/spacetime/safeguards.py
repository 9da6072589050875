"""What the paper's loop leaves open: how accurately each step is solved, and when the iteration has failed."""

from itertools import pairwise

import numpy as np

from ..base.report import Step
from ..tensor.svd import GRAM_ACCURACY, gram_factor
from ..tensor.truncate import sampled_rows
from ..tensor.tucker import SymmetricTucker
from .discretisation import Discretisation
from .settings import Settings

# The inner tolerance is this times the fourth power of the last change: the error of the next exact step.
FORCING = 0.3
LOOSEST = 1e-2  # The loosest inner tolerance from a start at zero or from a constant gain.
CAUTIOUS = 1e-4  # The loosest one from a guess.
LAST_RESORT = 1e-6  # The loosest one from a start near the solution, after the other starts have failed.
GAIN_SHARE = 0.1  # The gain is compressed to this share of the square root of the inner tolerance.
STRENGTHS = (1e-2, 1e2)  # the bounds within which the strength of the feedback changes that share
FIRST_GAIN = 0.01  # The first gain is compressed to this share of the square root of the loosest tolerance.
NEAR = 0.5  # After a change below this, the next is expected to be at most half as large.
SETTLED = 0.1  # If it is not, though P changes by less than this share of what the gain does,
TIGHTER = 30.0  # then the inner tolerance is divided by this,
TIGHT_ENOUGH = 1e-10  # unless it is below this already.
USELESS = 0.3  # the relative error from which an inner solve has failed
DIVERGING = 10.0  # the growth of P in one step that shows a loss of stability
PATIENCE = 4  # Near the solution, so many steps without progress count as stagnation.
CREEPING = 20  # Far from the solution, so many do.
STILL = 1e-8  # A relative change of P below this may be round-off, if the gain changes by far more:
MAGNIFIED = 1e6  # by so many times as much.
SLOW = 0.3  # Such a change of the gain must fall below this share of the one before.


class ForcingTerms:
    """The tolerances of an inexact Newton method (Dembo, Eisenstat and Steihaug, SIAM J. Numer. Anal. 19, 1982).

    `changes` holds the relative size of each step so far, on the present time scheme.
    """

    def __init__(self, settings: Settings, discretisation: Discretisation, loosest: float) -> None:
        self.settings, self.loosest, accuracy = settings, loosest, discretisation.accuracy
        # A change is about the error of the iterate before it, so it may be as large as the error that is accepted.
        self.newton_tol = settings.newton_tol or accuracy.accepted
        self.tightest, self.changes = min(accuracy.rtol, self.newton_tol), [1.0]
        self.accepted, self._first, self._tightening = accuracy.accepted, True, 1.0

    def inner_tol(self) -> float:
        """The tolerance of the next inner solve, which need be no more accurate than the Newton step that it serves."""
        needed = self.settings.amen_tol or min(FORCING * self.changes[-1] ** 4, self.loosest)
        return max(needed, self.tightest) * self._tightening

    def record(self, of_P: float, of_gain: float) -> None:
        """Take note of a step's relative changes.

        Where the gain is a faint part of P, it magnifies what the inner solver neglects in P. So if the gain keeps
        moving when P has settled, the inner solves become more accurate, unless the user has set their tolerance.
        Far from the solution a large change is no such sign, since each step then only halves the gain.
        """
        settled = of_P < self.newton_tol < of_gain and of_P < SETTLED * of_gain
        stuck = self.changes[-1] < min(NEAR, 2 * of_gain)
        if settled and stuck and not self.settings.amen_tol and self.inner_tol() > TIGHT_ENOUGH:
            self._tightening /= TIGHTER
        self.changes.append(max(of_P, of_gain))

    @property
    def noise(self) -> float:
        """The relative error that the inner solves are known to leave in the gain, which no panel should follow."""
        return self.changes[-1] if self._tightening < 1 and self.changes[-1] > self.accepted else 0.0

    def truncation_tol(self, discretisation: Discretisation, P: SymmetricTucker) -> float:
        """The tolerance for compressing the gain, whose error enters the next iterate squared.

        No later step would show that error, so the user's setting may tighten this tolerance but not loosen it.
        """
        strength = discretisation.coefficients.feedback_strength(discretisation.form.balanced(P))
        needed = GAIN_SHARE * np.sqrt(self.inner_tol() / np.clip(strength, *STRENGTHS))
        # The fine detail of a first gain, such as the kinks of a coarser mesh, is noise that would only cost rank.
        detail = min(FIRST_GAIN * np.sqrt(self.loosest), FIRST_GAIN) if self._first else 0.0
        self._first = False
        return float(max(min(self.settings.truncation_tol or 1.0, needed), detail))


def has_diverged(discretisation: Discretisation, P: SymmetricTucker, growth: float) -> bool:
    """Whether P has grown or turned indefinite, neither of which happens from a stabilising gain.

    Steps that are too long for an unstable closed loop lead to another root of the equation, which is indefinite.
    """
    if not growth <= DIVERGING:
        return True
    scheme, factor = discretisation.scheme, gram_factor(discretisation.form.balanced(P).basis, GRAM_ACCURACY)
    rows = sampled_rows(int(np.sum(scheme.to_go >= scheme.layer)))
    values = np.linalg.eigvalsh(factor @ np.tensordot(P.time[rows], P.core, 1) @ factor.T)
    return bool(values.size and (values[:, 0] < -0.05 * np.abs(values[:, -1]) - 1e-6 * values.max()).any())


def has_stagnated(changes: list[float], loosest: float) -> bool:
    """Whether the changes have stopped falling.

    Near the solution that is the doing of round-off or of the inner solver. Far from it, a mode that is barely driven
    lets Newton's method advance by only a few time steps in each of its own. The last start must put up with that.
    """
    if len(changes) > PATIENCE and min(changes[:-PATIENCE]) / 2 < min(changes[-PATIENCE:]) < LOOSEST:
        return True
    return len(changes) > CREEPING and min(changes[-CREEPING:]) > LOOSEST and loosest > LAST_RESORT


def hovers_at_round_off(steps: list[Step]) -> bool:
    """Whether P has stood still for three steps, while the far larger change of the gain has failed to fall quickly.

    The gain is then a faint part of P, which round-off decides.
    """
    last = steps[-3:]
    still = len(last) == 3 and all(step.change < min(STILL, step.gain_change / MAGNIFIED) for step in last)
    return still and any(later.gain_change > SLOW * step.gain_change for step, later in pairwise(last))
