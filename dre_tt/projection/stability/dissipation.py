"""Cheap proofs that a plant is stable, from an energy that it can only lose. They need no eigenvalues."""

import numpy as np
import scipy.sparse as sp

from ...base.arrays import Array, Sparse, diagonal, is_diagonal, is_symmetric, norm
from ...sparse.definite import is_positive_definite
from ...sparse.half_size import is_second_order
from ...standard_form.form import StandardForm

MASS_SPREAD = 30.0  # a finite-element mass matrix is within this factor of its diagonal
WORTH_FACTORISING = 200_000  # states, up to which a proof may take a factorisation of its own


def is_plainly_bounded(form: StandardForm, rate: float) -> bool:
    """Whether no mode can grow faster than this positive rate."""
    if form.clock.discrete:
        radius = float(np.exp(rate * form.clock.step))
        return _norm_bound(form) <= radius or _is_symmetric_within(form, radius)
    return form.pencil.growth < rate or is_damped_structure(form, strictly=False) or _is_viscous_flow(form, rate)


def tolerates_gain_error(form: StandardForm, error: float) -> bool:
    """Whether the plant loses energy so fast that the optimal gain stabilises it even with an error of this norm.

    The optimal loop's response to B is no larger than the plant's (Kalman, J. Basic Eng. 86, 1964), and that is at most
    ‖B‖/α if A + Aᵀ + 2αE is negative definite. The small-gain theorem does the rest. Norms are those of E⁻¹.
    """
    pencil = form.pencil
    if not (sp.issparse(pencil.A) and pencil.definite) or pencil.free < pencil.n or form.clock.discrete:
        return False
    if form.F.any() or form.plant.weights.signed:
        return False
    spread = 1.0 if is_diagonal(pencil.E) else MASS_SPREAD
    rate = error * norm(form.B / np.sqrt(pencil.E.diagonal()[:, None] / spread)) + 1e-12 * pencil.fastest
    return _is_definite(-pencil.A - pencil.At - 2 * rate * pencil.E)


def is_damped_structure(form: StandardForm, strictly: bool) -> bool:
    """Whether the plant is Mq'' + Dq' + Kq = 0 with symmetric definite M and K, and a D that takes energy out.

    If not `strictly`, D and K may be semidefinite by Gershgorin's theorem. No mode then grows exponentially.
    """
    problem = form.problem
    if (
        problem.varying
        or problem.dt
        or problem.constraints
        or form.F.any()
        or not is_second_order(problem.A, problem.E)
    ):
        return False
    half, A, E = problem.n // 2, sp.csr_array(problem.A), sp.csr_array(problem.E)
    upper, lower = A[:half, half:], A[half:, :half]
    velocity, stiffness = (upper, lower) if is_diagonal(upper) and (upper.diagonal() > 0).all() else (lower.T, upper.T)
    if not is_diagonal(velocity):
        return False
    K, D, M = -stiffness @ diagonal(velocity.diagonal() / E.diagonal()[:half]), -A[half:, half:], E[half:, half:]
    if not (is_symmetric(K) and is_symmetric(M) and form.pencil.definite):
        return False
    return all(_is_definite(matrix) or (not strictly and _margins(matrix).min() >= 0) for matrix in (D + D.T, K))


def _norm_bound(form: StandardForm) -> float:
    """A bound on the spectral radius of a discrete plant with a diagonal E."""
    A, E = form.pencil.A, form.pencil.E
    if not (sp.issparse(A) and is_diagonal(E) and E.diagonal().all()):
        return np.inf
    magnitudes = abs(diagonal(1 / E.diagonal()) @ A)
    return float(min(magnitudes.sum(axis=0).max(), magnitudes.sum(axis=1).max()))


def _is_symmetric_within(form: StandardForm, radius: float) -> bool:
    """Whether A and E are symmetric, and radius · E ± A are diagonally dominant and so positive definite.

    Each eigenvalue is then a quotient xᵀAx / xᵀEx of a magnitude below the radius. An implicit step of diffusion is
    such a plant.
    """
    A, E = form.pencil.A, form.pencil.E
    if not (sp.issparse(A) and is_symmetric(A) and is_symmetric(E)):
        return False
    return all(_margins(radius * E + sign * A).min() > 0 for sign in (1, -1))


def _is_viscous_flow(form: StandardForm, rate: float) -> bool:
    """Whether the constraints of a singular E do no work, and the energy xᵀEx grows more slowly than 2 · rate.

    They do none if their block of A is plus or minus the transpose of their forces' block, as the divergence is of the
    pressure's gradient. The energy then changes only by the symmetric part of the block of the other states.
    """
    if not (form.problem.constraints and form.pencil.definite):
        return False
    A, E = sp.csr_array(form.pencil.A), sp.csr_array(form.pencil.E)
    moving, forces = np.flatnonzero(E.diagonal()), np.flatnonzero(E.diagonal() == 0)
    constraints, pushed, own = A[forces][:, moving], A[moving][:, forces], A[moving][:, moving]
    if A[forces][:, forces].count_nonzero() or all((constraints + sign * pushed.T).count_nonzero() for sign in (1, -1)):
        return False
    return is_symmetric(E) and _is_definite(2 * rate * E[moving][:, moving] - own - own.T)


def _margins(matrix: Sparse) -> Array:
    """Gershgorin's lower bounds on the eigenvalues of a symmetric matrix."""
    return 2 * matrix.diagonal().clip(0) - abs(matrix).sum(axis=0)


def _is_definite(matrix: Sparse) -> bool:
    """Whether a symmetric matrix is shown to be positive definite, by diagonal dominance or by a factorisation."""
    if _margins(matrix).min() > 0:
        return True
    # A constant vector often shows at once that a matrix with natural boundary conditions is not definite.
    if matrix.diagonal().min() <= 0 or matrix.sum() <= 1e-13 * matrix.diagonal().sum():
        return False
    return matrix.shape[0] <= WORTH_FACTORISING and is_positive_definite(sp.csc_array(matrix))
