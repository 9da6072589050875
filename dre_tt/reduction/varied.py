"""A problem that varies or is indefinite, in the coordinates of a basis."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import EPS, Array, Matrix, symmetrised
from ..base.expansion import Expansion, each_of, mapped, stack_of
from ..problem.problem import Problem
from ..sparse.pencil import Pencil
from .reduced import ULPS


class Nodes(NamedTuple):
    """X' = AᵀX + XA − X B diag(signs) BᵀX + H at some times, where A includes the cross term.

    X is massᵀ Y mass for P = V Y Vᵀ, but Y itself for a filter. The gain is mix · (BᵀX + F) in the coordinates of X.
    """

    A: Array
    B: Array
    H: Array
    F: Array
    signs: Array
    mix: Array
    mass: Array | None  # VᵀEU, if E varies
    inverse: Array | None


@dataclass(frozen=True, eq=False)
class Varied:
    """Each matrix is an array or an expansion. E is None where it is the identity."""

    problem: Problem
    A: Any
    E: Any
    B: Any
    C: Any
    terminal: Array
    V: Array
    root: Array  # turns the coordinates of a gain into its norm

    @classmethod
    def on(cls, problem: Problem, pencil: Pencil, V: Array, U: Array, root: Array) -> "Varied":
        """For VᵀEU = I at t_final, in the pencil's scaling."""
        left, right = pencil.equations[:, None] * V, pencil.states[:, None] * U

        def projected(matrix: Matrix) -> Array:
            return left.T @ (matrix @ right)

        A, E = mapped(problem.A, projected), mapped(problem.E, projected) if callable(problem.E) else None
        B, C, Cf = mapped(problem.B, lambda B: left.T @ B), mapped(problem.C, lambda C: C @ right), problem.Cf @ right
        return cls(problem, A, E, B, C, symmetrised(Cf.T @ (problem.Qf @ Cf)), V, root)

    def __len__(self) -> int:
        return len(self.terminal)

    def perturbed(self) -> "Varied":
        """As other rounding errors would have left it."""
        rng = np.random.default_rng(len(self))

        def shaken(matrix: Any) -> Any:
            if isinstance(matrix, Expansion):
                return replace(matrix, frames=shaken(matrix.frames))
            return matrix * (1 + ULPS * EPS * rng.uniform(-1, 1, matrix.shape))

        terminal = symmetrised(shaken(self.terminal))
        return replace(self, A=shaken(self.A), B=shaken(self.B), C=shaken(self.C), terminal=terminal)

    def at(self, to_go: Array) -> Nodes:
        problem = self.problem
        A, B, C, R, N = (stack_of(matrix, to_go) for matrix in (self.A, self.B, self.C, problem.R, problem.N))
        weighted = np.array([Q @ rows for Q, rows in zip(each_of(problem.Q, to_go), C, strict=True)])
        mass = inverse = None
        if self.E is not None:
            inverse = np.linalg.inv(mass := stack_of(self.E, to_go))
            if not problem.filtering:
                A, B = inverse @ A, inverse @ B
            else:
                A, C, weighted = A @ inverse, C @ inverse, weighted @ inverse
        # R⁻¹ = unit · diag(signs) · unitᵀ, whatever the units of the inputs.
        scales = np.sqrt(np.abs(R).max(axis=2) if problem.indefinite else np.diagonal(R, axis1=1, axis2=2))[:, :, None]
        values, vectors = np.linalg.eigh(R / scales / scales.swapaxes(1, 2))
        unit, signs = vectors / scales / np.sqrt(np.abs(values))[:, None], np.sign(values)[:, None]
        B, F = B @ unit, (N @ unit).swapaxes(1, 2) @ C
        H = symmetrised(C.swapaxes(1, 2) @ weighted - (F.swapaxes(1, 2) * signs) @ F)
        return Nodes(A - (B * signs) @ F, B, H, F, signs, unit * signs, mass, inverse)

    def adjoint(self, nodes: Nodes, X: Array) -> Array:
        """Y from X."""
        return (
            X if nodes.inverse is None or self.problem.filtering else nodes.inverse.swapaxes(1, 2) @ X @ nodes.inverse
        )

    def state(self, nodes: Nodes, Y: Array) -> Array:
        """X from Y."""
        return Y if nodes.mass is None or self.problem.filtering else nodes.mass.swapaxes(1, 2) @ Y @ nodes.mass

    def coefficients(self, nodes: Nodes, rows: Array) -> Array:
        """The G of a gain G VᵀE, from its rows in the coordinates of X."""
        return rows if nodes.inverse is None or self.problem.filtering else rows @ nodes.inverse

    def images(self, nodes: Nodes, G: Array) -> Array:
        """Matrices with about the norms of the gains G VᵀE."""
        return (G if nodes.mass is None else G @ nodes.mass) @ self.root

    def sizes(self, nodes: Nodes, G: Array) -> Array:
        """The norms of the whole gains."""
        return np.linalg.norm(self.images(nodes, G + self.coefficients(nodes, nodes.mix @ nodes.F)), axis=(1, 2))
