"""The solution of the Riccati equation over the whole horizon."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..base import convert
from ..base.arrays import Array, dense, finite_eigenvalues, symmetrised
from ..base.errors import InputError
from ..base.limits import require_memory
from ..base.report import Report
from ..dense.routes import STEPWISE
from ..problem.problem import Problem, over
from ..tensor.ttpy import as_vector
from ..tensor.tucker import SymmetricTucker
from ..time import grid
from ..time.piecewise import Piecewise
from . import archive
from .forms import forms, reported
from .gain import Gain
from .history import GainFirst, History

PRINTED = 12  # states, up to which a solution prints its gain
MOST_POLES = 3000
GAIN_BLOCK = 4_000_000  # numbers of K that `gains` computes at once


class Ranks(NamedTuple):
    """The ranks of P in time and in space."""

    time: int
    space: int


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Solution:
    """The gain K(t) and the matrix P(t) over the whole horizon.

    Parameters
    ----------
    problem : Problem
    times : array
        The grid, from 0 to t_final.
    tensor : SymmetricTucker or None
        T, X and V of P(tⱼ) = V (Σₛ T[j, s] · X[s]) Vᵀ on the grid. If it is given, P is linear between grid times.
    report : Report
    history : History, optional
        The gain and P on a time axis of their own, from which `tensor` is built on demand.
    kind : {"exact", "euler", "hold", "discrete"}, optional
        The time scheme, by default that of the report. The last two hold the input over each step of the grid.
    """

    problem: Problem
    times: Array
    report: Report
    history: History | GainFirst
    kind: str

    def __init__(
        self,
        problem: Problem,
        times: Array,
        tensor: SymmetricTucker | None = None,
        report: Any = None,
        history: Any = None,
        kind: str = "",
    ) -> None:
        convert.instance("report", report, Report, "pass the Report of the solve")
        if (
            tensor is None
            and history is not None
            and len(times) == len(history.times)
            and times[-1] != history.times[-1]
        ):
            tensor = history.tensor  # the same slices on another horizon
        if tensor is not None and not (history and tensor is history.built and times is history.times):
            history = History.of(times, tensor)
        if isinstance(history, History):
            convert.frozen(history.basis)
        values = problem, convert.frozen(times), report, history, kind or report.scheme
        for field, value in zip(fields(self), values, strict=True):
            object.__setattr__(self, field.name, value)  # as the __init__ of any frozen dataclass does

    @property
    def tensor(self) -> SymmetricTucker:
        """P on the grid. The default method builds it when it is first read."""
        return self.history.tensor

    @property
    def ranks(self) -> Ranks:
        """The ranks of `tensor` in time and in space."""
        return Ranks(*self.tensor.ranks)

    @property
    def nbytes(self) -> int:
        """The memory that the solution holds for P and K. It grows when `tensor` is built."""
        return self.history.nbytes + self.times.nbytes

    def gain(self, t: Any = None) -> Array:
        """The m x n feedback gain K(t), for u = −K(t) x. It costs O(n · space rank · m).

        Parameters
        ----------
        t : float or array
            A time of the horizon. An array of times gives a stack of gains. If the horizon is infinite, t may be left
            out, here and in `factors` and `matrix`.
        """
        if isinstance(t, float) or t is None or not (times := self._checked("t", t)).ndim:
            return self._gain.at(self.start_of(t))
        shape = self.problem.m, self.problem.n
        require_memory(times.size * shape[0] * shape[1], f"The gain at {times.size} times", "loop over gains(times)")
        return self.stacker(self._worth_a_copy(times.size))(times.ravel()).reshape(*times.shape, *shape)

    def gains(self, times: Any = None) -> Iterator[Array]:
        """K at each of `times`, by default the grid's. One pass over the basis serves many: faster than `gain`."""
        times = self.times if times is None else self._checked("times", times)
        if times.ndim > 1:
            raise InputError(f"times is {convert.shape_of(times)}; give a vector, or use gain(times) for any shape.")
        return self._each_gain(np.atleast_1d(times))

    def _checked(self, name: str, times: Any) -> Array:
        return dense(convert.real_array(name, grid.widened(self.times, times)))

    def _each_gain(self, times: Array) -> Iterator[Array]:
        """K at each time, computed a block of times at once."""
        count, stack = (
            max(GAIN_BLOCK // (self.problem.m * self.problem.n), 1),
            self.stacker(self._worth_a_copy(len(times))),
        )
        for start in range(0, len(times), count):
            yield from stack(times[start : start + count])

    def stacker(self, many: bool = True) -> Callable[[Any], Any]:
        """A function from a few times to their gains. For `many` calls it holds a copy of the basis."""
        stack = self._gain.stacker(many)
        return lambda times: stack(self._starts_of(times))

    def inputs(self, states: Any) -> Array:
        """The optimal inputs for `states`, which has a row for each grid time."""
        if not (isinstance(states, np.ndarray) and states.dtype == float):  # which needs no copy
            states = dense(convert.real_array("states", states))
        if states.shape[1:] != (self.problem.n,) or not (self.problem.steady or len(states) == len(self.times)):
            raise InputError(
                f"states is {convert.shape_of(states)}; give a row of {self.problem.n} states for each of the "
                f"{len(self.times)} times."
            )
        return -self._gain.products(np.zeros(len(states)) if self.problem.steady else self.times, states)

    def input(self, t: float, x: Array) -> Array:
        """The optimal input −K(t) x for the state x at time t, without forming K(t)."""
        return -self._gain.product(self.start_of(t), convert.vector("x", x, self.problem.n, "state"))

    def factors(self, t: float | None = None) -> tuple[Array, Array]:
        """L, n x space rank, and a symmetric D with P(t) = L D Lᵀ at the time t."""
        return self.history.basis, self.history.source(self.times[-1] - self.start_of(t))

    def matrix(self, t: float | None = None) -> Array:
        """P at the time t, as a dense n x n array."""
        require_memory(2 * self.problem.n**2, f"matrix(t) for n = {self.problem.n}", "use factors(t) or gain(t)")
        L, D = self.factors(t)
        return symmetrised(L @ D @ L.T)

    def cost(self, x0: Any, t: float = 0.0) -> float:
        """The optimal cost to go, ½ x0ᵀEᵀP(t)E x0.

        It is within 100 · rtol of itself. A `Notice` says when x0 is so cheap that its cost drowns in the error of P.

        Parameters
        ----------
        x0 : array
            The state, with n entries.
        t : float
            The time at which the system is in that state.
        """
        t, x, rtol = self.start_of(t), convert.vector("x0", x0, self.problem.n, "state"), self.report.rtol
        if self.history.gain_alone:
            return self.simulated_cost(x, t)
        momentum, basis = self._gain.mass(t) @ x, self.history.basis
        spread = np.einsum("i,ij,ij->j", momentum**2, basis, basis)
        twice, error = forms(self, t, momentum[None] @ basis, spread[None])
        return reported("cost", twice / 2, error / 2, rtol, not self.problem.indefinite).item()

    def simulated_cost(solution, x: Array, t: float) -> float:  # the name of its first argument is released
        """The cost from the state x at the time t, by simulation. `cost` uses it where there is no P."""
        from ..control.simulation.simulate import simulated_cost  # that layer builds on this one

        return simulated_cost(solution, x, t)

    def to_tt(self) -> list[Array]:
        """The three tensor-train cores of P[j, :, :], for all of `times`."""
        require_memory(self.problem.n * self.ranks.time * self.ranks.space, "to_tt()", "use the tensor attribute")
        return self.tensor.to_tt()

    def to_ttpy(self) -> Any:
        """P on the grid as a `tt.vector` of ttpy."""
        return as_vector(self.to_tt())

    def save(self, path: str | os.PathLike[str], *, compact: bool = False) -> None:
        """Write one self-contained `.npz` file, which `load` reads. A failure leaves an existing file whole.

        Parameters
        ----------
        path : str or path
        compact : bool
            Whether to leave out the tensor where the history can rebuild it.
        """
        archive.write(path, self, compact)

    def with_report(self, **changes: Any) -> "Solution":
        """The same solution with these fields of its report changed."""
        return replace(self, report=replace(self.report, **changes))

    def start_of(self, t: float | None) -> float:
        """The checked time t, or if the input is constant over each step, the start of that step."""
        if self.problem.steady:
            convert.number("t", 0.0 if t is None else t)
            return 0.0
        if t is None:
            raise InputError(f"t is missing; give a time from 0 to t_final = {self.problem.t_final:g}.")
        return (grid.step_start if self.kind in STEPWISE else grid.within)(self.times, t)

    def __iter__(self) -> Iterator[Array]:
        """The gain, EᵀPE and the closed loop's poles of an infinite horizon, as `lqr` gives them in MATLAB."""
        if not self.problem.steady:
            raise InputError("A solution of a finite horizon does not unpack; use gain(t) and matrix(t).")
        poles, E = closed_loop_poles(self), self.problem.E
        return iter([self.gain(), symmetrised(E.T @ (E.T @ self.matrix()).T), poles])

    def __str__(self) -> str:
        """A small solution of the infinite horizon shows its gain and its poles."""
        if not (self.problem.steady and max(self.problem.n, self.problem.m) <= PRINTED):
            return repr(self)
        K, poles = (
            np.array2string(part, precision=5, prefix=" " * 8) for part in (self.gain(), closed_loop_poles(self))
        )
        return f"K     = {K}\npoles = {poles}"

    def __repr__(self) -> str:
        ranks = f"space rank {self._gain.rank}" if self.history.large else f"ranks={tuple(self.ranks)}"
        return f"Solution(n={self.problem.n}, steps={len(self.times) - 1}, {ranks}, {self.nbytes / 1e6:.3g} MB)"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_gain"}

    @cached_property
    def _gain(self) -> Gain:
        return Gain(self.problem, self.history, float(self.times[-2 if self.kind in STEPWISE else -1]))

    def _starts_of(self, times: Any) -> Array:
        """As `start_of`, for many times."""
        times = np.zeros(len(times)) if self.problem.steady else grid.all_within(self.times, times)
        return grid.step_starts(self.times, times) if self.kind in STEPWISE else times

    def _worth_a_copy(self, count: int) -> bool:
        """Whether so many gains are found faster with a copy of VᵀE."""
        return self.problem.m * count > self._gain.rank / 4


def closed_loop_poles(solution: Solution) -> Array:
    """The finite eigenvalues of (A − BK, E) on an infinite horizon."""
    problem = solution.problem
    if problem.n > MOST_POLES:
        raise InputError(f"Unpacking computes all poles, for up to {MOST_POLES} states; use gain() and factors().")
    finite = problem.constraints.free if problem.constraints else problem.n
    return np.sort_complex(finite_eigenvalues(dense(problem.A) - problem.B @ solution.gain(), problem.E, finite))


def feedback_over(solution: Solution, times: Array) -> Solution:
    """The gain of a constant problem on the grid of a shorter horizon. Nothing of the result but its gain is of use."""
    gains = solution.history.gains
    if gains and solution.problem.steady:
        gains = Piecewise.constant(times[[0, -1]], gains.values[0])
    history = replace(solution.history, times=times, gains=gains)  # type: ignore[arg-type]
    history = replace(history, given_tensor=None) if isinstance(history, History) else history
    return Solution(over(solution.problem, float(times[-1])), times, None, solution.report, history, solution.kind)
