"""Why an algebraic equation has no stabilising solution, by the test of Hautus (Indag. Math. 31, 1969)."""

import numpy as np
import scipy.linalg as la

from ..base.arrays import TINY, Array, norm, row_norms
from .equation import Coefficients

LOST = 1e-13  # relative: a mode that is driven or seen less than this is so by round-off alone
LOST_ON_A_BASIS = 1e-11
NEAR = 1e-4  # the same for the modes that are worth the test


class NoSteadyState(ArithmeticError):
    """Its argument names the mode that is the cause."""


def obstacle(at: Coefficients, discrete: bool, projected: bool, surely: bool = False) -> str:
    """The cause, if there is a plain one. Where there `surely` is no solution, it is the likeliest."""
    values, left, right = la.eig(at.A, left=True)
    scale, boundary = norm(at.A) + TINY**0.5, "the unit circle" if discrete else "the imaginary axis"
    on_boundary = np.exp(1j * np.angle(values)) if discrete else 1j * values.imag
    growth = (np.abs(values) - 1 if discrete else values.real) / scale
    B, C = (M.T / row_norms(M.T).clip(TINY)[:, None] for M in (at.G.columns, at.H.columns))
    driven, seen = np.linalg.norm(B @ left, axis=0), np.linalg.norm(C @ right, axis=0)

    lost = LOST_ON_A_BASIS if projected else LOST

    def is_lost(A: Array, rows: Array, value: complex) -> bool:
        return bool(la.svdvals(np.vstack([(A - value * np.eye(len(A))) / scale, rows]))[-1] <= lost)

    for j in np.flatnonzero((growth > -NEAR) & (values.imag >= 0) & (np.minimum(driven, seen) < NEAR**0.5)):
        value = values[j] if growth[j] > 0 else on_boundary[j]
        if is_lost(at.A.T, B, value):
            return f"the mode with the eigenvalue {_named(value)} does not decay, and no input reaches it"
        if abs(growth[j]) < NEAR and is_lost(at.A, C, on_boundary[j]):
            value = _named(on_boundary[j])
            return f"the mode with the eigenvalue {value} lies on {boundary}, and the cost does not see it"
    if not surely:
        return ""
    if at.G.signs is not None or at.H.signs is not None:
        value = _named(slowest_mode(at, discrete))
        return f"the weights leave the closed loop a mode on {boundary}, with the eigenvalue {value}"
    weakest = int(
        np.argmin(np.where(growth > -LOST, np.where(growth < NEAR, np.minimum(driven, seen), driven), 2 - growth))
    )
    return f"the mode with the eigenvalue {_named(values[weakest])} is too weakly driven or seen for double precision"


def slowest_mode(at: Coefficients, discrete: bool) -> complex:
    """The optimality system's eigenvalue nearest to the boundary. It or its mirror is one of the closed loop."""
    unit, G, H = np.eye(len(at.A)), at.G.matrix(), at.H.matrix()
    if discrete:
        values = la.eigvals(np.block([[at.A, 0 * G], [-H, unit]]), np.block([[unit, G], [0 * H, at.A.T]]))
        distances = np.abs(np.abs(values) - 1)
    else:
        values = la.eigvals(np.block([[at.A, -G], [-H, -at.A.T]]))
        distances = np.abs(values.real)
    return complex(values[np.nanargmin(distances)])


def _named(value: complex) -> str:
    real, imag = (0.0 if abs(part) < 1e-8 * abs(value) else part for part in (value.real, abs(value.imag)))
    return f"{real + 0.0:.6g} ± {imag:.6g}i" if imag else f"{real + 0.0:.6g}"
