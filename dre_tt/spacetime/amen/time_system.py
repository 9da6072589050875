"""The local system of the time factor (k = 1 in the paper's section 4): the Lyapunov system projected in space.

It couples each panel only to the next one towards t_final, so back-substitution solves it.
"""

import numpy as np
import scipy.linalg as la

from ...base.arrays import TINY, Array, flattened, norm, symmetrised
from ...dense.square_roots import Factor
from ...dense.varying.collocation import Collocation
from ...sparse.basis import Basis
from ..lyapunov import LyapunovSystem

BATCH = 1_000_000  # numbers of the diagonal blocks that are assembled at once


class TimeSystem:
    """The matrices of the system, projected on the `basis`. A summand of E that projects to the identity is None."""

    def __init__(self, system: LyapunovSystem, basis: Basis) -> None:
        def projected(core: Array) -> Array:
            return basis.observed(core.reshape(-1, basis.pencil.n)).reshape(*core.shape[:2], len(basis))

        self.system, self.basis, at = system, basis, system.coefficients
        self.E = [None if E is basis.pencil.E else basis.projected(E) for _, E in at.E]
        self.A = [basis.A if A is basis.pencil.A else basis.projected(A) for _, A in at.A]
        self.Bt = at.Bt.core @ basis.V  # (rank of B, m, space_rank)
        self.K = projected(system.gain.core)  # (rank of K, m, space_rank)
        self.source_factors = [projected(source.factor.core) for source in system.sources]

    def closed_loop(self, weights: Array, nodes: slice = slice(None)) -> Array:
        """A − BK, where each of the three is the mean of its values at some nodes, with these weights."""
        at = self.system.coefficients
        A = sum(weights @ values[nodes] * A for (values, _), A in zip(at.A, self.A, strict=True))
        Bt = np.tensordot(weights @ at.Bt.time[nodes], self.Bt, 1)
        return A - Bt.T @ np.tensordot(weights @ self.system.gain.time[nodes], self.K, 1)

    def correction(self, time: Array, core: Array) -> Array:
        """The correction of the time factor, for an orthonormal core with the span of the given one."""
        slices = _orthonormal_slices(core)
        masses, loops, rhs = self._tested(slices, slices)
        correction = self._residual(time @ (flattened(core) @ flattened(slices).T), masses, loops, rhs)
        (in_mass, in_loop), at, rank = self._time_functions(), self.system.coefficients, len(slices)
        scheme, stages = at.scheme, at.scheme.stages
        # Projection can make a stable closed loop unstable, and its growth would drown all else. So it is damped.
        first_loop = np.linalg.solve(np.tensordot(in_mass[0], masses, 1), np.tensordot(in_loop[0], loops, 1))
        damping = 0.0 if at.varying else -2 * min(np.linalg.eigvals(first_loop).real.min(), 0) / scheme.steps[0]
        from_later, coupling = np.zeros(rank), scheme.diagonal_block.sum(axis=1)[:, None]
        batch = stages * max(BATCH // (stages * rank) ** 2, 1)
        for first in reversed(range(0, len(time), batch)):
            nodes = slice(first, first + batch)
            mass = np.tensordot(in_mass[nodes], masses, 1)
            loop = np.tensordot(in_loop[nodes], loops, 1) + damping * scheme.steps[nodes, None, None] * mass
            mass, loop = (stack.reshape(-1, stages, rank, rank) for stack in (mass, loop))
            blocks = np.einsum("il,plab->pialb", scheme.diagonal_block, mass)
            blocks += np.einsum("il,plab->pialb", np.eye(stages), loop)
            blocks, panels = blocks.reshape(len(mass), stages * rank, -1), correction[nodes].reshape(-1, stages, rank)
            for block, panel, first_mass in zip(blocks[::-1], panels[::-1], mass[::-1, 0], strict=True):
                panel += coupling * from_later
                panel.flat = la.lapack.dgesv(block, panel.ravel())[2]
                from_later = first_mass.dot(panel[0])
        return correction

    def residual(self, time: Array, core: Array, tests: Array) -> Array:
        """The inner products of the residual with the symmetric matrices `tests`, as functions of time."""
        return self._residual(time, *self._tested(tests, core))

    def all_slices(self, guess: Array, rtol: float) -> Array | None:
        """Every slice of the projected solution, with no low rank in time. That is slow, but it seldom fails."""
        system, scheme, size = self.system, self.system.coefficients.scheme, len(self.basis)
        slices, Cf = np.zeros((len(scheme.steps), size, size)), self.basis.observed(system.form.Cf)
        X, sources = Cf.T @ Cf, zip(system.sources, self.source_factors, strict=True)
        solver = Collocation(scheme.edges[-1] / 16)
        running = [(source.factor.time, factors) for source, factors in sources if source.weights is scheme.steps]
        for first in reversed(range(0, len(slices), scheme.stages)):
            nodes = range(first, first + scheme.stages)[::-1]
            A = np.array([self.closed_loop(np.ones(1), slice(j, j + 1)) for j in nodes])
            factors = [np.tensordot(time[nodes], core, 1) for time, core in running]
            H = sum((factor.swapaxes(1, 2) @ factor for factor in factors), np.zeros_like(A))
            length = scheme.steps[nodes].sum()
            if self.E[0] is None:
                found = in_basis = _lyapunov_panel(X, guess[nodes], length, A, H, solver, rtol)
            else:  # the unknown is then EᵀPE
                masses = np.array([self._mass(j) for j in nodes])
                inverses, weighted = np.linalg.inv(masses), masses.swapaxes(1, 2) @ guess[nodes] @ masses
                found = _lyapunov_panel(X, weighted, length, inverses @ A, H, solver, rtol)
                in_basis = None if found is None else inverses.swapaxes(1, 2) @ found @ inverses
            if found is None:
                return None
            X, slices[nodes] = found[-1], in_basis
        return slices

    def _mass(self, node: int) -> Array:
        """The projected E at one node."""
        return np.tensordot([values[node] for values, _ in self.system.coefficients.E], np.array(self.E), 1)

    def _time_functions(self) -> tuple[Array, Array]:
        """The functions of time that multiply the two stacks of blocks from `_tested`, with a row for each node."""
        at = self.system.coefficients
        in_E, in_A = (np.array([values for values, _ in summands]) for summands in (at.E, at.A))
        pairs = zip(in_E, self.system.feedback_weights, strict=True)
        in_loop = [np.vstack([-at.scheme.steps * f * in_A, *of_feedback]) for f, of_feedback in pairs]
        return np.vstack([f * in_E for f in in_E]).T, np.vstack(in_loop).T

    def _tested(self, tests: Array, slices: Array) -> tuple[Array, Array, Array]:
        """The system's inner products with the matrices `tests`, for a solution in the span of the `slices`.

        Returns the blocks of EᵀXE, the blocks of the closed loop's terms, and the right-hand side at each node.
        """
        system, masses, loops = self.system, [], []
        for E in self.E:
            weighted = times(tests, None if E is None else E.T).swapaxes(1, 2)
            masses += [flattened(weighted) @ flattened(times(slices, other)).T for other in self.E]
            loops += [2 * flattened(weighted) @ flattened(slices @ A).T for A in self.A]
            driven = [flattened(slices @ Bt.T) for Bt in self.Bt]
            loops += [2 * seen @ part.T for seen in (flattened(weighted @ K.T) for K in self.K) for part in driven]
        rhs = np.zeros((len(system.steps), len(tests)))
        for (weights, factor), core in zip(system.sources, self.source_factors, strict=True):
            for column, test in zip(rhs.T, tests, strict=True):
                products = (core.reshape(-1, len(test)) @ test).reshape(len(core), -1) @ flattened(core).T
                column += weights * np.einsum("ja,ja->j", factor.time @ products, factor.time)
        return np.array(masses), np.array(loops), rhs

    def _residual(self, time: Array, masses: Array, loops: Array, rhs: Array) -> Array:
        """The residual at each node of the system with these blocks, for the time factor `time`."""
        mass, loop = (
            np.einsum("ja,ajt->jt", functions, time @ blocks.swapaxes(1, 2))
            for functions, blocks in zip(self._time_functions(), (masses, loops), strict=True)
        )
        return np.ascontiguousarray(rhs - self.system.coefficients.scheme.difference @ mass - loop)


def times(stack: Array, matrix: Array | None) -> Array:
    """The product with a matrix, where None stands for the identity."""
    return stack if matrix is None else stack @ matrix


def _orthonormal_slices(core: Array) -> Array:
    """Orthonormal symmetric matrices that span the given ones, even if those are dependent."""
    rows, columns = np.triu_indices(core.shape[1])
    weights = np.where(rows == columns, 1, np.sqrt(2))
    packed = np.linalg.qr((core[:, rows, columns] * weights).T)[0].T / weights
    slices = np.empty((len(packed), *core.shape[1:]))
    slices[:, rows, columns] = slices[:, columns, rows] = packed
    return slices


def _lyapunov_panel(
    start: Array, guess: Array, length: float, A: Array, H: Array, solver: Collocation, rtol: float
) -> Array | None:
    """X at the nodes of one panel of X' = AᵀX + XA + H, or None if the collocation equations could not be solved."""
    if not np.isfinite(start).all():
        raise OverflowError("the iterate overflows")
    if len(A) == 1:  # SciPy's own Lyapunov solver only warns of a singular equation
        T, U = la.schur(np.eye(len(start)) / 2 - length * A[0].T)
        X, scale, singular = la.lapack.dtrsyl(T, T, U.T @ (start + length * H[0]) @ U, tranb="T")
        if singular:
            raise np.linalg.LinAlgError("a step's Lyapunov equation is singular")
        return symmetrised(U @ X @ U.T / scale)[None]

    def error_ratio(correction: Array, X: Array) -> float:
        return norm(correction) / (max(rtol, 1e-11) * norm(X) + TINY)

    return solver.solve(start, guess, length, A, Factor(A[:, :, :0]), H, error_ratio)
