"""Arguments that are functions of time: looked at, checked, and approximated once."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base import convert
from ..base.arrays import EPS, Array, Matrix, dense, largest, norm
from ..base.errors import InputError
from ..sparse.direct import lu
from ..time import grid
from ..time.expansion import Expansion
from ..time.piecewise import Piecewise
from . import fitting
from .stacks import WEIGHTS, at_time, checked_stack
from .value_spaces import MOST_TERMS, OUT_OF_RANGE, Entries, OutOfRange, SpanOfValues, TooManyTerms
from .weights import LARGEST_DENSE, stored

FIT_SHARE = 1e-4  # A function is fitted to this share of rtol,
FINEST = 3e-14  # but not beyond this relative error.
LEAST_TEST_TIMES = 1000
# The first times at which a function is sampled, as shares of the horizon. They avoid round numbers.
FIRST_SAMPLES = np.append(1.0, (np.arange(24) + 0.382) / 24)
# Where a value is far larger than the first samples, the fit starts again with more, so many times at most.
RESTARTS = 6
MOST_FIRST_SAMPLES = 200
STRIDE = 0.3  # the change of E, relative to itself, over which it cannot have become singular


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Sampled:
    """The function of t that is linear between `values[j]` at `times[j]`.

    Parameters
    ----------
    times : array
        At least two, increasing. In a discrete problem N samples may serve N steps.
    values : array or list
        A dense or sparse matrix for each, time first.

    Examples
    --------
    >>> Sampled([0, 2], [[1, 0], [3, 0]])(0.5)
    array([1.5, 0. ])
    """

    times: Array
    values: tuple[Matrix, ...]

    def __init__(self, times: Any, values: Any) -> None:
        times = np.atleast_1d(dense(convert.real_array("times", times)).squeeze())
        if times.ndim != 1 or len(times) < 2 or (np.diff(times) <= 0).any():
            raise InputError("times of Sampled must be a vector of at least two times that increase.")
        if not hasattr(values, "__len__") or np.isscalar(values) or sp.issparse(values) or len(values) != len(times):
            raise InputError(f"values of Sampled must hold one item for each of the {len(times)} times, time first.")
        if isinstance(values, np.ndarray) and values.dtype == float and np.isfinite(values).all():
            values = tuple(np.array(value) for value in values)
        else:
            values = tuple(convert.real_array(f"values at t = {t:g}", v) for t, v in zip(times, values, strict=True))
        for t, value in zip(times, values, strict=True):
            if value.shape != values[0].shape:
                shapes = convert.shape_of(value), convert.shape_of(values[0])
                raise InputError(f"values of Sampled has {shapes[0]} at t = {t:g}, but {shapes[1]} at first.")
        vars(self).update(times=convert.frozen(times), values=tuple(map(convert.frozen, values)))

    def __call__(self, t: float) -> Matrix:
        """The value at the time t, which must lie within the samples."""
        first, last = self.times[[0, -1]]
        if not first - (margin := grid.SLACK * (last - first)) <= t <= last + margin:
            raise InputError(f"the samples run from {first:g} to {last:g} only; cover the whole horizon.")
        j = min(max(int(self.times.searchsorted(t)), 1), len(self.times) - 1)
        weight = min(max((t - self.times[j - 1]) / (self.times[j] - self.times[j - 1]), 0.0), 1.0)
        return (1 - weight) * self.values[j - 1] + weight * self.values[j]

    def __repr__(self) -> str:
        return f"Sampled({len(self.times)} times from {self.times[0]:g} to {self.times[-1]:g})"


def expanded(
    name: str, function: Any, checked: Callable[[Any], Matrix], times: Array, breaks: Array | None, rtol: float
) -> Expansion:
    """The `checked` values of a function over the grid `times`. Without `breaks`, it is constant on each step."""
    t_final = float(times[-1])
    function = on_steps(function, times) if breaks is None else function
    with at_time(name, t_final):
        shape = checked(last := function(t_final)).shape
    noise = float(np.finfo(np.float32).eps) if getattr(last, "dtype", None) == np.float32 else 0.0

    def stack(times: Array) -> Any:
        return checked_stack(name, _evaluated(name, function, times), times, checked, shape, discrete=breaks is None)

    def fitted(values: fitting.Values) -> Expansion:
        """The expansion of the values: step by step, linear between samples, or in polynomial pieces."""
        if breaks is None:
            return fitting.stepwise(values, times)
        knots = _knots(function)
        knots = knots[(knots > 1e-12 * t_final) & (knots < (1 - 1e-12) * t_final)]
        if isinstance(function, Sampled):
            return fitting.linear(values, np.concatenate([[0], knots, [t_final]]))
        test_times = np.union1d(
            times, np.linspace(0, t_final, LEAST_TEST_TIMES + 1) if len(times) <= LEAST_TEST_TIMES else []
        )
        return fitting.smooth(values, test_times, np.append(breaks, knots))

    try:
        if max(shape) <= LARGEST_DENSE:
            return fitted(Entries(stack, shape, max(FIT_SHARE * rtol, FINEST, 10 * noise), name in WEIGHTS))
        first = FIRST_SAMPLES * t_final if breaks is not None else times[(FIRST_SAMPLES * (len(times) - 1)).astype(int)]
        return _in_span(name, fitted, lambda t: stored(stack(np.array([t]))[0]), first, times, rtol, noise)
    except fitting.TooRough as error:
        raise InputError(
            f"{name} is too rough to resolve near t = {error.args[0]:.9g} within the limit of {fitting.MOST_PIECES} "
            "polynomial pieces. List its jumps and kinks in breaks, pass samples as Sampled(times, values), or use a "
            "larger rtol."
        ) from None
    except TooManyTerms:
        raise InputError(
            f"The values of {name} over the horizon are no sum of at most {MOST_TERMS} constant matrices, which is "
            "the limit on its terms. Use a larger rtol, or a shorter horizon."
        ) from None


def on_steps(function: Any, times: Array) -> Any:
    """The function, where N samples for N steps get one more, so that the last value holds at t_final too."""
    if isinstance(function, Sampled) and times[-2] * (1 - grid.SLACK) <= function.times[-1] < times[-1] * (
        1 - grid.SLACK
    ):
        return Sampled([*function.times, times[-1]], [*function.values, function.values[-1]])
    return function


def _in_span(
    name: str,
    fitted: Callable[[SpanOfValues], Expansion],
    value: Callable[[float], Matrix],
    first: Array,
    times: Array,
    rtol: float,
    noise: float,
) -> Expansion:
    """A large matrix has one tolerance for the whole horizon, with which it keeps its digits where it is small."""
    inverted = name in ("R", "V", "E")
    sizes = np.array([abs(value(t).diagonal()) if name in ("R", "V") else [largest(value(t))] for t in (0.0, *first)])
    shares = (sizes / sizes.max(axis=0).clip(1e-300)).min(axis=1)
    share = shares.min() if inverted else max(np.quantile(shares[shares > 0], 0.25) if shares.any() else 1, 1e-4)
    if share * rtol < 10 * EPS and share < 1e-3:
        t = (0.0, *first)[np.argmin(shares)]
        raise InputError(f"{name} at t = {t:.9g} is only {share:.0e} of its largest, too little for rtol = {rtol:g}.")
    for restart in range(RESTARTS):
        try:
            return fitted(SpanOfValues(value, first, max(FIT_SHARE * rtol * share, FINEST), noise))
        except OutOfRange as outlier:
            # What moves, such as a narrow heater, peaks at a different time in each entry.
            denser = times[:: max(len(times) // min(50 * 2**restart, MOST_FIRST_SAMPLES), 1)]
            first = np.append(first, [*np.setdiff1d(denser, first), *outlier.args])
    raise InputError(
        f"{name} has over {RESTARTS - 1} short peaks, which is the limit, where an entry is {OUT_OF_RANGE:g} times as "
        f"large as elsewhere; one is at t = {first[-1]:.9g}. Shorten the horizon, or widen the peaks."
    )


def _knots(function: Any) -> Array:
    """The times at which a `Sampled` or an interpolant of SciPy may have kinks. Of other functions none is known."""
    if isinstance(function, Sampled):
        return function.times
    known = type(function).__module__.startswith("scipy.interpolate")
    return np.ravel(getattr(function, "x", getattr(function, "t", [])) if known else [])


def _evaluated(name: str, function: Any, times: Array) -> Any:
    """The function's values at all times, in one call where it allows that. An error in it is told its time."""
    with suppress(ValueError):  # the loop finds the time
        if isinstance(function, Sampled) and len(times) > 1 and not sp.issparse(function.values[0]):
            function(times.min()), function(times.max())
            return Piecewise.linear(function.times, np.array(function.values)).each(times)
        if len(_knots(function)) and hasattr(function, "axis"):
            return np.moveaxis(function(times), function.axis, 0)
    values: list[Any] = []
    try:
        for t in times.tolist():
            value = function(t)
            reused = len(times) > 1 and hasattr(value, "ndim")  # it may fill one array again and again
            values.append(value.copy() if reused else value)
    except Exception:
        with at_time(name, times[len(values)]):
            raise
    return values


def require_regular(E: Expansion, name: str = "E") -> None:
    """Raise an InputError if the matrix E turns singular at any time.

    Each piece is crossed in steps over which E changes little beside itself, and such a step cannot pass a singularity.
    """
    if E.core_slices is None and not E.pattern and _plainly_regular(E):
        return
    edges, random_block = E.weights.edges, np.random.default_rng(0).standard_normal((E.shape[0], 2))
    fewest_steps = max(len(E.weights.nodes) - 1, 1)  # on each piece
    known, solve = None, None  # the last value that was factorised, and its solver

    def near(matrix: Matrix) -> bool:
        """Whether known⁻¹ (matrix − known) is small, by the power method."""
        block, change = random_block / norm(random_block), matrix - known
        for _ in range(4):
            block = solve(change @ block) if solve else np.inf * block
            if not 0 < (size := norm(block)) < np.inf:
                return size == 0
            block /= size
        return size <= STRIDE

    for a, b in zip(edges[:-1], edges[1:], strict=True):
        s, step = np.nextafter(a + 2e-12 * edges[-1] * (fewest_steps == 1), b), (b - a) / fewest_steps
        while s < b:
            if not (solve and near(E.combined(E.weights(s)))):
                known = sp.csc_array(E.combined(E.weights(s)))
                try:
                    solve = lu(known).solve
                except RuntimeError:
                    step = 0
            if step and near(E.combined(E.weights(end := min(s + step, b)))):
                s, step = end, min(1.5 * step, (b - a) / fewest_steps)
            elif step > 1e-11 * edges[-1]:
                step, solve = step / 2, None
            else:
                raise InputError(
                    f"{name} turns singular at t = {edges[-1] - s:.6g}; keep it regular, or list a jump in breaks."
                )


def _plainly_regular(E: Expansion) -> bool:
    """Whether each piece stays near its own middle value, which is regular."""
    values = E.weights.values.reshape(*E.weights.values.shape[:2], *E.shape)
    middles = values[:, [values.shape[1] // 2]]
    if not (np.linalg.cond(middles) < 1e12).all():
        return False
    return bool(np.linalg.norm(np.linalg.inv(middles) @ (values - middles), axis=(2, 3)).max() <= STRIDE)
