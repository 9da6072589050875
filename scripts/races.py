"""Times dre_tt beside what a user would otherwise run. Each figure is the best of several runs."""

import argparse
import time
import timeit
import tracemalloc
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import dre_tt as dre
from dre_tt.base.arrays import Array

Work = Callable[[], Any]
Race = tuple[str, Work, str, Work]  # what is done and how, and the same of the baseline
HORIZON = 4.0


def best(*works: Work, seconds: float = 3.0) -> Array:
    """The least time of each, in three runs or more. They take turns, so that a slow spell meets all alike."""
    rounds: list[list[float]] = []
    end = time.perf_counter() + seconds
    while len(rounds) < 3 or time.perf_counter() < end:
        rounds.append([timeit.timeit(work, number=1) for work in works])
    return np.min(rounds, axis=0)


def plan(n: int, m: int, steps: int) -> tuple[Array, Array]:
    """A and B of each step, as along a smooth trajectory."""
    random, phase = np.random.default_rng(0), np.sin(np.linspace(0, 6, steps))[:, None, None]
    A, B = (random.standard_normal((n, k)) + phase * random.standard_normal((n, k)) for k in (n, m))
    return np.eye(n) + 0.05 * A / np.sqrt(n), 0.05 * B


def regulate(A: Array, B: Array) -> Array:
    return dre.lqr(A, B, 1, 0.1, Qf=10, dt=1).gain(np.arange(len(A)))


def loop(A: Array, B: Array) -> list[Array]:
    Q, R, gains = np.eye(B.shape[1]), 0.1 * np.eye(B.shape[2]), []
    X = 10 * Q
    for a, b in zip(A[::-1], B[::-1], strict=True):
        gains.append(K := np.linalg.solve(R + b.T @ X @ b, b.T @ X @ a))
        X = Q + a.T @ X @ (a - b @ K)
        X = (X + X.T) / 2
    return gains


def regulate_and_track(A: Array, B: Array, drift: Array, target: Array) -> tuple[Array, Array]:
    """What iterative LQR needs in each round."""
    solution = dre.lqr(A, B, 1, 0.1, Qf=10, dt=1)
    return solution.gain(np.arange(len(A))), dre.track(solution, state=target, drift=drift).feedforward[:-1]


def tracking_loop(A: Array, B: Array, drift: Array, target: Array) -> list[Array]:
    (n, m), laws = B.shape[1:], []
    X, r = 10 * np.eye(n), -10 * target[-1]
    for k in reversed(range(len(A))):
        BX, r = B[k].T @ X, r + X @ drift[k]
        laws.append(law := np.linalg.solve(0.1 * np.eye(m) + BX @ B[k], np.c_[BX @ A[k], B[k].T @ r]))
        closed = A[k] - B[k] @ law[:, :n]
        X, r = np.eye(n) + A[k].T @ X @ closed, closed.T @ r - target[k]
        X = (X + X.T) / 2
    return laws


def integrating(name: str, given: Any, A: Callable[[float], Array], B: Array) -> Race:
    times, unit = np.linspace(0, 0.99 * HORIZON, 200), np.eye(len(B))

    def slope(t: float, flat: Array) -> Array:
        X = flat.reshape(unit.shape)
        XA, XB = X @ A(t), X @ B
        return (10 * XB @ XB.T - XA - XA.T - unit).ravel()

    methods = {
        method: partial(solve_ivp, slope, (HORIZON, 0), 10 * unit.ravel(), method, times[::-1], rtol=1e-8, atol=1e-10)
        for method in ("LSODA", "DOP853")
    }
    method = [*methods][best(*methods.values(), seconds=0.5).argmin()]
    return name, lambda: dre.lqr(given, B, 1, 0.1, Qf=10, t_final=HORIZON).gain(times), method, methods[method]


def small() -> Iterator[Race]:
    for n, m, steps in ((4, 1, 100), (4, 1, 10_000), (12, 4, 500), (36, 12, 480)):
        stacks = plan(n, m, steps)
        yield f"{n} states, {steps:,} steps", partial(regulate, *stacks), "the plain loop", partial(loop, *stacks)
    for n, m, steps in ((6, 2, 50), (12, 4, 500)):
        drift, target = np.random.default_rng(0).standard_normal((2, steps + 1, n))
        data = *plan(n, m, steps), drift[:-1], target
        name = f"{n} states, {steps} steps, with `track`"
        yield name, partial(regulate_and_track, *data), "the plain loop", partial(tracking_loop, *data)
    for n, count in ((4, 61), (12, 201)):
        knots, (A, B) = np.linspace(0, HORIZON, count), plan(n, 1 + n // 4, count)
        samples = 20 * (A - np.eye(n))

        def between(t: float, samples: Array = samples, step: float = knots[1]) -> Array:
            j = min(int(t / step), len(samples) - 2)
            return samples[j] + (t / step - j) * (samples[j + 1] - samples[j])

        yield integrating(f"{n} states along {count} samples", dre.Sampled(knots, samples), between, 20 * B[0])
    constant, pushed = (20 * M[0] for M in plan(10, 3, 1))
    constant -= 20 * np.eye(10)
    yield integrating("10 constant states", constant, lambda _: constant, pushed)
    table = np.cos(np.linspace(0, 5, 81) ** 2 / 5)
    for name, stiffness in (
        ("a smooth function of t", np.cos),
        ("a table inside a function", partial(np.interp, xp=np.linspace(0, HORIZON, 81), fp=table)),
    ):

        def pendulum(t: float, stiffness: Any = stiffness) -> Array:
            return np.array([[0, 1], [-9.81 * stiffness(t), -0.1]])

        yield integrating(name, pendulum, pendulum, np.array([[0.0], [1]]))
    solution, times = dre.lqr(pendulum, [0, 1], 1, 1, t_final=HORIZON), np.linspace(0, HORIZON, 1000)
    spline = CubicSpline(solution.times, solution.gain(solution.times))
    yield "1000 calls of `gain(t)`", lambda: [*map(solution.gain, times)], "CubicSpline", lambda: [*map(spline, times)]
    A, B = (20 * M[0] for M in plan(12, 4, 1))
    A, unit = A - 20 * np.eye(12), np.eye(12)
    algebraic = partial(la.solve_continuous_are, A, B, unit, np.eye(4))
    yield "infinite horizon, 12 states", lambda: dre.lqr(A, B, 1, 1).gain(), "`solve_continuous_are`", algebraic


TRACK, SEEN = np.eye(4) + 0.1 * np.eye(4, k=2), np.eye(2, 4)


def record(rows: int, columns: int = 2) -> Array:
    random = np.random.default_rng(0)
    return np.where(
        random.random((rows, columns)) < 0.1, np.nan, random.standard_normal((rows, columns)).cumsum(axis=0)
    )


def smooth(readings: Array) -> Any:
    return dre.estimate(dre.Problem(TRACK, np.eye(4), SEEN, dt=1, t_final=np.inf), readings, W=0.01, P0=1).smoothed


def smoothing_loop(readings: Array) -> list[Any]:
    """That of Rauch, Tung and Striebel."""
    x, P, kept = np.zeros(4), np.eye(4), []
    for y in readings:
        C = SEEN[seen := ~np.isnan(y)]
        gain = np.linalg.solve(C @ P @ C.T + np.eye(len(C)), C @ P).T
        filtered = x + gain @ (y[seen] - C @ x), P - gain @ C @ P
        x, P = TRACK @ filtered[0], TRACK @ filtered[1] @ TRACK.T + 0.01 * np.eye(4)
        kept.append((*filtered, x, P))
    smoothed = [(x, P)]
    for x, P, later, spread in kept[::-1]:
        gain = np.linalg.solve(spread, TRACK @ P).T
        smoothed.append((x + gain @ (smoothed[-1][0] - later), P + gain @ (smoothed[-1][1] - spread) @ gain.T))
    return smoothed


def compiled_smoother(readings: Array) -> Any:
    from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, SMOOTHER_STATE_COV, KalmanSmoother

    model = KalmanSmoother(
        2, 4, design=SEEN, obs_cov=np.eye(2), transition=TRACK, selection=np.eye(4), state_cov=0.01 * np.eye(4)
    )
    model.bind(readings)
    model.initialize_known(np.zeros(4), np.eye(4))
    return model.smooth(smoother_output=SMOOTHER_STATE | SMOOTHER_STATE_COV).smoothed_state


def records() -> Iterator[Race]:
    readings = record(10_000)
    for name, peer in (("the plain loop", smoothing_loop), ("statsmodels", compiled_smoother)):
        yield "smoothing 10,000 rows, 4 states", partial(smooth, readings), name, partial(peer, readings)


def large() -> Iterator[Race]:
    from pymor.core.logger import set_log_levels
    from pymor.solvers.matrix_equations.equations import RiccatiEquation
    from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver

    set_log_levels({"pymor": "ERROR"})
    model = dre.models.heat(129)
    heat = model.problem

    def radi(tolerance: float) -> Any:
        matrices = heat.A.copy(), heat.E.copy(), heat.B / np.sqrt(heat.R[0, 0]), heat.C.copy()
        return RiccatiEquation.from_matrices(*matrices, trans=True).solve_lr(RADIRiccatiSolver(radi_tol=tolerance))

    def changed(problem: dre.Problem, **changes: Any) -> Work:
        return partial(dre.solve, dre.Problem(**problem.arguments() | changes))

    loose, tight = ("pyMOR's RADI at 1e-6", partial(radi, 1e-6)), ("pyMOR's RADI at 1e-8", partial(radi, 1e-8))
    yield "heat", changed(heat), *tight
    yield "heat, infinite horizon", changed(heat, t_final=np.inf), *loose
    yield "heat, Q = Qf = E", changed(heat, C=None, Cf=None, N=None, Q=heat.E, Qf=heat.E), *tight
    stirred, nodes = dre.models.stirred(129).problem, np.linspace(0, 1, 129)
    region = np.outer(nodes > 0.4, nodes > 0.5).ravel() / 129**2
    flow = dre.Problem(stirred.A(1.25), stirred.B, E=stirred.E, Q=region, R=1e-4, t_final=2.0)
    yield "a region of a plate in a flow", changed(flow), *tight
    yield "`stirred` at rtol = 1e-5", partial(dre.solve, stirred, rtol=1e-5), *tight
    controller = dre.track(dre.solve(heat), output=lambda t: np.sin(2 * np.pi * t / heat.t_final))
    yield (
        "heat, tracking a sine from ones",
        partial(dre.simulate, controller, np.ones(heat.n)),
        "`solve`",
        changed(heat),
    )
    times = np.cumsum(np.random.default_rng(0).exponential(0.01, 1000))
    smoothing = partial(dre.estimate, heat, 1e-2 * record(1000, 9), times=times, V=1e-3)
    yield "heat, smoothing 1000 uneven rows", smoothing, "`solve`", changed(heat)
    yield "90 outputs of heat, 4,225 states", observed(90), "9 outputs", observed(9)
    for build in (dre.models.heat, dre.models.convection_diffusion):
        levels = dre.models.hierarchy(build, [17, 33, 65, 129])
        yield (
            f"the paper's method, nested, on `{build.__name__}`",
            partial(dre.solve_nested, *levels, rtol=1e-5),
            *tight,
        )


def observed(count: int) -> Work:
    """The solve of the heat model whose outputs are the means over so many random discs."""
    model = dre.models.heat(65)
    centres = 0.1 + 0.8 * np.random.default_rng(0).random((count, 2, 1))
    discs = np.linalg.norm(model.coordinates - centres, axis=1) < 0.05
    return partial(dre.solve, model.problem.replace(C=discs / discs.sum(axis=1, keepdims=True), Qf=0))


def chandrasekhar_loop(A: Any, B: Array, C: Array, steps: int) -> Array:
    """The recursion of Morf, Sidhu and Kailath (1974) for unit weights, where X grows by Z W Zᵀ in each step."""
    Z, W, cross, weight = C.T, np.eye(len(C)), np.zeros(B.T.shape), np.eye(B.shape[1])
    gains = np.empty((steps, *cross.shape))
    for gain in gains[::-1]:
        gain[:] = np.linalg.solve(weight, cross)
        driven, moved = B.T @ Z, A.T @ Z
        Z, share = moved - gain.T @ driven, driven @ W
        weight, cross = weight + share @ driven.T, cross + share @ moved.T
        W = W - share.T @ np.linalg.solve(weight, share)
    return gains


def transport() -> Iterator[Race]:
    """Upwind steps round a torus, past four point sensors. P has no low rank."""
    shift = sp.diags_array([1.0, -1, 1], offsets=[-1, 0, 53], shape=(54, 54))
    A, random = sp.csr_array(sp.eye_array(54**2) + sp.kronsum(0.9 * shift, 0.1 * shift)), np.random.default_rng(0)
    B, C = random.random((54**2, 3)), 1.0 * (np.arange(54**2) == random.integers(54**2, size=(4, 1)))

    def ours() -> Array:
        return dre.solve(dre.Problem(A, B, C, dt=1, t_final=200)).gain(np.arange(200))

    yield (
        "transport, 2,916 states, 200 steps",
        ours,
        "the Chandrasekhar loop",
        partial(chandrasekhar_loop, A, B, C, 200),
    )


def growth() -> Iterator[tuple[str, Work]]:
    for count in (10_000, 100_000):
        yield f"4 states, {count:,} steps", partial(regulate, *plan(4, 1, count))
    for count in (100_000, 1_000_000):
        yield f"smoothing {count:,} rows, 4 states", partial(smooth, record(count))
    heat = dre.models.heat(65).problem.replace(t_final=np.inf)
    for count in (1000, 10_000):
        smoothing = partial(dre.estimate, heat, 1e-3 * record(count, 9), times=0.01 * np.arange(count), V=1e-4)
        yield f"smoothing {count:,} rows, heat with 4,225 states", smoothing


def main(arguments: Sequence[str] | None = None) -> None:
    suites = {"small": small, "records": records, "transport": transport, "large": large}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*suites, "growth"], default=[*suites, "growth"])
    chosen = parser.parse_args(arguments).only
    print("| work | milliseconds | baseline | share of its time |\n|---|--:|---|--:|")
    for name, ours, baseline, theirs in (race for suite in suites if suite in chosen for race in suites[suite]()):
        seconds, other = best(ours, theirs)
        print(f"| {name} | {float(f'{1e3 * seconds:.2g}'):,g} | {baseline} | {seconds / other:.2g} |", flush=True)
    if "growth" in chosen:
        print("\n| work | seconds | peak MB |\n|---|--:|--:|")
        for name, work in growth():
            tracemalloc.start()
            start = time.perf_counter()
            work()
            seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            print(f"| {name} | {seconds:.2g} | {peak / 1e6:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
