"""From a Newton iterate to a `Solution`."""

import time
from contextlib import suppress
from typing import Any

import numpy as np

from ..base.arrays import flattened
from ..base.convert import TIGHTEST_RTOL
from ..base.report import Level, Report
from ..base.threads import serial_blas
from ..problem.problem import Problem
from ..solution.history import History
from ..solution.solution import Solution
from ..solution.sources import Interpolant
from ..sparse.basis import Basis
from ..standard_form.galerkin import absorbed, nominal_measure
from ..standard_form.plant import NotLowRank
from ..tensor.truncate import sampled_rows, truncate
from ..tensor.tucker import SymmetricTucker
from ..time.expansion import Expansion
from ..time.piecewise import Piecewise, chebyshev_nodes, points_of
from .amen.solver import SparseAmen
from .discretisation import Discretisation
from .inner import Workspace
from .trains import as_tucker

# The tolerances of the step that measures an iterate's error, tried in turn until one is tight enough.
MEASURING_TOLS = (1e-3, 1e-6, 1e-9)
# The shares of the tolerance at which truncation is tried in turn, since it sees a varying gain only roughly.
TIGHTENINGS = (1.0, 1e-1, 1e-3, 1e-6)
GAIN_NODES = chebyshev_nodes(12)  # on each panel


def as_solution(problem: Problem, times: Any, P: Any) -> Solution:
    """The `Solution` of kind "euler" that holds the train P, whether or not that has converged.

    Its `report.error_estimate` is measured: it is the relative change that one more Newton step makes in the gain.
    """
    began = time.perf_counter()
    with Discretisation(problem, times) as discretisation, serial_blas(), np.errstate(all="ignore"):
        iterate = as_tucker("P", P, len(discretisation.nodes), problem.n)
        error, residual = _next_change(discretisation, iterate), discretisation.linearise(iterate).residual(iterate)
        tensor = discretisation.completed(iterate)
    levels = (Level(problem.n, (), "given", time.perf_counter() - began),)
    rtol = float(np.clip(error, TIGHTEST_RTOL, 0.5))
    report = Report("NewtonKleinman", "euler", rtol, error, residual, levels, problem.structure)
    return Solution(discretisation.problem, discretisation.times, tensor, report)


def compressed(discretisation: Discretisation, P: SymmetricTucker) -> tuple[SymmetricTucker, float]:
    """An iterate with P(t_final) and the lowest ranks that the accuracy allows, and what its gain has lost by that."""
    form, at, rtol = discretisation.form, discretisation.coefficients, discretisation.accuracy.truncation
    basis, relaxation = Basis(form.pencil), np.append(at.scheme.relaxation(rtol), 1.0)
    whole = absorbed(basis, form.balanced(discretisation.completed(P)))
    slices = np.tensordot(whole.time[sampled_rows(len(P.time))], whole.core, 1)
    gain = nominal_measure(form, basis, slices, discretisation.accuracy.rtol)
    for share in TIGHTENINGS:
        small, lost = truncate(whole.time, whole.core, share * rtol, gain, relaxation=relaxation)
        small = form.in_users_units(small.mapped(basis.combine(small.basis)))
        if at.varying:
            lost = at.gain_distance(discretisation.feedback(P), discretisation.feedback(small), rtol)
        if lost <= 2 * rtol:
            break
    return small, lost


def solution_of(discretisation: Discretisation, P: SymmetricTucker, report: Report) -> Solution:
    """The `Solution` for P at the nodes and at t_final. Collocation keeps its polynomials for the times between."""
    problem, times, scheme = discretisation.problem, discretisation.times, discretisation.scheme
    if scheme.stages == 1:
        return Solution(problem, times, P, report)
    functions, to_go = scheme.interpolant(P.time), points_of(scheme.edges, GAIN_NODES).ravel()
    inputs, slices = problem.inputs_on(P.basis), zip(times[-1] - to_go, functions.each(to_go), strict=True)
    rows = np.array([inputs(t) @ np.tensordot(weights, P.core, 1) for t, weights in slices])
    source = Interpolant(Expansion(functions, flattened(P.core), P.core.shape[1:]), P.time[-1])
    history = History(times, P.basis, Piecewise.from_rows(scheme.edges, GAIN_NODES, rows), source)
    return Solution(problem, times, None, report, history)


def _next_change(discretisation: Discretisation, P: SymmetricTucker) -> float:
    """The relative change of the gain in one more Newton step, plus the error of that step's own solve.

    It is infinite if the step breaks down.
    """
    feedback, guess = discretisation.feedback(P), P
    with suppress(OverflowError, np.linalg.LinAlgError, NotLowRank):
        for tol in MEASURING_TOLS:
            system = discretisation.linearise(gain=feedback, truncation_tol=0.01 * np.sqrt(tol))
            result = SparseAmen().solve(system, guess, tol, Workspace())
            guess = result.tensor
            change = discretisation.coefficients.gain_distance(discretisation.feedback(guess), feedback, tol)
            if change > 10 * tol:
                break
        return change + result.error
    return np.inf
