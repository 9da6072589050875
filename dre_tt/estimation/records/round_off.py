"""The check of the smoother's round-off, for a record that is solved on the whole state."""

import warnings
from contextlib import suppress

import numpy as np

from ...base.arrays import EPS, TINY, Array, norm
from ...base.errors import Notice
from ...dense.failures import Undetermined
from ...dense.smoothing.in_many_digits import is_affordable, smoothed_in_many_digits
from ...dense.smoothing.rows import Rows
from ...dense.smoothing.smoother import Moments, smoothed


def checked_moments(rows: Rows, mean: Array, root: Array, rtol: float) -> Moments:
    """The moments of a record: in double precision where that is shown to be enough, and otherwise in more digits.

    If those would take too long, there is a Notice.
    """
    try:
        moments = smoothed(rows, mean, root, rtol, entrywise=True)
    except Undetermined:
        if not is_affordable(rows):
            raise
        return smoothed_in_many_digits(rows, mean, root)
    if not np.isfinite(moments.variances.sum()) or EPS * _variance_over_noise(rows, moments) <= rtol:
        return moments
    if (error := _change_in_other_units(rows, mean, root, rtol, moments)) <= rtol:
        return moments
    if is_affordable(rows):
        return smoothed_in_many_digits(rows, mean, root)
    if not error <= 10 * rtol:
        message = (
            f"Round-off leaves the estimates uncertain by {error:.0e}, since a variance is huge beside that of a "
            "sensor; use a smaller P0, or split the record at its long pauses."
        )
        warnings.warn(message, Notice, stacklevel=5)
    return moments


def _variance_over_noise(rows: Rows, moments: Moments) -> float:
    """The largest ratio of the predicted variances that a sensor reads to that of its noise. It magnifies round-off."""
    deviations = np.sqrt(np.abs(moments.variances[0]))
    predicted = (np.abs(rows.C) @ deviations[:, :, None])[:, :, 0] ** 2
    ratios = predicted / np.diagonal(rows.V, axis1=-2, axis2=-1).clip(TINY**0.5)
    return float(ratios[~np.isnan(rows.y)].max(initial=0))


def _change_in_other_units(rows: Rows, mean: Array, root: Array, rtol: float, moments: Moments) -> float:
    """The relative change of the moments when each state is scaled a little, which shows their round-off."""
    scales = np.random.default_rng(0).uniform(1, 2, len(mean))
    with suppress(Undetermined):
        other = smoothed(rows.scaled(scales), scales * mean, scales[:, None] * root, rtol, entrywise=True)
        own, again = moments.variances, other.variances
        changes = [norm(a - b / scales) / (norm(a) or 1.0) for a, b in zip(moments.means, other.means, strict=True)]
        changes.append((np.abs(own - again / scales**2) / own.clip(EPS * own.max() * EPS + TINY)).max() / 10)
        changes.append(abs(moments.log_likelihood - other.log_likelihood) / (abs(moments.log_likelihood) + 1))
        return float(np.max(changes))
    return np.inf
