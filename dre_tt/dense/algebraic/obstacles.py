"""Why an algebraic equation has no stabilising solution, by the test of Hautus (Indag. Math. 31, 1969)."""

from enum import Enum, auto

import numpy as np
import scipy.linalg as la

from ...base.arrays import EPS, TINY, Array, norm, row_norms
from ..equation import Coefficients
from ..failures import Breakdown

LOST = 1e-13  # relative: a mode that is driven or seen less than this is so by round-off alone
LOST_ON_A_BASIS = 1e-11
NEAR = 1e-4  # the relative distance from the boundary, and the square of the coupling, of modes worth the test
CLUSTER = 1e-5  # eigenvalues within this relative distance may be one, which round-off has split


class Cause(Enum):
    """The reasons for which an algebraic equation may have no stabilising solution."""

    NOT_DRIVEN = auto()  # a mode that does not decay has no input
    NOT_SEEN = auto()  # a mode on the boundary of stability has no weight
    WEAK = auto()  # one or the other nearly holds
    NO_VALUE = auto()  # the maximising inputs of a game can raise the cost without bound
    INDEFINITE = auto()  # indefinite weights on the state leave the closed loop a mode on the boundary


class NoSteadyState(Breakdown):
    """There is no stabilising solution. `value` is the eigenvalue of the mode that is the `cause`, if one is."""

    def __init__(self, cause: Cause, value: complex | None = None) -> None:
        super().__init__(cause, value)
        self.cause, self.value = cause, value


def obstacle(at: Coefficients, discrete: bool, projected: bool) -> NoSteadyState | None:
    """A mode that is plainly not driven or not seen, if there is one."""
    scale, lost = norm(at.A) + TINY**0.5, LOST_ON_A_BASIS if projected else LOST
    B, C = _unit_rows(at)

    def is_lost(A: Array, rows: Array, value: complex) -> bool:
        return bool(la.svdvals(np.vstack([(A - value * np.eye(len(A))) / scale, rows]))[-1] <= lost)

    values, growth, driven, seen = _modes(at, discrete)
    for j in np.flatnonzero((growth > -NEAR) & (values.imag >= -CLUSTER * scale)):
        # The mean of a cluster is accurate, though its members are not. Their eigenvectors may be any in their span.
        cluster = values[np.abs(values - values[j]) <= CLUSTER * scale]
        if len(cluster) == 1 and min(driven[j], seen[j]) >= NEAR**0.5:
            continue
        for value in dict.fromkeys([complex(cluster.mean()), complex(values[j])]):
            beyond = (abs(value) - 1 if discrete else value.real) / scale
            if beyond >= -lost and is_lost(at.A.T, B, value):
                return NoSteadyState(Cause.NOT_DRIVEN, _rounded(value, scale))
            if abs(beyond) <= 100 * lost and is_lost(at.A, C, value):
                return NoSteadyState(Cause.NOT_SEEN, _rounded(value, scale))
    return None


def likeliest_obstacle(at: Coefficients, discrete: bool, projected: bool) -> NoSteadyState:
    """The most likely reason why no solution of this equation was found."""
    if found := obstacle(at, discrete, projected):
        return found
    if (at.G.all_signs < 0).any():
        return NoSteadyState(Cause.NO_VALUE)
    if (at.H.all_signs < 0).any():
        return NoSteadyState(Cause.INDEFINITE)
    values, growth, driven, seen = _modes(at, discrete)
    couplings = np.where(growth > -LOST, np.where(growth < NEAR, np.minimum(driven, seen), driven), 2 - growth)
    return NoSteadyState(Cause.WEAK, _rounded(complex(values[np.argmin(couplings)]), norm(at.A)))


def has_value(at: Coefficients, X: Array, discrete: bool) -> bool:
    """Whether a stabilising solution of a game is the limit of the finite horizons, and so its value.

    Below the best attainable level the equation may still have such a solution, while the finite horizons escape.
    See Başar and Bernhard, H∞-Optimal Control and Related Minimax Design Problems, chapters 3 and 4.
    """
    signs, B = at.G.all_signs, at.G.columns
    if not (signs < 0).any():
        return True
    if discrete and np.count_nonzero(la.eigvalsh(np.diag(signs) + B.T @ X @ B) < 0) != np.count_nonzero(signs < 0):
        return False
    if not (at.H.all_signs < 0).any():
        values = la.eigvalsh(X)
        return bool(values[0] >= -np.sqrt(EPS) * abs(values[-1]))
    controls = B[:, signs > 0]  # they must stabilise the plant on their own
    rows = controls.T @ X
    feedback = la.solve(np.eye(len(rows)) + rows @ controls, rows @ at.A) if discrete and len(rows) else rows
    values = la.eigvals(at.A - controls @ feedback)
    return bool((np.abs(values) - 1 if discrete else values.real).max() < 0)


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


def _modes(at: Coefficients, discrete: bool) -> tuple[Array, Array, Array, Array]:
    """The eigenvalues of A, their relative distance beyond the boundary, and how strongly each is driven and seen."""
    (values, left, right), (B, C) = la.eig(at.A, left=True), _unit_rows(at)
    growth = (np.abs(values) - 1 if discrete else values.real) / (norm(at.A) + TINY**0.5)
    return values, growth, np.linalg.norm(B @ left, axis=0), np.linalg.norm(C @ right, axis=0)


def _unit_rows(at: Coefficients) -> list[Array]:
    """Bᵀ and C, with each row scaled to unit length."""
    return [M.T / row_norms(M.T).clip(TINY)[:, None] for M in (at.G.columns, at.H.columns)]


def _rounded(value: complex, scale: float) -> complex:
    """An eigenvalue for a message, without a real or an imaginary part that is only round-off."""
    real, imag = (
        0.0 if abs(part) < max(1e-8 * abs(value), LOST * scale) else part for part in (value.real, value.imag)
    )
    return complex(real, abs(imag))
