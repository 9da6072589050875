"""Problems that vary in time, and dense solutions of them and of the equation's relatives. Only SciPy solves here."""

from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import dre_tt as dre

from references import full, random_problem


def integrated(slope, start, edges):
    """The solution as a function of t, from edges[0] on, with a restart at each edge."""
    parts, shape = [], np.shape(start)
    for a, b in pairwise(edges):
        inside = sorted([a + 1e-12 * (b - a), b - 1e-12 * (b - a)])

        def flat(t, y, inside=inside):
            return np.ravel(slope(np.clip(t, *inside), y.reshape(shape)))

        parts.append(solve_ivp(flat, (a, b), np.ravel(start), "DOP853", rtol=1e-9, atol=1e-12, dense_output=True).sol)
        start = parts[-1](b)
    return lambda t: next(part for part in parts if part.t_min <= t <= part.t_max)(t).reshape(shape)


def quick(problem):
    """The function of t that gives the dense matrices of x' = A x + B u, with H and N as the weights on the state."""

    def at(t):
        names = ("A", "B", "C", "E", "Q", "R", "N")
        A, B, C, E, Q, R, N = (
            M.toarray() if sp.issparse(M) else M for M in (getattr(problem.at(t), name) for name in names)
        )
        A, B = np.linalg.solve(E, A), np.linalg.solve(E, B)
        return SimpleNamespace(A=A, B=B, C=C, E=E, Q=Q, H=C.T @ Q @ C, N=C.T @ N, R=R, cross=N)

    return at


def riccati(problem):
    """K and EᵀPE as functions of t."""
    at = quick(problem)

    def gain(d, X):
        return np.linalg.solve(d.R, d.B.T @ X + d.N.T)

    def slope(t, X):
        K, X = gain(d := at(t), X), (X + X.T) / 2
        return K.T @ d.R @ K - d.A.T @ X - X @ d.A - d.H

    X = integrated(slope, problem.Cf.T @ problem.Qf @ problem.Cf, [problem.t_final, *problem.breaks[::-1], 0])
    return (lambda t: gain(at(t), X(t))), X


def recursion(stage, X, steps):
    """The gain of each step of a discrete problem, and the first EᵀPE. `stage(k)` is as from `quick`."""
    gains = []
    for d in map(stage, reversed(range(steps))):
        K = la.solve(d.R + d.B.T @ X @ d.B, d.B.T @ X @ d.A + d.N.T)
        X = (d.A - d.B @ K).T @ X @ (d.A - d.B @ K) + d.H + K.T @ d.R @ K - d.N @ K - K.T @ d.N.T
        gains.insert(0, K)
    return np.array(gains), X


def held(d, step):
    """The discrete stage of a constant input, by Van Loan's exponential."""
    n, m = d.B.shape
    F, W = np.block([[d.A, d.B], [np.zeros((m, n + m))]]), np.block([[d.H, d.N], [d.N.T, d.R]])
    whole = la.expm(np.block([[-F.T, W], [0 * F, F]]) * step)
    moved = whole[n + m :, n + m :]
    W = moved.T @ whole[: n + m, n + m :]
    return SimpleNamespace(A=moved[:n, :n], B=moved[:n, n:], H=W[:n, :n], N=W[:n, n:], R=W[n:, n:])


def varying_problem(seed, n=None, jump=True, names="ABCEQRN"):
    """A random problem whose matrices wave, and of which A and E may jump."""
    rng, base = np.random.default_rng(seed), full(random_problem(seed, n or 3 + seed % 5))
    moment, arguments = 0.4 * base.t_final, dict(vars(base))

    def waving(name):
        start, rate, phase = getattr(base, name), rng.uniform(1, 5), rng.uniform(0, 6)
        if name in "QRN":  # these keep the cost positive
            return lambda t: start * (1 + 0.4 * np.sin(rate * t + phase) ** 2 * (-1 if name == "N" else 1))
        change = rng.standard_normal(start.shape) * (0.1 if name == "E" else 0.5) / np.sqrt(len(base.A))
        return lambda t: start + change * (np.sin(rate * t + phase) + (jump and name in "AE" and t >= moment))

    return dre.Problem(**arguments | {name: waving(name) for name in names}, breaks=[moment] * jump)


def diffusion(n=150, **changes):
    """Large enough for a basis."""
    x = np.arange(1, n + 1) / (n + 1)
    A = 0.02 * (n + 1) ** 2 * sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    B, C = (np.exp(-(((x - np.array(places)[:, None]) / 0.1) ** 2)) for places in ([0.3, 0.6], [0.4, 0.7]))
    return {"A": A, "B": B.T, "C": 10 * C / n, "R": 1e-2, "Qf": 0.3, "t_final": 1.0} | changes
