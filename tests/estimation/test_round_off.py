"""Records that double precision cannot smooth, and the labels of a record."""

from fractions import Fraction
from math import factorial

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import dre_tt as dre
from dre_tt.dense.smoothing import in_many_digits
from dre_tt.dense.smoothing.rows import Rows
from dre_tt.dense.smoothing.smoother import smoothed

WALK = dre.Problem(1, 1, 1, dt=1, t_final=np.inf)


def test_many_digits_give_what_double_precision_does_on_a_benign_record():
    rng = np.random.default_rng(0)
    joint, y = (L := rng.standard_normal((4, 4))) @ L.T, rng.standard_normal((9, 2))
    y[2], y[4, 0] = np.nan, np.nan
    A, G, C = rng.standard_normal((9, 3, 3)) / 2, rng.standard_normal((3, 2)), rng.standard_normal((2, 3))
    rows = Rows(A, G, joint[:2, :2], C, joint[2:, 2:], joint[:2, 2:], rng.standard_normal((9, 3)), y)
    start = np.ones(3), rng.standard_normal((3, 2))
    found, wanted = in_many_digits.smoothed_in_many_digits(rows, *start), smoothed(rows, *start, 1e-12, True)
    for name in ("means", "variances", "samples", "log_likelihood"):
        assert_allclose(getattr(found, name), getattr(wanted, name), atol=1e-9)
    assert_allclose(found.covariances[2, :], wanted.covariances[2, :], atol=1e-9)


def rational_filter(y, spans, n, variance):
    """The filtered means of a chain of n integrators, in exact arithmetic."""
    x, P, means = np.zeros(n, object), np.eye(n, dtype=int).astype(object), []
    for reading, h in zip(map(Fraction, y), map(Fraction, spans), strict=True):
        gain = P[0] / (P[0, 0] + variance)
        x, P = x + gain * (reading - x[0]), P - np.outer(gain, P[0])
        means.append(x.astype(float))
        A = np.array([[h ** (j - i) / factorial(j - i) if j >= i else 0 for j in range(n)] for i in range(n)])
        powers = range(n - 1, -1, -1)
        W = [[h ** (i + j + 1) / ((i + j + 1) * factorial(i) * factorial(j)) for j in powers] for i in powers]
        x, P = A @ x, A @ P @ A.T + W
    return means


def test_a_pause_of_a_day_in_the_readings_of_four_integrators():
    times = np.arange(12) / 128 + 86400 * (np.arange(12) >= 6)
    chain = dre.Problem(np.eye(4, k=1), np.eye(4)[-1], np.eye(4)[0], t_final=np.inf)
    found = dre.estimate(chain, np.sin(times), times=times, V=2.0**-20, P0=1)
    wanted = rational_filter(np.sin(times), np.diff(times, append=0), 4, Fraction(1, 2**20))
    assert_allclose(found.filtered[7:], wanted[7:], rtol=1e-5)


def sum_of_walks(rows):
    y = np.random.default_rng(0).standard_normal(rows).cumsum()
    walks = dre.Problem(np.eye(12), np.eye(12), np.ones(12), dt=1, t_final=np.inf)
    return dre.estimate(walks, y, W=0.01, V=0.01, P0=1e10), dre.estimate(WALK, y, W=0.12, V=0.01, P0=12e10)


def test_states_of_which_only_the_sum_is_read_share_it_evenly():
    parts, whole = sum_of_walks(40)
    assert_allclose(parts.smoothed, np.tile(whole.smoothed / 12, 12), atol=1e-8)


def test_a_record_too_long_for_many_digits_gets_a_notice(monkeypatch):
    monkeypatch.setattr(in_many_digits, "MOST_WORK", 0)
    with pytest.warns(dre.Notice, match="Round-off leaves the estimates uncertain"):
        sum_of_walks(200)


def test_exact_readings_must_agree():
    twice = dre.Problem(1, 1, [[1], [2]], dt=1, t_final=np.inf)
    assert_allclose(dre.estimate(twice, [[1, 2], [3, 6]], V=0, P0=1).smoothed.ravel(), [1, 3])
    with pytest.raises(dre.InputError, match="row 1 of outputs reads what is known exactly"):
        dre.estimate(twice, [[1, 2], [3, 7]], V=0, P0=1)


def test_a_discrete_plate_whose_bases_are_not_nested():
    side, steps, T = 41, 60, sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(41, 41))
    x = np.arange(1, side + 1) / (side + 1)
    centres = [(0.25, 0.4), (0.7, 0.25), (0.5, 0.75), (0.2, 0.2), (0.7, 0.65), (0.3, 0.6)]
    patches = np.array([(np.add.outer((x - a) ** 2, (x - b) ** 2) < 0.015).ravel() for a, b in centres], float)
    A, B, C = sp.eye_array(side**2) + 0.2 * sp.kronsum(T, T), patches[:4].T, patches[4:] / 80
    y, responses = np.random.default_rng(0).standard_normal((steps, 2)), [np.zeros((side**2, 4 * steps))]
    y[0] = 0
    for k in range(1, steps):  # each state as a linear map of all the noise
        responses.append(A @ responses[-1] + np.pad(B, ((0, 0), (4 * k, 4 * (steps - k - 1)))))
    M = np.vstack([C @ response for response in responses])
    wanted = np.array(responses) @ M.T @ np.linalg.solve(M @ M.T + 1e-4 * np.eye(len(M)), y.ravel())
    found = dre.estimate(dre.Problem(A, B, C, dt=1, t_final=np.inf), y, V=1e-4).smoothed
    assert np.linalg.norm(found - wanted) < 1e-5 * np.linalg.norm(wanted)


def test_a_start_that_the_first_reading_contradicts_gets_a_notice():
    with pytest.warns(dre.Notice, match="100 standard deviations.*give P0"):
        dre.estimate(WALK, [100.0, 100])


def test_stamps_may_be_rounded_but_not_skip_a_step():
    camera, stamps = WALK.replace(dt=1 / 30), np.round(np.arange(50) / 30, 3)
    assert_allclose(dre.estimate(camera, np.zeros(50), times=stamps).times, np.arange(50) / 30)
    with pytest.raises(dre.InputError, match="to row 20"):
        dre.estimate(camera, np.zeros(49), times=np.delete(stamps, 20))


def test_the_index_of_pandas_counts():
    pd = pytest.importorskip("pandas")
    with pytest.warns(dre.Notice, match="jumps at row 2"):
        dre.estimate(WALK, pd.Series([0.0, 1, 2], [0, 1, 5]))
    y, u = (pd.Series(values, pd.to_timedelta([5, 6, 8], unit="s")) for values in ([0.0, 1, 2], [1.0, -2, 3]))
    found, wanted = (dre.estimate(WALK.replace(dt=None), y, inputs) for inputs in (u[::-1], u.to_numpy()))
    assert found.times.tolist() == [5, 6, 8] and np.array_equal(found.smoothed, wanted.smoothed)
    with pytest.warns(dre.Notice, match="index of inputs is not that of outputs"):
        dre.estimate(WALK.replace(dt=None), y, u.set_axis(2 * u.index))
