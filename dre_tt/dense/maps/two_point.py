"""A linear two-point boundary value problem, by cyclic reduction (Buzbee, Golub and Nielson, SINUM 7, 1970)."""

import numpy as np

from ...base.arrays import Array, transposed
from .riccati_map import MatrixMap


def solve_two_point(steps: MatrixMap, a: Array, b: Array, start: Array, X: Array, r: Array) -> tuple[Array, Array]:
    """Solve xⱼ₊₁ = Fⱼxⱼ − Gⱼλⱼ₊₁ + aⱼ and λⱼ = Hⱼxⱼ + Fⱼᵀλⱼ₊₁ + bⱼ, with x₀ = start and λ = X x + r at the end.

    Returns x and λ with one row per time, one more than a and b have. Each level of the recursion joins pairs of
    steps, so constant steps need a few small matrices in all, where a Riccati sweep stores one for every step.
    """
    unit = np.eye(len(start))
    if not len(a):
        return start[None], (X @ start + r)[None]
    if len(a) % 2:  # the odd last step joins the end condition
        step = steps[-1]
        inverse = np.linalg.inv(unit + step.G @ X)
        joined = b[-1] + step.F.T @ (inverse.T @ (r + X @ a[-1]))
        x, adjoint = solve_two_point(steps[:-1], a[:-1], b[:-1], start, step(X), joined)
        last = inverse @ (step.F @ x[-1] + a[-1] - step.G @ r)
        return np.vstack([x, last]), np.vstack([adjoint, X @ last + r])
    early, late = steps[::2], steps[1::2]
    inverse = np.linalg.inv(unit + early.G @ late.H)
    inner = times(inverse, a[::2] - times(early.G, b[1::2]))
    a_pairs = a[1::2] + times(late.F, inner)
    b_pairs = b[::2] + times(transposed(early.F), b[1::2] + times(late.H, inner))
    x, adjoint = np.empty((2, len(a) + 1, len(start)))
    x[::2], adjoint[::2] = solve_two_point(early.after(late), a_pairs, b_pairs, start, X, r)
    carried = times(transposed(late.F), adjoint[2::2])
    x[1::2] = inner + times(inverse, times(early.F, x[:-2:2]) - times(early.G, carried))
    adjoint[1::2] = times(late.H, x[1::2]) + carried + b[1::2]
    return x, adjoint


def times(matrices: Array, rows: Array) -> Array:
    """The product of each row with one matrix, or with its own matrix from a stack."""
    return rows @ matrices.T if matrices.ndim == 2 else (matrices @ rows[:, :, None])[:, :, 0]
