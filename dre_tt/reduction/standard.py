"""The problem in the form that the methods work on: balanced, with unit weights and no cross term."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ..base.arrays import EPS, Array, Matrix, dense, diagonal, is_diagonal, largest, row_norms
from ..base.clock import CONTINUOUS, Clock
from ..base.limits import memory, require_memory
from ..dense.matrixflow import Signs
from ..dense.roots import square_root
from ..problem.problem import Problem
from ..sparse.descriptor import ConstrainedPencil
from ..sparse.matrices import MatrixPencil
from ..sparse.pencil import Pencil
from .typical import typical

LARGEST_WEIGHT = 6000  # a full weight on more outputs than this takes over a minute to factor
MANY_OUTPUTS = 2500  # P has at least this rank then, which no method here can handle


class NotLowRank(Exception):
    """P is too large to store in full, and has no low-rank form either."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"P is not of low rank, or not low enough: {cause}. Weigh fewer outputs (C = I weighs every state), "
            "use a larger rtol or max_rank, or reduce the model; open_loop handles any number of outputs."
        )


@dataclass(frozen=True, eq=False)
class StandardForm:
    """E x' = (A − BF) x + B v with the cost ½ ∫ (|Cx|² + |v|²) dt + ½ |Cf x(t_final)|², in the pencil's scaling.

    The user's input is u = input_map · (v − F x), so the user's gain is input_map · (BᵀPE + F) / states.
    """

    pencil: Pencil
    B: Array
    C: Array
    F: Array
    Cf: Array
    input_map: Array  # R⁻¹ = input_map · input_mapᵀ
    output_root: Matrix  # C is this times the user's C
    terminal_root: Matrix  # Cf is this times the user's Cf
    clock: Clock = CONTINUOUS
    round_off: float = EPS  # the relative error that inverting R leaves in the gain
    signs: Signs | None = None  # of the squares in the cost, if it is indefinite

    @classmethod
    def of(cls, problem: Problem, clock: Clock = CONTINUOUS) -> "StandardForm":
        """That of the `typical` problem, if this one varies or is indefinite."""
        n, m = problem.n, problem.m
        require_memory(3 * m * (n + m), f"The gain for {m} inputs", "use fewer inputs, or open_loop")
        given = typical(problem, root_of) if problem.varying or problem.indefinite else problem.at(0.0)
        input_map = la.solve_triangular(la.cholesky(dense(given.R)), np.eye(given.R.shape[0]))
        Q, F = given.Q, np.zeros((len(input_map), n))
        if largest(given.N):
            cross = given.N @ input_map
            coupling = sp.csc_array(cross) if sp.issparse(Q) else cross
            Q, F = Q - coupling @ coupling.T, cross.T @ given.C
        output_root, terminal_root = root_of("Q", Q, n), root_of("Qf", given.Qf, n)
        B, C, Cf = given.B @ input_map, dense(output_root @ given.C), dense(terminal_root @ given.Cf)

        rate = (problem.dt or 1.0) / problem.t_final
        sizes = row_norms(B), row_norms(np.vstack([C, F, np.sqrt(rate) * Cf]).T), rate
        pencil: Pencil = (
            ConstrainedPencil.of(given.A, given.E, problem.constraints, *sizes)
            if problem.constraints
            else MatrixPencil.balanced(given.A, given.E, problem.definite, *sizes)
        )
        round_off = max(map(_round_off, getattr(given, "input_maps", [input_map])))
        C, F, Cf = (matrix * pencil.states for matrix in (C, F, Cf))
        return cls(
            pencil, B * pencil.equations[:, None], C, F, Cf, input_map, output_root, terminal_root, clock, round_off
        )

    def signed(self, problem: Problem) -> "StandardForm":
        """From the typical form of a constant problem that is indefinite to its own."""
        states, (root, inputs) = self.pencil.states, _signed_root(problem.R)
        input_map = np.linalg.inv(root)
        cross = dense(problem.N @ input_map)
        (output_root, running), (terminal_root, terminal) = map(
            _signed_root, (problem.Q - (cross * inputs) @ cross.T, problem.Qf)
        )
        B, F = self.pencil.equations[:, None] * (problem.B @ input_map), (cross * inputs).T @ problem.C * states
        C, Cf = output_root @ problem.C * states, terminal_root @ problem.Cf * states
        round_off = max(self.round_off, EPS * float(np.linalg.cond(root / row_norms(root.T))) ** 2)
        return replace(
            self, B=B, C=C, F=F, Cf=Cf, input_map=input_map, round_off=round_off, signs=Signs(inputs, running, terminal)
        )

    @cached_property
    def observed(self) -> Array:
        """Independent columns that span all that the cost sees of the state."""
        columns = np.vstack([self.C, self.F, self.Cf])
        lengths = row_norms(columns)
        columns = (columns[lengths > 0] / lengths[lengths > 0, None]).T
        if not columns.size:
            return columns
        orthonormal, factor, _ = la.qr(columns, mode="economic", pivoting=True, check_finite=False)
        return orthonormal[:, np.abs(factor.diagonal()) > 1e-13]


def _signed_root(weight: Matrix) -> tuple[Array, Array]:
    """The weight is rootᵀ · diag(signs) · root."""
    scales = np.sqrt(np.abs(weight := dense(weight)).max(axis=0)).clip(1e-150)
    values, vectors = np.linalg.eigh(weight / np.outer(scales, scales))
    kept = np.abs(values) > EPS * largest(values)
    return (vectors[:, kept] * np.sqrt(np.abs(values[kept]))).T * scales, np.sign(values[kept])


def _round_off(input_map: Array) -> float:
    """Whatever the units of the inputs."""
    scaled = input_map * row_norms(la.solve_triangular(input_map, np.eye(len(input_map))).T)[:, None]
    return EPS * float(row_norms(scaled).max()) ** 2


def root_of(name: str, weight: Matrix, n: int) -> Matrix:
    """A factor with as few rows as possible, whose square is the weight."""
    used = np.flatnonzero(weight.diagonal() > 0)
    simple = is_diagonal(weight)
    if simple or len(used) <= LARGEST_WEIGHT:
        root = diagonal(np.sqrt(weight.diagonal()[used])) if simple else square_root(dense(weight[used][:, used]))
        if root.shape[0] <= min(MANY_OUTPUTS, max(50, memory() / (200 * n))):
            selection = sp.csr_array((np.ones(len(used)), used, np.arange(len(used) + 1)), (len(used), weight.shape[0]))
            return root @ selection
    raise NotLowRank(f"{name} weighs {len(used)} outputs of a system with {n} states")
