"""What the basis loop asks of a way to grow the basis."""

import math
from collections.abc import Iterator

from ...base.accuracy import Accuracy
from ...dense.iterate import Iterate
from ...standard_form.galerkin import Space
from ..stability.hidden_modes import DENSE, HiddenModes

# A round adds at least this share of the basis, so that the change measures the smaller one's error.
LEAST_GROWTH = 0.25
LONGEST_ROUND = 1.6  # A round that is expected to be the last may add this many times the usual number of vectors.


class Enrichment:
    """A way to enlarge a basis. This base class adds nothing, and so serves the whole space."""

    caution = 3.0  # a round is taken to shrink the error this much less than the evidence says
    least_gain = 2.0  # of a round; with less, round-off is suspected
    predicted_error = 0.0  # of the gain, from the last residual to first order; zero if only its norm is known
    untested_error = 0.0  # the gain's error that the last round's vectors could not change, and so cannot have shown
    hidden_modes: HiddenModes | None = None

    def __init__(self, space: Space) -> None:
        self.space = space

    def residual(self, iterate: Iterate | None) -> float:
        """Find what the basis lacks, and give its relative size. There is no iterate where its equation broke down."""
        return 0.0

    def restarted(self, iterate: Iterate) -> Iterate:
        """Drop what the iterate does not need of the basis, if that helps, and give the iterate on the rest."""
        return iterate

    def error_of(self, residual: float) -> float:
        """About the error of a basis with this residual. It is infinite where the residual does not tell."""
        return math.inf

    def extend(self, room: int, enough: float) -> int:
        """Add vectors against the last residual, about `room` at most, and count the sparse solves.

        With `enough` of them, the next basis is expected to be the last.
        """
        return 0

    def finds_hidden_modes(self, iterate: Iterate) -> bool:
        """Add what two bases can lack alike, and say whether there was any. The iterate seems to have converged."""
        return False

    @property
    def stability(self) -> str:
        """How the closed loop of that iterate was shown to be stable, if the horizon is infinite."""
        return self.hidden_modes.stability if self.hidden_modes else DENSE

    def shortcut(self, iterate: Iterate | None, accuracy: Accuracy) -> Iterator[tuple[Space, Iterate]]:
        """Another space with an iterate that has converged, if there is a quicker way to one."""
        return iter(())

    def release(self) -> None:
        """Free the factorisations, which can be made again if the search goes on."""


def round_size(size: int, usual: int, enough: float) -> int:
    """How many vectors to add to a basis of this size, if `enough` of them are expected to make it the last."""
    least = max(usual // 2, int(LEAST_GROWTH * size))
    usual = max(usual, least)
    return max(math.ceil(enough), least) if enough <= LONGEST_ROUND * usual else usual
