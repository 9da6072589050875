"""The Lyapunov system projected on the space factor: AMEn's local system for the time factor.

The iterate is P(tⱼ) = V (Σₛ T[j, s] · X[s]) Vᵀ. Each local system fixes two factors, and projects the Lyapunov
system on them. The middle core of the paper's tensor train is V X: by symmetry it lies in the span of the last.
"""

import numpy as np
import scipy.linalg as la

from ..base.arrays import TINY, Array, flattened, norm, symmetrised
from ..riccati.collocation import Collocation
from ..riccati.factors import Factor
from ..sparse.basis import Basis
from .system import LyapunovSystem

BATCH = 1_000_000  # numbers of the time system's blocks that are assembled at once


class InSpace:
    """Time is left whole. A summand of E that projects to the identity is None."""

    def __init__(self, system: LyapunovSystem, basis: Basis) -> None:
        def projected(frames: Array) -> Array:
            return basis.observed(frames.reshape(-1, basis.pencil.n)).reshape(*frames.shape[:2], len(basis))

        self.system, self.basis, nodal = system, basis, system.nodal
        self.masses = [None if E is basis.pencil.E else basis.projected(E) for _, E in nodal.masses]
        self.dynamics = [basis.A if A is basis.pencil.A else basis.projected(A) for _, A in nodal.dynamics]
        self.spaces = (self.masses + self.dynamics) * len(self.masses)  # of the open terms, not transposed
        self.inputs = nodal.inputs.frames @ basis.V  # (rank of B, m, space_rank)
        self.gains = projected(system.gain.frames)  # (gain_rank, m, space_rank)
        self.factors = [projected(source.factor.frames) for source in system.sources]

    def closed_loop(self, weights: Array, rows: slice = slice(None)) -> Array:
        """A − BK, with each of the three a combination of its values at some nodes."""
        nodal = self.system.nodal
        A = sum(weights @ values[rows] * A for (values, _), A in zip(nodal.dynamics, self.dynamics, strict=True))
        Bt = np.tensordot(weights @ nodal.inputs.time[rows], self.inputs, 1)
        return A - Bt.T @ np.tensordot(weights @ self.system.gain.time[rows], self.gains, 1)

    def correct_time(self, time: Array, core: Array) -> Array:
        """The correction of the time factor, for orthonormal frames that span `core`.

        Its system is block bidiagonal by panels, so back-substitution solves it.
        """
        frames = _orthonormal(core)
        masses, loops, rhs = self._tested(frames, frames)
        correction = self._residual(time @ (flattened(core) @ flattened(frames).T), masses, loops, rhs)
        (in_mass, in_loop), axis, rank = self._functions(), self.system.nodal.axis, len(frames)
        # Projection can make a stable closed loop unstable, and its growth would drown all else. Damp it.
        nominal = np.linalg.solve(np.tensordot(in_mass[0], masses, 1), np.tensordot(in_loop[0], loops, 1))
        damping = -2 * min(np.linalg.eigvals(nominal).real.min(), 0) / axis.steps[0] * (not self.system.nodal.varying)
        count, later, entry = axis.stages, np.zeros(rank), axis.own.sum(axis=1)[:, None]
        batch = count * max(BATCH // (count * rank) ** 2, 1)
        for first in reversed(range(0, len(time), batch)):
            rows = slice(first, first + batch)
            mass = np.tensordot(in_mass[rows], masses, 1)
            loop = np.tensordot(in_loop[rows], loops, 1) + damping * axis.steps[rows, None, None] * mass
            mass, loop = (stack.reshape(-1, count, rank, rank) for stack in (mass, loop))
            blocks = np.einsum("il,plab->pialb", axis.own, mass) + np.einsum("il,plab->pialb", np.eye(count), loop)
            blocks, parts = blocks.reshape(len(mass), count * rank, -1), correction[rows].reshape(-1, count, rank)
            for p in reversed(range(len(blocks))):
                parts[p].flat = la.lapack.dgesv(blocks[p], (parts[p] + entry * later).ravel())[2]
                later = mass[p, 0] @ parts[p, 0]
        return correction

    def time_residual(self, time: Array, core: Array, tests: Array) -> Array:
        """The residual's inner products with symmetric `tests`, as functions of time."""
        return self._residual(time, *self._tested(tests, core))

    def solve_slices(self, guess: Array, rtol: float) -> Array | None:
        """The whole projected system by back-substitution, panel by panel: slow, and nearly always sure."""
        system, axis, size = self.system, self.system.nodal.axis, len(self.basis)
        slices, Cf = np.zeros((len(axis.steps), size, size)), self.basis.observed(system.form.Cf)
        X, sources = Cf.T @ Cf, zip(system.sources, self.factors, strict=True)
        solver = Collocation(axis.edges[-1] / 16)
        running = [(source.factor.time, factors) for source, factors in sources if source.weights is axis.steps]
        for first in reversed(range(0, len(slices), axis.stages)):
            nodes = range(first, first + axis.stages)[::-1]
            A = np.array([self.closed_loop(np.ones(1), slice(j, j + 1)) for j in nodes])
            roots = [np.tensordot(time[nodes], factors, 1) for time, factors in running]
            H = sum((root.swapaxes(1, 2) @ root for root in roots), np.zeros_like(A))
            inverses = None if self.masses[0] is None else np.linalg.inv([self._mass(j) for j in nodes])
            start = guess[nodes] if inverses is None else np.broadcast_to(X, A.shape)
            found = _lyapunov(
                X, start, axis.steps[nodes].sum(), A if inverses is None else inverses @ A, H, solver, rtol
            )
            if found is None:
                return None
            X, slices[nodes] = found[-1], found if inverses is None else inverses.swapaxes(1, 2) @ found @ inverses
        return slices

    def _mass(self, j: int) -> Array:
        return np.tensordot([values[j] for values, _ in self.system.nodal.masses], np.array(self.masses), 1)

    def _functions(self) -> tuple[Array, Array]:
        """The factors of the blocks from `_tested` at each node."""
        nodal = self.system.nodal
        mass, dynamics = (np.array([values for values, _ in part]) for part in (nodal.masses, nodal.dynamics))
        loops = [
            np.vstack([-nodal.axis.steps * f * dynamics, *closing])
            for f, closing in zip(mass, self.system.closing, strict=True)
        ]
        return np.vstack([f * mass for f in mass]).T, np.vstack(loops).T

    def _tested(self, tests: Array, frames: Array) -> tuple[Array, Array, Array]:
        """The space parts of the time difference and of the loop between two stacks of symmetric frames, and the
        right-hand side."""
        system, masses, loops = self.system, [], []
        for E in self.masses:
            turned = times(tests, None if E is None else E.T).swapaxes(1, 2)
            masses += [flattened(turned) @ flattened(times(frames, other)).T for other in self.masses]
            loops += [2 * flattened(turned) @ flattened(frames @ A).T for A in self.dynamics]
            driven = [flattened(frames @ Bt.T) for Bt in self.inputs]
            loops += [2 * seen @ part.T for seen in (flattened(turned @ K.T) for K in self.gains) for part in driven]
        rhs = np.zeros((len(system.steps), len(tests)))
        for (weights, source), factors in zip(system.sources, self.factors, strict=True):
            for column, test in zip(rhs.T, tests, strict=True):
                products = (
                    flattened(factors.reshape(-1, len(test)) @ test).reshape(len(factors), -1) @ flattened(factors).T
                )
                column += weights * np.einsum("ja,ja->j", source.time @ products, source.time)
        return np.array(masses), np.array(loops), rhs

    def _residual(self, time: Array, masses: Array, loops: Array, rhs: Array) -> Array:
        mass, loop = (
            np.einsum("ja,ajt->jt", functions, time @ blocks.swapaxes(1, 2))
            for functions, blocks in zip(self._functions(), (masses, loops), strict=True)
        )
        return np.ascontiguousarray(rhs - self.system.nodal.axis.difference @ mass - loop)


def times(stack: Array, matrix: Array | None) -> Array:
    return stack if matrix is None else stack @ matrix


def _orthonormal(core: Array) -> Array:
    """Symmetric frames that span the given ones, even if those are dependent."""
    rows, columns = np.triu_indices(core.shape[1])
    weights = np.where(rows == columns, 1, np.sqrt(2))
    packed = np.linalg.qr((core[:, rows, columns] * weights).T)[0].T / weights
    frames = np.empty((len(packed), *core.shape[1:]))
    frames[:, rows, columns] = frames[:, columns, rows] = packed
    return frames


def _lyapunov(
    start: Array, guess: Array, length: float, A: Array, H: Array, solver: Collocation, rtol: float
) -> Array | None:
    """One panel of X' = AᵀX + XA + H."""
    if not np.isfinite(start).all():
        raise OverflowError("the iterate overflows")
    if len(A) == 1:  # SciPy's own Lyapunov solver only warns of a singular equation
        T, U = la.schur(np.eye(len(start)) / 2 - length * A[0].T)
        X, scale, singular = la.lapack.dtrsyl(T, T, U.T @ (start + length * H[0]) @ U, tranb="T")
        if singular:
            raise np.linalg.LinAlgError("a step's Lyapunov equation is singular")
        return symmetrised(U @ X @ U.T / scale)[None]
    return solver.solve(
        start,
        guess,
        length,
        A,
        Factor(A[:, :, :0]),
        H,
        lambda step, X: norm(step) / (max(rtol, 1e-11) * norm(X) + TINY),
    )
