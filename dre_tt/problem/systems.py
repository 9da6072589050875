"""The matrices of other libraries' models, found without importing those libraries."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Matrix, identity, largest
from ..base.errors import InputError
from ..time.expansion import value_at
from . import shapes


def is_system(value: Any) -> bool:
    """Whether the value looks like a model of python-control, scipy.signal or pyMOR."""
    marks = ("to_ss", "to_lti", "to_matrices", "ninputs")
    return any(hasattr(value, mark) for mark in marks) or (hasattr(value, "A") and hasattr(value, "B"))


def matrices_of(system: Any, dt: Any = None) -> tuple[dict[str, Any], Matrix | None]:
    """Return A, B, C, E and dt by name, and the feed-through D, or None if that is zero."""
    period = getattr(system, "dt", getattr(system, "sampling_time", None))
    open_base = period is None and hasattr(system, "ninputs")  # python-control's dt = None fits any
    if period is True or (not period and any(kind.__name__ == "dlti" for kind in type(system).__mro__)):
        if not dt:
            raise InputError("system is a discrete-time model without a sampling time; give it one, or pass dt.")
    elif (
        dt is not None
        and (dt or period)
        and not open_base
        and not (period and np.isclose(period, dt, rtol=1e-9, atol=0))
    ):
        raise InputError(
            f"dt is {dt}, but system has the sampling time {period or 0}; to hold inputs, use the scheme 'hold'."
        )
    if getattr(system, "tau", None) is not None:
        raise InputError("system has delays; replace them by a Padé approximation first.")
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

    if type(system).__name__ == "BilinearModel":
        raise InputError("system is a BilinearModel, in which the input multiplies the state; pass a linear model.")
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
    zero = D is None or not (callable(D) or largest(sp.csc_array(D) if sp.issparse(D) else np.asarray(D)))
    return {"A": A, "B": B, "C": C, "E": E, "dt": dt or period or None}, None if zero else D


def first_order(M: Any, D: Any, K: Any, B: Any, Cp: Any, Cv: Any) -> dict[str, Any]:
    """A, B, C and E for the state [q; q'], each a function of t if one of its parts is."""
    size = shapes.square("M", value_at(M, 0.0)).shape[0]

    def square(name: str, value: Any) -> Matrix:
        return sp.csc_array((size, size) if value is None else shapes.square(name, value, ("M", size)))

    def dynamics(D: Any, K: Any) -> Matrix:
        return sp.block_array([[None, identity(size)], [-square("K", K), -square("D", D)]], format="csc")

    def inputs(B: Any) -> Matrix:
        B = sp.csc_array(shapes.port("B", B, size, 0, "M"))
        return sp.vstack([sp.csc_array(B.shape), B], format="csc")

    def outputs(Cp: Any, Cv: Any) -> Matrix:
        parts: list[Any] = [
            C if C is None else sp.csc_array(shapes.port(name, C, size, 1, "M")) for name, C in (("Cp", Cp), ("Cv", Cv))
        ]
        if len(found := {C.shape for C in parts if C is not None}) > 1:
            raise InputError(
                f"Cp has {parts[0].shape[0]} rows but Cv has {parts[1].shape[0]}; give each one per output."
            )
        return sp.hstack([sp.csc_array(min(found)) if C is None else C for C in parts], format="csc")

    def built(build: Callable[..., Matrix], *parts: Any) -> Any:
        return (lambda t: build(*(value_at(part, t) for part in parts))) if any(map(callable, parts)) else build(*parts)

    return {
        "A": built(dynamics, D, K),
        "B": built(inputs, B),
        "C": None if Cp is None and Cv is None else built(outputs, Cp, Cv),
        "E": built(lambda M: sp.block_diag([identity(size), square("M", M)], format="csc"), M),
    }
