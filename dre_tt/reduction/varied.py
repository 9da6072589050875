"""A problem that varies or is indefinite, in the coordinates of a basis."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import EPS, Array, Matrix, dense, row_norms, symmetrised
from ..base.expansion import Expansion, each_of, mapped, stack_of, terms_of
from ..base.threads import product, stacked
from ..problem.problem import Problem
from ..sparse.pencil import Pencil
from .reduced import ULPS
from .standard import root_of

Panel = tuple[float, Array, Array]  # its end in time to go, and the series of Y and G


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

    def some(self, which: slice | list[int]) -> "Nodes":
        return Nodes._make(part if part is None else part[which] for part in self)


@dataclass(frozen=True, eq=False)
class Varied:
    """Each matrix is an array or an expansion. E is None where it is the identity."""

    problem: Problem
    A: Any
    E: Any
    B: Any
    C: Any
    Cf: Array
    V: Array
    root: Array  # turns the coordinates of a gain into its norm

    @classmethod
    def on(
        cls, problem: Problem, pencil: Pencil, V: Array, U: Array, root: Array, known: "Varied | None" = None
    ) -> "Varied":
        """For VᵀEU = I at t_final, in the pencil's scaling. `known` is on leading columns, and its work is reused."""
        old, equations, states = len(known) if known else 0, pencil.equations[:, None], pencil.states[:, None]
        left, right = np.multiply(equations, V[:, old:], order="C"), np.multiply(states, U[:, old:], order="C")

        def projected(name: str) -> Any:
            earlier = iter(terms_of(getattr(known, name), np.zeros(0))[1] if known else ())

            def extended(matrix: Matrix) -> Array:
                result = np.pad(next(earlier, np.zeros((0, 0))), (0, left.shape[1]))
                result[:, old:] = product(V.T, equations * (matrix @ right))
                if old:
                    result[old:, :old] = product(U[:, :old].T, states * (matrix.T @ left)).T
                return result

            return mapped(getattr(problem, name), extended)

        A, E = projected("A"), projected("E") if callable(problem.E) else None
        B, C = (
            mapped(problem.B, lambda B: V.T @ (equations * dense(B))),
            mapped(problem.C, lambda C: (C * states.T) @ U),
        )
        Cf = (problem.Cf * states.T) @ U
        return cls(problem, A, E, B, C, Cf, V, root)

    def __len__(self) -> int:
        return self.Cf.shape[1]

    @cached_property
    def terminal(self) -> Array:
        return symmetrised(self.Cf.T @ (self.problem.Qf @ self.Cf))

    @property
    def terminal_root(self) -> Array:
        return (root_of("Qf", self.problem.Qf, len(self)) @ self.Cf).T

    def perturbed(self, seed: int) -> "Varied":
        """As other rounding errors would have left it."""
        rng = np.random.default_rng(seed)

        def shaken(matrix: Any) -> Any:
            if isinstance(matrix, Expansion):
                return replace(matrix, frames=shaken(matrix.frames))
            return matrix * (1 + ULPS * EPS * rng.uniform(-1, 1, matrix.shape))

        return replace(self, A=shaken(self.A), B=shaken(self.B), C=shaken(self.C), Cf=shaken(self.Cf))

    def at(self, to_go: Array, dynamics: bool = True, roots: bool = False) -> Nodes:
        """Without `dynamics`, only what `images` and `sizes` need. With `roots`, H is a C with CᵀC in its place."""
        problem = self.problem
        B, C, R, N = (stack_of(matrix, to_go) for matrix in (self.B, self.C, problem.R, problem.N))
        A = stack_of(self.A, to_go) if dynamics else np.zeros((len(to_go), 0, len(self)))
        mass = inverse = None
        if self.E is not None:
            mass = stack_of(self.E, to_go)
        if mass is not None and dynamics:
            inverse = stacked(np.linalg.inv, mass, 3 * len(self) ** 3)
            A, B, C = (A @ inverse, B, C @ inverse) if problem.filtering else (inverse @ A, inverse @ B, C)
        # R⁻¹ = unit · diag(signs) · unitᵀ, whatever the units of the inputs.
        scales = np.sqrt(np.abs(R).max(axis=2) if problem.indefinite else np.diagonal(R, axis1=1, axis2=2))[:, :, None]
        values, vectors = np.linalg.eigh(R / scales / scales.swapaxes(1, 2))
        unit, signs = vectors / scales / np.sqrt(np.abs(values))[:, None], np.sign(values)[:, None]
        B, F = B @ unit, (N @ unit).swapaxes(1, 2) @ C
        H = A
        if roots:
            values, vectors = np.linalg.eigh(stack_of(problem.Q, to_go) - (N @ unit) @ (N @ unit).swapaxes(1, 2))
            H = (vectors * np.sqrt(values.clip(0))[:, None]).swapaxes(1, 2) @ C
        elif dynamics:
            weighted = np.array([Q @ rows for Q, rows in zip(each_of(problem.Q, to_go), C, strict=True)])
            H = np.concatenate([C, F], axis=1).swapaxes(1, 2) @ np.concatenate(
                [weighted, -signs.swapaxes(1, 2) * F], axis=1
            )
        return Nodes(A - (B * signs) @ F if dynamics and F.any() else A, B, H, F, signs, unit * signs, mass, inverse)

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
        return row_norms(self.images(nodes, G) + nodes.mix @ nodes.F @ self.root)
