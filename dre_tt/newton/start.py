"""First iterates from which Newton's method converges."""

from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from ..base.accuracy import SMALL_GAIN, Accuracy
from ..base.arrays import Array, norm
from ..reduction.adapt import BasisLoop, Stalled
from ..standard_form.form import StandardForm
from ..solution.solution import Solution
from ..sparse.solvers import SparseSolver
from ..tensor.truncate import View, truncate
from ..tensor.tucker import SymmetricTucker
from .axis import Axis

STARTING_RTOL = 1e-3  # a linear-quadratic gain has wide margins, so this accuracy keeps it stabilising
HARMLESS_GROWTH = 2.0  # rate times horizon


def stabilising_gain(form: StandardForm, solver: SparseSolver, always: bool) -> Array:
    """A constant BᵀPE: the nominal plant's at t = 0 on a small basis, or unless `always`, zero if that hardly grows.

    From zero, an unstable system's first iterate is exponentially large, and Newton's method only halves it.
    """
    horizon = form.problem.t_final
    nominal = replace(form, plant=form.nominal) if form.plant.varying else form
    loop = BasisLoop(nominal, "exact", Accuracy(STARTING_RTOL, np.linspace(0, horizon, 9)), solver)
    with closing(loop.candidates()) as candidates, suppress(Stalled):
        next(candidates)
    assert loop.latest
    space, _, iterate = loop.latest
    at = iterate.equation.constant
    if not always and np.linalg.eigvals(at.A).real.max() * horizon <= HARMLESS_GROWTH:
        return np.zeros_like(form.F)
    columns = space.lifted(iterate.slices_at(iterate.to_go[-1:])[0] @ at.G.columns)
    return (form.pencil.Et @ (columns / form.pencil.equations[:, None])).T


def at_nodes(solution: Solution, axis: Axis, rtol: float) -> SymmetricTucker:
    """Another solution's P at the nodes of an axis."""
    if axis.stages == 1:
        return solution.tensor.without_last()
    slices, basis = np.array([*map(solution.history.source, axis.to_go)]), solution.history.basis
    inputs = solution.problem.inputs_on(basis)(0.0)
    gain = View(inputs, np.eye(basis.shape[1]), 0 * inputs, SMALL_GAIN * norm(inputs @ slices[0]))
    P = truncate(np.eye(len(slices)), slices, rtol, gain)[0]
    return P.mapped(basis @ P.basis)
