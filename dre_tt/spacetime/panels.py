"""The error in time of the collocation scheme, and the refinement of its panels. Implicit Euler needs neither."""

from dataclasses import replace

import numpy as np

from ..base.accuracy import P_WEIGHT, slice_sizes
from ..base.arrays import Array
from ..tensor.tucker import SymmetricTucker
from ..time.piecewise import series_matrix, tail
from .discretisation import Discretisation

REFINING = 0.2  # the Newton change below which an iterate shows where the panels are too long
# The last term of a panel's series may be this times the tolerance, since it is about twice the error.
TIME_SHARE = 2.0
MOST_NODES = 20_000


def refined_panels(
    discretisation: Discretisation, P: SymmetricTucker, change: float, tol: float
) -> tuple[Discretisation, SymmetricTucker] | None:
    """Shorter panels and the iterate on them, if the present ones miss `tol`. `change` is that of the last step."""
    scheme, accuracy = discretisation.scheme, discretisation.accuracy
    if scheme.stages == 1 or change > max(REFINING, accuracy.accepted):
        return None
    error_ratios = time_errors(discretisation, P) / (TIME_SHARE * max(accuracy.rtol, tol))
    if error_ratios.max() <= 1:
        return None
    whole, finer = discretisation.completed(P), scheme.split(error_ratios)
    return discretisation.with_scheme(finer), replace(whole, time=scheme.interpolant(whole.time).each(finer.to_go))


def time_errors(discretisation: Discretisation, P: SymmetricTucker) -> Array:
    """The relative error of each panel's polynomial, in the gain or in P, in the order of the time to go.

    It is estimated from the last three terms of the polynomial's Chebyshev series.
    """
    at, scheme, rtol = discretisation.coefficients, discretisation.scheme, discretisation.accuracy.rtol
    whole = discretisation.form.balanced(discretisation.completed(P))
    at_nodes, polynomials = whole.without_last(), scheme.interpolant(whole.time)
    series = series_matrix(polynomials.nodes) @ polynomials.values
    series[scheme.after_jump] = np.roll(series[scheme.after_jump], 1, axis=1)  # their degree is lower by one
    terms = [replace(whole, time=np.repeat(series[::-1, degree], scheme.stages, axis=0)) for degree in (-3, -2, -1)]
    feedback = at.feedback(at_nodes)
    of_gain = [at.feedback(term) if at.varying else replace(feedback, time=term.time) for term in terms]
    in_gain = (tail(np.array([*map(at.gain_norms, of_gain)])) / at.gain_sizes(feedback, rtol)).max(axis=(1, 2))
    all_four = replace(whole, time=np.vstack([part.time for part in (at_nodes, *terms)]))
    sizes, *of_P = np.split(all_four.slice_norms(), 4)
    errors = np.maximum(in_gain, P_WEIGHT * tail(np.array(of_P)) / slice_sizes(sizes))
    return (errors / scheme.relaxation(rtol)).reshape(-1, scheme.stages).max(axis=1)[::-1]
