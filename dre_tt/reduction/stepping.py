"""A projected equation that varies, on the steps of the grid. Each has the matrices of its earlier time."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ..base.arrays import Array
from ..dense.euler import EulerSteps
from ..dense.recursion import Stepping
from ..dense.roots import thinned
from .varied import Panel, Varied


def by_euler(varied: Varied, to_go: Array, tolerance: float) -> Iterator[Panel]:
    X = varied.terminal
    stepper = EulerSteps(X, X, X, tolerance / 100)
    for position, end in pairwise(to_go):
        at = varied.at(np.array([end]))
        stepper.A, stepper.B, stepper.Q = at.A[0], at.B[0], at.H[0]
        X = stepper.advance(X, end - position)
        yield end, varied.adjoint(at, X[None]), varied.coefficients(at, at.mix @ (at.B[0].T @ X))


def by_recursion(varied: Varied, to_go: Array) -> Iterator[Panel]:
    """For a discrete problem, or for held inputs on an uneven grid."""
    L = varied.terminal_root
    for position, end in pairwise(to_go):
        at = varied.at(np.array([end]), roots=True)
        A, B, C, F = at.A[0], at.B[0], at.H[0], at.F[0]
        step = Stepping(A, B, C, F, np.eye(len(F))) if varied.problem.dt else Stepping.held(A, B, C, F, end - position)
        gain = step.gain(L)
        L = thinned(np.hstack([step.A.T @ L - gain.T @ (step.B.T @ L), gain.T, step.C.T]))
        yield end, varied.adjoint(at, (L @ L.T)[None]), varied.coefficients(at, at.mix @ (step.mix @ gain + step.F - F))
