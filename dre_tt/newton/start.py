"""What Newton's method asks of the projection: first gains from which it converges, and a second opinion."""

from contextlib import closing, suppress

import numpy as np

from ..base.arrays import Array
from ..problem.problem import Problem
from ..projection import Projection
from ..reduction.search import Search, Stalled
from ..reduction.standard import StandardForm
from ..solution.solution import Solution
from ..sparse.solvers import SparseSolver
from ..tensor.tucker import SymmetricTucker

ROUGH = 1e-3  # a linear-quadratic gain has wide margins, so this accuracy keeps it stabilising
HARMLESS_GROWTH = 2.0  # rate times horizon


def stabilising_gain(form: StandardForm, horizon: float, solver: SparseSolver) -> Array:
    """A constant BᵀPE: that at t = 0 of a rough projection, or zero if the uncontrolled system hardly grows.

    From zero, an unstable system's first iterate is exponentially large, and Newton's method only halves it.
    """
    search = Search(form, np.linspace(0, horizon, 9), ROUGH, solver)
    with closing(search.stages()) as stages, suppress(Stalled):
        next(stages)
    assert search.latest is not None
    reduced, X = search.latest.reduced, search.latest.slices[-1]
    if np.linalg.eigvals(reduced.A).real.max() * horizon <= HARMLESS_GROWTH:
        return np.zeros_like(form.F)
    return (form.pencil.Et @ (reduced.V @ (X @ reduced.B))).T


def rough_solution(problem: Problem, times: Array, solver: SparseSolver) -> SymmetricTucker:
    """The last resort, for steps so long or a horizon so short that no constant gain above is stabilising enough."""
    return second_opinion(problem, times, solver, ROUGH).tensor


def second_opinion(problem: Problem, times: Array, solver: SparseSolver, rtol: float) -> Solution:
    """The same scheme by other means. It raises where round-off decides the gain."""
    return Projection("euler", solver=solver).solve(problem, times, rtol, None, lambda step: None)
