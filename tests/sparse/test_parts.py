"""The parts of a system and their balanced units do not depend on the units in which it is given."""

import numpy as np
import pytest
import scipy.sparse as sp

from dre_tt.base.clock import Clock
from dre_tt.sparse.automatic import Automatic
from dre_tt.sparse.units import balanced_units

from unequal import joined, rod


def units_of(d, states):
    A, unit = sp.csc_array(sp.diags_array(states) @ d.A @ sp.diags_array(1 / states)), sp.csc_array(d.E)
    return balanced_units(A, unit, A, states[:, None] * d.B, d.C / states, Clock(0.0), 2.0, Automatic())


@pytest.mark.parametrize("coupling", [0.0, 1e-2])
@pytest.mark.parametrize("scale", [1e-6, 1e5])
def test_balanced_units_follow_the_users(coupling, scale):
    d = joined([rod(60), rod(90, 0.02, 20)])
    d.A[59, 60] = d.A[60, 59] = coupling
    states = np.where(d.part, scale, 1.0)
    natural, given = units_of(d, np.ones(150)), units_of(d, states)
    ratios = given.states / states / natural.states
    assert ratios.max() <= 8 * ratios.min()
    assert np.array_equal(given.parts == given.parts[0], d.part == 0)


def test_one_rod_is_one_part_and_keeps_its_units():
    units = units_of(joined([rod(60)]), np.ones(60))
    assert units.parts is None and not units.weights
