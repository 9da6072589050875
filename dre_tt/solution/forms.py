"""Costs and variances, which are quadratic forms of P, with a `Notice` where they may miss the contract."""

import warnings
from typing import Any

import numpy as np

from ..base.accuracy import EACH_VALUE
from ..base.arrays import EPS, TINY, Array, row_norms
from ..base.errors import Notice

ON_A_BASIS = 10.0  # the error of a variance over rtol times the largest, as measured on the model problems


def forms(solution: Any, t: float, rows: Array, spreads: Array) -> tuple[Array, Array]:
    """The quadratic form xᵀP(t) x for each of several x, and an estimate of its error.

    `rows` has xᵀV for the solution's basis V.

    `spreads` has the rows (x²)ᵀV², which are the squares of the others if no terms cancel.
    """
    problem, source, rtol = solution.problem, solution.history.source, solution.report.rtol
    to_go, free = solution.times[-1] - t, problem.constraints.free if problem.constraints else problem.n
    if root := source.factor(to_go):
        values, sizes = (rows @ root.columns) ** 2 @ root.all_signs, row_norms(root.columns) ** 2
    else:
        D = source(to_go)
        values, sizes = np.einsum("ij,ij->i", rows @ D, rows), np.abs(D.diagonal())
    errors = source.errors(to_go, rows)
    if source.core is None and rows.shape[1] == free:  # nothing was projected or truncated away
        if problem.constraints:  # the basis of the free states has round-off in the place of zeros
            sizes = sizes + 100 * EPS * sizes.max(initial=0)
        return values, errors + 10 * EPS * spreads @ sizes
    # P is accurate relative to its norm.
    within = (rows**2).sum(axis=1) if len(rows) == 1 else 0.0
    reach = np.maximum(within, ON_A_BASIS * spreads.sum(axis=1) / max(len(sizes), 1))
    errors += rtol * sizes.max(initial=0) * reach
    return values, errors if len(rows) == 1 else np.maximum(errors, ON_A_BASIS * rtol * values.max())


def reported(name: str, values: Array, errors: Array, rtol: float, definite: bool) -> Array:
    """The values, with a notice of those that are unsure. Of a `definite` P none is negative, or falsely zero."""
    unsure = errors > max(EACH_VALUE * rtol, 1e-12) * np.abs(values)
    if unsure.any():
        value, error = np.abs(values[unsure]).max(), errors[unsure].max()
        subject = f"The {name} {value:.3g}" if values.size == 1 else f"Each {name} up to {value:.3g}"
        warnings.warn(
            f"{subject} may be off by {error:.1e}: it belongs to a state that is far cheaper, or better known, than "
            "others of its size. A smaller rtol lowers that error.",
            Notice,
            stacklevel=3,
        )
    return np.where((values > 0) | (errors == 0), values, np.maximum(EPS * errors, TINY)) if definite else values
