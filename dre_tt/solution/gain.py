"""The gain K(t) = G(t) VᵀE + R⁻¹NᵀC of a solution, at checked times."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, Matrix, dense, flattened, largest
from ..base.threads import product
from ..dense.weights import cross_gain
from ..problem.problem import Problem, free_matrices
from ..time.expansion import simplified, stack_of, value_at
from .history import GainFirst, History
from .sources import Interpolant

FEW_STATES = 30  # Up to this size a dense product with E costs less than the transpose of a sparse E.
SMALL_BASIS = 100_000  # numbers, up to which EᵀV is kept


class Gain:
    """Evaluates the gain of a history. After the time `latest`, the start of the last step, the matrices stay fixed."""

    def __init__(self, problem: Problem, history: History | GainFirst, latest: float) -> None:
        self.problem, self.history, self.latest = problem, history, latest
        self.t_final, self.matrices = float(history.times[-1]), free_matrices(problem)
        self.E, N = simplified(problem.E), self.matrices["N"]
        self.crossed = callable(N) or largest(N) > 0
        constant = not any(callable(self.matrices[name]) for name in "RNC")
        self._cross = problem.at(0.0).cross_gain if self.crossed and constant else None
        self._rows: Any  # VᵀE
        self.basis: Any = history.gain_basis
        if self.basis is None:
            self._rows, self.rank = sp.eye_array(problem.n, format="csr"), problem.n
        else:
            self._rows = self._new_rows() if self.basis.size <= SMALL_BASIS else None
            self.rank = self.basis.shape[1]
        self.coefficients: Callable[[float], Array] = history.gains or self._from_P()

    def at(self, t: float) -> Array:
        """K(t)."""
        G = self.coefficients(self.t_final - t)
        K = (self.mass(t).T @ (self.basis @ G.T)).T if self._rows is None else G @ self._rows
        return K + self.cross(t) if self.crossed else K

    def stacker(self, many: bool) -> Callable[[Array], Array]:
        """A function from times to their gains. For `many` calls it holds VᵀE, which is as large as the basis."""
        rows, m = self._new_rows() if many and self._rows is None else self._rows, self.problem.m

        def stack(times: Array) -> Array:
            """K at each of the times."""
            if rows is None or not len(times):
                return np.array([*map(self.at, times)]).reshape(len(times), m, self.problem.n)
            G = self._each(times)
            gains = product(G.reshape(len(times) * m, self.rank), rows).reshape(len(times), m, -1)
            return np.add(gains, self._crosses(times), out=gains) if self.crossed else gains

        return stack

    def product(self, t: float, x: Array) -> Array:
        """K(t) x."""
        coordinates = (self.mass(t) @ x) @ self.basis if self._rows is None else self._rows @ x
        u = self.coefficients(self.t_final - t) @ coordinates
        return u + self.cross(t) @ x if self.crossed else u

    def products(self, times: Array, states: Array) -> Array:
        """K(t) x for each time and its row of `states`."""
        if callable(self.E) or (self.crossed and self._cross is None):
            return np.array([self.product(t, x) for t, x in zip(times, states, strict=True)])
        columns = self.E.T @ self.basis if self._rows is None else self._rows.T
        inputs = (self._each(times) @ product(states, columns)[:, :, None])[:, :, 0]
        return inputs + states @ self.cross(0.0).T if self.crossed else inputs

    def mass(self, t: float) -> Matrix:
        """E at the time t."""
        return value_at(self.E, min(t, self.latest))

    def cross(self, t: float) -> Array:
        """R⁻¹NᵀC at the time t."""
        return self.problem.at(min(t, self.latest)).cross_gain if self._cross is None else self._cross

    def _crosses(self, times: Array) -> Array:
        """R⁻¹NᵀC at each time, or once if it is constant."""
        if self._cross is not None:
            return self._cross
        R, N, C = (stack_of(self.matrices[name], self.t_final - np.minimum(times, self.latest)) for name in "RNC")
        return cross_gain(R, N, C, self.problem.indefinite)

    def _each(self, times: Array) -> Array:
        """The rows G at each time."""
        gains, to_go = self.history.gains, self.t_final - times
        return gains.each(to_go) if gains else np.array([*map(self.coefficients, to_go)])

    def _new_rows(self) -> Array | None:
        """VᵀE, or None if E varies."""
        if callable(self.E):
            return None
        E = dense(self.E) if self.problem.n <= FEW_STATES else self.E
        return np.ascontiguousarray(dense(E.T @ self.basis).T)

    def _from_P(self) -> Callable[[float], Array]:
        """The rows G = R⁻¹BᵀV X as a function of the time to go, for a history that holds only P."""
        source: Any = self.history.source
        assert isinstance(source, Interpolant)
        inputs = self.problem.inputs_on(self.basis)
        if callable(self.matrices["B"]) or callable(self.matrices["R"]):
            return lambda to_go: inputs(self.t_final - to_go) @ source(to_go)
        core_slices = inputs(0.0) @ source.core  # (time_rank, m, space_rank)
        return lambda to_go: (source.weights(to_go) @ flattened(core_slices)).reshape(core_slices.shape[1:])
