"""The stepper for small equations that are not stiff."""

import numpy as np

import dre_tt as dre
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
