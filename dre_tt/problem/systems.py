"""The matrices of other libraries' models, found without importing those libraries."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Matrix, largest
from ..base.errors import InputError


def is_system(value: Any) -> bool:
    marks = ("to_ss", "to_lti", "to_matrices", "ninputs")
    return any(hasattr(value, mark) for mark in marks) or (hasattr(value, "A") and hasattr(value, "B"))


def matrices_of(system: Any) -> tuple[dict[str, Any], Matrix | None]:
    """Return A, B, C and E by name, and the feed-through D, or None if that is zero."""
    period = getattr(system, "dt", getattr(system, "sampling_time", None))
    if period or any(kind.__name__ == "dlti" for kind in type(system).__mro__):
        raise InputError(f"system is a discrete-time model (sampling time {period}); pass the continuous-time model.")
    if getattr(system, "parametric", False):
        raise InputError("system depends on parameters; fix their values first.")
    try:
        if hasattr(system, "to_lti"):  # pyMOR's second-order and port-Hamiltonian models
            system = system.to_lti()
        elif hasattr(system, "to_ss"):  # transfer functions, and zeros and poles
            system = system.to_ss()
    except Exception as error:  # each library has errors of its own
        raise InputError(
            f"system is a {type(system).__name__} without a state-space form ({error}); pass a proper linear model."
        ) from error

    if hasattr(system, "to_abcde_matrices"):
        A, B, C, D, E = system.to_abcde_matrices()
    elif hasattr(system, "to_matrices"):
        A, B, C, D, E = system.to_matrices()
    elif all(hasattr(system, name) for name in "ABCD"):
        A, B, C, D, E = system.A, system.B, system.C, system.D, getattr(system, "E", None)
    else:
        raise InputError(
            f"system is a {type(system).__name__}, which has no state-space matrices; "
            "pass a linear model of python-control, scipy.signal or pyMOR."
        )
    zero = D is None or largest(sp.csc_array(D) if sp.issparse(D) else np.asarray(D)) == 0
    return {"A": A, "B": B, "C": C, "E": E}, None if zero else D
