"""The all-at-once optimality system of the open-loop problem.

With implicit Euler and the rectangle rule, and eⱼ = C xⱼ − desired(tⱼ), it is, for j = 1 … steps,

    (E − τA) xⱼ − E xⱼ₋₁ = τ B uⱼ,    (E − τA)ᵀpⱼ − Eᵀpⱼ₊₁ = τ Cᵀ(Q eⱼ + N uⱼ),    R uⱼ + Nᵀeⱼ + Bᵀpⱼ = 0,

with Eᵀp = CfᵀQf (Cf x − desired) after the last step. Each step has the matrices of its end.
"""

from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ...base.arrays import Array, diagonal, symmetrised
from ...base.limits import require_memory
from ...dense.maps.riccati_map import MatrixMap
from ...dense.maps.two_point import solve_two_point, times
from ...integration.constrained import applied, fixed_part, low_rank
from ...problem.folding import FreePart
from ...problem.problem import Problem, free_matrices
from ...problem.weights import LARGEST_DENSE
from ...sparse.basis import Basis
from ...sparse.direct import lu
from ...sparse.pencil import Pencil
from ...sparse.shifted import MASS, ShiftedSystems
from ...tensor.lowrank import LowRank
from ...time.expansion import mapped, value_at
from ..target import Target
from ..trajectory import Trajectory


class ProjectedStep(NamedTuple):
    """The matrices of one step on a basis.

    With z = [x; the target's functions of time], the output error is e = seen · z, and −u = driven · p + crossed · z.
    """

    mass: Array
    hamiltonian: Array  # on [x; p], with
    sources: Array  # on the target's functions
    seen: Array
    driven: Array
    crossed: Array

    def step(self, tau: float) -> tuple[MatrixMap, Array]:
        """The map of the scheme for x and Eᵀp, and the matrix that gives its sources from the right-hand sides."""
        k, masses = len(self.mass), la.block_diag(self.mass, self.mass.T)
        inverse = np.linalg.inv(masses - tau * self.hamiltonian)
        inverse[k:] = self.mass.T @ inverse[k:]
        moved = inverse[:, :k] @ self.mass
        return MatrixMap(moved[:k] - np.eye(k), -symmetrised(inverse[:k, k:]), symmetrised(moved[k:])), inverse


@dataclass(frozen=True, eq=False)
class OpenLoopIterate:
    """An approximate solution, with the rows j = 1 … steps, in the pencil's scaling."""

    states: LowRank
    adjoint: LowRank
    inputs: LowRank
    errors: LowRank  # e
    first: tuple[ProjectedStep, Array, Array]  # the first step, with the terminal weight and x0 on the basis

    def free_cost(self, horizon: float, steps: int) -> float:
        """The scheme's optimal cost without the target, in logarithmically many doublings of the first step."""
        projected, X, x0 = self.first
        step = projected.step(horizon / steps)[0]
        while steps:
            X, steps = step(X) if steps % 2 else X, steps // 2
            step = step.after(step) if steps else step
        return float(x0 @ X @ x0 / 2)


class OptimalitySystem:
    """The equations of all steps, for one start and target. Where E is singular, the states are the free part.

    `weight` solves with R if that is constant.
    """

    def __init__(
        self,
        problem: Problem,
        pencil: Pencil,
        times: Array,
        x0: Array,
        target: Target,
        weight: ShiftedSystems,
        rtol: float,
    ) -> None:
        self.problem, self.pencil, self.times, self.tau = problem, pencil, times, times[1]
        self.matrices, self.free = free_matrices(problem), FreePart(problem.A, problem.E, problem.constraints)
        self.varying = any(map(callable, self.matrices.values()))
        self.x0, self.terminal, self.weight = (
            self.kept(x0[:, None] / pencil.states[:, None])[:, 0],
            target.terminal,
            weight,
        )
        self.desired = target.output.sampled(times[1:], max(1e-4 * rtol, 1e-14))
        self.Cf = self.matrices["Cf"] @ diagonal(pencil.states)

    def kept(self, states: Array) -> Array:
        """The free part of each column."""
        scales = self.pencil.states[:, None]
        return self.free.kept((scales * states).T).T / scales if self.problem.constraints else states

    def refined(self) -> "OptimalitySystem":
        """The system with twice the steps, and a target that is linear between the old ones."""
        finer, desired = copy(self), self.desired.time
        finer.times, finer.tau = np.linspace(0, self.times[-1], 2 * len(self.times) - 1), self.tau / 2
        time = np.repeat(desired, 2, axis=0)
        time[2::2] = (desired[:-1] + desired[1:]) / 2
        finer.desired = LowRank(time, self.desired.space)
        return finer

    def galerkin(self, basis: Basis, known: OpenLoopIterate | None = None) -> OpenLoopIterate:
        """The solution of the system projected on a basis. A `known` one on the same basis is refined."""
        k, V, Qf = len(basis), basis.V.copy(), self.problem.Qf
        U, ends = self.kept(basis.trial(V)), self.times[1:] if self.varying else self.times[1:2]
        require_memory(len(ends) * 12 * k * k, "open_loop's sweep", "use fewer steps")
        at, Cf = self._projector(V, U), self.Cf @ U
        terminal, x0 = Cf.T @ (Qf @ Cf), V.T @ (self.pencil.E @ self.x0)
        residuals = np.hstack([*map(LowRank.mapped, self.residuals(known), (V.T, U.T))]) if known else None
        maps, sources = np.empty((3, len(ends), k, k)), np.empty((len(self.desired), 2 * k))
        for j, t in enumerate(ends):
            rows, projected = slice(j, j + 1) if self.varying else slice(None), at(t)
            step, inverse = projected.step(self.tau)
            maps[:, j] = step.D, step.G, step.H
            sides = self.tau * self.desired.time[rows] @ projected.sources.T if residuals is None else residuals[rows]
            sources[rows] = sides @ inverse.T
        start, end = (0 * x0, 0 * x0) if known else (x0, -Cf.T @ (Qf @ self.terminal))
        steps = MatrixMap(*maps if self.varying else maps[:, 0])
        x, adjoint = solve_two_point(steps, sources[:, :k], sources[:, k:], start, terminal, end)

        x, p, inputs, errors = x[1:] + (known.states.time if known else 0), adjoint[:-1], [], []
        for j, t in enumerate(ends):
            rows, projected = slice(j, j + 1) if self.varying else slice(None), at(t)
            p[rows] = times(np.linalg.inv(projected.mass.T), p[rows]) + (known.adjoint.time[rows] if known else 0)
            z = np.hstack([x[rows], self.desired.time[rows]])
            inputs.append(LowRank(np.hstack([p[rows], z]), -np.hstack([projected.driven, projected.crossed])))
            errors.append(LowRank(z, projected.seen))
        u, e = (low_rank(np.vstack(parts)) if self.varying else parts[0] for parts in (inputs, errors))
        return OpenLoopIterate(LowRank(x, U), LowRank(p, V), u, e, (at(ends[0]), terminal, x0))

    def _projector(self, V: Array, U: Array) -> Any:
        """The function of t that gives a `ProjectedStep` step."""
        given, k = self.matrices, V.shape[1]
        left, right = self.pencil.equations[:, None] * V, self.pencil.states[:, None] * U
        A = mapped(given["A"], lambda M: left.T @ (M @ right))
        E = mapped(given["E"], lambda M: left.T @ (M @ right)) if callable(given["E"]) else np.eye(k)
        Bt, C = mapped(given["B"], lambda B: B.T @ left), mapped(given["C"], lambda C: C @ right)

        def at(t: float) -> ProjectedStep:
            """The projected step at the time t, with the inputs eliminated."""
            inputs, (Q, R, N) = value_at(Bt, t), (value_at(given[name], t) for name in "QRN")
            seen = np.hstack([value_at(C, t), -self.desired.space])
            sides = np.hstack([inputs, cross := N.T @ seen])
            if not callable(given["R"]):
                solved = self.weight.solve(MASS, sides)
            else:
                solved = lu(R).solve(sides) if sp.issparse(R) else np.linalg.solve(R, sides)
            driven, crossed = np.hsplit(solved, [k])
            cost, coupling = seen[:, :k].T @ (Q @ seen) - cross[:, :k].T @ crossed, inputs.T @ crossed
            loop = value_at(A, t) - coupling[:, :k]
            hamiltonian = np.vstack([np.hstack([loop, -inputs.T @ driven]), np.hstack([cost[:, :k], loop.T])])
            return ProjectedStep(
                value_at(E, t), hamiltonian, np.vstack([-coupling[:, k:], cost[:, k:]]), seen, driven, crossed
            )

        return at

    def residuals(self, iterate: OpenLoopIterate) -> tuple[LowRank, LowRank]:
        """The residuals of the state equation and of the adjoint equation, with a row for each step."""
        problem, applied, tau = self.problem, self.applied, self.tau
        states, equations = diagonal(self.pencil.states), diagonal(self.pencil.equations)
        x, p = iterate.states.mapped(states), iterate.adjoint.mapped(equations)
        u, first = iterate.inputs.truncated(1e-14), 1.0 * (np.arange(len(x)) == 0)[:, None]
        changes = LowRank(np.diff(x.time, axis=0, prepend=0), x.space) - LowRank(first, states @ self.x0[:, None])
        in_state = (applied("A", x) + applied("B", u)).mapped(tau * equations) - applied("E", changes).mapped(equations)
        terminal = self.Cf.T @ (problem.Qf @ (self.Cf @ iterate.states[-1] - self.terminal))
        weighted, later = applied("Q", iterate.errors) + applied("N", u), applied("E", p, True)
        in_adjoint = (
            LowRank(first[::-1], terminal[:, None])
            + LowRank(np.diff(later.time, axis=0, append=0), states @ later.space)
            + (applied("A", p, True) + applied("C", weighted, True)).mapped(tau * states)
        )
        return in_state, in_adjoint

    def applied(self, name: str, rows: LowRank, transposed: bool = False) -> LowRank:
        """The product of each row with the problem's matrix `name`, taken at the end of that row's step."""
        return applied(self.matrices[name], rows, self.times[-1] - self.times[1:], transposed)

    def cost(self, iterate: OpenLoopIterate) -> float:
        """The cost of an iterate, by the rectangle rule."""
        problem, u, e = self.problem, iterate.inputs.truncated(1e-14), iterate.errors.truncated(1e-14)
        deviation = self.Cf @ iterate.states[-1] - self.terminal
        running = e.inner(self.applied("Q", e)) + 2 * e.inner(self.applied("N", u)) + u.inner(self.applied("R", u))
        return float(self.tau * running + deviation @ (problem.Qf @ deviation)) / 2

    def trajectory(self, iterate: OpenLoopIterate, rtol: float) -> Trajectory:
        """The iterate in the user's units, with the row for t = 0 added and the ranks truncated to rtol."""
        problem, pencil, u = self.problem, self.pencil, iterate.inputs.truncated(1e-14)

        def from_zero(rows: LowRank) -> LowRank:
            return LowRank(np.vstack([rows.time[:1], rows.time]), rows.space).truncated(rtol)

        later = iterate.states.mapped(diagonal(pencil.states)).truncated(rtol)
        states = LowRank(la.block_diag(1.0, later.time), np.column_stack([self.x0 * pencil.states, later.space]))
        inputs, to_go = from_zero(u), self.times[-1] - self.times
        if problem.constraints:
            states += fixed_part(self.free, self.times, states, applied(problem.B, inputs, to_go))
        outputs = applied(problem.C, states, to_go)
        return Trajectory(
            self.times,
            states,
            np.asarray(inputs) if problem.m <= LARGEST_DENSE else inputs,
            np.asarray(outputs) if problem.p <= LARGEST_DENSE else outputs,
            self.cost(iterate),
            from_zero(iterate.adjoint.mapped(diagonal(pencil.equations))),
            desired=from_zero(self.desired) if self.desired.space.any() else None,
        )
