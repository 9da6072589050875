"""The helpers for arrays that stand in for slower routines of SciPy."""

import numpy as np
import pytest
import scipy.sparse as sp

from dre_tt.base.arrays import by_columns


@pytest.mark.parametrize("shape", [(1, 1), (7, 7), (3, 9), (9, 3)])
@pytest.mark.parametrize("share", [0.0, 0.2, 1.0])
@pytest.mark.parametrize("given_as", [np.ascontiguousarray, np.asfortranarray, sp.csr_array, sp.csc_matrix])
def test_by_columns_stores_what_scipy_stores(shape, share, given_as):
    random = np.random.default_rng(0)
    matrix = random.standard_normal(shape) * (random.random(shape) < share)
    found, wanted = by_columns(given_as(matrix)), sp.csc_array(matrix)
    assert type(found) is sp.csc_array and found.shape == shape
    for part in ("data", "indices", "indptr"):
        np.testing.assert_array_equal(getattr(found, part), getattr(wanted, part), strict=True)
