"""The integrator on its own, against the matrix exponential."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import dre_tt as dre
from dre_tt.integration.collocation import Terms
from dre_tt.integration.integrator import System, integrated
from dre_tt.problem.folding import FreePart


@pytest.mark.parametrize("n", [5, 60], ids=["dense", "sparse"])
def test_a_stiff_system_with_a_feedback_of_rank_one(n):
    A, ones = sp.diags_array(-np.geomspace(1, 1e5, n), format="csc"), np.ones((n, 1))

    class Loop(System):
        def terms(self, times):
            return [Terms(ones, ones.T / n, np.zeros(n))] * len(times)

    system = Loop(np.linspace(0, 1, 5), [FreePart(A, sp.eye_array(n, format="csc"), None)], False)
    states = integrated(system, np.ones(n), 1e-7, 1, dre.Automatic(), lambda _: None)[0]
    assert states[-1] == pytest.approx(la.expm(A.toarray() - 1 / n) @ np.ones(n), abs=1e-6)
