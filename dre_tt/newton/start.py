"""What Newton's method asks of the projection: first gains from which it converges, and a second opinion."""

from contextlib import closing, suppress

import numpy as np

from ..base.arrays import Array, norm
from ..problem.problem import Problem
from ..projection import Projection
from ..reduction.reduced import SMALL_GAIN
from ..reduction.search import Search, Stalled
from ..reduction.standard import StandardForm
from ..solution.solution import Solution
from ..sparse.solvers import SparseSolver
from ..tensor.truncate import View, truncate
from ..tensor.tucker import SymmetricTucker
from .axis import Axis

ROUGH = 1e-3  # a linear-quadratic gain has wide margins, so this accuracy keeps it stabilising
HARMLESS_GROWTH = 2.0  # rate times horizon


def stabilising_gain(form: StandardForm, horizon: float, solver: SparseSolver, always: bool) -> Array:
    """A constant BᵀPE: that at t = 0 of a rough projection, or unless `always`, zero if the system hardly grows.

    From zero, an unstable system's first iterate is exponentially large, and Newton's method only halves it.
    """
    search = Search(form, np.linspace(0, horizon, 9), ROUGH, solver)
    with closing(search.stages()) as stages, suppress(Stalled):
        next(stages)
    assert search.latest is not None
    reduced, X = search.latest.reduced, search.latest.slices[-1]
    if not always and np.linalg.eigvals(reduced.A).real.max() * horizon <= HARMLESS_GROWTH:
        return np.zeros_like(form.F)
    return (form.pencil.Et @ (reduced.V @ (X @ reduced.B))).T


def second_opinion(problem: Problem, times: Array, scheme: str, solver: SparseSolver, rtol: float) -> Solution:
    """The same scheme by other means. It raises where round-off decides the gain."""
    return Projection(scheme, solver=solver).solve(problem, times, rtol, None, lambda step: None)


def at_nodes(solution: Solution, axis: Axis, rtol: float) -> SymmetricTucker:
    """Another solution's P at the nodes of an axis."""
    if not solution.history:
        return solution.tensor.without_last()
    slices, basis = np.array([solution.history.small(s) for s in axis.to_go]), solution.history.basis
    inputs = solution.problem.inputs_on(basis)(0.0)
    gain = View(inputs, np.eye(basis.shape[1]), 0 * inputs, SMALL_GAIN * norm(inputs @ slices[0]))
    P = truncate(np.eye(len(slices)), slices, rtol, gain)[0]
    return P.mapped(basis @ P.basis)
