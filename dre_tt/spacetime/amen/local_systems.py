"""The local systems of the core and of the space factor (k = 2 and 3 in the paper's section 4).

Both are projected on the time factor, which turns each time matrix of the operator into a small dense one.
"""

import numpy as np
import scipy.linalg as la

from ...base.arrays import Array, flattened, symmetrised
from ...base.threads import product
from ...dense.square_roots import factor_of
from .block_jacobi import DiagonalBlocks, Preconditioner, shared_shifts
from .constant_gain import ConstantGainInverse
from .gmres import gmres
from .time_system import TimeSystem, times

FEW_ITERATIONS = 3  # The default for GMRES on the space factor. Only the span of its correction is used, so few do.
SPACE_RTOLS = (0.3, 0.1)  # Its tolerance with so few iterations, and where more are allowed.
CORE_GMRES = (0.01, 50)  # The tolerance and the most iterations of GMRES for the core.
FEEDBACK_GMRES = (0.007, 60)  # The same where GMRES solves only for the core's product with Bᵀ.
FEEDBACK_FROM = 32  # the space rank from which it pays to solve for that product


class LocalSystems:
    """The systems of the core and of the space factor, for a fixed time factor.

    The factor `time` is orthonormal once each row is divided by its entry of `scales`, and each equation is divided by
    that too.
    """

    def __init__(self, projected: TimeSystem, time: Array, scales: Array) -> None:
        self.projected, self.system = projected, projected.system
        system, at, tests = self.system, self.system.coefficients, time.T / scales**2
        self.difference, self.steps = tests @ (at.scheme.difference @ time), tests * system.steps @ time
        self.open_loop_times = [tests @ (term.time @ time) for term in system.open_loop_terms]
        weights = system.feedback_weights
        self.feedback_times = np.reshape(  # (summands of E, rank of K, rank of B, time_rank, time_rank)
            [tests * diagonal @ time for diagonal in weights.reshape(-1, len(time))],
            weights.shape[:3] + self.steps.shape,
        )
        # Slice s of a source is Σₐ Γₐᵀ · source_halves[s, a], where Γ is the core of its factor.
        self.source_halves = []
        for (source_weights, factor), core in zip(system.sources, projected.source_factors, strict=True):
            triples = np.array([(factor.time.T * (source_weights * test)) @ factor.time for test in tests])
            self.source_halves.append(np.tensordot(triples, core, 1).reshape(len(tests), -1, core.shape[2]))
        # The weights of the nodes in the closed loop that both preconditioners take for all times.
        self.typical = system.steps / system.steps.sum() if at.varying else np.eye(1, len(time))[0]

    def core_correction(self, X: Array) -> tuple[Array, bool]:
        """The correction of the core X that solves its system, and whether GMRES converged."""
        projected, system, residual = self.projected, self.system, -self._core_operator(X)
        for core, half in zip(projected.source_factors, self.source_halves, strict=True):
            residual += core.reshape(-1, X.shape[1]).T @ half
        loop, residual = projected.closed_loop(self.typical), symmetrised(residual)
        inverse = ConstantGainInverse(loop, self.difference, self.steps, system.steps.sum())
        if system.coefficients.varying or X.shape[1] < FEEDBACK_FROM or not len(projected.K):
            correction, converged = gmres(self._core_operator, inverse, residual, *CORE_GMRES)
        else:
            correction, converged = self._solve_through_feedback(inverse, residual)
        return symmetrised(correction), converged

    def space_correction(self, X: Array, gram: Array, preconditioner: Preconditioner | None, iterations: int) -> Array:
        """The correction Z of the space factor, from its system EᵀZ M − AᵀZ + (terms of the feedback) = residual.

        Z is scaled so that its norm is that of the change of P, where `gram` is the Gram matrix of the time factor.
        """
        system, at = self.system, self.system.coefficients
        tests = np.linalg.qr(X.reshape(-1, X.shape[1]))[0].reshape(len(X), X.shape[1], -1)  # the orthonormal core
        right_factors = self._right_factors(tests.swapaxes(1, 2), tests)
        # The core is rotated so that M is as diagonal as real arithmetic allows, which is what block Jacobi needs.
        shares = np.array([self.typical @ values for values, _ in at.E])
        M = np.tensordot(shares / (shares @ shares), right_factors[: len(shares)], 1)
        beside_A = _contracted(np.tensordot(self.steps, tests.swapaxes(1, 2), 1), tests)
        rates, rotation = la.eigh(symmetrised(M), symmetrised(beside_A))
        tests, right_factors = tests @ rotation, [rotation.T @ factor @ rotation for factor in right_factors]

        def operator(Z: Array) -> Array:
            return self._space_operator(Z, tests.swapaxes(1, 2), tests, right_factors)

        K, Bt = (np.tensordot(self.typical @ part.time, part.core, 1) for part in (system.gain, at.Bt))
        shifts, pencil = shared_shifts(rates, system.steps.sum()), system.form.pencil
        blocks = DiagonalBlocks(shifts, pencil.A, pencil.E, Bt.T, K, system.factorisations.shifted)
        inverse = preconditioner(blocks) if preconditioner else np.asarray
        rtol = SPACE_RTOLS[iterations > FEW_ITERATIONS]
        correction, _ = gmres(operator, inverse, self.space_residual(X, tests), rtol, iterations)
        return correction @ factor_of(_contracted(np.tensordot(gram, tests, 1).swapaxes(1, 2), tests)).columns

    def space_residual(self, X: Array, tests: Array) -> Array:
        """The residual with its time index and one space index contracted with `tests`: (n, columns)."""
        V = self.projected.basis.V
        residual = -self._space_operator(V, X, tests, self._right_factors(X, tests))
        for source, half in zip(self.system.sources, self.source_halves, strict=True):
            residual += source.factor.core.reshape(-1, len(V)).T @ _contracted(half, tests)
        return residual

    def _solve_through_feedback(self, inverse: ConstantGainInverse, residual: Array) -> tuple[Array, bool]:
        """The correction of the core, and whether GMRES converged, by a smaller system.

        The operator differs from that of a constant gain, which `inverse` inverts, only through W = BᵀX. So GMRES need
        find only W.
        """
        Bt, K, size = self.projected.Bt[0], self.projected.K, residual.shape[1]
        deviations = self.feedback_times[0, :, 0] - (self.typical @ self.system.gain.time)[:, None, None] * self.steps
        response = inverse.feedback_response(Bt, deviations, K)
        W, converged = gmres(lambda W: W + response(W), np.asarray, Bt @ inverse(residual), *FEEDBACK_GMRES)
        half = np.tensordot(deviations, W, 1).swapaxes(0, 1).reshape(len(W), -1, size).swapaxes(1, 2) @ K.reshape(
            -1, size
        )
        return inverse(residual - half - half.swapaxes(1, 2)), converged

    def _core_operator(self, X: Array) -> Array:
        """The Lyapunov operator, projected on the time factor and the basis, applied to the core X."""
        half = sum(times(H.swapaxes(1, 2), E) for H, E in zip(self._halves(X), self.projected.E, strict=True))
        return half + np.swapaxes(half, 1, 2)

    def _halves(self, X: Array) -> list[Array]:
        """The core operator's image of X is Σ (MᵀH + HᵀM) over the summands M of E. This gives each H."""
        projected = self.projected
        K, driven = projected.K.reshape(-1, X.shape[2]), projected.Bt[:, None] @ X.swapaxes(1, 2)
        halves = [self._feedback_in_time(mass, driven).swapaxes(1, 2) @ K for mass in range(len(projected.E))]
        spaces = (projected.E + projected.A) * len(projected.E)  # in the order of the terms
        for term, in_time, space in zip(self.system.open_loop_terms, self.open_loop_times, spaces, strict=True):
            halves[term.mass] += times(np.tensordot(in_time, X, 1), space)
        return halves

    def _feedback_in_time(self, mass: int, stack: Array) -> Array:
        """Apply the time matrices of the feedback terms.

        `stack` is (rank of B, time_rank, m, columns), and the result (time_rank, rank of K · m, columns).
        """
        mixed = np.tensordot(self.feedback_times[mass], stack, ([1, 3], [0, 1])).swapaxes(0, 1)
        return mixed.reshape(len(mixed), mixed.shape[1] * mixed.shape[2], mixed.shape[3])

    def _right_factors(self, X: Array, tests: Array) -> list[Array]:
        """The small matrices R in the space operator Z ↦ Σ Mᵀ Z R, one for each summand M of E and of A."""
        projected, terms = self.projected, zip(self.system.open_loop_terms, self.open_loop_times, strict=True)
        factors = [_contracted(H, tests) for H in self._halves(X)]
        factors += [np.zeros_like(factors[0]) for _ in projected.A]
        for number, (term, in_time) in enumerate(terms):
            factors[number % len(factors)] += _contracted(
                times(np.tensordot(in_time, X, 1), projected.E[term.mass]), tests
            )
        return factors

    def _space_operator(self, Z: Array, X: Array, tests: Array, right_factors: list[Array]) -> Array:
        """The operator's image of the slices Z X[s] Vᵀ, contracted with `tests`."""
        system, at = self.system, self.system.coefficients
        driven, masses = (at.Bt.core @ Z)[:, None] @ X, enumerate(self.projected.E)
        beside_gain = sum(_contracted(self._feedback_in_time(mass, times(driven, E)), tests) for mass, E in masses)
        image = product(system.gain.core.reshape(-1, len(Z)).T, beside_gain)
        for (_, matrix), factor in zip(at.E + at.A, right_factors, strict=True):
            image += matrix.T @ product(Z, factor)
        return image


def _contracted(stack: Array, tests: Array) -> Array:
    """Σₛ stack[s] · tests[s]."""
    return product(flattened(stack.swapaxes(0, 1)), tests.reshape(-1, tests.shape[2]))
