"""The all-at-once optimality system of the open-loop problem.

With implicit Euler and the rectangle rule, and eⱼ = C xⱼ − desired(tⱼ), it is, for j = 1 … steps,

    (E − τA) xⱼ − E xⱼ₋₁ = τ B uⱼ,    (E − τA)ᵀpⱼ − Eᵀpⱼ₊₁ = τ Cᵀ(Q eⱼ + N uⱼ),    R uⱼ + Nᵀeⱼ + Bᵀpⱼ = 0,

with Eᵀp = CfᵀQf (Cf x − desired) after the last step.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ..base.arrays import Array, diagonal, symmetrised
from ..dense.step import FlowStep
from ..dense.twopoint import solve_two_point
from ..problem.problem import Problem
from ..problem.weights import LARGEST_DENSE
from ..sparse.basis import Basis
from ..sparse.pencil import Pencil
from ..sparse.shifted import MASS, ShiftedSystems
from ..tensor.lowrank import LowRank
from .target import Target
from .trajectory import Trajectory


@dataclass(frozen=True, eq=False)
class Projected:
    """The problem on a basis, without its target."""

    A: Array
    G: Array
    Q: Array
    terminal: Array
    x0: Array

    def step(self, tau: float) -> tuple[FlowStep, Array]:
        """One step of the scheme, and the matrix that maps its right-hand sides."""
        k = len(self.A)
        L = np.eye(k) - tau * self.A
        inverse = np.linalg.inv(np.block([[L, tau * self.G], [-tau * self.Q, L.T]]))
        return FlowStep(
            inverse[:k, :k] - np.eye(k), -symmetrised(inverse[:k, k:]), symmetrised(inverse[k:, :k])
        ), inverse

    def cost(self, horizon: float, steps: int) -> float:
        """The scheme's optimal cost, in logarithmically many doublings."""
        step, X = self.step(horizon / steps)[0], self.terminal
        while steps:
            X, steps = step(X) if steps % 2 else X, steps // 2
            step = step.after(step) if steps else step
        return float(self.x0 @ X @ self.x0 / 2)


@dataclass(frozen=True, eq=False)
class Iterate:
    """Rows j = 1 … steps, in the pencil's scaling."""

    states: LowRank
    adjoint: LowRank
    inputs: LowRank
    misses: LowRank  # e
    small: Projected


class OptimalitySystem:
    """`weight` solves with R."""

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
        self.x0, self.terminal, self.weight = x0 / pencil.states, target.terminal, weight
        self.desired = target.output.sampled(times[1:], max(1e-4 * rtol, 1e-14))
        self.Cf = problem.Cf @ diagonal(pencil.states)

    def refined(self) -> "OptimalitySystem":
        """The same with twice the steps, and a target that is linear in between."""
        finer, desired = copy(self), self.desired.time
        finer.times, finer.tau = np.linspace(0, self.times[-1], 2 * len(self.times) - 1), self.tau / 2
        time = np.repeat(desired, 2, axis=0)
        time[2::2] = (desired[:-1] + desired[1:]) / 2
        finer.desired = LowRank(time, self.desired.space)
        return finer

    def galerkin(self, basis: Basis, rough: Iterate | None = None) -> Iterate:
        """The solution of the system projected on a basis. A `rough` one on the same basis is refined."""
        problem, tau, desired, k = self.problem, self.tau, self.desired, len(basis)
        V = basis.V.copy()
        U = basis.trial(V)
        # u = −(driven · p + crossed · [x, desired]), and e = seen · [x, desired], in coordinates.
        seen, Bt = (
            np.hstack([problem.C @ (self.pencil.states[:, None] * U), -desired.space]),
            problem.B.T @ (self.pencil.equations[:, None] * V),
        )
        cross = problem.N.T @ seen
        driven, crossed = np.split(self.weight.solve(MASS, np.hstack([Bt, cross])), [k], axis=1)
        Q, coupling = seen.T @ (problem.Q @ seen) - cross.T @ crossed, Bt.T @ crossed
        Cf = self.Cf @ U
        small = Projected(
            basis.A - coupling[:, :k],
            Bt.T @ driven,
            Q[:k, :k],
            Cf.T @ (problem.Qf @ Cf),
            V.T @ (self.pencil.E @ self.x0),
        )
        step, inverse = small.step(tau)
        if rough is None:
            a, b = np.split(desired.time @ (tau * inverse @ np.vstack([-coupling[:, k:], Q[:k, k:]])).T, 2, axis=1)
            x, p = solve_two_point(step, a, b, small.x0, small.terminal, -Cf.T @ (problem.Qf @ self.terminal))
            x, p = x[1:], p[:-1]
        else:
            in_state, in_adjoint = self.residuals(rough)
            a, b = np.split(np.hstack([in_state.mapped(V.T), in_adjoint.mapped(U.T)]) @ inverse.T, 2, axis=1)
            x, p = solve_two_point(step, a, b, np.zeros(k), small.terminal, np.zeros(k))
            x, p = rough.states.time + x[1:], rough.adjoint.time + p[:-1]
        known = np.hstack([x, desired.time])
        inputs = LowRank(np.hstack([p, known]), -np.hstack([driven, crossed]))
        return Iterate(LowRank(x, U), LowRank(p, V), inputs, LowRank(known, seen), small)

    def residuals(self, iterate: Iterate) -> tuple[LowRank, LowRank]:
        """Of the state equation and of the adjoint equation."""
        problem, applied, tau = self.problem, self.applied, self.tau
        states, equations = diagonal(self.pencil.states), diagonal(self.pencil.equations)
        x, p = iterate.states.mapped(states), iterate.adjoint.mapped(equations)
        u, first = iterate.inputs.truncated(1e-14), 1.0 * (np.arange(len(x)) == 0)[:, None]
        changes = LowRank(np.diff(x.time, axis=0, prepend=0), x.space) - LowRank(first, states @ self.x0[:, None])
        in_state = (applied("A", x) + applied("B", u)).mapped(tau * equations) - applied("E", changes).mapped(equations)
        terminal = self.Cf.T @ (problem.Qf @ (self.Cf @ iterate.states[-1] - self.terminal))
        weighted, later = applied("Q", iterate.misses) + applied("N", u), applied("E", p, True)
        in_adjoint = (
            LowRank(first[::-1], terminal[:, None])
            + LowRank(np.diff(later.time, axis=0, append=0), states @ later.space)
            + (applied("A", p, True) + applied("C", weighted, True)).mapped(tau * states)
        )
        return in_state, in_adjoint

    def applied(self, name: str, rows: LowRank, transposed: bool = False, times: Array | None = None) -> LowRank:
        """One of the problem's matrices times each row, at the end of each step or at the given times."""
        return rows.mapped(getattr(self.problem, name).T if transposed else getattr(self.problem, name))

    def cost(self, iterate: Iterate) -> float:
        problem, u, e = self.problem, iterate.inputs.truncated(1e-14), iterate.misses.truncated(1e-14)
        miss = self.Cf @ iterate.states[-1] - self.terminal
        running = e.inner(self.applied("Q", e)) + 2 * e.inner(self.applied("N", u)) + u.inner(self.applied("R", u))
        return float(self.tau * running + miss @ (problem.Qf @ miss)) / 2

    def trajectory(self, iterate: Iterate, rtol: float) -> Trajectory:
        problem, pencil, u = self.problem, self.pencil, iterate.inputs.truncated(1e-14)

        def from_zero(rows: LowRank) -> LowRank:
            return LowRank(np.vstack([rows.time[:1], rows.time]), rows.space).truncated(rtol)

        later = iterate.states.mapped(diagonal(pencil.states)).truncated(rtol)
        states = LowRank(la.block_diag(1.0, later.time), np.column_stack([self.x0 * pencil.states, later.space]))
        inputs, outputs = from_zero(u), self.applied("C", states, times=self.times)
        return Trajectory(
            self.times,
            states,
            np.asarray(inputs) if problem.m <= LARGEST_DENSE else inputs,
            np.asarray(outputs) if problem.p <= LARGEST_DENSE else outputs,
            self.cost(iterate),
            from_zero(iterate.adjoint.mapped(diagonal(pencil.equations))),
            desired=from_zero(self.desired) if self.desired.space.any() else None,
        )
