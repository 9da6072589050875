"""The pair (A, E), rescaled so that the user's choice of units does not matter."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..base.arrays import TINY, Array, Matrix, Sparse, is_diagonal, is_symmetric

BALANCING_SWEEPS = 60
BALANCED = 4.0  # squared row and column norms within this ratio are left alone
WORTH_SCALING = 16.0  # scales that span less than this are dropped, to keep whatever structure A has


@dataclass(frozen=True, eq=False)
class Pencil:
    """A and E are diag(equations) · (the user's matrix) · diag(states). The user's state is `states` times ours."""

    A: Sparse
    E: Sparse
    equations: Array
    states: Array
    definite: bool  # E is symmetric positive definite

    @classmethod
    def balanced(cls, A: Sparse, E: Sparse, definite: bool, driven: Array, seen: Array, rate: float) -> "Pencil":
        """Scale by powers of two, which is exact.

        `driven` and `seen` say how strongly each equation is driven and each state observed. `rate` is the
        slowest that matters.
        """
        sizes = np.abs(E.diagonal())
        if not (definite or _diagonal_matters(E, sizes)):
            # Equation i is not the equation of state i, so there is no similarity to balance.
            equations, states = _power_of_two(1 / abs(E).max(axis=1).toarray().ravel()), np.ones(len(sizes))
        else:
            # One common scale suits a mesh whose cells are alike, and keeps its norms Euclidean.
            equations = states = _power_of_two(_levelled(sizes**-0.5))
            if not (definite and is_symmetric(A) and not is_diagonal(A)):
                natural = _scaled(A, equations, states)
                extra = balancing_scales(natural, driven * equations, seen * states, rate)
                equations, states = equations / extra, states * extra
                definite = definite and (is_diagonal(E) or not np.ptp(extra))
        return cls(_scaled(A, equations, states), _scaled(E, equations, states), equations, states, definite)

    @property
    def n(self) -> int:
        return len(self.states)

    @cached_property
    def symmetric(self) -> bool:
        return self.definite and is_symmetric(self.A)

    @cached_property
    def At(self) -> Sparse:
        return self.A.T

    @cached_property
    def Et(self) -> Sparse:
        return self.E.T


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
    return _power_of_two(_levelled(np.sqrt(scales) / np.sqrt(np.median(scales))))


def _diagonal_matters(E: Sparse, sizes: Array) -> bool:
    """Whether Eᵢᵢ Eⱼⱼ is nowhere negligible beside Eᵢⱼ Eⱼᵢ, a test that no scaling changes."""
    if not sizes.all():
        return False
    unit = _scaled(E, sizes**-0.5, sizes**-0.5)
    return bool(abs(unit * unit.T).max() < 1e8)


def _levelled(scales: Array) -> Array:
    return scales if scales.max() >= WORTH_SCALING * scales.min() else np.full_like(scales, np.median(scales))


def _power_of_two(values: Array) -> Array:
    return np.exp2(np.round(np.log2(values)))


def _scaled(matrix: Sparse, rows: Array, columns: Array) -> Sparse:
    values = matrix.data * rows[matrix.indices] * np.repeat(columns, np.diff(matrix.indptr))
    return sp.csc_array((values, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)
