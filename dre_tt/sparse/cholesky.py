"""Sparse Cholesky factorisation by CHOLMOD (Chen, Davis, Hager and Rajamanickam, ACM TOMS 35, 2008)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, Sparse
from .direct import Factors, dissectable, lu, out_of_memory
from .dissection import dissection
from .solvers import Factorization, available, extra, looks_definite, narrow

IN_A_WHEEL, ON_THE_SYSTEM = "cvxopt.cholmod", "sksparse.cholmod"


@dataclass(frozen=True)
class Cholmod:
    """CHOLMOD from CVXOPT or scikit-sparse. A matrix that is not symmetric positive definite goes to SuperLU."""

    concurrent: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not has_cholmod():
            extra(IN_A_WHEEL, "cholmod")

    def factorize(self, matrix: Sparse) -> Factorization:
        factors = looks_definite(matrix) and (_by_cvxopt if available(IN_A_WHEEL) else _by_scikit_sparse)(matrix)
        return factors or lu(matrix)


def has_cholmod() -> bool:
    """Whether CVXOPT or scikit-sparse provides CHOLMOD here."""
    return available(IN_A_WHEEL) or available(ON_THE_SYSTEM)


def _by_cvxopt(matrix: Sparse) -> Factors | None:
    """The Cholesky factors by CVXOPT, or None if the matrix is not positive definite.

    Its wheel has no METIS, so it is handed our ordering.
    """
    cvxopt, cholmod, lower = extra("cvxopt", "cholmod"), extra(IN_A_WHEEL, "cholmod"), sp.tril(matrix, format="coo")
    plan = dissection(matrix) if dissectable(matrix) else None
    order = {"p": cvxopt.matrix(plan.order.astype(np.intp))} if plan else {}
    parts = lower.data, lower.row.astype(np.intp), lower.col.astype(np.intp)
    try:
        own = cvxopt.spmatrix(*map(cvxopt.matrix, parts), matrix.shape)
        cholmod.numeric(own, factor := cholmod.symbolic(own, **order))
    except ArithmeticError:
        return None
    except MemoryError:
        raise out_of_memory(matrix) from None

    def solve(rhs: Array) -> Array:
        """`spsolve` takes four columns in each pass over the factor, where `solve` takes one."""
        return np.asarray(cvxopt.matrix(cholmod.spsolve(factor, cvxopt.sparse(cvxopt.matrix(rhs)))))

    return Factors(solve, plan.entries / 2 if plan else _entries(matrix), "CHOLMOD")


def _by_scikit_sparse(matrix: Sparse) -> Factors | None:
    """The Cholesky factors by scikit-sparse, or None if the matrix is not positive definite."""
    cholmod = extra(ON_THE_SYSTEM, "cholmod")
    try:
        if hasattr(cholmod, "cho_factor"):  # from version 0.5 on
            factor = cholmod.cho_factor(sp.csc_array(narrow(matrix)), supernodal_mode="supernodal")
            return Factors(lambda rhs: factor.solve(rhs).reshape(rhs.shape), factor.nnz, "CHOLMOD")
        return Factors(cholmod.cholesky(narrow(matrix), mode="supernodal").solve_A, _entries(matrix), "CHOLMOD")
    except cholmod.CholmodNotPositiveDefiniteError:
        return None
    except cholmod.CholmodOutOfMemoryError:
        raise out_of_memory(matrix) from None


def _entries(matrix: Sparse) -> float:
    """An estimate of the entries of a Cholesky factor, which CHOLMOD tells only by making a copy."""
    return 20 * matrix.shape[0] ** 1.1
