"""The stepper for small equations that are not stiff."""

import numpy as np

import dre_tt as dre
from dre_tt.dense.varying import prefix_scan
from dre_tt.dense.varying.prefix_scan import PrefixScan

from references import ode_solution


def test_the_first_run_nearly_always_passes_its_check(monkeypatch):
    """A run that fails its check is repeated, which doubles the time."""
    runs, solve = [], PrefixScan.solve
    monkeypatch.setattr(PrefixScan, "solve", lambda *arguments: runs.append(1) or solve(*arguments))
    random, times, count = np.random.default_rng(0), np.linspace(0, 3.96, 100), 20
    for _ in range(count):
        A, B = random.standard_normal((8, 8)) / np.sqrt(8), random.standard_normal((8, 3))
        solution = dre.lqr(A, B, 1, 0.1, Qf=10, t_final=4.0)
        gains, wanted = solution.gain(times), ode_solution(solution.problem, np.append(times, 4.0))[0][:-1]
        assert (np.linalg.norm(gains - wanted, axis=2) <= 1e-5 * np.linalg.norm(wanted, axis=2)).all()
    assert count <= len(runs) <= 1.1 * count


def test_a_batch_that_is_tried_again_reuses_the_maps_of_the_panels_that_passed(monkeypatch):
    made, used, gauss_maps, call = [], [], prefix_scan.gauss_maps, prefix_scan.PanelMaps.__call__

    def counted(equation, starts, durations, stages):
        made.append(len(starts))
        return gauss_maps(equation, starts, durations, stages)

    def compared(maps, edges, stages):
        found, starts = call(maps, edges, stages), np.linspace(edges[:-1], edges[1:], maps.degree + 1)[:-1].T.ravel()
        wanted = gauss_maps(maps.equation, starts, np.repeat(np.diff(edges) / maps.degree, maps.degree), stages)
        for name in "DGH":
            np.testing.assert_allclose(getattr(found, name), getattr(wanted, name), rtol=0, atol=1e-12)
        used.append(len(starts))
        return found

    monkeypatch.setattr(prefix_scan, "gauss_maps", counted)
    monkeypatch.setattr(prefix_scan.PanelMaps, "__call__", compared)
    random, knots = np.random.default_rng(0), np.linspace(0, 4, 201)
    A = dre.Sampled(knots, random.standard_normal((201, 4, 4)) / 4)
    dre.lqr(A, random.standard_normal((4, 2)), 1, 0.1, Qf=10, t_final=4.0)
    assert sum(made[:-1]) < 0.9 * sum(used)  # The last maps are those of the check.
