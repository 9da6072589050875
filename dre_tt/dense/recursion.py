"""Steps over which the input is constant: the discrete Riccati recursion, on a factor L of X = LLᵀ."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ..base.arrays import Array, largest, row_norms
from .flow import RiccatiFlow, joined
from .step import RootStep
from .unstable import idle_states


@dataclass(frozen=True, eq=False)
class Stepping:
    """x₊ = A x + B v with the cost |Cx|² + |v|², where the given input is u = mix · v − F x."""

    A: Array
    B: Array
    C: Array
    F: Array
    mix: Array

    @classmethod
    def held(cls, A: Array, B: Array, C: Array, F: Array, duration: float) -> "Stepping":
        """For x' = A x + B (u + F x) with the cost ∫ |Cx|² + |u + F x|² dt, and a constant u."""
        (k, m), units = B.shape, 1 / (duration * row_norms(B.T)).clip(1e-100, 1e100)
        units = np.minimum(units, 1e8 * units.min())
        whole = np.block([[A + B @ F, B * units], [np.zeros((m, k + m))]])
        seen = np.block([[C, np.zeros((len(C), m))], [F, np.diag(units)]])
        flow = RiccatiFlow(whole, np.zeros((k + m, 1)), seen, duration)
        if (step := flow.step(duration)) is None:
            raise OverflowError("the system grows over ten thousand times within one step")
        # With the inputs first, a triangular factor of the cost completes their square.
        root = la.qr(np.hstack([step.N[k:].T, step.N[:k].T]), mode="r")[0]
        inverse = la.solve_triangular(root[:m, :m], np.eye(m))
        driven, cross = step.F[:k, k:] @ inverse, root[:m, m:]
        mix = units[:, None] * inverse
        return cls(step.F[:k, :k] - driven @ cross, driven, root[m:, m:], mix @ cross, mix)

    def gain_of(self, rows: Array) -> Array:
        """The same as `gain`, from a stack of BᵀX."""
        return np.linalg.solve(np.eye(self.B.shape[1]) + rows @ self.B, np.tensordot(rows, self.A, 1))

    def gain(self, L: Array) -> Array:
        """Of v, if the cost after the step is LLᵀ: the solution of a least-squares problem."""
        m = self.B.shape[1]
        stack = np.vstack([L.T @ self.B, np.eye(m)])
        rows = np.argsort(-np.abs(stack).max(axis=1))
        stack[rows], R, order = la.qr(stack[rows], mode="economic", pivoting=True, check_finite=False)
        return la.solve_triangular(R, stack[:-m].T @ L.T @ self.A, check_finite=False)[np.argsort(order)]


class StepFlow(RiccatiFlow):
    """Its durations are whole multiples of `unit`, the step."""

    def __init__(self, A: Array, B: Array, C: Array, unit: float) -> None:
        super().__init__(A, B, C, unit, unit / 4)
        self.idle = idle_states(A, B, discrete=True)
        self._rungs[unit] = RootStep(A - np.eye(len(A)), B, C.T, self.idle)
        vars(self._rungs[unit])["F"] = A  # entries far below one would not survive in D

    def advance(self, L: Array, duration: float) -> Array:
        count = round(duration / self.unit)
        for level in reversed(range(count.bit_length())):
            while count >> level and (step := self._rung(self.unit * 2**level)):
                L, previous, count = step(L), L, count - 2**level
                if count >> level > 100 and _alike(L, previous):  # only growing modes keep the steps short
                    count %= 2**level
        return L

    def _rung(self, duration: float) -> RootStep | None:
        if duration not in self._rungs:
            self._rungs[duration] = joined(*[self._rung(duration / 2)] * 2)
        return self._rungs[duration]


def _alike(L: Array, other: Array) -> bool:
    sizes = row_norms(L).clip(1e-150)[:, None]
    return not largest((L / sizes) @ (L / sizes).T - (other / sizes) @ (other / sizes).T) > 1e-15
