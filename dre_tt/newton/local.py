"""The three local systems of AMEn: for the time factor, the space factor and the core between them.

The iterate is P(tⱼ) = V (Σₛ T[j, s] · X[s]) Vᵀ. Each local system fixes two factors, and projects the Lyapunov
system on them. The middle core of the paper's tensor train is V X: by symmetry it lies in the span of the last.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la
from scipy.sparse.linalg import LinearOperator, gmres

from ..base.arrays import Array, flattened, symmetrised
from ..dense.modes import Modes
from ..sparse.basis import Basis
from ..sparse.shifted import ShiftedSystems, woodbury
from .system import LyapunovSystem

SPACE_GMRES = (0.1, 10)  # relative tolerance and iterations. A correction need only point the right way.
CORE_GMRES = (0.03, 50)
SHIFT_RATIO = 4.0  # between factorised shifts, so that each Jacobi block is within a factor of two of one


class InSpace:
    """The system projected on the space basis, with time left whole."""

    def __init__(self, system: LyapunovSystem, basis: Basis) -> None:
        def projected(frames: Array) -> Array:
            return basis.observed(frames.reshape(-1, basis.pencil.n)).reshape(*frames.shape[:2], len(basis))

        self.system, self.basis = system, basis
        self.A, self.B = basis.A, basis.coordinates(system.form.B)
        self.gains = projected(system.gain.frames)  # (gain_rank, m, space_rank)
        self.factors = [projected(source.factor.frames) for source in system.sources]

    def _tested(self, tests: Array, frames: Array) -> tuple[Array, Array, Array]:
        """The operator's space parts between two stacks of symmetric frames, and the right-hand side."""
        system, rows = self.system, flattened(tests)
        dynamics = -2 * rows @ flattened(frames @ self.A).T
        closing = [2 * flattened(gain @ tests) @ flattened(self.B.T @ frames).T for gain in self.gains]
        rhs = np.zeros((len(system.steps), len(tests)))
        for (weights, source), factors in zip(system.sources, self.factors, strict=True):
            for column, test in zip(rhs.T, tests, strict=True):
                products = flattened(factors @ test) @ flattened(factors).T
                column += weights * np.einsum("ja,ja->j", source.time @ products, source.time)
        return rows @ flattened(frames).T, np.array([dynamics, *closing]), rhs

    @cached_property
    def _coefficients(self) -> Array:
        return self.system.steps[:, None] * np.insert(self.system.gain.time, 0, 1.0, axis=1)

    def correct_time(self, time: Array, core: Array) -> Array:
        """The correction of the time factor, for orthonormal frames that span `core`.

        Its system is block bidiagonal, so back-substitution solves it.
        """
        frames = symmetrised(np.linalg.qr(flattened(core).T)[0].T.reshape(-1, *core.shape[1:]))
        mass, blocks, rhs = self._tested(frames, frames)
        correction = self._residual(time @ (flattened(core) @ flattened(frames).T), mass, blocks, rhs)
        # Projection can make a stable closed loop unstable, and its growth would drown all else. Damp it.
        typical = np.tensordot(self._coefficients[0], blocks, 1) / self.system.steps[0]
        blocks[0] -= 2 * min(np.linalg.eigvals(typical).real.min(), 0) * mass
        later, blocks = np.zeros(len(frames)), flattened(blocks)
        for j in reversed(range(len(time))):
            block = mass + (self._coefficients[j] @ blocks).reshape(mass.shape)
            correction[j] = later = la.lapack.dgesv(block, correction[j] + later)[2]
        return correction

    def solve_slices(self) -> Array:
        """The whole projected system by back-substitution, one dense Lyapunov equation a step: sure, but slow."""
        system, size = self.system, len(self.A)
        slices = np.zeros((len(system.steps) + 1, size, size))
        for j in reversed(range(len(system.steps))):
            closed = system.steps[j] * (self.A - self.B @ np.tensordot(system.gain.time[j], self.gains, 1))
            rhs = slices[j + 1].copy()
            for (weights, source), factors in zip(system.sources, self.factors, strict=True):
                factor = np.tensordot(source.time[j], factors, 1)
                rhs += weights[j] * factor.T @ factor
            if not np.isfinite(rhs).all():
                raise OverflowError("the iterate overflows")
            # SciPy's own Lyapunov solver only warns of a singular equation.
            T, U = la.schur(np.eye(size) / 2 - closed.T)
            X, scale, singular = la.lapack.dtrsyl(T, T, U.T @ rhs @ U, tranb="T")
            if singular:
                raise np.linalg.LinAlgError("a step's Lyapunov equation is singular")
            slices[j] = symmetrised(U @ X @ U.T / scale)
        return slices[:-1]

    def time_residual(self, time: Array, core: Array, tests: Array) -> Array:
        """The residual's inner products with symmetric `tests`, as functions of time."""
        return self._residual(time, *self._tested(tests, core))

    def _residual(self, time: Array, mass: Array, blocks: Array, rhs: Array) -> Array:
        closed_loop = np.einsum("ja,ajt->jt", self._coefficients, time @ blocks.swapaxes(1, 2))
        return rhs - self.system.difference @ time @ mass.T - closed_loop


@dataclass(eq=False)
class InTime:
    """The system projected on the orthonormal time factor too."""

    space: InSpace
    time: Array

    def __post_init__(self) -> None:
        system, T = self.space.system, self.time
        weighted = system.steps[:, None] * T
        self.difference, self.steps = T.T @ (system.difference @ T), T.T @ weighted
        self.modes = np.array([(weighted.T * mode) @ T for mode in system.gain.time.T]).reshape(-1, *self.steps.shape)
        # For each source, Σ_b (Σⱼ T[j, s] wⱼ θₐ(j) θ_b(j)) Γ_b: shape (time_rank, rank · rows, space_rank).
        self.halves = []
        for (weights, source), factors in zip(system.sources, self.space.factors, strict=True):
            triples = np.array([(source.time.T * (weights * column)) @ source.time for column in T.T])
            self.halves.append(np.tensordot(triples, factors, 1).reshape(T.shape[1], -1, factors.shape[2]))

    def _mixed(self, stack: Array) -> Array:
        """Every gain mode applied to a stack (time_rank, m, columns): shape (time_rank, gain_rank · m, columns)."""
        mixed = np.tensordot(self.modes, stack, 1).swapaxes(0, 1)
        return mixed.reshape(len(stack), len(self.modes) * stack.shape[1], stack.shape[2])

    def _half_applied(self, X: Array) -> Array:
        """Xₛ times the closed loop, which with its transpose is the operator but for the time difference."""
        gains = self.space.gains.reshape(-1, len(self.space.A))
        inputs = self._mixed((X @ self.space.B).swapaxes(1, 2))
        return inputs.swapaxes(1, 2) @ gains - np.tensordot(self.steps, X, 1) @ self.space.A

    def _applied(self, X: Array) -> Array:
        half = self._half_applied(X)
        return np.tensordot(self.difference, X, 1) + half + half.swapaxes(1, 2)

    def correct_core(self, X: Array) -> tuple[Array, bool]:
        """The correction that solves the core's system, and whether GMRES converged."""
        residual = -self._applied(X)
        for factors, half in zip(self.space.factors, self.halves, strict=True):
            residual += factors.reshape(-1, X.shape[1]).T @ half
        correction, converged = _gmres(self._applied, self._core_preconditioner(), residual, *CORE_GMRES)
        return symmetrised(correction), converged

    def _core_preconditioner(self) -> Callable[[Array], Array]:
        """The exact inverse if the gain were constant: triangular in time, and diagonal in the closed loop's modes."""
        space, system = self.space, self.space.system
        closed = space.A - space.B @ np.tensordot(system.gain.time[0], space.gains, 1)
        # A perturbation far below the slowest rate that matters gives any matrix a usable eigenbasis.
        noise = np.random.default_rng(0).standard_normal(closed.shape) / np.sqrt(len(closed))
        modes = Modes(closed + 0.01 / system.steps.sum() * noise)
        triangle, unitary = la.schur(np.linalg.solve(self.steps, self.difference), output="complex")
        into = unitary.conj().T @ np.linalg.inv(self.steps)
        reciprocals = 1 / (triangle.diagonal()[:, None] - np.add.outer(modes.rates, modes.rates).ravel())

        def solve(residual: Array) -> Array:
            Y = into @ flattened(modes.into(residual))
            for s in reversed(range(len(Y))):
                Y[s] = (Y[s] - triangle[s, s + 1 :] @ Y[s + 1 :]) * reciprocals[s]
            return modes.out_of((unitary @ Y).reshape(residual.shape))

        return solve

    def space_residual(self, X: Array, tests: Array) -> Array:
        """The residual with its time index and one space index contracted with `tests`: shape (n, columns)."""
        space, system, pencil = self.space, self.space.system, self.space.basis.pencil

        def contracted(stack: Array) -> Array:
            return np.tensordot(stack, tests, ([0, 2], [0, 1]))

        with_mass = contracted(np.tensordot(self.difference, X, 1) + self._half_applied(X))
        residual = pencil.At @ space.basis.combine(contracted(np.tensordot(self.steps, X, 1)))
        residual -= pencil.Et @ space.basis.combine(with_mass)
        residual -= system.gain.frames.reshape(-1, pencil.n).T @ contracted(self._mixed(space.B.T @ X))
        for source, half in zip(system.sources, self.halves, strict=True):
            residual += source.factor.frames.reshape(-1, pencil.n).T @ contracted(half)
        return residual

    def correct_space(self, X: Array, shifted: ShiftedSystems) -> Array:
        """The correction Z that solves the space factor's system, EᵀZ M − AᵀZ + (closed-loop terms) = residual.

        GMRES solves it with the paper's block-Jacobi preconditioner, whose blocks are σEᵀ − (A − BK)ᵀ.
        """
        system, pencil, B = self.space.system, self.space.basis.pencil, self.space.system.form.B
        frames, M = self._space_frames(X)
        stacked, gains = frames.reshape(-1, frames.shape[2]), system.gain.frames.reshape(-1, pencil.n)

        def applied(Z: Array) -> Array:
            inputs = self._mixed((B.T @ Z) @ frames.swapaxes(1, 2)).swapaxes(0, 1)
            return pencil.Et @ (Z @ M) - pencil.At @ Z + gains.T @ (flattened(inputs) @ stacked)

        slowest = 1.0137 / system.steps.sum()  # off any round eigenvalue
        levels = np.round(np.log(np.abs(M.diagonal()).clip(slowest) / slowest) / np.log(SHIFT_RATIO))
        groups = {slowest * SHIFT_RATIO**level: np.flatnonzero(levels == level) for level in np.unique(levels)}
        steady = system.gain.at(0)
        spreads = dict(zip(groups, shifted.solve_each([(shift, steady.T) for shift in groups]), strict=True))

        def preconditioned(rhs: Array) -> Array:
            blocks = shifted.solve_each([(shift, rhs[:, columns]) for shift, columns in groups.items()])
            result = np.empty_like(rhs)
            for (shift, columns), block in zip(groups.items(), blocks, strict=True):
                result[:, columns] = woodbury(block, spreads[shift], B.T)
            return result

        correction, _ = _gmres(applied, preconditioned, self.space_residual(X, frames), *SPACE_GMRES)
        return correction / np.sqrt(system.steps.mean())  # as if the frames were orthonormal

    def _space_frames(self, X: Array) -> tuple[Array, Array]:
        """Frames for the space factor, rotated so that M is as diagonal as real arithmetic allows, and that M."""
        frames = np.linalg.qr(X.reshape(-1, X.shape[1]))[0].reshape(len(X), X.shape[1], -1)

        def tested(stack: Array) -> Array:
            return np.tensordot(stack, frames, ([0, 2], [0, 1]))

        turned = frames.swapaxes(1, 2)
        M = tested(np.tensordot(self.difference, turned, 1) + self._half_applied(turned))
        rotation = la.eigh(symmetrised(M), symmetrised(tested(np.tensordot(self.steps, turned, 1))))[1]
        return frames @ rotation, rotation.T @ M @ rotation


def _gmres(
    apply: Callable[[Array], Array], precondition: Callable[[Array], Array], rhs: Array, rtol: float, iterations: int
) -> tuple[Array, bool]:
    """Preconditioned from the left, so that `rtol` bounds something like the error and not the stiff residual."""

    def matvec(vector: Array) -> Array:
        return precondition(apply(vector.reshape(rhs.shape))).ravel()

    start = precondition(rhs).ravel()
    if not np.isfinite(start @ start):
        raise OverflowError("the iterate overflows")
    operator = LinearOperator((rhs.size, rhs.size), matvec, dtype=float)
    solution, failed = gmres(operator, start, rtol=rtol, restart=iterations, maxiter=1)
    return solution.reshape(rhs.shape), not failed
