"""The stepper for small equations that are not stiff."""

import numpy as np
from scipy.integrate import solve_ivp

import dre_tt as dre
from dre_tt.dense.varying.prefix_scan import PrefixScan


def integrated_gains(A, B, times):
    def slope(t, flat):
        X = flat.reshape(A.shape)
        return (10 * X @ B @ B.T @ X - X @ A - A.T @ X - np.eye(len(A))).ravel()

    end = 10 * np.eye(len(A)).ravel()
    X = solve_ivp(slope, (4, 0), end, "DOP853", times[::-1], rtol=1e-11, atol=1e-12).y
    return 10 * B.T @ X.T[::-1].reshape(-1, *A.shape)


def test_the_first_run_nearly_always_passes_its_check(monkeypatch):
    """A run that fails its check is repeated, which doubles the time."""
    runs, solve = [], PrefixScan.solve
    monkeypatch.setattr(PrefixScan, "solve", lambda *arguments: runs.append(1) or solve(*arguments))
    random, times, count = np.random.default_rng(0), np.linspace(0, 3.96, 100), 20
    for _ in range(count):
        A, B = random.standard_normal((8, 8)) / np.sqrt(8), random.standard_normal((8, 3))
        gains = dre.lqr(A, B, 1, 0.1, Qf=10, t_final=4.0).gain(times)
        wanted = integrated_gains(A, B, times)
        assert (np.linalg.norm(gains - wanted, axis=2) <= 1e-5 * np.linalg.norm(wanted, axis=2)).all()
    assert count <= len(runs) <= 1.1 * count
