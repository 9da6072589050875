"""The choice of the panels for the scheme of high order."""

from dataclasses import replace

import numpy as np

from ..base.arrays import Array, norm
from ..base.pieces import tail
from ..dense.collocation import stages_for
from ..dense.probes import layer_of
from ..reduction.stage import P_SHARE
from ..reduction.standard import StandardForm
from ..tensor.truncate import slice_sizes
from ..tensor.tucker import SymmetricTucker
from .axis import Axis
from .nodal import Nodal

FIRST_PANEL = 30.0  # times the fastest time scale; what is faster is seldom a hundredth of the gain


def first_axis(form: StandardForm, terminal: Array, to_go: Array, rtol: float, edges: Array) -> Axis:
    """Some `edges`, graded down to the fastest time scale."""
    rate, layer = form.pencil.fastest / FIRST_PANEL + norm(form.B.T @ terminal) ** 2, layer_of(to_go)
    return Axis(edges, stages_for(rtol), layer).graded(min(1 / (rate + 8 / to_go[-1]), to_go[-1]))


def time_errors(nodal: Nodal, P: SymmetricTucker, rtol: float) -> Array:
    """For each panel in time to go: the relative error of its polynomial, in the gain and in P. P has the last row."""
    axis, inner = nodal.axis, P.without_last()
    series = axis.pieces(P.time).series
    terms = [replace(P, time=np.repeat(series[::-1, degree], axis.stages, axis=0)) for degree in (-3, -2, -1)]
    feedback = nodal.feedback(inner)
    parts = [nodal.feedback(term) if nodal.varying else replace(feedback, time=term.time) for term in terms]
    in_gain = tail(np.array([*map(nodal.norms, parts)])) / nodal.sizes(feedback)
    sizes, *norms = np.split(replace(P, time=np.vstack([part.time for part in (inner, *terms)])).slice_norms(), 4)
    errors = np.maximum(in_gain, P_SHARE * tail(np.array(norms)) / slice_sizes(sizes)) / axis.slack(rtol)
    return errors.reshape(-1, axis.stages).max(axis=1)[::-1]
