import numpy as np

from dre_tt.time.step_control import Dyadic, march


def test_steps_in_a_boundary_layer_double_the_way_again_after_one_has_failed():
    """The error is that of a power of time, but for one rough place."""

    def attempt(edges):
        start, end = edges
        return None, 0.01 * np.log2(end / start) ** 8 + 2.0 * ((start, end) == (4, 8)) if start else 0.0

    control = Dyadic(0.0, 2.0**20, 2**20, 1.0, 30, 1e-5, has_boundary_layer=True)
    ends = [edges[1] for edges, _ in march(attempt, control, 0.0, 100)]
    assert ends[-1] == 2**20 and len(ends) <= 23
