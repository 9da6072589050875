"""Small random problems of every awkward kind, and their gains in multiple precision."""

import mpmath
import numpy as np

from dre_tt import Problem

from references import full

DIGITS = 150
KINDS = ("plain", "stiff", "lightly damped", "barely seen", "barely driven")
SHARES = (1, 1 / 2 + 1 / 64, 1 / 8 + 1 / 512, 1 / 64, 1 / 512)  # of the horizon that is still to go


def awkward_problem(seed):
    """R from 1e-9 and Qf up to 1e12, in coordinates that hide the modes and with units that differ."""
    rng = np.random.default_rng(seed)
    kind, n = KINDS[seed % len(KINDS)], int(rng.integers(2, 7))
    m, p, t_final = int(rng.integers(1, 3)), int(rng.integers(1, 3)), 10 ** rng.uniform(-1, 1.5)
    A, B, C = rng.standard_normal((n, n)) / np.sqrt(n), rng.standard_normal((n, m)), rng.standard_normal((p, n))
    if kind == "stiff":
        A = np.diag(-(10 ** rng.uniform(-2, 6, n))) + np.triu(A, 1)
    elif kind == "lightly damped":
        A = -np.diag(10 ** rng.uniform(-5, -2, n))
        for j in range(0, n - 1, 2):
            A[j, j + 1] = 10 ** rng.uniform(0, 2) / t_final
            A[j + 1, j] = -A[j, j + 1]
    elif kind != "plain":
        A = np.diag(np.append(rng.uniform(2, 25) / t_final, -(10 ** rng.uniform(-1, 1, n - 1))))
        (C.T if kind == "barely seen" else B)[0] *= 10 ** rng.uniform(-8, -2)
    T = np.linalg.qr(rng.standard_normal((n, n)))[0] * 10 ** rng.uniform(-2, 2, (n, 1))
    inverse = np.linalg.inv(T)
    Q, R = np.diag(10 ** rng.uniform(-2, 2, p)), np.diag(10 ** rng.uniform(-1, 1, m)) * 10 ** rng.uniform(-8, 2)
    Qf = np.eye(p) * 10 ** rng.uniform(-2, 12) * (rng.random() < 0.6)
    return Problem(T @ A @ inverse, T @ B, C @ inverse, Q=Q, R=R, Qf=Qf, t_final=t_final)


def precise_gains(problem):
    """K at the times to go SHARES · t_final, by doubling the exponential of the Hamiltonian."""
    with mpmath.workdps(DIGITS):
        A, B, C, Q, R, Qf, Cf = _matrices(problem)
        n, unit = problem.n, mpmath.eye(problem.n)
        hamiltonian = mpmath.zeros(2 * n)
        hamiltonian[:n, :n], hamiltonian[:n, n:] = -A, B * R**-1 * B.T
        hamiltonian[n:, :n], hamiltonian[n:, n:] = C.T * Q * C, A.T
        levels = max(9, int(mpmath.log(mpmath.mnorm(hamiltonian, 1) * problem.t_final + 1, 2)) - 4)
        whole = mpmath.expm(hamiltonian * problem.t_final / 2**levels)
        F = whole[:n, :n] ** -1
        G, H, steps = F * whole[:n, n:], whole[n:, :n] * F, {}
        for level in range(levels, -1, -1):
            steps[level], W = (F, G, H), (unit + G * H) ** -1
            F, G, H = F * W * F, G + F * W * G * F.T, H + F.T * H * W * F
        gains = []
        for share in SHARES:
            X = Cf.T * Qf * Cf
            for F, G, H in (steps[level] for level in range(10) if int(share * 2**level) % 2):
                X = H + F.T * X * (unit + G * X) ** -1 * F
            gains.append(np.array((R**-1 * B.T * X).tolist(), float))
        return np.array(gains)


def precise_euler_gains(problem, steps):
    """K at all grid times but the last. Each step's stabilising root comes from the sign of its Hamiltonian."""
    with mpmath.workdps(DIGITS):
        (A, B, C, Q, R, Qf, Cf), n = _matrices(problem), problem.n
        unit, tau, X, gains = mpmath.eye(n), mpmath.mpf(problem.t_final) / steps, Cf.T * Qf * Cf, []
        for _ in range(steps):
            Z = mpmath.zeros(2 * n)
            Z[:n, :n], Z[:n, n:] = tau * A - unit / 2, -tau * B * R**-1 * B.T
            Z[n:, :n], Z[n:, n:] = -X - tau * C.T * Q * C, unit / 2 - tau * A.T
            for _ in range(100):
                inverse = Z**-1
                scale = mpmath.sqrt(mpmath.mnorm(inverse, 1) / mpmath.mnorm(Z, 1))
                Z, before = (scale * Z + inverse / scale) / 2, Z
                if mpmath.mnorm(Z - before, 1) < 1e-60 * mpmath.mnorm(Z, 1):
                    break
            X = -((Z[:n, n:].T * Z[:n, n:] + (Z[n:, n:] + unit).T * (Z[n:, n:] + unit)) ** -1) * (
                Z[:n, n:].T * (Z[:n, :n] + unit) + (Z[n:, n:] + unit).T * Z[n:, :n]
            )
            gains.insert(0, np.array((R**-1 * B.T * X).tolist(), float))
        return np.array(gains)


def _matrices(problem):
    d = full(problem)
    return [mpmath.matrix(M.tolist()) for M in (d.A, d.B, d.C, d.Q, d.R, d.Qf, d.Cf)]


def precise_error(solution, references):
    """By the contract's measure."""
    exact = solution.report.scheme == "exact"
    times = (1 - np.array(SHARES)) * solution.problem.t_final if exact else solution.times[:-1]
    gains = np.array([solution.gain(t) for t in times])
    sizes = np.linalg.norm(references, axis=(1, 2))
    return (np.linalg.norm(gains - references, axis=(1, 2)) / np.maximum(sizes, 1e-3 * sizes.max() + 1e-150)).max()


def precise_step_gains(problem, steps):
    """K of each step: of a discrete problem, or of a continuous one whose input is held."""
    with mpmath.workdps(DIGITS):
        (A, B, C, Q, R, Qf, Cf), n, size = _matrices(problem), problem.n, problem.n + problem.m
        F, W = mpmath.zeros(size), mpmath.zeros(size)
        F[:n, :n], F[:n, n:], W[:n, :n], W[n:, n:] = A, B, C.T * Q * C, R
        if not problem.dt:  # Van Loan's exponential over a short time, doubled up to the step
            levels, whole = int(mpmath.log(mpmath.mnorm(F, 1) * problem.t_final + 2, 2)), mpmath.zeros(2 * size)
            whole[:size, :size], whole[:size, size:], whole[size:, size:] = -F.T, W, F
            whole = mpmath.expm(whole * problem.t_final / steps / 2**levels)
            F, W = whole[size:, size:], whole[size:, size:].T * whole[:size, size:]
            for _ in range(levels):
                F, W = F * F, W + F.T * W * F
        X, gains = Cf.T * Qf * Cf, []
        for _ in range(steps):
            cost = W + F[:n, :].T * X * F[:n, :]
            K = cost[n:, n:] ** -1 * cost[n:, :n]
            X = cost[:n, :n] - cost[:n, n:] * K
            gains.insert(0, np.array(K.tolist(), float))
        return np.array(gains)
