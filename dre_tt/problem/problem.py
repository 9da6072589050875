"""The finite-horizon linear-quadratic control problem."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base import convert
from ..base.arrays import Array, Matrix, Sparse, dense, identity
from ..base.errors import InputError
from ..sparse.definite import condition_number, is_mass_matrix
from . import weights
from .systems import matrices_of

SINGULAR = 1e15  # a condition number, after scaling rows and columns, at which no digit of a solve is left


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem:
    """Minimise ½ ∫ (yᵀQy + 2 yᵀNu + uᵀRu) dt + ½ zᵀQf z over 0 ≤ t ≤ t_final, subject to

        E x' = A x + B u,    y = C x,    z = Cf x(t_final).

    C, E, Q and R default to the identity, N and Qf to zero, and Cf to C. A weight may be a scalar (times the
    identity), a vector (the diagonal) or a matrix. E must be regular, R positive definite, and Qf and
    [[Q, N], [Nᵀ, R]] positive semidefinite.

    The problem keeps read-only copies in double precision. A and E are sparse. The others are dense, unless they
    came sparse, or by default, with over 100 rows and columns.

    >>> Problem([[0, 1], [-2, -3]], [0, 1], t_final=2, R=0.1)
    Problem(n=2, m=1, p=2, t_final=2)
    """

    A: Sparse
    B: Matrix
    C: Matrix
    t_final: float
    E: Sparse
    Q: Matrix
    R: Matrix
    N: Matrix
    Qf: Matrix
    Cf: Matrix
    definite: bool  # whether E is known to be symmetric positive definite

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any = None,
        *,
        t_final: Any,
        E: Any = None,
        Q: Any = None,
        R: Any = None,
        N: Any = None,
        Qf: Any = None,
        Cf: Any = None,
    ) -> None:
        if isinstance(t_final, float) and t_final == np.inf:
            raise InputError("t_final is inf; give a finite horizon. On a long one, gain(0) is the steady gain.")
        t_final, slack = convert.positive("t_final", t_final), weights.round_off(Q, R, N)
        A = _square("A", A)
        n = A.shape[0]
        E = identity(n) if E is None else _square("E", E)
        if E.shape != A.shape:
            raise InputError(f"E is {convert.shape_of(E)} but A is {n} x {n}; they must be of one size.")
        B = _port("B", B, n, axis=0)
        C = weights.stored(identity(n)) if C is None else _port("C", C, n, axis=1)
        Cf = C if Cf is None else _port("Cf", Cf, n, axis=1)
        R = weights.square_weight("R", 1.0 if R is None else R, B.shape[1], "inputs", definite=True)
        Q = weights.square_weight("Q", 1.0 if Q is None else Q, C.shape[0], "outputs")
        Qf = weights.square_weight("Qf", 0.0 if Qf is None else Qf, Cf.shape[0], "terminal outputs")
        N = weights.cross_weight(N, Q, R, slack)

        definite = is_mass_matrix(E)
        if not definite and (condition := condition_number(E)) >= SINGULAR:
            raise InputError(
                f"E is singular (condition number {condition:.1e}). Descriptor systems are not supported; "
                "eliminate the algebraic equations first."
            )
        matrices = {"A": A, "B": B, "C": C, "E": E, "Q": Q, "R": R, "N": N, "Qf": Qf, "Cf": Cf}
        vars(self).update({name: convert.frozen(matrix) for name, matrix in matrices.items()})
        vars(self).update(t_final=t_final, definite=definite)

    @classmethod
    def from_system(
        cls, system: Any, *, t_final: Any, Q: Any = None, R: Any = None, N: Any = None, Qf: Any = None, Cf: Any = None
    ) -> "Problem":
        """The problem for a continuous-time model of python-control, `scipy.signal` or pyMOR.

        Q and N weigh the model's output y = C x + D u. The feed-through D is folded into the weights, so the
        problem's own R and N differ from the given ones, and its outputs are C x. Qf weighs Cf x, by default C x.
        """
        matrices, D = matrices_of(system)
        if D is None:
            return cls(**matrices, t_final=t_final, Q=Q, R=R, N=N, Qf=Qf, Cf=Cf)
        return cls(**matrices, t_final=t_final, Qf=Qf, Cf=Cf, **weights.with_feed_through(D, Q, R, N))

    @property
    def n(self) -> int:
        """The number of states."""
        return int(self.A.shape[0])

    @property
    def m(self) -> int:
        """The number of inputs."""
        return int(self.B.shape[1])

    @property
    def p(self) -> int:
        """The number of outputs."""
        return int(self.C.shape[0])

    def arguments(self) -> dict[str, Any]:
        """The arguments that build this problem again: `Problem(**problem.arguments() | {"R": 2})` varies one."""
        return {field.name: getattr(self, field.name) for field in fields(self) if field.name != "definite"}

    def inputs_on(self, basis: Array) -> Callable[[float], Array]:
        """R⁻¹Bᵀ · basis, as a function of t."""
        rows = np.linalg.solve(dense(self.R), self.B.T @ basis)
        return lambda t: rows

    def __repr__(self) -> str:
        return f"Problem(n={self.n}, m={self.m}, p={self.p}, t_final={self.t_final:g})"


def _square(name: str, value: Any) -> Sparse:
    matrix = convert.real_array(name, value)
    if matrix.shape in ((), (1,)):
        matrix = matrix.reshape(1, 1)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise InputError(f"{name} is {convert.shape_of(matrix)}; it must be a square matrix with one row per state.")
    return sp.csc_array(matrix)


def _port(name: str, value: Any, n: int, axis: int) -> Matrix:
    """An input or output matrix, whose given axis runs over the states."""
    given = matrix = convert.real_array(name, value)
    if matrix.ndim < 2:
        along_states = (matrix.size, 1) if n > 1 else (1, matrix.size)
        matrix = matrix.reshape(along_states[::-1] if axis else along_states)
    if matrix.ndim != 2 or matrix.shape[axis] != n or 0 in matrix.shape:
        line, other = ("column", "row") if axis else ("row", "column")
        hint = " Is it transposed?" if given.ndim == 2 and given.shape[1 - axis] == n else ""
        raise InputError(
            f"{name} is {convert.shape_of(given)} but A is {n} x {n}; "
            f"{name} needs one {line} per state, and at least one {other}.{hint}"
        )
    return weights.stored(matrix)
