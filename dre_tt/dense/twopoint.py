"""A linear two-point boundary value problem with constant coefficients, by cyclic reduction."""

import numpy as np

from ..base.arrays import Array
from .step import FlowStep


def solve_two_point(step: FlowStep, a: Array, b: Array, start: Array, X: Array, r: Array) -> tuple[Array, Array]:
    """Solve xⱼ₊₁ = F xⱼ − G λⱼ₊₁ + aⱼ and λⱼ = H xⱼ + Fᵀλⱼ₊₁ + bⱼ, with x₀ = start and λ = X x + r at the end.

    Returns x and λ with one row per time, one more than a and b have. Each level of the recursion joins pairs of
    steps, so it needs a few small matrices in all, where a Riccati sweep stores one for every step.
    """
    F, G, H, unit = step.F, step.G, step.H, np.eye(len(start))
    if not len(a):
        return start[None], (X @ start + r)[None]
    if len(a) % 2:  # the odd last step joins the end condition
        inverse = np.linalg.inv(unit + G @ X)
        x, adjoint = solve_two_point(step, a[:-1], b[:-1], start, step(X), b[-1] + F.T @ (inverse.T @ (r + X @ a[-1])))
        last = inverse @ (F @ x[-1] + a[-1] - G @ r)
        return np.vstack([x, last]), np.vstack([adjoint, X @ last + r])
    inverse = np.linalg.inv(unit + G @ H)
    inner = (a[::2] - b[1::2] @ G) @ inverse.T
    x, adjoint = np.empty((2, len(a) + 1, len(start)))
    x[::2], adjoint[::2] = solve_two_point(
        step.after(step), a[1::2] + inner @ F.T, b[::2] + (b[1::2] + inner @ H) @ F, start, X, r
    )
    x[1::2] = inner + (x[:-2:2] @ F.T - adjoint[2::2] @ F @ G) @ inverse.T
    adjoint[1::2] = x[1::2] @ H + adjoint[2::2] @ F + b[1::2]
    return x, adjoint
