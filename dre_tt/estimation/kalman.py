"""The Kalman filter, which is the control problem of the transposed system, backwards in time."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base import convert
from ..base.arrays import Array, Matrix, dense, largest, symmetrised
from ..base.errors import ConvergenceError, InputError
from ..base.limits import require_memory
from ..base.progress import reporting_progress
from ..base.report import Listener, Report
from ..base.threads import serial_blas
from ..driver.solve import DEFAULT_STEPS, Method, grid_of, solve
from ..integration.constrained import applied, fixed_part
from ..integration.integrator import integrated
from ..integration.signal import Signal
from ..solution import archive
from ..solution.forms import forms, reported
from ..solution.solution import Solution, closed_loop_poles, feedback_over
from ..sparse.automatic import or_automatic
from ..sparse.solvers import SparseSolver
from ..time import grid
from ..time.expansion import Expansion, value_at
from .noise import DUAL_WORDS, Noise, problem_of
from .observer import Filtering, Observer


@dataclass(frozen=True, eq=False, repr=False)
class Estimator:
    """E x̂' = A x̂ + B u + L(t) (y − C x̂ − D u), or in discrete time E x̂₊ = the same. Σ is the covariance of x − x̂.

    `dual` has Σ(t) for its P(t_final − t).
    """

    dual: Solution
    B: Any
    D: Any = None

    @property
    def times(self) -> Array:
        return self.dual.times[-1] - self.dual.times[::-1]

    @property
    def report(self) -> Report:
        return self.dual.report

    def gain(self, t: Any = None) -> Array:
        """The n x p gain L(t), or a stack of them for an array of times."""
        if isinstance(t, list | tuple) or np.ndim(t):
            acting = np.vectorize(self._acting, otypes=[float])(convert.real_array("t", t))
            return self.dual.gain(acting).swapaxes(-1, -2)
        return self.dual.gain(self._acting(t)).T

    def factors(self, t: float | None = None) -> tuple[Array, Array]:
        """L, n x space rank, and a symmetric D with Σ(t) = L D Lᵀ."""
        return self._basis(t), self.dual.factors(self._mirrored(t))[1]

    def variance(self, t: Any = None) -> Array:
        """The diagonal of Σ(t), or a row of them for each of an array of times.

        Each entry is within 100 · rtol of itself, or a `Notice` says which may not be.
        """
        times = convert.real_array("t", t) if isinstance(t, list | tuple) or np.ndim(t) else np.array(t)
        found = []
        for time in times.ravel().tolist():
            L = self._basis(time)
            found.append(forms(self.dual, self.dual.start_of(self._mirrored(time)), L, L**2))
        values, errors = np.reshape(np.swapaxes(found, 0, 1) if found else [], (2, *times.shape, self.dual.problem.n))
        return reported("variance", values, errors, self.report.rtol, True)

    def covariance(self, t: float | None = None) -> Array:
        """Σ(t) as a dense n x n array."""
        require_memory(2 * self.dual.problem.n**2, "covariance(t)", "use factors(t) or variance(t)")
        L, D = self.factors(t)
        return symmetrised(L @ D @ L.T)

    def filter(
        self,
        outputs: Any,
        inputs: Any = None,
        *,
        x0: Any = None,
        rtol: float = 1e-4,
        solver: SparseSolver | None = None,
        progress: bool | Listener | None = None,
        times: Any = None,
    ) -> Array:
        """The estimates, with one row for each of `times`, from the estimate x0 (by default zero).

        `outputs` and `inputs` have one row for each of `times`, and are linear in between, or are functions of t. In
        discrete time the last row plays no part, and may be left out. An estimator of the infinite horizon takes
        the `times` of the rows, from zero, which in discrete time follow from their number.
        """
        gaps = False
        with suppress(InputError):  # a function, or what `Signal` refuses in its own words
            gaps = bool(np.isnan(convert.with_gaps("outputs", outputs)).any())
        if gaps:
            raise InputError("outputs has gaps, which a gain that is fixed in advance cannot heed; use estimate.")
        if self.dual.problem.steady:
            running = estimator_over(self, _grid_of_record(self.dual.problem.dt, outputs, times))
            return running.filter(outputs, inputs, x0=x0, rtol=rtol, solver=solver, progress=progress)
        if times is not None:
            raise InputError("times is given, but an estimator of a finite horizon has its own; leave it out.")
        problem, times = self.dual.problem, self.times

        def signal(name: str, value: Any, size: int) -> Signal:
            return Signal.of(name, 0.0 if value is None else value, times, size, name[:-1], bool(problem.dt))

        system = Filtering(
            Observer(self), signal("outputs", outputs, problem.m), signal("inputs", inputs, self.B.shape[1])
        )
        x0 = np.zeros(problem.n) if x0 is None else convert.vector("x0", x0, problem.n, "state")
        require_memory(len(times) * problem.n, f"The estimates at {len(times)} times", "use fewer steps")
        with (
            serial_blas(),
            np.errstate(all="ignore"),
            reporting_progress(progress, "filtering", problem.n) as report_progress,
        ):
            states, _, error = integrated(
                system,
                system.kept(x0[None])[0],
                convert.tolerance("rtol", rtol),
                1,
                or_automatic(solver),
                report_progress,
            )
        if not error <= rtol:
            raise ConvergenceError(
                f"filter reached an error of about {error:.1e}, not rtol = {rtol:g}; use a larger rtol."
            )
        if problem.constraints:
            driving = applied(self.B, system.inputs.sampled(times), times[-1] - times)
            states += np.asarray(fixed_part(system.parts[0], times, states, driving))
        return states

    def pencil(self, t: float) -> tuple[Matrix, Matrix]:
        """A and E at time t."""
        at = self.dual.problem.at(self._acting(t))
        return at.A.T, at.E.T

    def ports(self, t: float) -> tuple[Array, Array]:
        """B and C at time t."""
        return dense(value_at(self.B, t)), dense(self.dual.problem.at(self._acting(t)).B.T)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained `.npz` file, which `load` reads."""
        archive.write(path, self.dual, compact=True, known=(self.B, self.D))

    def __iter__(self) -> Iterator[Array]:
        """The gain, the covariance and the observer's poles of an infinite horizon, as `lqe` gives them."""
        if not self.dual.problem.steady:
            raise InputError("An estimator of a finite horizon does not unpack; use gain(t) and covariance(t).")
        poles = closed_loop_poles(self.dual)
        return iter([self.gain(), self.covariance(), poles])

    def __str__(self) -> str:
        """A small estimator of the infinite horizon shows its gain, as a row for each output, and its poles."""
        return str(self.dual).replace("K    ", "L.T  ") if str(self.dual) != repr(self.dual) else repr(self)

    def __repr__(self) -> str:
        problem = self.dual.problem
        return f"Estimator(n={problem.n}, p={problem.m}, steps={len(self.times) - 1}, {self.dual.nbytes / 1e6:.3g} MB)"

    def _basis(self, t: float | None) -> Array:
        """The basis L of the covariance at the time t. Under constraints it moves with an A that varies."""
        problem, L = self.dual.problem, self.dual.history.basis
        if problem.constraints and isinstance(problem.A, Expansion):  # the constraints pass on what A has changed
            return L + problem.constraints.terms(problem.A.change()(self._acting(t)).T @ L, transposed=True)[1]
        return L

    def _mirrored(self, t: float | None) -> float:
        """The time of the dual problem that belongs to the user's time t."""
        if self.dual.problem.steady or t is None:
            return self.dual.start_of(t)
        ends = self.dual.times if self.dual.problem.dt else self.dual.times[[0, -1]]
        return float(ends[-1]) - (grid.step_start if self.dual.problem.dt else grid.within)(ends, t)

    def _acting(self, t: float | None) -> float:
        """The dual's time whose matrices act at t. A discrete step from t is the dual's step that ends there."""
        return max(self._mirrored(t) - (self.dual.times[1] if self.dual.problem.dt else 0.0), 0.0)


def estimator_over(estimator: Estimator, times: Array) -> Estimator:
    """An estimator of the infinite horizon as one that runs on this grid."""
    return replace(estimator, dual=feedback_over(estimator.dual, times[-1] - times[::-1]))


def _grid_of_record(dt: float | None, outputs: Any, times: Any) -> Array:
    """The checked times of a record that an estimator of the infinite horizon is to filter."""
    if times is None and dt and not callable(outputs) and np.ndim(outputs):
        return grid.time_grid(dt * (len(outputs) - 1), len(outputs) - 1)
    if times is None:
        raise InputError("times is missing; with t_final = inf, give the time of each row, from 0.")
    given = grid.time_grid(float(convert.real_array("times", times).max(initial=0)), None, times)
    if dt and not np.allclose(np.diff(given), dt):
        raise InputError(f"times differs from the steps that dt = {dt:g} fixes; leave it out.")
    return given


def kalman(
    problem: Any,
    method: Method | None = None,
    *,
    G: Any = None,
    W: Any = None,
    V: Any = None,
    C: Any = None,
    P0: Any = None,
    Z0: Any = None,
    steps: int = DEFAULT_STEPS,
    times: Any = None,
    rtol: float = 1e-6,
    progress: bool | Listener | None = None,
    guess: Estimator | None = None,
    D: Any = None,
    N: Any = None,
    t_final: float | None = None,
) -> Estimator:
    """The filter for E x' = A x + B u + G w and y = C x + D u + v, where w and v are white.

    For a discrete problem it is the one-step predictor. The contract of `solve` holds for its gain, with the layer at
    t = 0. To filter a record with gaps or uneven stamps, use `estimate`.

    Parameters
    ----------
    problem : Problem or a model of python-control, scipy.signal or pyMOR
        Its weights play no part.
    G, C, D : matrix, optional
        By default G is B, C is the problem's, and D is zero or that of the model. These and the next three may vary,
        as the matrices of a `Problem` may.
    W, V, N : weight, optional
        The intensities of w and v, or in discrete time their covariances, and E[w vᵀ]. By default I, I and zero.
    P0, Z0 : optional
        The covariance at t = 0 is Z0 P0 Z0ᵀ. By default Z0 is the identity, and P0 zero.
    t_final : float, optional
        The horizon of a model, by default infinite.
    method, steps, times, rtol, progress, guess : optional
        As for `solve`.

    References
    ----------
    Kalman and Bucy, J. Basic Eng. 83 (1961).

    Examples
    --------
    >>> from dre_tt import Problem
    >>> round(kalman(Problem(A=0, B=1, C=1, t_final=2)).gain(2.0).item(), 5)  # tanh(2)
    0.96403
    """
    problem = problem_of(problem, t_final)
    times, rtol = grid_of(problem, steps, times), convert.tolerance("rtol", rtol)
    problem, given = problem.resolved(times, rtol), {"G": G, "W": W, "V": V, "C": C, "D": D, "N": N, "P0": P0, "Z0": Z0}
    noise = Noise.of(problem, times, rtol, bool(problem.dt), given)
    if guess is not None:
        convert.instance("guess", guess, Estimator, "pass the result of an earlier kalman")
    earlier, mirrored = guess.dual if guess else None, None if problem.steady else times[-1] - times[::-1]
    try:
        solution = solve(noise.dual(problem), method, times=mirrored, rtol=rtol, progress=progress, guess=earlier)
    except ConvergenceError as error:
        in_own_words = error.report and error.report.reason == "no steady state"
        raise ConvergenceError(str(error) if in_own_words else f"{error} {DUAL_WORDS}", error.report) from None
    return Estimator(solution, problem.B, noise.D if callable(noise.D) or largest(noise.D) else None)
