"""The error that remains on a basis, from the change since the last basis and from the residuals of both."""

import numpy as np

from ..base.arrays import TINY
from ..dense.iterate import Iterate

CONTRACTIONS = (0.03, 0.8)  # a round is taken to shrink the error by a factor within these bounds
CHANGE_CAUTION = 1.5  # a round is taken to shrink the error this much less than the one before shrank the change
PREDICTED_SHARE = 0.2  # The error is taken to be at least this share of what the residual predicts to first order.
OVERSTATED = 50.0  # A prediction that proved so many times too large, and has fallen since, gets half of that share.
FIRST_ORDER = 3e-3  # A prediction above this may miss a whole row of the gain.
SPARE = 1.2  # The last round gets this many times the vectors that seem to be needed, since convergence slows.


def remaining_error(iterate: Iterate, last: Iterate, caution: float) -> float:
    """An estimate of the error that remains on a basis, as the sum of a geometric series of later changes.

    The change since the last basis is about that one's error. This one's is smaller by a factor for which there are two
    estimates: how the change shrank, and how the residual did. The larger one counts, and the second is multiplied by
    the `caution`.
    """
    of_change, of_residual = iterate.change / (last.change + TINY), _shrinking(iterate, last)
    contraction = float(np.clip(max(CHANGE_CAUTION * of_change, caution * of_residual), *CONTRACTIONS))
    return max(_series(iterate.change, contraction), _shown_by_the_residual(iterate, last))


def vectors_needed(last: Iterate, before: Iterate, allowed: float, caution: float) -> float:
    """The further vectors after which the error will be `allowed`, if each gains as much as in the last round.

    The first round tells nothing, since it gains far more than the others.
    """
    if not (before.previous and 0 < (shrinking := _shrinking(last, before)) < 1 and len(last) > len(before)):
        return np.inf
    contraction = allowed / (allowed + last.change * shrinking)
    if not contraction >= CONTRACTIONS[0]:
        return np.inf
    wanted = min(contraction / caution, allowed / (PREDICTED_SHARE * last.predicted_error + TINY))
    return float(SPARE * (len(last) - len(before)) * np.log(wanted) / np.log(shrinking))


def _shown_by_the_residual(iterate: Iterate, last: Iterate) -> float:
    """The error that the residual predicts, which a small change misses if the new vectors served something else.

    Round-off can inflate a prediction, so it counts only as far as the slowest contraction would explain it. A large
    one may also be far too low: a basis that does not yet lead from a sensor to its actuator gives that input no gain,
    and no error either. The change must then have been small twice in a row, and a large residual must have halved.
    """
    if min(iterate.predicted_error, iterate.residual) > FIRST_ORDER and last.residual < 2 * iterate.residual:
        return max(min(iterate.predicted_error, 1.0), last.change)
    predicted = min(_trusted_share(iterate, last) * iterate.predicted_error, _series(iterate.change, CONTRACTIONS[1]))
    return max(predicted, last.change) if iterate.predicted_error > FIRST_ORDER else predicted


def _trusted_share(iterate: Iterate, last: Iterate) -> float:
    """The share of the predicted error that counts. Nearly parallel modes, as in convection, inflate a prediction.

    The change measures the last prediction only if the new vectors served it, which its fall to a quarter shows.
    """
    overstated = last.predicted_error > max(OVERSTATED * iterate.change, 4 * iterate.predicted_error)
    return PREDICTED_SHARE / 2 if overstated else PREDICTED_SHARE


def _shrinking(iterate: Iterate, last: Iterate) -> float:
    """The factor by which the residual has shrunk.

    Where the residual also predicts the gain's error, this is the geometric mean of its factor and of that error's,
    which foretells the next change better than either. A prediction above one says only that the gain is unknown.
    """
    plain = iterate.residual / (last.residual + TINY)
    if not (iterate.predicted_error and last.predicted_error):
        return plain
    return float(np.sqrt(plain * min(iterate.predicted_error, 1) / min(last.predicted_error, 1)))


def _series(change: float, contraction: float) -> float:
    """The sum of all changes after this one, if each is `contraction` times the one before."""
    return change * contraction / (1 - contraction)
