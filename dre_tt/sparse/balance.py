"""Scales for the states that make the user's choice of units irrelevant."""

import numpy as np

from ..base.arrays import TINY, Array, Matrix

BALANCING_SWEEPS = 60
BALANCED = 4.0  # squared row and column norms within this ratio are left alone
WORTH_SCALING = 16.0  # scales that span less than this are dropped, to keep whatever structure A has


def balancing_scales(A: Matrix, driven: Array, seen: Array, rate: float) -> Array:
    """Scales d that even out the row and column norms of the system D⁻¹AD, D⁻¹B, CD.

    This is Osborne's iteration, with all states at once. LAPACK's version needs a dense matrix and ignores B and C.
    """
    unit = max(abs(A).max(), rate)
    squares = (A / unit) * (A / unit)
    transposed, floor = squares.T, (rate / unit) ** 2
    driven, seen = driven**2 / unit, seen**2 / unit
    scales = np.ones(A.shape[0])  # squared
    for _ in range(BALANCING_SWEEPS):
        inputs, outputs = driven / scales, seen * scales
        rows = squares @ scales / scales + inputs * outputs.sum() + floor
        columns = transposed @ (1 / scales) * scales + outputs * inputs.sum() + floor
        ratios = (rows + TINY) / (columns + TINY)
        if max(ratios.max(), 1 / ratios.min()) <= BALANCED:
            break
        scales *= ratios**0.25  # half of the step that would suit a state on its own
    return power_of_two(common_if_close(np.sqrt(scales) / np.sqrt(np.median(scales))))


def common_if_close(scales: Array) -> Array:
    """The scales, or one common value in their place if they span too little to be worth a scaling."""
    return scales if scales.max() >= WORTH_SCALING * scales.min() else np.full_like(scales, np.median(scales))


def power_of_two(values: Array) -> Array:
    """The nearest power of two to each value. Scaling by it causes no round-off."""
    return np.exp2(np.round(np.log2(values)))
