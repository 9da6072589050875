"""The noise and the sensors of a filter, as checked matrices."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..base import convert
from ..base.arrays import Array, Matrix, dense, largest
from ..base.errors import InputError
from ..problem import shapes
from ..problem.functions import expanded
from ..problem.problem import DualProblem, Problem
from ..problem.stacks import is_stack, of_steps, refuse_stack, time_first
from ..problem.systems import is_system
from ..problem.weights import LARGEST_DENSE, cross_weight, square_weight
from ..time.expansion import block, stack_of, value_at
from .observer import transposed_back

DUAL_WORDS = "For the filter, P is Σ, B is Cᵀ, C is Gᵀ, Q is W, R is V, and Qf is P0, whose rank Z0 can lower."


def problem_of(given: Any, t_final: Any = None) -> Problem:
    """A model of another library has an infinite horizon, unless one is given."""
    if not isinstance(given, Problem) and is_system(given):
        return Problem.from_system(given, t_final=np.inf if t_final is None else t_final)
    convert.instance("problem", given, Problem, "build one with Problem(A, B, C, t_final=...)")
    if t_final is not None:
        raise InputError("t_final is given, but a Problem has its own; leave it out.")
    return given


@dataclass(frozen=True, eq=False)
class Noise:
    """The matrices of the noise and the sensors in E x' = A x + B u + G w and y = C x + D u + v.

    W, V and N are the covariances of w and v and between them, and the first state has the covariance Z0 P0 Z0ᵀ. All
    but P0 and Z0 may be expansions. A Z0 of None stands for the identity.
    """

    G: Any
    W: Any
    C: Any
    V: Any
    D: Any
    N: Any
    Z0: Matrix | None
    P0: Matrix

    @classmethod
    def of(cls, problem: Problem, times: Array, rtol: float, sampled: bool, given: dict[str, Any]) -> "Noise":
        """The checked noise from the arguments that were `given`, on the grid `times`.

        V may be singular where the outputs are `sampled`.
        """
        n, m = problem.n, problem.m

        def made(name: str, default: Any, checked: Callable[[Any], Matrix]) -> Any:
            """One argument, or its default, as a checked matrix or expansion."""
            value = default if given[name] is None else given[name]
            if problem.steady and (is_stack(value) or callable(value)):
                raise InputError(f"t_final is inf, but {name} varies; give a finite horizon, or constant matrices.")
            if is_stack(value):
                if not problem.dt:
                    raise refuse_stack(name)
                return of_steps(name, time_first(name, value, n, len(times) - 1), times, checked)
            if not callable(value):
                return checked(value)
            return expanded(name, value, checked, times, None if problem.dt else np.array(problem.breaks), rtol)

        G = problem.B if given["G"] is None else made("G", None, partial(shapes.port, "G", n=n, axis=0))
        C = problem.C if given["C"] is None else made("C", None, partial(shapes.port, "C", n=n, axis=1))
        q, p = G.shape[1], C.shape[0]
        W = made("W", 1.0, partial(square_weight, "W", size=q, item="columns of G"))
        V = made("V", 1.0, partial(square_weight, "V", size=p, item="outputs", definite=not sampled))
        own = problem.D if given["C"] is None and problem.D is not None else 0.0
        D = made("D", own, partial(cross_weight, p=p, m=m, name="D"))
        N = made("N", 0.0, partial(cross_weight, p=q, m=p, items="columns of G by outputs"))
        Z0 = None if given["Z0"] is None else shapes.port("Z0", given["Z0"], n, axis=0)
        size, item = n if Z0 is None else Z0.shape[1], "columns of Z0, by default of states,"
        noise = cls(G, W, C, V, D, N, Z0, square_weight("P0", 0.0 if given["P0"] is None else given["P0"], size, item))
        if noise.correlated and p + q <= LARGEST_DENSE:
            _require_semidefinite(stack_of(noise.joint, times[-1] - times))
        return noise

    @property
    def correlated(self) -> bool:
        return callable(self.N) or largest(self.N) > 0

    @property
    def joint(self) -> Any:
        """The covariance of w and v."""
        return block([[self.W, self.N], [self.N.T, self.V]])

    def dual(self, problem: Problem) -> DualProblem:
        """The control problem whose P(t_final − t) is the covariance Σ(t)."""
        first = value_at(problem.E, 0.0)
        spread = first if self.Z0 is None else first @ self.Z0
        matrices = {"A": problem.A, "E": problem.E, "B": self.C, "C": self.G, "Q": self.W, "R": self.V, "N": self.N.T}
        matrices = {name: transposed_back(M) for name, M in matrices.items()}
        start = {"Cf": spread.T, "Qf": self.P0} if largest(self.P0) else {"Cf": np.zeros(problem.n)}
        try:
            return DualProblem(**matrices, **start, t_final=problem.t_final, dt=problem.dt)
        except InputError as error:
            raise InputError(f"{error} {DUAL_WORDS}") from None


def _require_semidefinite(joint: Array) -> None:
    """Raise an InputError unless the joint covariance of w and v is positive semidefinite."""
    scales = np.sqrt(np.diagonal(dense(joint), axis1=-2, axis2=-1).clip(1e-150))
    if np.linalg.eigvalsh(joint / scales[..., None] / scales[..., None, :]).min() < -1e-8:
        raise InputError("N is too large for W and V: [[W, N], [N.T, V]] is indefinite, so it is no covariance.")
