"""Filtering and smoothing of a record."""

import warnings
from functools import partial
from typing import Any

import numpy as np

from ...base import convert
from ...base.accuracy import CONTRACT
from ...base.arrays import Array
from ...base.errors import ConvergenceError, InputError, Notice
from ...base.progress import listening
from ...base.report import Listener
from ...base.threads import serial_blas, together
from ...dense.failures import BREAKDOWNS, Undetermined
from ...dense.smoothing.rows import Rows
from ...dense.smoothing.smoother import Moments, smoothed
from ...driver.solve import DEFAULT_STEPS, grid_of
from ...problem.problem import Problem, over
from ...problem.stacks import is_stack
from ...projection.basis_loop import Stalled
from ...standard_form.plant import NotLowRank
from ...time import grid
from ..noise import DUAL_WORDS, Noise, problem_of
from .coordinates import Coordinates, candidates, prior_root
from .estimates import Estimates, distance
from .record import Record, record_of, stamps_of
from .round_off import checked_moments
from .sampled_system import ProjectedSystem

FAR = 10.0  # standard deviations, beyond which a reading contradicts the start


def estimate(
    problem: Any,
    outputs: Any,
    inputs: Any = None,
    *,
    times: Any = None,
    x0: Any = None,
    G: Any = None,
    W: Any = None,
    V: Any = None,
    C: Any = None,
    D: Any = None,
    N: Any = None,
    P0: Any = None,
    Z0: Any = None,
    rtol: float = 1e-6,
    progress: bool | Listener | None = None,
) -> Estimates:
    """Filter and smooth samples y = C x + D u + v of the system E x' = A x + B u + G w.

    Parameters
    ----------
    problem : Problem or a model of python-control, scipy.signal or pyMOR
        Its weights play no part. If its matrices are constant, t_final may be `numpy.inf`.
    outputs : array, masked array or pandas object
        One row for each sample. NaN or masked entries are gaps, and rows of them at the end give a forecast. For a
        discrete problem row k is y at step k.
    inputs : array, optional
        One row for each sample, which is held until the next.
    times : array
        For a continuous problem, the stamps of the rows, in order. Dates count in seconds from the first.
    x0 : array, optional
        The mean of the state at the first row, before its reading. It is zero by default.
    G, W, V, C, D, N, P0, Z0 : optional
        As for `kalman`, but V is always the covariance of one sample. N needs a discrete problem.
    rtol : float
        Means, covariances and the log-likelihood are within 10 · rtol. Each variance is within 100 · rtol of itself,
        or for a projected system of the largest.
    progress : bool or function, optional
        As for `solve`, while a basis is sought.

    References
    ----------
    Kalman, J. Basic Eng. 82 (1960). De Jong, J. Amer. Statist. Assoc. 84 (1989), for the smoother.

    Examples
    --------
    >>> level = Problem(A=1, B=1, C=1, dt=1, t_final=np.inf)
    >>> estimate(level, [1.0, np.nan, 3.0], V=1e-12, P0=1e6).smoothed.round(3).ravel()
    array([1., 2., 3.])
    """
    problem, rtol = problem_of(problem), convert.tolerance("rtol", rtol)
    given = {"G": G, "W": W, "V": V, "C": C, "D": D, "N": N, "P0": P0, "Z0": Z0}
    varying = any(is_stack(value) or callable(value) for value in given.values())
    if problem.steady and varying:
        rows = len(outputs) if hasattr(outputs, "__len__") else 1
        problem = over(problem, rows * problem.dt if problem.dt else float(stamps_of(problem, times, rows)[-1]) or 1.0)
    test_times = grid_of(problem, DEFAULT_STEPS, None) if varying or problem.varying else np.array([0.0, 1.0])
    problem = problem.resolved(test_times, rtol)
    noise = Noise.of(problem, test_times, rtol, True, given)
    if noise.correlated and not problem.dt:
        raise InputError("N is given, but the noise of a sample has no correlation with white noise; use dt, or no N.")
    record = record_of(problem, outputs, inputs, times, noise.C.shape[0])
    margin = grid.SLACK * test_times[-1]
    if (varying or problem.varying) and not -margin <= record.times[0] <= record.times[-1] <= test_times[-1] + margin:
        raise InputError(
            f"times runs from {record.times[0]:g} to {record.times[-1]:g}, but matrices that vary are known "
            f"from 0 to t_final = {test_times[-1]:g} only; cover the record."
        )
    x0 = np.zeros(problem.n) if x0 is None else convert.vector("x0", x0, problem.n, "state")
    with serial_blas(), np.errstate(all="ignore"), listening(progress) as listener:
        try:
            return _converged(problem, noise, record, x0, rtol, listener, P0 is not None or Z0 is not None)
        except Undetermined as error:
            raise InputError(
                f"V is singular, and row {error.args[0]} of outputs reads what is known exactly, and is not "
                "shown to agree with it; make V positive definite."
            ) from None
        except (NotLowRank, Stalled, *BREAKDOWNS) as error:
            raise ConvergenceError(f"estimate failed: {error} {DUAL_WORDS}") from None


def _converged(
    problem: Problem, noise: Noise, record: Record, x0: Array, rtol: float, listener: Listener, prior_given: bool
) -> Estimates:
    """The estimates on the whole state, or on the first basis whose result agrees with that on the one before."""

    def run(coordinates: Coordinates) -> tuple[ProjectedSystem, Rows, Moments]:
        """Filter and smooth the record in these coordinates."""
        first = max(float(record.times[0]), 0.0)
        system = ProjectedSystem(problem, noise, coordinates)
        start = system.start(np.column_stack([x0, prior_root(noise, problem.n)]), first)
        # On a basis, the comparison with the one before shows round-off too.
        smoother = partial(smoothed, entrywise=False) if coordinates.projected else checked_moments
        moments = smoother(rows := system.rows(record), start[:, 0], start[:, 1:], rtol)
        if not np.isfinite(moments.log_likelihood + moments.means.sum() + moments.variances.sum()):
            raise OverflowError("the covariance overflows, since a mode grows that the outputs do not see.")
        return system, rows, moments

    found = candidates(problem, noise, record, x0, rtol, listener)
    change, before = np.inf, None
    for coordinates in found:
        if coordinates.projected and before is None:  # the first two go side by side
            first, second = coordinates, next(found, None)
            if second is None:
                break
            coordinates = second
            earlier, (system, rows, moments) = together(partial(run, first), partial(run, coordinates))
            before = first.right, earlier[2]
        else:
            system, rows, moments = run(coordinates)
        if coordinates.projected and before:
            change = distance((coordinates.right, moments), before)
        if not coordinates.projected or change <= CONTRACT * rtol:
            if not prior_given:
                _notice_far_start(rows, moments)
            return Estimates(record, moments, system.lift(), (rows.C, system.known_outputs(record)), rtol)
        before = coordinates.right, moments
    raise Stalled(f"two bases differ by {change:.0e}, which misses rtol = {rtol:g}; use a larger rtol.")


def _notice_far_start(rows: Rows, moments: Moments) -> None:
    """Warn if the first readings contradict x0, which without P0 is taken as known exactly."""
    for k in np.flatnonzero(~np.isnan(rows.y).all(axis=1))[:1]:
        C, V = (M[k] if M.ndim > 2 else M for M in (rows.C, rows.V))
        deviations = np.sqrt((C @ moments.covariances[0, k : k + 1][0] @ C.T + V).diagonal())
        distances = np.abs(rows.y[k] - C @ moments.means[0, k]) / deviations
        if (distances > FAR).any():
            message = (
                f"Row {k} of outputs is {np.nanmax(distances):.0f} standard deviations from what x0 predicts. Without "
                "P0 the first state is taken as known exactly; give P0 if it is not."
            )
            warnings.warn(message, Notice, stacklevel=4)
