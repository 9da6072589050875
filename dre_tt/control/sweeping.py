"""The open loop's optimality system where the matrices vary: each step has those of its end."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, Matrix
from ..base.expansion import mapped, terms_of, value_at
from ..base.limits import require_memory
from ..sparse.basis import Basis
from ..sparse.direct import lu
from ..tensor.lowrank import LowRank
from .optimality import Iterate, OptimalitySystem, Projected


class SweptSystem(OptimalitySystem):
    """On a basis it is solved by a Riccati sweep."""

    def galerkin(self, basis: Basis, rough: Iterate | None = None) -> Iterate:
        problem, pencil, tau, k, V = self.problem, self.pencil, self.tau, len(basis), basis.V.copy()
        U, steps = basis.trial(V), len(self.times) - 1
        require_memory(steps * (2 * k * k + 3 * problem.m + 3 * problem.p), "open_loop's sweep", "use fewer steps")
        left, right = pencil.equations[:, None] * V, pencil.states[:, None] * U
        A, E = (mapped(matrix, lambda M: left.T @ (M @ right)) for matrix in (problem.A, problem.E))
        Bt, C, Cf = mapped(problem.B, lambda B: B.T @ left), mapped(problem.C, lambda C: C @ right), problem.Cf @ right

        def step(j: int) -> tuple[Any, Array, Array, Array]:
            """The matrices, with e = seen · [x, 1] and u = −(driven · p + crossed · [x, 1])."""
            at, seen = problem.at(t := self.times[j + 1]), np.column_stack([value_at(C, t), -self.desired[j]])
            solved = _solved(at.R, np.hstack([value_at(Bt, t), at.N.T @ seen]))
            return at, seen, solved[:, :k], solved[:, k:]

        terminal = Cf.T @ (problem.Qf @ np.column_stack([Cf, -self.terminal * (rough is None)]))
        later, maps, residuals = terminal, np.empty((steps, 2 * k, k + 1)), self.residuals(rough) if rough else None
        for j in reversed(range(steps)):
            t, (at, seen, driven, crossed) = self.times[j + 1], step(j)
            mass, inputs = value_at(E, t), value_at(Bt, t).T
            loop, cost = inputs @ crossed, seen[:, :k].T @ (at.Q @ seen - at.N @ crossed)
            small = Projected(
                value_at(A, t) - loop[:, :k], inputs @ driven, cost[:, :k], terminal[:, :k], V.T @ (pencil.E @ self.x0)
            )
            a, b = (residuals[0][j] @ V, residuals[1][j] @ U) if residuals else (-tau * loop[:, k], tau * cost[:, k])
            L = mass - tau * small.A
            matrix = np.block([[L, tau * small.G], [-later[:, :k] - tau * small.Q, L.T]])
            maps[j] = np.linalg.solve(matrix, np.block([[mass, a[:, None]], [0 * mass, (later[:, k] + b)[:, None]]]))
            later = mass.T @ maps[j, k:]
        both, x = np.empty((steps, 2 * k)), 0 * small.x0 if rough else small.x0
        for j in range(steps):
            both[j] = maps[j] @ np.append(x, 1)
            x = both[j, :k]
        x, p = np.split(both + (np.hstack([rough.states.time, rough.adjoint.time]) if rough else 0), 2, axis=1)
        inputs, misses = np.empty((steps, problem.m)), np.empty((steps, problem.p))
        for j in range(steps):
            _, seen, driven, crossed = step(j)
            inputs[j], misses[j] = -driven @ p[j] - crossed @ np.append(x[j], 1), seen @ np.append(x[j], 1)
        return Iterate(LowRank(x, U), LowRank(p, V), _low_rank(inputs), _low_rank(misses), small)

    def applied(self, name: str, rows: LowRank, transposed: bool = False, times: Array | None = None) -> LowRank:
        times = self.times[1:] if times is None else times
        weights, matrices = terms_of(getattr(self.problem, name), self.times[-1] - times)
        parts = [(M.T if transposed else M) @ rows.space for M in matrices]
        whole = LowRank(np.hstack([w[:, None] * rows.time for w in weights.T]), np.hstack(parts))
        return whole.truncated(1e-15) if len(parts) > 1 else whole


def _solved(R: Matrix, rhs: Array) -> Array:
    return lu(R).solve(rhs) if sp.issparse(R) else np.linalg.solve(R, rhs)


def _low_rank(rows: Array) -> LowRank:
    return LowRank.from_blocks(np.array_split(rows, 1 + len(rows) // 100), 1e-14)
