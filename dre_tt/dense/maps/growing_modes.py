"""Two kinds of growing mode, which would cost the flow its digits or its speed."""

import numpy as np
import scipy.linalg as la

from ...base.arrays import Array, norm
from ...base.clock import Clock
from ...base.graph import reached

CENTRE = 0.75  # any share between a half and one of the least stabilising X stabilises too


def uncontrollable_states(A: Array, B: Array, discrete: bool = False) -> Array | None:
    """Marks the states that no input reaches, if any of them grow. Their part of X then dwarfs what the gain needs."""
    unreached = ~reached(A, B)
    if unreached.all() or not unreached.any():
        return None
    return unreached if Clock(float(discrete)).growth(la.eigvals(A[unreached][:, unreached])).max() > 0 else None


def without_growing_modes(A: Array, B: Array, C: Array, rate: float) -> tuple[Array, Array, Array] | None:
    """Take the modes that grow faster than `rate` out of the equation. Returns U, and the A and C of X − UUᵀ.

    A mode that C does not see grows in the flow's F however well X stabilises it. UUᵀ is a share of the solution of
    AᵀX + XA = XBBᵀX on those modes. None if there is no such solution.
    """
    T, W, count = la.schur(A.T, sort=lambda real, _: real > rate)
    if not count:
        return None
    T, W = T[:count, :count], W[:, :count]
    try:
        gramian, scale, _ = la.lapack.dtrsyl(T, T, W.T @ B @ B.T @ W, trana="T")
        root = la.cholesky(gramian / scale, lower=True, check_finite=False)
    except la.LinAlgError:
        return None
    U = la.solve_triangular(root, W.T, lower=True).T
    gain = B.T @ U @ U.T
    return np.sqrt(CENTRE) * U, A - CENTRE * B @ gain, np.vstack([C, np.sqrt(CENTRE * (1 - CENTRE)) * gain])


def downdated(L: Array, U: Array) -> Array | None:
    """A factor of LLᵀ − UUᵀ, if that is safely semidefinite."""
    part = np.linalg.lstsq(L, U, rcond=1e-13)[0]
    if not L.size or norm(L @ part - U) > 1e-13 * norm(U) or np.linalg.norm(part, 2) > 0.99:
        return None
    return L @ np.linalg.cholesky(np.eye(len(part)) - part @ part.T)
