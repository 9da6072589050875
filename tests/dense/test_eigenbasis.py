"""The Lyapunov solver in an eigenbasis, against SciPy's."""

import numpy as np
import pytest
import scipy.linalg as la

from dre_tt.dense.eigenbasis import Eigenbasis


@pytest.mark.parametrize("skew", [0.0, 1.0, 30.0], ids=["real eigenvalues", "mixed", "complex pairs"])
@pytest.mark.parametrize("size", [1, 6, 45])
def test_lyapunov_equation(size, skew):
    M, Q = np.random.default_rng(size).standard_normal((2, size, size))
    A, Q = M + M.T + skew * (M - M.T) - 4 * size * np.eye(size), Q + Q.T
    expected = la.solve_continuous_lyapunov(A.T, -Q)
    assert np.linalg.norm(Eigenbasis(A, 0.0).lyapunov(Q) - expected) <= 1e-10 * np.linalg.norm(expected)
