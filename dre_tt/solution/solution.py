"""The solution of the Riccati equation over the whole horizon."""

import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..base import convert, grid
from ..base.arrays import EPS, Array, dense, flattened, largest, norm, row_norms, symmetrised
from ..base.errors import Notice
from ..base.limits import require_memory
from ..base.report import Report
from ..base.threads import product
from ..problem.frozen import Frozen
from ..problem.problem import Problem
from ..tensor.ttpy import as_vector
from ..tensor.tucker import SymmetricTucker
from . import archive
from .history import History
from .record import Record

GAIN_BLOCK = 4_000_000  # numbers of K that `gains` computes at once
LOST_DIGITS = 1e-2  # a cost that may be off by more than this share comes with a notice


class Ranks(NamedTuple):
    time: int
    space: int


class _OnDemand:
    """The field `tensor`, which a solution with a history builds when it is first asked for."""

    def __get__(self, solution: Any, owner: Any = None) -> SymmetricTucker:
        if solution is None:
            raise AttributeError("tensor")  # tells dataclass that there is no default
        return solution.history.tensor if solution.history else vars(solution)["tensor"]

    def __set__(self, solution: Any, tensor: SymmetricTucker | None) -> None:
        vars(solution)["tensor"] = tensor


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """P(tⱼ) = V (Σₛ T[j, s] · X[s]) Vᵀ on the grid `times`, where `tensor` holds T, X and V.

    A scheme that is exact in time gives a `history` in place of the tensor, which is as accurate between grid points
    as on them. Without one, everything is interpolated linearly. That is of second order in the step, and keeps P
    positive semidefinite and free of overshoot in the layer at t_final.
    """

    problem: Problem
    times: Array
    tensor: _OnDemand = _OnDemand()
    report: Report  # type: ignore[misc]
    history: History | Record | None = None

    def __post_init__(self) -> None:
        given = vars(self)["tensor"]
        if (
            self.history
            and given is not None
            and (given is not self.history.built or self.times is not self.history.times)
        ):
            object.__setattr__(self, "history", None)  # dataclasses.replace has brought another tensor or grid
        for array in (self.times, self._basis, *(() if self.history else (given.time, given.core))):
            convert.frozen(array)

    @property
    def ranks(self) -> Ranks:
        """Those of `tensor`."""
        return Ranks(*self.tensor.ranks)

    @property
    def nbytes(self) -> int:
        """All that the solution holds of P and K. It grows when `tensor` is built."""
        return (self.history or self.tensor).nbytes + self.times.nbytes

    def gain(self, t: Any) -> Array:
        """The m x n feedback gain K(t), for u = −K(t) x, or a stack of them for an array of times.

        It costs O(n · space rank · m).
        """
        if not np.isscalar(t) and (times := dense(convert.real_array("t", t))).ndim:
            shape = self.problem.m, self.problem.n
            require_memory(
                times.size * shape[0] * shape[1], f"The gain at {times.size} times", "loop over gains(times)"
            )
            return np.fromiter(self.gains(times.ravel()), np.dtype((float, shape)), times.size).reshape(
                *times.shape, *shape
            )
        return (self._Et(t) @ (self._basis @ self._coefficients(t).T)).T + self._cross_gain(t)

    def gains(self, times: Any = None) -> Iterator[Array]:
        """K at each of `times`, by default the grid's. One pass over the basis serves many: faster than `gain`."""
        n, m, times = self.problem.n, self.problem.m, self.times if times is None else times
        count, stack = max(GAIN_BLOCK // (m * n), 1), self.stacker(m * len(times) > self._basis.shape[1] / 4)
        for start in range(0, len(times), count):
            yield from stack(times[start : start + count])

    def stacker(self, many: bool = True) -> Callable[[Any], Any]:
        """What gives K at a few times. For `many` calls it holds a copy of the basis."""
        if callable(self.problem.E) or not many:
            return lambda times: [*map(self.gain, times)]
        rows, crossed = (
            np.ascontiguousarray((self._Et(0.0) @ self._basis).T),
            self._constants[1] is None or self._constants[1].any(),
        )

        def stack(times: Any) -> Array:
            gains = product(np.vstack([*map(self._coefficients, times)]), rows).reshape(len(times), self.problem.m, -1)
            return np.add(gains, [*map(self._cross_gain, times)]) if crossed else gains

        return stack

    def inputs(self, states: Array) -> Array:
        """The optimal inputs for `states`, which has a row for each grid time."""
        if self.problem.varying:
            return np.array([self.input(t, x) for t, x in zip(self.times, states, strict=True)])
        coordinates = zip(self.times, product(states, self._Et(0.0) @ self._basis), strict=True)
        return -np.array([self._coefficients(t) @ x for t, x in coordinates]) - states @ self._cross_gain(0.0).T

    def input(self, t: float, x: Array) -> Array:
        """The optimal input −K(t) x, without forming K(t)."""
        x = convert.vector("x", x, self.problem.n, "state")
        return -self._coefficients(t) @ self._coordinates(x, t) - self._cross_gain(t) @ x

    def factors(self, t: float) -> tuple[Array, Array]:
        """L, n x space rank, and a symmetric D with P(t) = L D Lᵀ."""
        t = self.start_of(t)
        if self.history and (self.history.large or t not in self.times):
            return self._basis, self.history.small(self._to_go(t))
        return self._basis, self._combined(self.tensor.core, t)

    def matrix(self, t: float) -> Array:
        """P(t) as a dense n x n array."""
        require_memory(2 * self.problem.n**2, f"matrix(t) for n = {self.problem.n}", "use factors(t) or gain(t)")
        L, D = self.factors(t)
        return symmetrised(L @ D @ L.T)

    def cost(self, x0: Any, t: float = 0.0) -> float:
        """The optimal cost ½ x0ᵀEᵀP(t)E x0 from the state x0 at time t.

        P is accurate relative to its norm. A `Notice` says when x0 is so cheap that its cost drowns in that error.
        """
        x0, accuracy = convert.vector("x0", x0, self.problem.n, "state"), self.report.rtol
        coordinates = self._coordinates(x0, t)
        if isinstance(self.history, History) and not self.history.signs:
            root = self.history.root(self._to_go(t))
            cost, sizes = norm(coordinates @ root) ** 2, row_norms(root) ** 2
        else:
            D = self.factors(t)[1]
            cost, sizes = float(coordinates @ D @ coordinates), np.abs(D.diagonal())
        if isinstance(self.history, History) and self.history.whole and not self.history.signs:
            accuracy = 10 * EPS
        else:
            sizes = np.full_like(sizes, sizes.max(initial=0))
        doubt = accuracy * float(np.einsum("ij,ij,j->i", self._basis, self._basis, sizes) @ (self._Et(t).T @ x0) ** 2)
        if doubt > LOST_DIGITS * abs(cost):
            message = f"The cost {cost / 2:.3g} may be off by {doubt / 2:.1e}: x0 is far cheaper than other states"
            warnings.warn(f"{message} of its size. Use a smaller rtol, or simulate.", Notice, stacklevel=2)
        return cost / 2

    def to_tt(self) -> list[Array]:
        """The three tensor-train cores of P[j, :, :], for all of `times`."""
        require_memory(self.problem.n * self.ranks.time * self.ranks.space, "to_tt()", "use the tensor attribute")
        return self.tensor.to_tt()

    def to_ttpy(self) -> Any:
        """The same as a `tt.vector` of ttpy."""
        return as_vector(self.to_tt())

    def save(self, path: str | os.PathLike[str], *, compact: bool = False) -> None:
        """Write one self-contained `.npz` file, which `load` reads. A failure leaves an existing file whole.

        `compact` leaves out the tensor where the history can rebuild it.
        """
        tensor = None if compact and self.history else self.tensor
        archive.write(path, self.problem, self.times, tensor, self.report, self.history)

    def __repr__(self) -> str:
        large = self.history and self.history.large
        ranks = f"space rank {self._basis.shape[1]}" if large else f"ranks={tuple(self.ranks)}"
        return f"Solution(n={self.problem.n}, steps={len(self.times) - 1}, {ranks}, {self.nbytes / 1e6:.3g} MB)"

    @property
    def _basis(self) -> Array:
        return (self.history or self.tensor).basis

    def start_of(self, t: float) -> float:
        """The checked time t, or if the input is constant over each step, the start of that step."""
        return (grid.step_start if self.report.scheme in ("hold", "discrete") else grid.within)(self.times, t)

    def _to_go(self, t: float) -> float:
        return float(self.times[-1]) - self.start_of(t)

    def _coefficients(self, t: float) -> Array:
        """Of the gain, m x space rank."""
        if self.history:
            return self.history.gains(self._to_go(t))
        if self.problem.varying:
            return self._inputs(t) @ self._combined(self.tensor.core, t)
        return self._combined(self._gain_frames, t)

    def _combined(self, frames: Array, t: float) -> Array:
        return (grid.interpolate(self.times, self.tensor.time, t) @ flattened(frames)).reshape(frames.shape[1:])

    def _coordinates(self, x: Array, t: float) -> Array:
        return (self.problem.at(self._in_step(t)).E @ x) @ self._basis

    def _in_step(self, t: float) -> float:
        """The gain at t_final of a scheme with steps is that of the last step."""
        return min(self.start_of(t), self.times[-2]) if self.report.scheme in ("hold", "discrete") else self.start_of(t)

    def _Et(self, t: float) -> Any:
        return self.problem.E(self._in_step(t)).T if callable(self.problem.E) else self._constants[0]

    def _cross_gain(self, t: float) -> Array:
        return (
            self._cross_gain_of(self.problem.at(self._in_step(t))) if self._constants[1] is None else self._constants[1]
        )

    def _cross_gain_of(self, at: Frozen) -> Array:
        return at.cross_gain if largest(at.N) else np.zeros((self.problem.m, self.problem.n))

    @cached_property
    def _constants(self) -> tuple[Any, Any]:
        """Eᵀ, and the cross term's gain unless it varies."""
        at, problem = self.problem.at(0.0), self.problem
        return at.E.T, None if problem.varying and (callable(problem.N) or largest(at.N)) else self._cross_gain_of(at)

    @cached_property
    def _inputs(self) -> Callable[[float], Array]:
        return self.problem.inputs_on(self._basis)

    @cached_property
    def _gain_frames(self) -> Array:
        return self.problem.inputs_on(self._basis)(0.0) @ self.tensor.core  # (time_rank, m, space_rank)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_inputs"}
