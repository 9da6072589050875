"""The solvers that are measured. Each function prepares a case, and returns the work to be timed."""

import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.linalg as la
from scipy.integrate import solve_ivp

import dre_tt as dre
from dre_tt.base.arrays import Array

from .cases import Case


@dataclass(frozen=True)
class Outcome:
    gains: Callable[[int], Array | None]  # by step number; None where the solver did not go
    nbytes: float  # of P at the times it reached
    seconds: float | None = None  # if the solver timed itself, to leave out its start-up


Work = Callable[[], Outcome]


def _ten_states(_: int) -> dre.Problem:
    A, B, C = np.split(np.random.default_rng(0).standard_normal((14, 10)), [10, 12])
    return dre.Problem(A, B.T, C, t_final=10.0)


def _point_sensors(points: int) -> dre.Problem:
    heat = dre.models.heat(points).problem
    C = np.zeros((50, heat.n))
    C[np.arange(50), np.random.default_rng(0).choice(heat.n, 50, replace=False)] = 1
    return dre.Problem(heat.A, heat.B, C, E=heat.E, R=heat.R, Qf=1.0, t_final=heat.t_final)


def _discrete_heat(points: int) -> dre.Problem:
    """By the trapezoidal rule, in 1000 steps."""
    heat, dt = dre.models.heat(points).problem, 0.01
    E, A = heat.E - dt / 2 * heat.A, heat.E + dt / 2 * heat.A
    return dre.Problem(A, dt * heat.B, heat.C, E=E, Q=dt, R=dt * heat.R, Qf=1.0, t_final=heat.t_final, dt=dt)


def _cooled_heat(points: int) -> dre.Problem:
    """It loses heat everywhere, and so is stable."""
    heat = dre.models.heat(points).problem
    return heat.replace(A=heat.A - heat.E)


def _heat_game(points: int) -> dre.Problem:
    """The last two inputs are a disturbance."""
    changes: dict[str, Any] = {"R": [1e-4, 1e-4, 1e-4, -3e-3, -3e-3], "indefinite": True}
    return dre.Problem(**dre.models.heat(points).problem.arguments() | changes)


PROBLEMS: dict[str, Callable[[int], dre.Problem]] = {
    "ten_states": _ten_states,
    "cooled_heat": _cooled_heat,
    "point_sensors": _point_sensors,
    "discrete_heat": _discrete_heat,
    "heat_game": _heat_game,
    "undamped_string": lambda points: dre.models.string(points, damping=0).problem,
    "long_string": lambda points: dre.models.string(points, t_final=0.5).problem,
}


def problem_of(case: Case) -> dre.Problem:
    if case.model in PROBLEMS:
        return PROBLEMS[case.model](case.points)
    return getattr(dre.models, case.model)(case.points).problem if case.points else dre.read_problem(case.model)


def _outcome(solution: dre.Solution) -> Outcome:
    return Outcome(lambda j: solution.gain(solution.times[j]), solution.nbytes)


def ours(method: Callable[[], dre.Method], case: Case) -> Work:
    problem, chosen = problem_of(case), method()
    return lambda: _outcome(dre.solve(problem, chosen, steps=case.steps, rtol=case.rtol, progress=False))


def nested(scheme: str, case: Case) -> Work:
    sizes = [points for points in (17, 33, 65, 129, 257) if points <= case.points]
    method = dre.NewtonKleinman(scheme=scheme)
    levels = dre.models.hierarchy(getattr(dre.models, case.model), sizes)
    return lambda: _outcome(dre.solve_nested(*levels, method, steps=case.steps, rtol=case.rtol, progress=False))


def kalman(case: Case) -> Work:
    problem = problem_of(case)
    return lambda: _outcome(dre.kalman(problem, V=1e-4, steps=case.steps, rtol=case.rtol, progress=False).dual)


def control(simulating: bool, case: Case) -> Work:
    """`track` of a sine in all outputs, or `simulate` of that controller from rest."""
    solution = dre.solve(problem := problem_of(case), steps=case.steps, rtol=case.rtol, progress=False)
    step: Callable[[], Any] = partial(dre.track, solution, output=lambda t: np.sin(2 * np.pi * t / problem.t_final))
    if simulating:
        step = partial(dre.simulate, step(), np.zeros(problem.n))

    def work() -> Outcome:
        step()
        return _outcome(solution)

    return work


def _plain(case: Case) -> tuple[dre.Problem, float, Array, int]:
    """The paper's models have Q = Qf = I and R = βI, so the peers get B / √β and unit weights. Also, their steps."""
    problem = problem_of(case)
    root = float(np.sqrt(problem.R[0, 0]))
    return problem, root, problem.B / root, case.timed_steps or case.steps


def _from_the_end(case: Case, gains: list[Array], nbytes: float, seconds: float | None = None) -> Outcome:
    return Outcome(lambda j: gains[case.steps - j] if case.steps - j < len(gains) else None, nbytes, seconds)


def scipy_are(case: Case) -> Work:
    problem, root, B, steps = _plain(case)
    E, tau = problem.E.toarray(), problem.t_final / case.steps
    A, B, Q = la.solve(E, problem.A.toarray()) - np.eye(problem.n) / (2 * tau), la.solve(E, B), problem.C.T @ problem.C

    def work() -> Outcome:
        Y = [Q]
        for _ in range(steps):
            Y.append(la.solve_continuous_are(A, B, Q + Y[-1] / tau, np.eye(problem.m)))
        return _from_the_end(case, [B.T @ X / root for X in Y], steps * Q.nbytes)

    return work


def scipy_ivp(case: Case) -> Work:
    """The default RK45. The implicit methods need an n² x n² Jacobian."""
    problem, root, B, steps = _plain(case)
    E, Q = problem.E.toarray(), problem.C.T @ problem.C
    A, B, times = la.solve(E, problem.A.toarray()), la.solve(E, B), np.arange(steps + 1) * problem.t_final / case.steps

    def slope(_: float, values: Array) -> Array:
        Y = values.reshape(Q.shape)
        product, gain = Y @ A, B.T @ Y
        return (product + product.T - gain.T @ gain + Q).ravel()

    def work() -> Outcome:
        run = solve_ivp(slope, (0, times[-1]), Q.ravel(), t_eval=times, rtol=case.rtol, atol=1e-4 * case.rtol * Q.max())
        return _from_the_end(case, [B.T @ Y.reshape(Q.shape) / root for Y in run.y.T], steps * Q.nbytes)

    return work


def flow_steps(case: Case) -> Work:
    """A plain dense loop: one step of the exact flow from the exponential of the Hamiltonian, applied in turn."""
    problem, root, B, steps = _plain(case)
    E, n = problem.E.toarray(), problem.n
    A, B, Q = la.solve(E, problem.A.toarray()), la.solve(E, B), problem.C.T @ problem.Q @ problem.C

    def work() -> Outcome:
        whole = la.expm(np.block([[-A, B @ B.T], [Q, A.T]]) * problem.t_final / case.steps)
        F = la.inv(whole[:n, :n])
        G, H, X, gains = F @ whole[:n, n:], whole[n:, :n] @ F, np.zeros((n, n)), [0 * B.T]
        for _ in range(steps):
            X = H + F.T @ X @ np.linalg.solve(np.eye(n) + G @ X, F)
            gains.append(B.T @ X / root)
        return _from_the_end(case, gains, steps * X.nbytes)

    return work


def chandrasekhar(case: Case) -> Work:
    """DOP853 at rtol = 1e-12 on the Chandrasekhar equations, for Qf = 0 and a diagonal E. They give K alone."""
    problem, root, B, _ = _plain(case)
    scale, (n, m) = 1 / problem.E.diagonal()[:, None], B.shape
    At, B, C = problem.A.multiply(scale).T.tocsr(), scale * B, np.sqrt(problem.Q.diagonal())[:, None] * problem.C

    def slope(_: float, values: Array) -> Array:
        K, L = np.split(values.reshape(-1, n), [m])
        driven = L @ B
        return np.concatenate([driven.T @ L, (At @ L.T).T - driven @ K]).ravel()

    def work() -> Outcome:
        times, start = np.linspace(0, problem.t_final, case.steps + 1), np.append(0 * B, C)
        run = solve_ivp(slope, (0, times[-1]), start, "DOP853", times, rtol=1e-12, atol=1e-14 * np.abs(C).max())
        return _from_the_end(case, [*run.y[: m * n].T.reshape(-1, m, n) / root], run.y[: m * n].nbytes)

    return work


def pymor(tolerance: float, case: Case) -> Work:
    """One algebraic equation. Its gain is K(0), as these horizons are long."""
    from pymor.core.logger import set_log_levels
    from pymor.solvers.matrix_equations.equations import RiccatiEquation
    from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver

    set_log_levels({"pymor": "ERROR"})
    problem, root, B, _ = _plain(case)

    def work() -> Outcome:
        equation = RiccatiEquation.from_matrices(problem.A.copy(), problem.E.copy(), B, problem.C.copy(), trans=True)
        Z = equation.solve_lr(RADIRiccatiSolver(radi_tol=tolerance)).to_numpy()
        return Outcome(lambda j: None if j else (B.T @ Z) @ (problem.E.T @ Z).T / root, Z.nbytes)

    return work


def balancing(by_pymor: bool, case: Case) -> Work:
    """Balanced truncation to order 20. There is no gain, so C stands in for one and gives the table its n."""
    problem = problem_of(case)

    def work() -> Outcome:
        if not by_pymor:
            return Outcome(lambda _: problem.C, dre.balanced_truncation(problem, 20).right.nbytes)
        from pymor.core.logger import set_log_levels
        from pymor.models.iosys import LTIModel
        from pymor.reductors.bt import BTReductor

        set_log_levels({"pymor": "ERROR"})
        reductor = BTReductor(
            LTIModel.from_matrices(problem.A.copy(), problem.B.copy(), problem.C.copy(), E=problem.E.copy())
        )
        reductor.reduce(20)
        return Outcome(lambda _: problem.C, reductor.V.to_numpy().nbytes)

    return work


def mess(scheme: str, folder: str, case: Case) -> Work:
    problem, root, B, steps = _plain(case)
    data = {
        "A": problem.A,
        "E": problem.E,
        "B": B,
        "C": problem.C,
        "scheme": scheme,
        "folder": folder,
        "times": np.linspace(0, problem.t_final, case.steps + 1)[-steps - 1 :],
    }
    if problem.varying:  # the three matrices of models.stirred
        mean = (problem.A(0.0) + problem.A(1.0)) / 2
        data |= {"A": mean, "A_cos": problem.A(0.0) - mean, "A_sin": problem.A(0.5) - mean}

    def work() -> Outcome:
        with tempfile.TemporaryDirectory() as scratch:
            scipy.io.savemat(Path(scratch, "problem.mat"), data)
            script = Path(__file__).with_name("time_mess.m").resolve()
            subprocess.run(
                ["octave", "--no-gui", "--quiet", script], cwd=scratch, check=True, stdout=subprocess.DEVNULL
            )
            result = scipy.io.loadmat(Path(scratch, "result.mat"))
        gains = [K / root for K in result["Ks"].ravel()[::-1]]
        return _from_the_end(case, gains, 8 * result["numbers"].item(), result["seconds"].item())

    return work


# The name in the tables, the time scheme, and the function.
CONTENDERS: dict[str, tuple[str, str, Any]] = {
    "projection": ("Projection", "exact", partial(ours, dre.Projection)),
    "superlu": ("Projection, SuperLU", "exact", partial(ours, lambda: dre.Projection(solver=dre.SuperLU()))),
    "cholmod": ("Projection, Cholmod", "exact", partial(ours, lambda: dre.Projection(solver=dre.Cholmod()))),
    "multigrid": ("Projection, Multigrid", "exact", partial(ours, lambda: dre.Projection(solver=dre.Multigrid()))),
    "projection-euler": ("Projection, Euler", "euler", partial(ours, lambda: dre.Projection("euler"))),
    "newton": ("NewtonKleinman", "euler", partial(ours, dre.NewtonKleinman)),
    "newton-ttpy": ("NewtonKleinman, ttpy", "euler", partial(ours, lambda: dre.NewtonKleinman(dre.TtpyAmen()))),
    "nested": ("NewtonKleinman, nested", "euler", partial(nested, "euler")),
    "newton-exact": ("NewtonKleinman, exact", "exact", partial(ours, lambda: dre.NewtonKleinman(scheme="exact"))),
    "nested-exact": ("NewtonKleinman, exact, nested", "exact", partial(nested, "exact")),
    "scipy-are": ("SciPy, algebraic solve per step", "euler", scipy_are),
    "scipy-ivp": ("SciPy, solve_ivp", "exact", scipy_ivp),
    "pymor": ("pyMOR, one algebraic solve", "exact", partial(pymor, 1e-8)),
    "pymor-loose": ("pyMOR, one algebraic solve at 1e-5", "exact", partial(pymor, 1e-5)),
    "balancing": ("balanced_truncation", "other", partial(balancing, False)),
    "pymor-bt": ("pyMOR, BTReductor", "other", partial(balancing, True)),
    "mess-bdf": ("M-M.E.S.S. BDF 1, Octave", "euler", partial(mess, "bdf")),
    "mess-rosenbrock": ("M-M.E.S.S. Rosenbrock 2, Octave", "other", partial(mess, "rosenbrock")),
    "flow-steps": ("dense flow steps", "exact", flow_steps),
    "chandrasekhar": ("Chandrasekhar, DOP853", "exact", chandrasekhar),
    "hold": ("Projection, hold", "hold", partial(ours, lambda: dre.Projection("hold"))),
    "kalman": ("kalman", "kalman", kalman),
    "track": ("track", "exact", partial(control, False)),
    "simulate": ("simulate", "exact", partial(control, True)),
}
