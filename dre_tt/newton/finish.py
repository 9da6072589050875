"""From Newton's last iterate to what is stored."""

import numpy as np

from ..base.arrays import Array, flattened
from ..base.expansion import Expansion
from ..base.piecewise import Piecewise, chebyshev_nodes, points_of
from ..base.report import Report
from ..problem.problem import Problem
from ..standard_form.galerkin import absorbed, nominal_view
from ..solution.history import History
from ..solution.solution import Solution
from ..solution.sources import Interpolant
from ..sparse.basis import Basis
from ..tensor.truncate import sampled_rows, truncate
from ..tensor.tucker import SymmetricTucker
from .nodal import Nodal

TIGHTENINGS = (1.0, 1e-1, 1e-3, 1e-6)  # of the truncation, which sees a varying gain only roughly
GAIN_NODES = chebyshev_nodes(12)


def completed(P: SymmetricTucker, terminal: Array) -> SymmetricTucker:
    """With the row P(t_final) = terminal · terminalᵀ."""
    last = SymmetricTucker(np.eye(1, len(P.time) + 1, len(P.time)).T, np.eye(terminal.shape[1])[None], terminal)
    return SymmetricTucker(np.pad(P.time, ((0, 1), (0, 0))), P.core, P.basis) + last


def finished(nodal: Nodal, P: SymmetricTucker, terminal: Array, rtol: float) -> tuple[SymmetricTucker, float]:
    """Complete, truncate and return to the user's units. Also gives the gain's loss."""
    form, basis = nodal.form, Basis(nodal.form.pencil)
    whole, slack = absorbed(basis, completed(P, terminal)), np.append(nodal.axis.slack(rtol), 1.0)
    gain = nominal_view(form, basis, np.tensordot(whole.time[sampled_rows(len(P.time))], whole.core, 1))
    for share in TIGHTENINGS:
        small, lost = truncate(whole.time, whole.core, share * rtol, gain, slack=slack)
        small = small.mapped(basis.combine(small.basis))
        if nodal.varying:
            lost = nodal.distance(nodal.feedback(P), nodal.feedback(small.without_last()), rtol)
        if lost <= 2 * rtol:
            break
    return small.mapped(form.pencil.equations[:, None] * small.basis), lost


def solution_of(problem: Problem, times: Array, nodal: Nodal, P: SymmetricTucker, report: Report) -> Solution:
    """From the rows that `finished` gives."""
    if nodal.axis.stages == 1:
        return Solution(problem, times, P, report)
    functions, edges = nodal.axis.pieces(P.time), nodal.axis.edges
    to_go = points_of(edges, GAIN_NODES).ravel()
    inputs, slices = problem.inputs_on(P.basis), zip(times[-1] - to_go, functions.each(to_go), strict=True)
    rows = np.array([inputs(t) @ np.tensordot(weights, P.core, 1) for t, weights in slices])
    source = Interpolant(Expansion(functions, flattened(P.core), P.core.shape[1:]), P.time[-1])
    return Solution(
        problem, times, None, report, History(times, P.basis, Piecewise.from_rows(edges, GAIN_NODES, rows), source)
    )
