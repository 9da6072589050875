"""Piecewise polynomials and the control of steps, against closed forms."""

import numpy as np
import pytest

from dre_tt.time.piecewise import Piecewise, chebyshev_nodes, points_of
from dre_tt.time.quadrature import radau
from dre_tt.time.step_control import Proportional, march


def test_pieces_reproduce_a_smooth_function():
    edges, nodes, times = np.array([0, 0.5, 2]), chebyshev_nodes(16), np.linspace(0, 2, 41)
    pieces = Piecewise(edges, nodes, np.sin(points_of(edges, nodes))[:, :, None])
    assert pieces.each(times)[:, 0] == pytest.approx(np.sin(times), abs=1e-13)


@pytest.mark.parametrize("stages", [1, 2, 5])
def test_radau_quadrature_has_its_order(stages):
    nodes, integration = radau(stages)
    assert integration[-1] @ nodes ** (2 * stages - 2) == pytest.approx(1 / (2 * stages - 1))


def test_steps_reach_the_end_within_their_tolerance_and_not_far_below_it():
    steps = march(lambda edges: (None, (np.ptp(edges) / 0.1) ** 3), Proportional(np.ones(1), 1.0, 3, 0.0), 0.0, 100)
    lengths = [np.ptp(edges) for edges, _ in steps]
    assert sum(lengths) == pytest.approx(1) and max(lengths) <= 0.1 and len(lengths) < 15
