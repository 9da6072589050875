"""The awkward problems in every kind, each with gains from multiple precision and the times that they belong to."""

from functools import cache

import numpy as np
import scipy.linalg as la
from precise import SHARES, awkward_problem, precise_euler_gains, precise_gains, precise_step_gains
from scipy.optimize import brentq

import dre_tt as dre

from references import full

STEPS = 12


def constant(seed, path):
    problem = awkward_problem(seed)
    return problem, dre.Projection(path=path), times_of(problem), exact_gains(seed)


def times_of(problem):
    return (1 - np.array(SHARES)) * problem.t_final


def stepped(problem, method, gains):
    return problem, method, np.arange(len(gains)) * problem.t_final / len(gains), gains


@cache
def euler_gains(seed):
    return precise_euler_gains(awkward_problem(seed), 6)


@cache
def exact_gains(seed):
    return precise_gains(awkward_problem(seed))


def euler(seed, path):
    return stepped(awkward_problem(seed), dre.Projection("euler", path), euler_gains(seed))


def newton(seed, path):
    return stepped(awkward_problem(seed), dre.NewtonKleinman(), euler_gains(seed))


def held(seed, path):
    problem = awkward_problem(seed)
    return stepped(problem, dre.Projection("hold", path), precise_step_gains(problem, STEPS))


def discrete(seed, path):
    given = awkward_problem(seed)
    dt = given.t_final / STEPS
    problem = dre.Problem(**given.arguments() | {"A": la.expm(given.A.toarray() * dt)}, dt=dt)
    return stepped(problem, dre.Projection(path=path), precise_step_gains(problem, STEPS))


def discrete_varying(seed, path):
    """The unit of the input changes from step to step, by powers of two."""
    plain, method, times, gains = discrete(seed, path)

    def unit(t):
        return 2.0 ** (np.round(t / plain.dt) % 3)

    changes = {"B": lambda t: plain.B * unit(t), "R": lambda t: plain.R * unit(t) ** 2}
    return dre.Problem(**plain.arguments() | changes), method, times, gains / unit(times)[:, None, None]


def indefinite(seed, path):
    """A disturbance acts where the inputs do, and one more output is a reward, so that no cost escapes."""
    d = full(awkward_problem(seed))
    game = {"B": np.hstack([d.B, d.B[:, :1]]), "R": la.block_diag(d.R, -3 * d.R[0, 0])}
    game |= {"C": np.vstack([d.C, d.C[:1]]), "Q": la.block_diag(d.Q, -d.Q[0, 0] / 3)}
    problem = dre.Problem(**vars(d) | game | {"N": None}, indefinite=True)
    return problem, dre.Projection(path=path), times_of(problem), precise_gains(problem)


def varying(seed, path):
    """On an uneven clock, and in states x = D(t) z whose units breathe."""
    plain, method, times, gains = constant(seed, path)
    d, rate, shape = full(plain), 2 * np.pi / plain.t_final, np.cos(np.arange(plain.n))

    def pace(t):
        return 1 + 0.6 * np.cos(rate * t)

    def D(t):
        return 1 + 0.3 * np.sin(rate * t) * shape

    def A(t):
        return (pace(t) * d.A * D(t) - np.diag(0.3 * rate * np.cos(rate * t) * shape)) / D(t)[:, None]

    changes = {"A": A, "B": lambda t: pace(t) * d.B / D(t)[:, None], "C": lambda t: d.C * D(t)}
    changes |= {"Q": lambda t: pace(t) * d.Q, "R": lambda t: pace(t) * d.R}
    own = np.array(
        [s and brentq(lambda t, s=s: t + 0.6 * np.sin(rate * t) / rate - s, 0, d.t_final, xtol=1e-15) for s in times]
    )
    return dre.Problem(**vars(d) | changes), method, own, gains * np.array([*map(D, own)])[:, None]


def error_of(problem, method, times, references):
    """By the contract's measure, or None if the solver refuses."""
    try:
        solution = dre.solve(problem, method, steps=1000 if times[0] or len(times) == len(SHARES) else len(times))
    except dre.ConvergenceError:
        return None
    sizes = np.linalg.norm(references, axis=(1, 2))
    misses = np.linalg.norm(solution.gain(times) - references, axis=(1, 2))
    return (misses / np.maximum(sizes, 1e-3 * sizes.max() + 1e-150)).max()
