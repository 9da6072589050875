"""Seeded families of ordinary small problems, with every number that a user reads, in multiple precision.

Each family returns the errors over the allowed, by name. A number that came with a `Notice` is left out.
"""

import warnings
from itertools import pairwise
from types import SimpleNamespace

import mpmath
import numpy as np
import scipy.linalg as la

import dre_tt as dre

DIGITS = 70
GAIN = MATRIX = 1e-5
VALUE, RUN = 1e-4, 1e-3


def precise(matrix):
    return np.vectorize(mpmath.mpf, otypes=[object])(np.asarray(matrix, float))


def inverse(matrix):
    return np.array((mpmath.matrix(matrix.tolist()) ** -1).tolist(), object)


def exponential(matrix):
    return np.array(mpmath.expm(mpmath.matrix(matrix.tolist())).tolist(), object)


def stepped(A, B, H, R, X):
    """K, and X one step earlier."""
    K = inverse(R + B.T @ X @ B) @ (B.T @ X @ A)
    X = H + A.T @ X @ (A - B @ K)
    return K, (X + X.T) / 2


def flowed(A, B, H, R, X, span):
    """X so much earlier."""
    n, G = len(A), B @ inverse(R) @ B.T
    rate = abs(A).sum() + mpmath.sqrt(abs(G).sum() * abs(H).sum())
    levels, unit = max(int(mpmath.log(rate * span + 1, 2)) - 2, 0), np.eye(n, dtype=int)
    whole = exponential(np.block([[-A, G], [H, A.T]]) * (mpmath.mpf(span) / 2**levels))
    F = inverse(whole[:n, :n])
    G, H = F @ whole[:n, n:], whole[n:, :n] @ F
    for _ in range(levels):
        W = inverse(unit + G @ H)
        F, G, H = F @ W @ F, G + F @ W @ G @ F.T, H + F.T @ H @ W @ F
    return H + F.T @ X @ inverse(unit + G @ X) @ F


def plant(rng):
    """A, B, C and a horizon: integrators, masses on springs, a rod, or a random system. The units may differ."""
    n, kind = int(rng.integers(2, 6)), rng.integers(4)
    A, B, C = np.eye(n, k=1), np.eye(n)[:, -1:], np.eye(1, n)
    if kind == 1:
        half = (n + 1) // 2
        K = 10 ** rng.uniform(-1, 2) * (2 * np.eye(half) - np.eye(half, k=1) - np.eye(half, k=-1))
        A = np.block([[0 * K, np.eye(half)], [-K, -(10 ** rng.uniform(-3, 0)) * np.eye(half)]])
        B, C = np.eye(2 * half)[:, -1:], np.eye(1, 2 * half)
    elif kind == 2:
        A = 10 ** rng.uniform(-1, 2.5) * (A + A.T - 2 * np.eye(n))
    elif kind == 3:
        A = rng.standard_normal((n, n)) / np.sqrt(n) - 0.3 * np.eye(n)
        B, C = rng.standard_normal((n, rng.integers(1, 3))), rng.standard_normal((rng.integers(1, 3), n))
    units, pace = 10 ** (rng.uniform(-2, 2, len(A)) * rng.integers(2)), 10 ** rng.uniform(-2, 3)
    return pace * units[:, None] * A / units, pace * units[:, None] * B, C / units, 10 ** rng.uniform(-0.5, 1.5) / pace


def schedule(rng, count):
    """Factors of a weight: even, discounted, with an outage, or with a few waypoints."""
    steps = np.arange(count)
    outage = np.where((steps >= count // 3) & (steps < 2 * count // 3), 10 ** -rng.uniform(6, 14), 1.0)
    waypoints = np.where(rng.random(count) < 3 / count, 10 ** rng.uniform(3, 10), 1e-3)
    return [np.ones(count), 10 ** (-rng.uniform(2, 12) * steps / count), outage, waypoints][rng.integers(4)]


def relative(values, references, floor=0.0):
    references = np.array(references, float)
    sizes, misses = (np.linalg.norm(M.reshape(len(M), -1), axis=1) for M in (references, values - references))
    return (misses / np.maximum(sizes, floor * sizes.max()).clip(1e-300)).max()


def unless_noticed(read, reference, definite=True):
    """The error of each value itself. A Notice excuses any error, but not a value that is no number."""
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always", dre.Notice)
        values = np.atleast_1d(read())
    reference = np.atleast_1d(np.array(reference, float))
    assert (values[reference > 0] > 0).all() or not definite, "a false zero"
    assert np.isfinite(values).all(), "not a number"
    return 0.0 if notices else (abs(values - reference) / abs(reference).clip(1e-300)).max() / VALUE


def of_regulator(solution, times, K, X, rng, simulated=True):
    x0 = rng.standard_normal(solution.problem.n) / np.sqrt(abs(np.array(X[0], float).diagonal()))
    starts, gains = [x0, *np.eye(len(x0))], solution.gain(times[: len(K)])
    errors, definite = {"gain": [relative(gains, K, 1e-3) / GAIN]}, not solution.problem.indefinite
    errors["matrix"] = [relative(np.array([*map(solution.matrix, times)]), X) / MATRIX]
    errors["cost"] = [
        unless_noticed(lambda x=x, t=t: solution.cost(x, t), precise(x) @ P @ precise(x) / 2, definite)
        for t, P in [*zip(times, X, strict=True)][:: 1 + len(times) // 6]
        for x in starts
    ]
    if simulated:
        errors["simulate"] = [relative([dre.simulate(solution, x0).cost], [x0 @ X[0] @ x0 / 2]) / RUN]
    return errors


def of_filter(estimator, times, L, X):
    errors = {"gain": [relative(estimator.gain(times[: len(L)]).swapaxes(1, 2), L, 1e-3) / GAIN]}
    errors["covariance"] = [relative(np.array([*map(estimator.covariance, times)]), X) / MATRIX]
    errors["variance"] = [
        unless_noticed(lambda t=t: estimator.variance(t), P.diagonal()) for t, P in zip(times, X, strict=True)
    ]
    return errors


def sampled_plant(rng):
    (A, B, C, horizon), steps = plant(rng), int(rng.integers(8, 40))
    whole = la.expm(np.block([[A, B], [0 * B.T, 0 * B.T @ B]]) * horizon / steps)[: len(A)]
    return whole[:, : len(A)], whole[:, len(A) :], C, steps


def stacked(factors, matrix):
    return factors[0] * matrix if np.ptp(factors) == 0 else factors[:, None, None] * matrix


def discrete(rng):
    A, B, C, steps = sampled_plant(rng)
    q, r, Qf = schedule(rng, steps), np.full(steps, 10 ** rng.uniform(-6, 2)), 10 ** rng.uniform(-2, 8)
    r, Q, R = r * (q if rng.random() < 0.3 else 1), np.eye(len(C)), np.eye(B.shape[1])
    problem = dre.Problem(A, B, C, Q=stacked(q, Q), R=stacked(r, R), Qf=Qf, dt=1, t_final=steps)
    A, B, C = map(precise, (A, B, C))
    K, X = [], [Qf * C.T @ C]
    for k in reversed(range(steps)):
        gain, earlier = stepped(A, B, q[k] * C.T @ C, precise(r[k] * R), X[0])
        K, X = [gain, *K], [earlier, *X]
    return of_regulator(dre.solve(problem), np.arange(steps + 1.0), K, X, rng)


def discrete_filter(rng):
    A, G, C, steps = sampled_plant(rng)
    v, P0, V = 10 ** rng.uniform(-6, 1) / schedule(rng, steps), 10 ** rng.uniform(-2, 10), np.eye(len(C))
    estimator = dre.kalman(dre.Problem(A, G, C, dt=1, t_final=steps), V=stacked(v, V), P0=P0)
    A, G, C = map(precise, (A, G, C))
    L, X = [], [precise(P0 * np.eye(len(A)))]
    for k in range(steps):
        gain, later = stepped(A.T, C.T, G @ G.T, precise(v[k] * V), X[-1])
        L, X = [*L, gain], [*X, later]
    return of_filter(estimator, np.arange(steps + 1.0), L, X)


def staircase(edges, levels):
    """A function of t, or its one level."""
    if np.ptp(levels) == 0:
        return levels[0]
    return lambda t: levels[min(np.searchsorted(edges, t, "right"), len(levels)) - 1]


def looks(rng, horizon):
    """The edges of four stretches, and times within them that crowd towards both ends."""
    edges = np.array([0, *np.sort(rng.uniform(0.05, 0.95, 3)), 1]) * horizon
    return edges, np.sort(np.append(edges[[0, -1]], horizon * np.array([1e-4, 0.004, rng.random(), 0.997, 0.9999])))


def pieces(edges, times):
    """The number of the stretch, the length and the ends of each span between edges and times."""
    return [(np.searchsorted(edges, a, "right") - 1, b - a, a, b) for a, b in pairwise(np.union1d(edges, times))]


def continuous(rng, game=False, tied=False):
    A, B, C, horizon = plant(rng)
    (edges, times), q = looks(rng, horizon), schedule(rng, 4).clip(0, 1e5) / horizon
    R, Qf = 10 ** rng.uniform(-6, 1) / horizon * np.eye(B.shape[1]), 10 ** rng.uniform(-2, 6) * rng.integers(2)
    if game:
        B, R = np.hstack([B, B[:, :1]]), la.block_diag(R, -rng.uniform(1.5, 10) * R[0, 0])
    problem = dre.Problem(A, B, C, Q=staircase(edges, q), R=R, Qf=Qf, t_final=horizon, indefinite=game)
    A, B, C, R = map(precise, (A, B, C, R))
    X = {horizon: Qf * C.T @ C}
    for j, span, start, end in reversed(pieces(edges, times)):
        X[start] = flowed(A, B, q[j] * C.T @ C, R, X[end], span)
    K = [inverse(R) @ B.T @ X[t] for t in times[:-2]]
    if not tied:
        return of_regulator(dre.solve(problem), times, K, [X[t] for t in times], rng)
    solution, n = dre.solve(with_a_constraint(problem)), problem.n
    free = SimpleNamespace(problem=problem, gain=lambda t: solution.gain(t)[..., :n])
    free.matrix, free.cost = lambda t: solution.matrix(t)[:n, :n], lambda x, t: solution.cost(np.append(x, 7), t)
    errors = of_regulator(free, times, K, [X[t] for t in times], rng, simulated=False)
    return errors | {"simulate": [relative([dre.simulate(solution, np.ones(n + 1)).cost], [X[0.0].sum() / 2]) / RUN]}


def with_a_constraint(problem):
    """One more state equals the last, and acts in its place."""
    A, n = problem.A.toarray(), problem.n
    whole = np.block([[A * (np.arange(n) < n - 1), A[:, -1:]], [np.eye(1, n, n - 1), -np.eye(1)]])
    ports = {"B": np.pad(problem.B, ((0, 1), (0, 0))), "C": np.pad(problem.C, ((0, 0), (0, 1))), "Cf": None}
    return dre.Problem(**problem.arguments() | ports | {"A": whole, "E": np.diag([1.0] * n + [0])})


def singular_E(rng):
    return continuous(rng, tied=True)


def game(rng):
    return continuous(rng, game=True)


def continuous_filter(rng):
    A, G, C, horizon = plant(rng)
    (edges, times), v = looks(rng, horizon), 10 ** rng.uniform(-6, 0) * horizon / schedule(rng, 4).clip(0, 1e3)
    P0, G = 10 ** rng.uniform(-2, 6), G * np.sqrt(horizon)
    estimator = dre.kalman(dre.Problem(A, G, C, t_final=horizon), V=staircase(edges, v), P0=P0)
    A, G, C = map(precise, (A, G, C))
    X = {0.0: precise(P0 * np.eye(len(A)))}
    for j, span, start, end in pieces(edges, times):
        X[end] = flowed(A.T, C.T, G @ G.T, precise(v[j] * np.eye(len(C))), X[start], span)
    times = times[[2, 3, 4, 5, 6, 0, 1]]  # the gain's layer is left out
    L = [C @ X[t] / v[min(np.searchsorted(edges, t, "right"), 4) - 1] for t in times[:5]]
    return of_filter(estimator, times, L, [X[t] for t in times])


def held(rng):
    (A, B, C, horizon), steps = plant(rng), int(rng.integers(5, 30))
    (n, m), R, Qf = B.shape, 10 ** rng.uniform(-6, 1) / horizon, 10 ** rng.uniform(-2, 8)
    problem = dre.Problem(A, B, C, Q=1 / horizon, R=R, Qf=Qf, t_final=horizon)
    solution, C = dre.solve(problem, dre.Projection("hold"), steps=steps), precise(C)
    F, W = precise(np.pad(np.hstack([A, B]), ((0, m), (0, 0)))), precise(np.diag([0] * n + [R] * m))
    W[:n, :n] = C.T @ C * (1 / horizon)
    levels = int(mpmath.log(abs(F).sum() * horizon + 2, 2))  # Van Loan's exponential, doubled up to the step
    whole = exponential(np.block([[-F.T, W], [0 * F, F]]) * (mpmath.mpf(horizon) / steps / 2**levels))
    F, W = whole[n + m :, n + m :], whole[n + m :, n + m :].T @ whole[: n + m, n + m :]
    for _ in range(levels):
        F, W = F @ F, W + F.T @ W @ F
    K, X = [], [Qf * C.T @ C]
    for _ in range(steps):
        cost = W + F[:n].T @ X[0] @ F[:n]
        K.insert(0, inverse(cost[n:, n:]) @ cost[n:, :n])
        earlier = cost[:n, :n] - cost[:n, n:] @ K[0]
        X.insert(0, (earlier + earlier.T) / 2)
    return of_regulator(solution, solution.times, K, X, rng)


def tracking(rng):
    """Of a staircase. In the reference one more state stays at one, and carries the target."""
    A, B, C, horizon = plant(rng)
    (edges, times), levels = looks(rng, horizon), rng.standard_normal(4)
    R, Qf = 10 ** rng.uniform(-5, 0) / horizon * np.eye(B.shape[1]), 10 ** rng.uniform(-2, 4) * rng.integers(2)
    solution = dre.solve(dre.Problem(A, B, C, Q=1 / horizon, R=R, Qf=Qf, t_final=horizon))
    controller = dre.track(solution, output=staircase(edges, levels))
    A, B, R = precise(np.pad(A, (0, 1))), precise(np.pad(B, ((0, 1), (0, 0)))), precise(R)
    seen = [precise(np.c_[C, np.full(len(C), -level)]) for level in levels]
    X = {horizon: Qf * seen[-1].T @ seen[-1]}
    for j, span, start, end in reversed(pieces(edges, times)):
        X[start] = flowed(A, B, seen[j].T @ seen[j] * (1 / horizon), R, X[end], span)
    ahead = np.array([-inverse(R) @ B.T @ X[t][:, -1] for t in times[:-2]], float)
    size = max(np.linalg.norm(controller.ahead(t)) for t in np.linspace(0, 0.999 * horizon, 100))
    misses = np.linalg.norm([*map(controller.ahead, times[:-2])] - ahead, axis=1)
    return {
        "feed-forward": misses / np.maximum(np.linalg.norm(ahead, axis=1), 1e-3 * size) / GAIN,
        "simulate": [relative([dre.simulate(controller, np.zeros(len(C.T))).cost], [X[0.0][-1, -1] / 2]) / RUN],
    }


FAMILIES = [discrete, discrete_filter, continuous, continuous_filter, game, held, tracking, singular_E]


def errors_of(family, seed):
    """Over the allowed, with NaN for a `Notice`. None means that the solver refuses."""
    with mpmath.workdps(DIGITS):
        try:
            return family(np.random.default_rng([seed, FAMILIES.index(family)]))
        except dre.ConvergenceError:
            return None
