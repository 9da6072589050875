"""Tests of definiteness and regularity."""

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from scipy.sparse.csgraph import structural_rank

from ..base.arrays import Matrix, Sparse, diagonal, is_diagonal, is_symmetric
from .direct import lu, splu
from .scaling import equilibrated

MASS_ITERATIONS = 300  # enough for a condition number of about 500; mass matrices have 4 to 100


def is_positive_definite(matrix: Matrix) -> bool:
    """Whether a symmetric matrix is positive definite, by the signs of the pivots of its elimination."""
    try:
        if not sp.issparse(matrix):
            np.linalg.cholesky(matrix)
            return True
        factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except (np.linalg.LinAlgError, RuntimeError):
        return False
    return bool((factors.perm_r == factors.perm_c).all() and factors.U.diagonal().min() > 0)


def is_mass_matrix(E: Sparse, iterations: int = MASS_ITERATIONS) -> bool:
    """Whether E is symmetric, positive definite and, once scaled, well conditioned.

    Conjugate gradients on a random vector converge, with positive curvature throughout, only for such a matrix.
    That spares a factorisation, which for a 3D mesh could cost more than the whole solve. SciPy's `cg` does
    not show the curvature.
    """
    if E.diagonal().min() <= 0:
        return False
    if is_diagonal(E):
        return True
    scale = diagonal(E.diagonal() ** -0.5)
    E = scale @ E @ scale
    if not is_symmetric(E):
        return False
    residual = direction = np.random.default_rng(0).standard_normal(E.shape[0])
    size = residual @ residual
    for _ in range(iterations):
        image = E @ direction
        curvature = direction @ image
        if curvature <= 1e-8 * (direction @ direction):
            return False
        residual = residual - size / curvature * image
        size, previous = residual @ residual, size
        if size < 1e-14:  # each eigenvector began with a share of about one
            return True
        direction = residual + size / previous * direction
    return False


def condition_number(matrix: Sparse) -> float:
    """An estimate in the 1-norm, for the better of two scalings of rows and columns."""
    if structural_rank(sp.csr_array(matrix)) < matrix.shape[0]:
        return np.inf
    best = np.inf
    for by_logarithms in (False, True):
        rows, columns = equilibrated(matrix, by_logarithms)
        if (best := min(best, _condition(sp.csc_array(diagonal(rows) @ matrix @ diagonal(columns))))) < 1e12:
            break
    return best


def _condition(matrix: Sparse) -> float:
    """An estimate of the condition number in the 1-norm. It is infinite for a singular matrix."""
    try:
        factors = lu(matrix)
    except RuntimeError:
        return np.inf
    inverse = spla.LinearOperator(matrix.shape, factors.solve, lambda rhs: factors.solve(rhs, "T"), dtype=float)
    with np.errstate(all="ignore"):
        estimate = spla.onenormest(inverse, t=1) * abs(matrix).sum(axis=0).max()
    return float(estimate) if np.isfinite(estimate) else np.inf
