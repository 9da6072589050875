"""Independent dense solutions, and the problems that several test files share. Only SciPy solves anything here."""

from types import SimpleNamespace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import dre_tt as dre


def full(problem):
    """The problem's matrices as dense arrays."""
    items = problem.arguments().items()
    return SimpleNamespace(**{name: value.toarray() if sp.issparse(value) else value for name, value in items})


def explicit(problem):
    """A, B, Q, N and R of the equation for Y = EᵀPE, and Y(t_final)."""
    d = full(problem)
    return la.solve(d.E, d.A), la.solve(d.E, d.B), d.C.T @ d.Q @ d.C, d.C.T @ d.N, d.R, d.Cf.T @ d.Qf @ d.Cf


def ode_solution(problem, times, method="DOP853"):
    """K and EᵀPE at each time, from a general ODE solver."""
    A, B, Q, N, R, terminal = explicit(problem)

    def slope(_, y):
        Y = y.reshape(A.shape)
        Y = (Y + Y.T) / 2
        return (A.T @ Y + Y @ A + Q - (Y @ B + N) @ la.solve(R, B.T @ Y + N.T)).ravel()

    to_go = times[-1] - times[::-1]
    run = solve_ivp(slope, (0, to_go[-1]), terminal.ravel(), method, to_go, rtol=1e-12, atol=1e-15)
    assert run.success
    Y = run.y.T[::-1].reshape(-1, *A.shape)
    return np.linalg.solve(R, B.T @ Y + N.T), Y


def flow_solution(problem, times):
    """The same from short steps of the Hamiltonian's exponential, for a problem that is not stiff."""
    A, B, Q, N, R, terminal = explicit(problem)
    A, G, Q = A - B @ la.solve(R, N.T), B @ la.solve(R, B.T), Q - N @ la.solve(R, N.T)
    hamiltonian, Y = np.block([[-A, G], [Q, A.T]]), [terminal]
    rate = np.abs(la.eigvals(hamiltonian).real).max()
    for span in np.diff(times)[::-1]:
        count, X = int(rate * span) + 1, Y[0]
        step = la.expm(hamiltonian * span / count)
        for _ in range(count):
            state, costate = np.split(step @ np.vstack([np.eye(len(A)), X]), 2)
            X = la.solve(state.T, costate.T)
        Y.insert(0, (X + X.T) / 2)
    return np.linalg.solve(R, B.T @ np.array(Y) + N.T), np.array(Y)


def euler_solution(problem, times):
    """K and EᵀPE at each time, from one algebraic Riccati equation for each implicit Euler step."""
    A, B, Q, N, R, terminal = explicit(problem)
    Y = [terminal]
    for tau in np.diff(times)[::-1]:
        weight = Q + Y[0] / tau
        Y.insert(0, la.solve_continuous_are(A - np.eye(len(A)) / (2 * tau), B, (weight + weight.T) / 2, R, s=N))
    return np.linalg.solve(R, B.T @ np.array(Y) + N.T), np.array(Y)


def gains(solution, times=None):
    return np.array([solution.gain(t) for t in (solution.times if times is None else times)])


def distance(values, references):
    """The error of the accuracy contract: relative, with small gains counted as a thousandth of the largest."""
    sizes, misses = (np.linalg.norm(np.reshape(v, (len(v), -1)), axis=1) for v in (references, values - references))
    return (misses / np.maximum(sizes, 1e-3 * sizes[:-1].max())).max()


def newton(*arguments, **options):
    """Newton's method alone, so that no projection can pass a test in its place."""
    return dre.NewtonKleinman(*arguments, fallback=False, **options)


def orders(errors):
    """The observed orders of a sequence of errors whose step halves."""
    return -np.diff(np.log2(errors))


def random_problem(seed, n=None):
    """Stable or not; with or without a nonsymmetric or a definite E, a cross term, and terminal outputs."""
    rng = np.random.default_rng(seed)
    n, m, p = n or rng.integers(2, 25), rng.integers(1, 4), rng.integers(1, 4)
    noise = rng.standard_normal((n, n)) / np.sqrt(n)
    root = rng.standard_normal((p + m, p + m))
    joint = root @ root.T + la.block_diag(np.zeros((p, p)), 0.3 * np.eye(m))
    terminal = rng.standard_normal((2, rng.integers(1, 3)))
    options = [{}, {"Qf": 2.0}, {"Cf": rng.standard_normal((2, n)), "Qf": terminal @ terminal.T}][rng.integers(3)]
    return dre.Problem(
        rng.standard_normal((n, n)) / np.sqrt(n) - rng.choice([0.0, 1.5]) * np.eye(n),
        rng.standard_normal((n, m)),
        rng.standard_normal((p, n)),
        t_final=rng.uniform(0.5, 3),
        E=[None, np.eye(n) + 0.3 * noise, np.eye(n) + noise @ noise.T][rng.integers(3)],
        Q=joint[:p, :p],
        R=joint[p:, p:],
        N=joint[:p, p:] * rng.integers(2),
        **options,
    )


def general_problem(n=8):
    """Unstable, with every optional argument in use."""
    rng = np.random.default_rng(5)
    A, E = rng.standard_normal((2, n, n)) / np.sqrt(n)
    C = rng.standard_normal((3, n))
    return dre.Problem(
        A + 0.2 * np.eye(n),
        rng.standard_normal((n, 2)),
        C,
        t_final=2.0,
        E=np.eye(n) + 0.3 * E,
        Q=[[2, 0.5, 0], [0.5, 1, 0], [0, 0, 1]],
        R=[[1, 0.2], [0.2, 0.5]],
        N=0.2 * rng.standard_normal((3, 2)),
        Qf=[1.0, 0.5],
        Cf=C[:2] + C[1:],
    )


def spring_chain(masses, stiffness=4.0, damping=0.01, t_final=10.0):
    """Lightly damped masses in first-order form, pushed at two places and observed at two others."""
    K = stiffness * sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(masses, masses))
    unit = sp.eye_array(masses)
    A = sp.block_array([[None, unit], [-K, -damping * (np.sqrt(stiffness) * unit + K / np.sqrt(stiffness))]])
    E = sp.block_diag([unit, sp.diags_array(1 + 0.5 * np.sin(np.arange(masses)))])
    ports = np.eye(2 * masses)
    return dre.Problem(
        A, ports[:, [masses + 1, masses + masses // 2]], ports[[3, masses // 2 + 2]], E=E, R=0.1, t_final=t_final
    )
