"""GMRES (Saad and Schultz, SIAM J. Sci. Stat. Comput. 7, 1986) for the rough solves of a sweep.

These take two or three iterations as a rule. SciPy's routine would add one more product to recompute the residual,
which is a third of their time.
"""

from collections.abc import Callable

import numpy as np

from ...base.arrays import Array, norm
from ...base.errors import InputError


def gmres(
    operator: Callable[[Array], Array], inverse: Callable[[Array], Array], rhs: Array, rtol: float, iterations: int
) -> tuple[Array, bool]:
    """The X with operator(X) ≈ rhs, for arrays of any shape, and whether the residual fell by the factor `rtol`.

    The preconditioner `inverse` acts from the left, so that `rtol` bounds about the error and not the stiff residual.
    """
    if np.shape(start := inverse(rhs)) != rhs.shape:
        raise InputError(f"preconditioner gave the shape {np.shape(start)} for an array of the shape {rhs.shape}.")
    if not np.isfinite(size := norm(start)):
        raise OverflowError("the iterate overflows")
    if not size:
        return start, True
    krylov, hessenberg = np.empty((iterations + 1, rhs.size)), np.zeros((iterations + 1, iterations))
    np.divide(start, size, out=krylov[0].reshape(rhs.shape))
    for count in range(1, iterations + 1):
        known, new, small = krylov[:count], krylov[count], hessenberg[: count + 1, :count]
        new.reshape(rhs.shape)[:] = inverse(operator(known[-1].reshape(rhs.shape)))
        small[:-1, -1] = known @ new
        new -= small[:-1, -1] @ known  # one pass of Gram-Schmidt is enough for so few digits
        small[-1, -1] = norm(new)
        if not np.isfinite(small[-1, -1]):
            raise OverflowError("the iterate overflows")
        first = np.eye(count + 1)[0]
        weights = np.linalg.lstsq(small, first, rcond=None)[0]
        if (converged := norm(first - small @ weights) <= rtol) or not small[-1, -1]:
            break
        new /= small[-1, -1]
    return (size * weights @ known).reshape(rhs.shape), converged
