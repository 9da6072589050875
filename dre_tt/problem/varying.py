"""Arguments that are functions of time: looked at, checked, and approximated once."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base import convert, grid
from ..base.arrays import EPS, Array, Matrix, dense, largest, norm
from ..base.errors import InputError
from ..base.expansion import Expansion
from ..sparse.direct import lu
from . import fitting
from .frames import TooRough
from .weights import stored

FIT_SHARE = 1e-4  # of rtol
FINEST = 3e-14
LEAST_LOOKS = 1000
STRIDE = 0.3  # the change of E, relative to itself, over which it cannot have become singular


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Sampled:
    """The function of t that is linear between `values[j]` at `times[j]`. The values may be dense or sparse.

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
        values = tuple(convert.real_array(f"values at t = {t:g}", v) for t, v in zip(times, values, strict=True))
        for t, value in zip(times, values, strict=True):
            if value.shape != values[0].shape:
                shapes = convert.shape_of(value), convert.shape_of(values[0])
                raise InputError(f"values of Sampled has {shapes[0]} at t = {t:g}, but {shapes[1]} at first.")
        vars(self).update(times=convert.frozen(times), values=tuple(map(convert.frozen, values)))

    def __call__(self, t: float) -> Matrix:
        first, last = self.times[[0, -1]]
        if not first - (slack := grid.SLACK * (last - first)) <= t <= last + slack:
            raise InputError(f"the samples run from {first:g} to {last:g} only; cover the whole horizon.")
        j = min(max(int(self.times.searchsorted(t)), 1), len(self.times) - 1)
        weight = min(max((t - self.times[j - 1]) / (self.times[j] - self.times[j - 1]), 0.0), 1.0)
        return (1 - weight) * self.values[j - 1] + weight * self.values[j]

    def __repr__(self) -> str:
        return f"Sampled({len(self.times)} times from {self.times[0]:g} to {self.times[-1]:g})"


@contextmanager
def at_time(name: str, t: float) -> Iterator[None]:
    """Whatever goes wrong says when."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name} at t = {t:.9g}: {error}") from None
    except Exception as error:
        error.__notes__ = [*getattr(error, "__notes__", ()), f"This happened in {name} at t = {t:.9g}."]  # type: ignore[attr-defined]
        raise


def expanded(
    name: str, function: Any, checked: Callable[[Any], Matrix], times: Array, breaks: Array | None, rtol: float
) -> Expansion:
    """The `checked` values of a function over the grid `times`. Without `breaks`, it is constant on each step."""
    t_final = float(times[-1])
    with at_time(name, t_final):
        shape = checked(last := function(t_final)).shape

    def value(t: float) -> Matrix:
        with at_time(name, t):
            if (matrix := checked(function(float(t)))).shape != shape:
                raise InputError(
                    f"it is {convert.shape_of(matrix)}, but {shape[0]} x {shape[1]} at t_final; keep one shape."
                )
            return stored(matrix)

    exact = breaks is None or isinstance(function, Sampled)
    # Where a matrix is far below its largest, it must still have its digits. R and E are inverted, so always.
    spread = fitting.FIRST_SAMPLES * t_final if breaks is not None else times[:: 1 + len(times) // 25]
    sizes = np.array([abs(value(t).diagonal()) if name in ("R", "V") else [largest(value(t))] for t in (0.0, *spread)])
    shares = (sizes / sizes.max(axis=0).clip(1e-300)).min(axis=1)
    share = (
        shares.min()
        if name in ("R", "V", "E")
        else max(np.quantile(shares[shares > 0], 0.25) if shares.any() else 1, 1e-4)
    )
    if share * rtol < 10 * EPS and share < 1e-3:
        t = (0.0, *spread)[np.argmin(shares)]
        raise InputError(f"{name} at t = {t:.9g} is only {share:.0e} of its largest, too little for rtol = {rtol:g}.")
    tolerance = max(FIT_SHARE * rtol * share, FINEST)
    try:
        if breaks is None:
            return fitting.stepwise(value, times, tolerance)
        if exact:
            inside = function.times[(function.times > 1e-12 * t_final) & (function.times < (1 - 1e-12) * t_final)]
            return fitting.linear(value, np.concatenate([[0], inside, [t_final]]), tolerance)
        looks = np.union1d(times, np.linspace(0, t_final, LEAST_LOOKS + 1) if len(times) <= LEAST_LOOKS else [])
        single = getattr(last, "dtype", None) == np.float32
        return fitting.smooth(value, looks, breaks, tolerance, float(np.finfo(np.float32).eps) * single)
    except TooRough as error:
        raise InputError(
            f"{name} is too rough to resolve near t = {error.args[0]:.9g}. List its jumps and kinks in breaks, pass "
            "samples as Sampled(times, values), or use a larger rtol."
        ) from None


def require_regular(E: Expansion, name: str = "E") -> None:
    """March through each piece in steps over which E changes little beside itself. They cannot pass a singularity."""
    edges, probe = E.weights.edges, np.random.default_rng(0).standard_normal((E.shape[0], 2))
    longest, solve, known = max(E.weights.series.shape[1] - 1, 1), None, None

    def near(matrix: Matrix) -> bool:
        """By the power method for known⁻¹ (matrix − known)."""
        block, change = probe / norm(probe), matrix - known
        for _ in range(4):
            block = solve(change @ block) if solve else np.inf * block
            if not 0 < (size := norm(block)) < np.inf:
                return size == 0
            block /= size
        return size <= STRIDE

    for a, b in zip(edges[:-1], edges[1:], strict=True):
        s, step = np.nextafter(a + 2e-12 * edges[-1] * (longest == 1), b), (b - a) / longest
        while s < b:
            if not (solve and near(E.combined(E.weights(s)))):
                known = sp.csc_array(E.combined(E.weights(s)))
                try:
                    solve = lu(known).solve
                except RuntimeError:
                    step = 0
            if step and near(E.combined(E.weights(end := min(s + step, b)))):
                s, step = end, min(1.5 * step, (b - a) / longest)
            elif step > 1e-11 * edges[-1]:
                step, solve = step / 2, None
            else:
                raise InputError(
                    f"{name} turns singular at t = {edges[-1] - s:.6g}; keep it regular, or list a jump in breaks."
                )
