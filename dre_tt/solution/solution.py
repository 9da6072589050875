"""The solution of the Riccati equation over the whole horizon."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from ..base import convert, grid
from ..base.arrays import Array, dense, flattened, largest, symmetrised
from ..base.limits import require_memory
from ..base.report import Report
from ..problem.problem import Problem
from ..tensor.ttpy import as_vector
from ..tensor.tucker import SymmetricTucker
from . import archive

GAIN_BLOCK = 4_000_000  # numbers of K that `gains` computes at once


class Ranks(NamedTuple):
    time: int
    space: int


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """P(tⱼ) = V (Σₛ T[j, s] · X[s]) Vᵀ on the grid `times`, where `tensor` holds T, X and V.

    Between grid points everything is interpolated linearly. That is of second order in the step, and keeps P
    positive semidefinite and free of overshoot in the layer at t_final.
    """

    problem: Problem
    times: Array
    tensor: SymmetricTucker
    report: Report

    def __post_init__(self) -> None:
        for array in (self.times, self.tensor.time, self.tensor.core, self.tensor.basis):
            convert.frozen(array)

    @property
    def ranks(self) -> Ranks:
        return Ranks(*self.tensor.ranks)

    @property
    def nbytes(self) -> int:
        """The storage of P over the whole horizon."""
        return self.tensor.nbytes + self.times.nbytes

    def gain(self, t: float) -> Array:
        """The m x n feedback gain K(t), for u = −K(t) x. It costs O(n · space rank · m)."""
        coefficients = self._combined(self._gain_frames, t)  # (m, space_rank)
        return (self._Et @ (self.tensor.basis @ coefficients.T)).T + self._cross_gain

    def gains(self) -> Iterator[Array]:
        """K at each of `times` in turn. One pass over the basis serves many times, so it is faster than `gain`."""
        m, n = self.problem.m, self.problem.n
        count, basis = max(GAIN_BLOCK // (m * n), 1), self._Et @ self.tensor.basis
        for start in range(0, len(self.times), count):
            coefficients = np.tensordot(self.tensor.time[start : start + count], self._gain_frames, 1)
            for gain in np.tensordot(coefficients, basis.T, 1):
                yield gain + self._cross_gain

    def input(self, t: float, x: Array) -> Array:
        """The optimal input −K(t) x, without forming K(t)."""
        x = convert.vector("x", x, self.problem.n, "state")
        return -self._combined(self._gain_frames, t) @ self._coordinates(x) - self._cross_gain @ x

    def factors(self, t: float) -> tuple[Array, Array]:
        """L, n x space rank, and a symmetric D with P(t) = L D Lᵀ."""
        return self.tensor.basis, self._combined(self.tensor.core, t)

    def matrix(self, t: float) -> Array:
        """P(t) as a dense n x n array."""
        require_memory(2 * self.problem.n**2, f"matrix(t) for n = {self.problem.n}", "use factors(t) or gain(t)")
        L, D = self.factors(t)
        return symmetrised(L @ D @ L.T)

    def cost(self, x0: Any, t: float = 0.0) -> float:
        """The optimal cost ½ x0ᵀEᵀP(t)E x0 from the state x0 at time t."""
        coordinates = self._coordinates(convert.vector("x0", x0, self.problem.n, "state"))
        return float(coordinates @ self._combined(self.tensor.core, t) @ coordinates / 2)

    def to_tt(self) -> list[Array]:
        """The three tensor-train cores of P[j, :, :], for all of `times`."""
        require_memory(self.problem.n * self.ranks.time * self.ranks.space, "to_tt()", "use the tensor attribute")
        return self.tensor.to_tt()

    def to_ttpy(self) -> Any:
        """The same as a `tt.vector` of ttpy."""
        return as_vector(self.to_tt())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained `.npz` file, which `load` reads. A failure leaves an existing file whole."""
        archive.write(path, self.problem, self.times, self.tensor, self.report)

    def __repr__(self) -> str:
        size = f"{self.nbytes / 1e6:.3g} MB"
        return f"Solution(n={self.problem.n}, steps={len(self.times) - 1}, ranks={tuple(self.ranks)}, {size})"

    def _combined(self, frames: Array, t: float) -> Array:
        return (grid.interpolate(self.times, self.tensor.time, t) @ flattened(frames)).reshape(frames.shape[1:])

    def _coordinates(self, x: Array) -> Array:
        return (self.problem.E @ x) @ self.tensor.basis

    def _over_R(self, matrix: Array) -> Array:
        return la.cho_solve(la.cho_factor(dense(self.problem.R)), matrix) if matrix.size else matrix

    @cached_property
    def _Et(self) -> Any:
        return self.problem.E.T

    @cached_property
    def _gain_frames(self) -> Array:
        return self._over_R(self.problem.B.T @ self.tensor.basis) @ self.tensor.core  # (time_rank, m, space_rank)

    @cached_property
    def _cross_gain(self) -> Array:
        problem = self.problem
        return self._over_R(dense(problem.N.T @ problem.C)) if largest(problem.N) else np.zeros(problem.B.shape[::-1])


def load(path: str | os.PathLike[str]) -> Solution:
    """Read a file that `Solution.save` wrote."""
    return Solution(*archive.read(path))
