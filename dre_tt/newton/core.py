"""The Lyapunov system projected on the time factor too: AMEn's local systems for the core and the space factor."""

from collections.abc import Callable

import numpy as np
import scipy.linalg as la
from scipy.sparse.linalg import LinearOperator, gmres

from ..base.arrays import Array, symmetrised
from ..base.threads import product
from ..riccati.factors import factor_of
from ..sparse.shifted import ShiftedSystems, woodbury
from .local import InSpace, times
from .steady import SteadyLoop
from .system import SHIFT_RATIO

SPACE_GMRES = (0.1, 10)  # relative tolerance and iterations. A correction need only point the right way.
CORE_GMRES = (0.03, 50)
THIN_GMRES = (0.02, 60)
WORTH_THINNING = 48  # the space rank from which it pays


class InTime:
    """`time` is orthonormal once each row is divided by its scale, and so is each equation."""

    def __init__(self, space: InSpace, time: Array, scales: Array) -> None:
        self.space, system, tests = space, space.system, time.T / scales**2
        self.difference, self.steps = tests @ (system.nodal.axis.difference @ time), tests * system.steps @ time
        self.mixings = [tests @ (term.time @ time) for term in system.open_terms]
        closing = system.closing
        modes = np.array([tests * mode @ time for mode in closing.reshape(-1, len(time))])
        self.modes = modes.reshape(*closing.shape[:3], *self.steps.shape)  # (E, gain_rank, B, time_rank, time_rank)
        # For each source, Σ_b (Σⱼ T[j, s] wⱼ θₐ(j) θ_b(j)) Γ_b: shape (time_rank, rank · rows, space_rank).
        self.halves = []
        for (weights, source), factors in zip(system.sources, space.factors, strict=True):
            triples = np.array([(source.time.T * (weights * test)) @ source.time for test in tests])
            self.halves.append(np.tensordot(triples, factors, 1).reshape(len(tests), -1, factors.shape[2]))
        # The nodes whose closed loop the preconditioners use.
        self.nominal = system.steps / system.steps.sum() if system.nodal.varying else np.eye(1, len(time))[0]

    def _mixed(self, e: int, stack: Array) -> Array:
        """All gain modes on a stack (rank of B, time_rank, m, columns): (time_rank, gain_rank · m, columns)."""
        mixed = np.tensordot(self.modes[e], stack, ([1, 3], [0, 1])).swapaxes(0, 1)
        return mixed.reshape(len(mixed), mixed.shape[1] * mixed.shape[2], mixed.shape[3])

    def _halves(self, X: Array) -> list[Array]:
        """For each summand M of E, the H with which the operator is the sum of all MᵀH and their transposes."""
        space = self.space
        gains, inputs = space.gains.reshape(-1, X.shape[2]), space.inputs[:, None] @ X.swapaxes(1, 2)
        halves = [self._mixed(e, inputs).swapaxes(1, 2) @ gains for e in range(len(space.masses))]
        for term, mixing, matrix in zip(space.system.open_terms, self.mixings, space.spaces, strict=True):
            halves[term.mass] += times(np.tensordot(mixing, X, 1), matrix)
        return halves

    def _applied(self, X: Array) -> Array:
        half = sum(times(H.swapaxes(1, 2), E) for H, E in zip(self._halves(X), self.space.masses, strict=True))
        return half + np.swapaxes(half, 1, 2)

    def correct_core(self, X: Array) -> tuple[Array, bool]:
        """The correction that solves the core's system, and whether GMRES converged."""
        residual = -self._applied(X)
        for factors, half in zip(self.space.factors, self.halves, strict=True):
            residual += factors.reshape(-1, X.shape[1]).T @ half
        space, system, residual = self.space, self.space.system, symmetrised(residual)
        steady = SteadyLoop(space.closed_loop(self.nominal), self.difference, self.steps, system.steps.sum())
        if system.nodal.varying or X.shape[1] < WORTH_THINNING or not len(space.gains):
            correction, converged = _gmres(self._applied, steady, residual, *CORE_GMRES)
            return symmetrised(correction), converged
        # The operator differs from the steady one only through W = BᵀX, so that is all GMRES need find.
        Bt, mixings = (
            space.inputs[0],
            self.modes[0, :, 0] - (self.nominal @ system.gain.time)[:, None, None] * self.steps,
        )
        response = steady.seen_through(Bt, mixings, space.gains)
        W, converged = _gmres(lambda W: W + response(W), lambda W: W, Bt @ steady(residual), *THIN_GMRES)
        mixed = np.tensordot(mixings, W, 1).swapaxes(0, 1).reshape(len(W), -1, X.shape[1])
        half = mixed.swapaxes(1, 2) @ space.gains.reshape(-1, X.shape[1])
        return symmetrised(steady(residual - half - half.swapaxes(1, 2))), converged

    def space_residual(self, X: Array, tests: Array) -> Array:
        """The residual with its time index and one space index contracted with `tests`: shape (n, columns)."""
        system, n = self.space.system, self.space.basis.pencil.n
        residual = -self._in_space(self.space.basis.V, X, tests, self._weights(X, tests))
        for source, half in zip(system.sources, self.halves, strict=True):
            residual += source.factor.frames.reshape(-1, n).T @ _contracted(half, tests)
        return residual

    def _weights(self, X: Array, tests: Array) -> list[Array]:
        """What multiplies a space factor Z from the right, for each summand of E and of A that does from the left."""
        space = self.space
        weights = [_contracted(H, tests) for H in self._halves(X)]
        weights += [np.zeros_like(weights[0]) for _ in space.dynamics]
        for q, (term, mixing) in enumerate(zip(space.system.open_terms, self.mixings, strict=True)):
            weights[q % len(weights)] += _contracted(times(np.tensordot(mixing, X, 1), space.masses[term.mass]), tests)
        return weights

    def _in_space(self, Z: Array, X: Array, tests: Array, weights: list[Array]) -> Array:
        """The operator on the frames Z X[s] Vᵀ, contracted with `tests`."""
        system, nodal = self.space.system, self.space.system.nodal
        inputs = (nodal.inputs.frames @ Z)[:, None] @ X
        closing = sum(_contracted(self._mixed(e, times(inputs, E)), tests) for e, E in enumerate(self.space.masses))
        image = product(system.gain.frames.reshape(-1, len(Z)).T, closing)
        for (_, matrix), weight in zip(nodal.masses + nodal.dynamics, weights, strict=True):
            image += matrix.T @ product(Z, weight)
        return image

    def correct_space(self, X: Array, shifted: ShiftedSystems, emphasis: Array) -> Array:
        """The correction Z that solves the space factor's system, EᵀZ M − AᵀZ + (closed-loop terms) = residual.

        GMRES solves it with the paper's block-Jacobi preconditioner, whose blocks are σEᵀ − (A − BK)ᵀ. Z comes
        scaled so that its norm is that of the change of the frames, in the inner product `emphasis` between them.
        """
        system, nodal = self.space.system, self.space.system.nodal
        frames = np.linalg.qr(X.reshape(-1, X.shape[1]))[0].reshape(len(X), X.shape[1], -1)
        turned = frames.swapaxes(1, 2)
        weights = self._weights(turned, frames)
        # The frames are rotated so that M is as diagonal as real arithmetic allows.
        shares = np.array([self.nominal @ values for values, _ in nodal.masses])
        M = np.tensordot(shares / (shares @ shares), weights[: len(shares)], 1)
        rates, rotation = la.eigh(symmetrised(M), symmetrised(_contracted(np.tensordot(self.steps, turned, 1), frames)))
        frames, weights = frames @ rotation, [rotation.T @ weight @ rotation for weight in weights]

        slowest = 1.0137 / system.steps.sum()  # off any round eigenvalue
        levels = np.round(np.log(np.abs(rates).clip(slowest) / slowest) / np.log(SHIFT_RATIO))
        groups = {slowest * SHIFT_RATIO**level: np.flatnonzero(levels == level) for level in np.unique(levels)}
        K, Bt = (np.tensordot(self.nominal @ part.time, part.frames, 1) for part in (system.gain, nodal.inputs))
        spreads = dict(zip(groups, shifted.solve_each([(shift, K.T) for shift in groups]), strict=True))

        def preconditioned(rhs: Array) -> Array:
            blocks = shifted.solve_each([(shift, rhs[:, columns]) for shift, columns in groups.items()])
            result = np.empty_like(rhs)
            for (shift, columns), block in zip(groups.items(), blocks, strict=True):
                result[:, columns] = woodbury(block, spreads[shift], Bt)
            return result

        def applied(Z: Array) -> Array:
            return self._in_space(Z, frames.swapaxes(1, 2), frames, weights)

        correction, _ = _gmres(applied, preconditioned, self.space_residual(X, frames), *SPACE_GMRES)
        return correction @ factor_of(_contracted(np.tensordot(emphasis, frames, 1).swapaxes(1, 2), frames)).columns


def _contracted(stack: Array, tests: Array) -> Array:
    return np.tensordot(stack, tests, ([0, 2], [0, 1]))


def _gmres(
    apply: Callable[[Array], Array], precondition: Callable[[Array], Array], rhs: Array, rtol: float, iterations: int
) -> tuple[Array, bool]:
    """Preconditioned from the left, so that `rtol` bounds something like the error and not the stiff residual."""
    start = precondition(rhs).ravel()
    if not np.isfinite(start @ start):
        raise OverflowError("the iterate overflows")

    def matvec(vector: Array) -> Array:
        return precondition(apply(vector.reshape(rhs.shape))).ravel()

    operator = LinearOperator((rhs.size, rhs.size), matvec, dtype=float)
    solution, failed = gmres(operator, start, rtol=rtol, restart=iterations, maxiter=1)
    return solution.reshape(rhs.shape), not failed
