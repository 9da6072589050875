"""Against a dense solve, and against SciPy's GMRES."""

import numpy as np
import pytest
import scipy.sparse.linalg
from numpy.testing import assert_allclose

from dre_tt.spacetime.amen.gmres import gmres

rng = np.random.default_rng(0)
A, RHS = 2 * np.eye(24) + rng.standard_normal((24, 24)) / 5, rng.standard_normal((4, 6))


def operator(X):
    return (A @ X.ravel()).reshape(X.shape)


def test_it_solves_for_an_array_of_any_shape():
    X, converged = gmres(operator, lambda R: R / 2, RHS, 1e-10, 30)
    assert converged
    assert_allclose(X.ravel(), np.linalg.solve(A, RHS.ravel()), atol=1e-9)


def test_a_few_iterations_give_the_least_residual_and_say_that_it_is_not_enough():
    X, converged = gmres(operator, np.asarray, RHS, 1e-10, 3)
    assert not converged
    assert_allclose(X.ravel(), scipy.sparse.linalg.gmres(A, RHS.ravel(), rtol=1e-10, restart=3, maxiter=1)[0])


def test_an_operator_that_overflows_raises():
    with pytest.raises(OverflowError):
        gmres(lambda X: np.full_like(X, np.nan), np.asarray, RHS, 0.1, 3)
