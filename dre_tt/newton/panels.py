"""The choice of the panels for the scheme of high order."""

from dataclasses import replace

import numpy as np

from ..base.accuracy import P_WEIGHT, Accuracy, slice_sizes
from ..base.arrays import Array, norm
from ..base.piecewise import series_matrix, tail
from ..standard_form.form import StandardForm
from ..riccati.quadrature import stages_for
from ..tensor.tucker import SymmetricTucker
from .axis import Axis
from .nodal import Nodal

FIRST_PANEL = 30.0  # times the fastest time scale; what is faster is seldom a hundredth of the gain


def first_axis(form: StandardForm, terminal: Array, accuracy: Accuracy, edges: Array) -> Axis:
    """Some `edges`, graded down to the fastest time scale."""
    rate = form.pencil.fastest / FIRST_PANEL + norm(form.B.T @ terminal) ** 2
    return Axis(edges, stages_for(accuracy.rtol), accuracy).graded(1 / (rate + 8 / accuracy.horizon))


def time_errors(nodal: Nodal, P: SymmetricTucker, rtol: float) -> Array:
    """For each panel in time to go: the relative error of its polynomial, in the gain and in P. P has the last row."""
    axis, inner = nodal.axis, P.without_last()
    pieces = axis.pieces(P.time)
    series = series_matrix(pieces.nodes) @ pieces.values
    terms = [replace(P, time=np.repeat(series[::-1, degree], axis.stages, axis=0)) for degree in (-3, -2, -1)]
    feedback = nodal.feedback(inner)
    parts = [nodal.feedback(term) if nodal.varying else replace(feedback, time=term.time) for term in terms]
    in_gain = (tail(np.array([*map(nodal.norms, parts)])) / nodal.sizes(feedback)).max(axis=(1, 2))
    sizes, *norms = np.split(replace(P, time=np.vstack([part.time for part in (inner, *terms)])).slice_norms(), 4)
    errors = np.maximum(in_gain, P_WEIGHT * tail(np.array(norms)) / slice_sizes(sizes)) / axis.slack(rtol)
    return errors.reshape(-1, axis.stages).max(axis=1)[::-1]
