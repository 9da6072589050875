"""A constant equation in discrete time by the change of X in each step, Z S Zᵀ, whose rank stays low.

This is the Chandrasekhar recursion of Morf, Sidhu and Kailath (IEEE Trans. Autom. Control 19, 1974). It needs only
products with A, and no low rank of X itself.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from ...base.arrays import TINY, Array, largest, row_norms, symmetrised
from ..square_roots import Factor
from .recursion import require_sound

Map = Callable[[Array], Array]


class ChandrasekharStep(NamedTuple):
    """One step of the recursion. The change of X in the next step lies in the span of Z."""

    feedback: Array  # of the step that follows in time to go
    weight: Array  # its R + BᵀXB
    Z: Array


def with_cross_term(At: Any, B: Array, F: Array) -> Map:
    """The product with (A − BF)ᵀ."""
    return (lambda columns: At @ columns - F.T @ (B.T @ columns)) if F.any() else lambda columns: At @ columns


def chandrasekhar_steps(
    moved: Map, G: Factor, H: Factor, terminal: Factor, settled: float = TINY**0.5, rounded: Map = np.asarray
) -> Iterator[ChandrasekharStep]:
    """The steps from t_final backwards, until the largest entry of Z is below `settled`.

    `moved` multiplies columns by Aᵀ. The operands of each step pass through `rounded`, which may add errors.
    """
    B, L, signs, own = G.columns, terminal.columns, np.diag(G.all_signs), np.diag(terminal.all_signs)
    driven, image = rounded(L.T @ B), rounded(moved(L))
    Z = np.hstack([H.columns, image, L])
    lengths = row_norms(Z.T).clip(TINY)
    Z, factor = np.linalg.qr(Z) if len(Z) < len(lengths) else (Z / lengths, np.diag(lengths))
    S = la.block_diag(np.diag(H.all_signs), np.linalg.inv(rounded(own + driven @ signs @ driven.T)), -own)
    S, weight, BXA = (factor @ S @ factor.T, signs + driven.T @ own @ driven, rounded(driven).T @ own @ image.T)  # BᵀXA
    while True:
        yield ChandrasekharStep(feedback := np.linalg.solve(rounded(weight), BXA), weight, Z)
        if largest(Z) < settled:
            return
        seen, Z, S = rounded(B.T @ Z), rounded(moved(Z)), symmetrised(S)
        weighted = rounded(seen) @ rounded(S)
        weight, BXA = rounded(weight) + rounded(weighted) @ seen.T, rounded(BXA) + rounded(weighted) @ Z.T
        Z = rounded(Z) - feedback.T @ rounded(seen)
        S = rounded(S) - rounded(weighted.T) @ np.linalg.solve(rounded(weight), weighted)


def feedback_of_steps(steps: Iterator[ChandrasekharStep], count: int, signs: Array | None) -> Array:
    """The feedback of each of `count` steps. Where the recursion ends earlier, its last feedback holds on."""
    first = next(steps)
    feedback, weights = np.empty((count, *first.feedback.shape)), [first.weight]
    feedback[0] = first.feedback
    for j, step in zip(range(1, count), steps, strict=False):
        feedback[j] = step.feedback
        weights.append(step.weight)
    feedback[len(weights) :] = feedback[len(weights) - 1]
    require_sound(np.array(weights), signs)
    return feedback
