"""Trajectories as low-rank matrices: a matrix that varies times each row, and the part that constraints add."""

from typing import Any

import numpy as np

from ..base.arrays import Array
from ..problem.folding import FreePart
from ..tensor.lowrank import LowRank
from ..time.expansion import terms_of


def applied(matrix: Any, rows: LowRank, to_go: Array, transposed: bool = False) -> LowRank:
    """An array or an expansion times each row, at its time to go."""
    weights, matrices = terms_of(matrix, to_go)
    parts = [(M.T if transposed else M) @ rows.space for M in matrices]
    whole = LowRank(np.hstack([w[:, None] * rows.time for w in weights.T]), np.hstack(parts))
    return whole.truncated(1e-15) if len(parts) > 1 else whole


def low_rank(rows: Array) -> LowRank:
    """The rows as a product of two thin factors, to round-off."""
    return LowRank.from_blocks(np.array_split(rows, 1 + len(rows) // 100), 1e-14)


def fixed_part(free: FreePart, times: Array, states: Any, driving: LowRank, held: LowRank | None = None) -> LowRank:
    """The part of the state that the constraints fix, which is added to the free `states`.

    It depends on the `driving` right-hand side and on its derivatives, which come from a spline on the grid. A `held`
    right-hand side has no derivatives.
    """
    from scipy.interpolate import CubicSpline

    assert free.constraints
    every = driving + held if held else driving
    if free.change:
        states = states if isinstance(states, LowRank) else low_rank(states)
        reached = states + LowRank(every.time, free.constraints.terms(every.space)[1])
        moved = applied(free.change, reached, times[-1] - times)
        every, driving = every + moved, driving + moved
    responses = free.constraints.terms(every.space)[1:]
    total = LowRank(every.time, responses[0])
    for order, response in enumerate(free.constraints.terms(driving.space)[2:], 1):
        total += LowRank(CubicSpline(times, driving.time)(times, order), response)
    return total
