"""The standard form is the same control problem as the user's."""

import numpy as np
import scipy.linalg as la
from numpy.testing import assert_allclose

from dre_tt.standard_form.form import StandardForm

from references import general_problem


def test_its_algebraic_gain_converts_back_to_the_users():
    problem = general_problem()
    form, at = StandardForm.of(problem), problem.at(0.0)
    A, E, B, C, Q, R, N = (
        np.array(M.toarray() if hasattr(M, "toarray") else M) for M in (getattr(at, name) for name in "AEBCQRN")
    )
    P = la.solve_continuous_are(A, B, C.T @ Q @ C, R, e=E, s=C.T @ N, balanced=False)
    own_A, own_E = form.pencil.A.toarray() - form.B @ form.F, form.pencil.E.toarray()
    X = la.solve_continuous_are(own_A, form.B, form.C.T @ form.C, np.eye(problem.m), e=own_E, balanced=False)
    gain = form.input_map @ (form.B.T @ X @ own_E + form.F) / form.pencil.states
    assert_allclose(gain, la.solve(R, B.T @ P @ E + N.T @ C), rtol=1e-7, atol=1e-9)
