"""From a regulator and a Kalman filter to the coefficients of a `Compensator`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la

from ..base import convert
from ..base.arrays import Array, dense, largest, norm
from ..base.errors import InputError
from ..control.tracking.controller import Controller
from ..estimation.kalman import Estimator
from ..estimation.observer import transposed_back
from ..problem.problem import Problem, with_feed_through
from ..solution.solution import Solution
from ..time.expansion import value_at
from .compensator import Coefficients, Compensator, checked_limits

LARGEST = 2000  # states, since each step multiplies by a dense matrix


def compensator(
    regulator: Solution | Controller, estimator: Estimator, *, dt: Any = None, limits: Any = None, current: bool = False
) -> Compensator:
    """The controller that feeds the estimate of a Kalman filter to a regulator.

    Parameters
    ----------
    regulator : Solution or Controller
        On any horizon. If it came from `lqr` with `integral_action`, the compensator sums the measured outputs less
        their set point.
    estimator : Estimator
        From `kalman`, for the same plant.
    dt : float, optional
        The period at which a continuous design runs. Its observer is integrated exactly, with y and u held.
    limits : (low, high), optional
        Each is a number, or one for each input. They clip u, also as the observer knows it.
    current : bool
        Whether a discrete design uses the estimate after this sample's reading, and not the one before it.

    Examples
    --------
    >>> from dre_tt import kalman, lqr
    >>> plant = Problem(A=1, B=1, C=1, dt=1, t_final=np.inf)
    >>> made = compensator(lqr(1, 1, 1, 1, dt=1), kalman(plant), current=True)
    >>> made.step([1.0]).round(3)
    array([-0.382])
    """
    solution = regulator.solution if isinstance(regulator, Controller) else regulator
    convert.instance("regulator", solution, Solution, "pass the result of lqr, solve or track")
    convert.instance("estimator", estimator, Estimator, "pass the result of kalman")
    convert.flag("current", current)
    model = _model_of(estimator)
    _require_fitting(solution.problem, model)
    period = _period(solution, dt)
    if current and (not model.dt or model.D is not None):
        cause = "the outputs depend on the input of the same sample" if model.dt else "the design is continuous"
        raise InputError(f"current is True, but {cause}; leave it out, or design for a sampled plant without D.")
    ends = [problem.t_final for problem in (solution.problem, model) if not problem.steady]
    design = Design(regulator, solution, estimator, model, period, bool(current))
    return Compensator(model, period, checked_limits(limits, model.m), design, max(ends, default=0.0))


@dataclass(frozen=True, eq=False)
class Design:
    """Called with a time, it gives the coefficients there. Each part keeps its last values beyond its own horizon."""

    regulator: Solution | Controller
    solution: Solution
    estimator: Estimator
    model: Problem
    dt: float | None
    current: bool

    def __call__(self, t: float) -> Coefficients:
        """The compensator's coefficients at the time t, from the gains of the regulator and the filter there."""
        n, model, discrete = self.model.n, self.model, bool(self.model.dt)
        own, filtered = (_clamped(t, problem) for problem in (self.solution.problem, model))
        K, offset, drift = self.solution.gain(own), np.zeros(model.m), np.zeros(n)
        if isinstance(self.regulator, Controller):
            offset, known = self.regulator.ahead(own), self.regulator.target.drift
            drift = known.at(own)[:n] if known else drift
        A, E = map(dense, self.estimator.pencil(filtered))
        (B, C), L = self.estimator.ports(filtered), self.estimator.gain(filtered)
        A, driven, L = np.hsplit(la.solve(E, np.column_stack([A, B, drift, L])), [n, n + model.m + 1])
        D = np.zeros((model.p, model.m)) if model.D is None else dense(value_at(model.D, filtered))
        S = _integrated_outputs(self.solution.problem, own, C)
        N = np.zeros((model.m, len(S))) if len(S) else _set_point_gain(A, driven[:, :-1], C, D, K, discrete)
        T = np.eye(len(S), N.shape[1]) * (1.0 if discrete else self.dt or 1.0)

        # Over a sample the integrators return u to its limit. In continuous time they do so at the loop's own rate.
        J = (
            -la.pinv(K[:, n:]) * (1.0 if self.dt else norm(K[:, :n] @ driven[:, :-1]))
            if len(S)
            else np.zeros((0, model.m))
        )
        passed = np.pad(D, ((0, 0), (0, 1)))
        plain = with_gaps = np.hstack([A, driven, L])
        if self.dt and not discrete:
            plain, with_gaps = _sampled_observer(A, driven, L, C, passed, self.dt)
        summing = T[:, : len(S)] @ S @ np.hstack([C, np.zeros((model.p, len(S))), D, np.eye(model.p)])
        summing[:, n : n + len(S)] = np.eye(len(S)) * bool(self.dt)

        def with_integrators(update: Array) -> Array:
            update = np.delete(update, n + model.m, axis=1)  # the drift's column
            return np.vstack([np.insert(update, [n] * len(S), 0.0, axis=1), summing])

        KM = K[:, :n] @ self._correction_gain(filtered, C) if self.current else None
        C, drift = np.pad(C, ((0, 0), (0, len(S)))), np.pad(plain[:, n + model.m], (0, len(S)))
        updates = with_integrators(plain), with_integrators(with_gaps)
        return Coefficients(K, offset, N, KM, C, D if D.any() else None, *updates, drift, S, T, J)

    def _correction_gain(self, t: float, C: Array) -> Array:
        """M = ΣCᵀ(CΣCᵀ + V)⁻¹, which takes the predicted estimate to the one after the reading."""
        seen, dual = C @ self.estimator.covariance(t), self.estimator.dual.problem
        V = dense(value_at(transposed_back(dual.R), t))
        return la.lstsq(seen @ C.T + V, seen)[0].T


def _clamped(t: float, problem: Problem) -> float:
    """A discrete problem has no gain of its own at t_final."""
    return 0.0 if problem.steady else min(t, problem.t_final - (problem.dt or 0.0))


def _model_of(estimator: Estimator) -> Problem:
    """The plant that an estimator was designed for, which must be small and have a regular E."""
    dual = estimator.dual.problem
    if dual.n > LARGEST or dual.constraints:
        cause = "a singular E" if dual.constraints else f"{dual.n} states, over the limit of {LARGEST}"
        raise InputError(f"estimator has {cause}; design both parts for a model from balanced_truncation.")
    A, C, E = map(transposed_back, (dual.A, dual.B, dual.E))
    return with_feed_through(Problem(A, estimator.B, C, E=E, t_final=dual.t_final, dt=dual.dt), estimator.D)


def _require_fitting(problem: Problem, model: Problem) -> None:
    """Raise an InputError unless the regulator has the estimator's states, and perhaps integrators after them."""
    if (problem.dt is None) != (model.dt is None) or not np.isclose(problem.dt or 0, model.dt or 0, rtol=1e-9, atol=0):
        raise InputError(f"estimator has dt = {model.dt}, but regulator has dt = {problem.dt}; give them one period.")
    at, n, fitting = problem.at(0.0), model.n, problem.m == model.m and problem.n >= model.n and not problem.constraints
    if fitting and problem.n > n:
        integrators = np.eye(problem.n)[:, n:]
        fitting = not largest(dense(at.B)[n:]) and not largest(dense(at.E)[:, n:] - integrators)
        fitting = fitting and not largest(dense(at.A)[:, n:] - integrators * bool(problem.dt))
    if not fitting:
        raise InputError(
            f"estimator has {model.n} states and {model.m} inputs, but regulator has {problem.n} and {problem.m}; "
            "design both for the same plant."
        )


def _period(solution: Solution, dt: Any) -> float | None:
    """The sampling period: that of a discrete design or of a held input's grid, or else the given `dt`."""
    dt, own = None if dt is None else convert.positive("dt", dt), solution.problem.dt
    if solution.kind == "hold":
        own = float(solution.times[1])
        if not np.allclose(np.diff(solution.times), own, 1e-9, 0):
            raise InputError("regulator holds its input over an uneven grid; solve it with equal steps.")
    if own and dt and not np.isclose(own, dt, rtol=1e-9, atol=0):
        raise InputError(f"dt is {dt:g}, but the design has the period {own:g}; leave dt out.")
    return own or dt


def _integrated_outputs(problem: Problem, t: float, C: Array) -> Array:
    """S, for which the regulator's integrators sum S y."""
    rows = dense(problem.at(t).A)[C.shape[1] :, : C.shape[1]]
    S = la.lstsq(C.T, rows.T)[0].T if len(rows) else np.zeros((0, len(C)))
    if norm(S @ C - rows) > 1e-9 * norm(rows):
        raise InputError("regulator integrates an output that estimator does not measure; add it to the filter's C.")
    return S * (np.abs(S) > 1e-12 * np.abs(S).max(axis=1, keepdims=True, initial=0))


def _set_point_gain(A: Array, B: Array, C: Array, D: Array, K: Array, discrete: bool) -> Array:
    """N, with which the outputs of the model settle at r, or as near to it as the inputs can bring them."""
    try:
        settled = np.linalg.solve(discrete * np.eye(len(A)) - A + B @ K, B)
    except np.linalg.LinAlgError:  # near the end of a finite horizon the loop need not settle at all
        return np.zeros((len(K), len(C)))
    return la.pinv((C - D @ K) @ settled + D, atol=1e-12 * norm(C) * norm(settled), rtol=1e-10)


def _sampled_observer(A: Array, B: Array, L: Array, C: Array, D: Array, dt: float) -> tuple[Array, Array]:
    """[F, G, L] over one period with y and u held: first for a full reading, and then for one with gaps."""

    def held(A: Array, inputs: Array) -> Array:
        return la.expm(dt * np.pad(np.hstack([A, inputs]), ((0, inputs.shape[1]), (0, 0))))[: len(A)]

    closed, L = np.hsplit(held(A - L @ C, np.hstack([B - L @ D, L])), [len(A) + B.shape[1]])
    return np.hstack([closed + L @ np.hstack([C, D]), L]), np.hstack([held(A, B), L])
