"""Against the conditional moments of the joint Gaussian of all states and readings, and against a textbook loop."""

import os
import pickle

import mpmath
import numpy as np
import pytest
import scipy.linalg as la
import scipy.signal
import scipy.sparse as sp
from numpy.testing import assert_allclose
from ordinary import inverse, precise, sampled_plant
from scipy.integrate import solve_ivp

import dre_tt as dre
from dre_tt.dense.smoothing import smoother

KINDS = ("predicted", "filtered", "smoothed")
COUNT = int(os.environ.get("DRE_TT_PROBLEMS", "8"))
A, B, C = np.array([[-0.3, 1], [-2, -0.1]]), np.array([[0.2], [1.0]]), np.array([[1.0, 0.3]])


def conditioned(y, steps, x0, P0, number=precise, invert=inverse):
    """Each step is (A, push, C, covariance of [G w; v]). All states so far are conditioned on each reading."""
    n, found, log_likelihood = len(x0), {kind: [] for kind in KINDS}, 0.0
    with mpmath.workdps(70):
        mean, P = number(x0), number(P0)
        for row, (F, push, H, noise) in zip(y, ([*map(number, step)] for step in steps), strict=True):
            now = slice(len(mean) - n, len(mean))
            found["predicted"].append((mean[now], P[now, now]))
            lift = np.vstack([F, H])
            mean, across = np.append(mean, lift @ mean[now]), lift @ P[now]
            P = np.block([[P, across.T], [across, across[:, now] @ lift.T]])
            mean[now.stop : now.stop + n] += push
            P[now.stop :, now.stop :] += noise
            if len(seen := now.stop + n + np.flatnonzero(~np.isnan(row))):
                spread, miss = P[np.ix_(seen, seen)], number(row[~np.isnan(row)]) - mean[seen]
                gain = P[:, seen] @ (weight := invert(spread))
                mean, P = mean + gain @ miss, P - gain @ P[seen]
                logarithm = mpmath.log(mpmath.det(mpmath.matrix(spread.tolist()) * 2 * mpmath.pi))
                log_likelihood -= float(logarithm + miss @ weight @ miss) / 2
            mean, P = mean[: now.stop + n], P[: now.stop + n, : now.stop + n]
            found["filtered"].append((mean[now], P[now, now]))
    found["smoothed"] = [(mean[j : j + n], P[j : j + n, j : j + n]) for j in range(0, len(mean) - n, n)]
    return {kind: [np.array(part, float) for part in zip(*found[kind], strict=True)] for kind in KINDS}, log_likelihood


def assert_agrees(found, wanted, lift=None):
    for kind, (means, covariances) in wanted[0].items():
        if lift is not None:
            means, covariances = means @ lift.T, lift @ covariances @ lift.T
        assert la.norm(getattr(found, kind) - means) <= 1e-5 * la.norm(means), kind
        assert_allclose(getattr(found, f"{kind}_variance"), np.einsum("kii->ki", covariances), 1e-4, 1e-20)
        assert la.norm(found.covariance(2, kind) - covariances[2]) <= 1e-5 * la.norm(covariances[2])
    assert found.log_likelihood == pytest.approx(wanted[1], rel=1e-5)


def readings(rows, columns, seed=0):
    rng = np.random.default_rng(seed)
    return np.where(rng.random((rows, columns)) < 0.25, np.nan, rng.standard_normal((rows, columns)).cumsum(axis=0))


@pytest.fixture(params=["one segment", "segments that are filtered again"])
def segments(request, monkeypatch):
    monkeypatch.setattr(smoother, "FIRST_ROWS", 3)  # so that square roots and matrices meet in a short record
    if request.param != "one segment":
        monkeypatch.setattr(smoother, "SEGMENT_NUMBERS", 1)
        monkeypatch.setattr(smoother, "KEPT_BYTES", 0)


@pytest.mark.parametrize("prior", [1.0, 1e4])
def test_a_system_that_is_too_large_for_a_scan(segments, prior):
    rng, n, y = np.random.default_rng(0), 26, readings(60, 2)
    F, H = 0.95 * la.qr(rng.standard_normal((n, n)))[0], rng.standard_normal((2, n))
    N, P0 = 0.02 * rng.standard_normal((n, 2)), np.diag([prior] + [1.0] * (n - 1))
    steps = [(F, np.zeros(n), H, np.block([[np.eye(n), N], [N.T, 0.5 * np.eye(2)]]))] * len(y)
    found = dre.estimate(dre.Problem(F, np.eye(n), H, dt=1, t_final=np.inf), y, V=0.5, N=N, P0=P0, rtol=1e-9)
    wanted = conditioned(y, steps, np.zeros(n), P0, np.array, la.inv)
    assert_agrees(pickle.loads(pickle.dumps(found)), wanted)
    assert_allclose(found.measured()[1], np.einsum("ai,kij,aj->ka", H, wanted[0]["smoothed"][1], H), 1e-5)


def test_wide_priors_precise_sensors_and_correlated_noise(segments):
    for seed in range(COUNT):
        rng = np.random.default_rng(seed)
        F, G, H, _ = sampled_plant(rng)
        (n, q), p, rows = G.shape, len(H), 11
        V, P0 = 10 ** rng.uniform(-8, 1) * np.eye(p), 10 ** rng.uniform(-2, 10) * np.eye(n)
        N, D = seed % 2 * 0.4 * np.sqrt(V[0, 0]) * np.ones((q, p)), rng.standard_normal((p, q))
        y, u, x0 = readings(rows, p, seed), rng.standard_normal((rows, q)), rng.standard_normal(n)
        spread = la.block_diag(G, np.eye(p))
        with mpmath.workdps(70):
            noise = precise(spread) @ precise(np.block([[np.eye(q), N], [N.T, V]])) @ precise(spread).T
        steps = [(F, G @ push, H, noise) for push in u]
        wanted = conditioned(y - u @ D.T, steps, x0, P0, lambda M: M if M is noise else precise(M))  # noqa: B023
        assert_agrees(dre.estimate(scipy.signal.StateSpace(F, G, H, D, dt=1), y, u, x0=x0, V=V, P0=P0, N=N), wanted)


def held_steps(A, B, C, V, times, inputs):
    """By an ODE solver. Each matrix is a function of t."""
    n, steps = len(B(0.0)), []
    for start, end, u in zip(times, [*times[1:], times[-1]], inputs, strict=True):

        def slope(t, flat, u=u):
            moved, driven = A(t) @ flat.reshape(n, -1), B(t)
            moved[:, n:-1] += moved[:, n:-1].T + driven @ driven.T
            moved[:, -1] += driven @ u
            return moved.ravel()

        last = solve_ivp(slope, (start, end), np.eye(n, 2 * n + 1).ravel(), "LSODA", rtol=1e-10, atol=1e-13).y[:, -1]
        F, S, push = np.split(last.reshape(n, -1), [n, 2 * n], axis=1)
        steps.append((F, push[:, 0], C(start), la.block_diag(S, V * np.eye(len(C(start))))))
    return steps


def in_doubles(*arguments):
    return conditioned(*arguments, lambda M: np.array(M, float), np.linalg.inv)


@pytest.mark.parametrize("kind", ["constant", "varying", "stiff and varying"])
def test_uneven_stamps(kind):
    times = np.cumsum(np.random.default_rng(1).exponential(0.2, 30))
    times[5], y, u = times[4], readings(30, 1), np.cos(times)[:, None]

    def wave(t):
        return 1 + (kind != "constant") * (0.3 * np.sin(2 * t) + (t > 2))

    def moving(t):
        return A * wave(t) - np.diag([0, 100 * ("stiff" in kind)])

    given = {"A": moving, "C": lambda t: C / wave(t), "E": lambda t: np.diag([1, wave(t)]), "t_final": times[-1]}
    problem = dre.Problem(A, B, C, t_final=np.inf) if kind == "constant" else dre.Problem(B=B, **given)
    explicit = [lambda t, M=M: M(t) / [[1], [wave(t)]] for M in (moving, lambda _: B)]
    wanted = in_doubles(y, held_steps(*explicit, given["C"], 0.1, times, u), np.ones(2), 2 * np.eye(2))
    assert_agrees(dre.estimate(problem, y, u, times=times, x0=[1, 1], V=0.1, P0=2), wanted)


@pytest.mark.parametrize("dt", [None, 0.5])
def test_singular_E(dt):
    """A third state is tied to the others, and the sensor reads it."""
    tie, times, y, u = np.array([[0.5, -1.0]]), 0.5 * np.arange(8), readings(8, 1), np.ones((8, 1))
    whole = np.block([[A - np.ones((2, 1)) @ tie, np.ones((2, 1))], [tie, -np.eye(1)]])
    problem = dre.Problem(whole, [*B[:, 0], 0], [1, 0, 1], E=np.diag([1, 1, 0]), dt=dt, t_final=np.inf)
    seen, lift = np.eye(1, 2) + tie, np.vstack([np.eye(2), tie])
    steps = held_steps(lambda _: A, lambda _: B, lambda _: seen, 0.1, times, u)
    steps = [(A, B[:, 0], seen, la.block_diag(B @ B.T, 0.1))] * 8 if dt else steps
    found = dre.estimate(problem, y, u, times=times, x0=[1, 2, 99], V=0.1, P0=3.0)
    assert_agrees(found, in_doubles(y, steps, np.array([1, 2.0]), 3 * np.eye(2)), lift)


def test_matrices_for_each_step_and_a_perfect_sensor():
    stack, y = (np.eye(2) + 0.1 * A) * np.linspace(0.8, 1.2, 9)[:, None, None], readings(9, 1)
    V = np.where(np.arange(9) % 3, 0.1, 0.0)
    steps = [(F, np.zeros(2), C, la.block_diag(np.eye(2), v)) for F, v in zip(stack, V, strict=True)]
    found = dre.estimate(dre.Problem(stack, B, C, dt=1), y, G=np.eye(2), V=V[:, None, None], P0=1)
    assert_agrees(found, conditioned(y, steps, np.zeros(2), np.eye(2)))


@pytest.mark.parametrize("dt", [None, 0.02])
def test_a_basis_gives_what_all_states_do(dt, monkeypatch):
    n, nodes = 170, np.linspace(0, 1, 170)
    rod = sp.diags_array([130.0, -240, 110], offsets=[-1, 0, 1], shape=(n, n))
    matrices = {"A": sp.eye_array(n), "E": sp.eye_array(n) - dt * rod} if dt else {"A": rod}
    problem = dre.Problem(**matrices, B=np.exp(-50 * nodes**2), C=np.eye(n)[[20, 70]], dt=dt, t_final=np.inf)
    options = {"G": nodes**2, "V": 1e-3, "P0": 1, "Z0": np.sin(3 * nodes), "x0": 1 - nodes}
    options["times"] = None if dt else np.cumsum(np.random.default_rng(0).exponential(0.05, 25))
    monkeypatch.setattr("dre_tt.estimation.records.estimates.LARGEST_ARRAY", 100)
    found = dre.estimate(problem, readings(25, 2), np.sin(np.arange(25)), **options)
    monkeypatch.setattr("dre_tt.estimation.records.coordinates.SMALL", n)
    whole = dre.estimate(problem, readings(25, 2), np.sin(np.arange(25)), **options)
    for name in (*KINDS, *(f"{kind}_variance" for kind in KINDS)):
        assert isinstance(getattr(found, name), dre.LowRank)
        assert la.norm(np.asarray(getattr(found, name)) - getattr(whole, name)) <= 1e-5 * la.norm(getattr(whole, name))
    assert found.log_likelihood == pytest.approx(whole.log_likelihood, rel=1e-5)


def test_a_basis_for_a_plant_that_varies():
    """A(t) is a multiple of one matrix, so that its modes give each step in closed form, but for a scalar integral."""
    n, times, y = 110, np.cumsum(np.random.default_rng(0).exponential(0.05, 8)), readings(8, 2)
    nodes, rod = np.linspace(0, 1, n), sp.diags_array([20.0, -40, 20], offsets=[-1, 0, 1], shape=(n, n))
    (rates, modes), G, seen = la.eigh(rod.toarray()), nodes**2, np.eye(n)[[20, 70]]

    def flow(start, end):
        return modes * np.exp(rates * (2 * (end - start) + (np.cos(3 * start) - np.cos(3 * end)) / 3)) @ modes.T

    steps, (places, weights) = [], np.polynomial.legendre.leggauss(30)
    for start, end in zip(times, [*times[1:], times[-1]], strict=True):
        roots = np.array([flow(start + (end - start) * (1 + s) / 2, end) @ G for s in places]).T
        noise = la.block_diag(roots * weights @ roots.T * (end - start) / 2, 1e-3 * np.eye(2))
        steps.append((flow(start, end), np.zeros(n), seen, noise))
    problem = dre.Problem(lambda t: (2 + np.sin(3 * t)) * rod, G, seen, t_final=times[-1])
    found = dre.estimate(problem, y, times=times, x0=1 - nodes, V=1e-3, P0=1, Z0=np.sin(3 * nodes))
    moments, likelihood = in_doubles(y, steps, 1 - nodes, np.outer(*2 * [np.sin(3 * nodes)]))
    for kind, (means, covariances) in moments.items():
        assert la.norm(getattr(found, kind) - means) <= 1e-5 * la.norm(means)
        assert la.norm(found.covariance(5, kind) - covariances[5]) <= 1e-5 * la.norm(covariances[5])
    assert found.log_likelihood == pytest.approx(likelihood, rel=1e-5)


def test_masked_arrays_and_pandas():
    pandas = pytest.importorskip("pandas")
    problem, y, times = dre.Problem(A, B, C, t_final=np.inf), readings(6, 1), np.array([0, 1, 2.5, 3, 7, 8])
    wanted = dre.estimate(problem, y, times=times).smoothed
    assert_allclose(
        dre.estimate(problem, np.ma.array(np.nan_to_num(y, nan=9), mask=np.isnan(y)), times=times).smoothed, wanted
    )
    dates = pandas.Timestamp("2020-01-01", tz="UTC") + pandas.to_timedelta(times, "s")
    assert_allclose(dre.estimate(problem, pandas.Series(y[:, 0], dates).astype("Float64")).smoothed, wanted)


def test_the_fixed_gain_filter_is_the_prediction_and_keeps_D_in_its_file(tmp_path):
    system, y, u = scipy.signal.StateSpace(0.4 * A, B, C, 2.0, dt=1), np.sin(np.arange(11)), np.cos(np.arange(11))
    dre.kalman(system, t_final=10, P0=1, N=0.3).save(tmp_path / "e.npz")
    assert_allclose(
        dre.load(tmp_path / "e.npz").filter(y, u), dre.estimate(system, y, u, P0=1, N=0.3).predicted, atol=1e-9
    )
    with pytest.raises(dre.InputError, match="use estimate"):
        dre.kalman(system).filter(readings(11, 1))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": [0, 2, 1]}, "times is 1 in row 2"),
        ({"times": None}, "times is missing"),
        ({"times": [0, 1]}, "times .* needs 3"),
        ({"outputs": [0, np.inf, 1]}, "outputs holds inf in row 1"),
        ({"outputs": np.ones((3, 2))}, "outputs is 3 x 2"),
        ({"inputs": [0, 1, np.nan]}, "inputs has a gap in row 2"),
        ({"inputs": [0, 1]}, "inputs has 2 rows"),
        ({"N": 0.1}, "N is given"),
        ({"V": 0}, "row 0 of outputs reads what is known exactly"),
        ({"problem": dre.Problem(A, B, C, dt=1, t_final=1)}, "3 rows, but t_final allows 2"),
        ({"problem": dre.Problem(A, B, C, dt=1, t_final=5), "N": 2}, "N is too large"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(dre.InputError, match=message):
        dre.estimate(
            **{"problem": dre.Problem(A, B, C, t_final=np.inf), "outputs": [1, 2, 3], "times": [0, 1, 2]} | changes
        )
