"""An estimator as a system that can be run: on the free part of the state, where E is singular."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, Matrix, dense
from ..base.expansion import Expansion, value_at
from ..problem.folding import FreePart
from ..sparse.constraints import constraints_of
from .integration import System
from .sweep import Terms
from .target import Signal


def transposed_back(matrix: Any) -> Any:
    """A matrix of a system from that of its dual, and the other way round."""
    return (matrix.mirrored() if isinstance(matrix, Expansion) else matrix).T


class Observer:
    def __init__(self, estimator: Any) -> None:
        dual, self.estimator = estimator.dual.problem, estimator
        self.free = FreePart(None, None, None)
        if dual.constraints:
            A, E, C = map(transposed_back, (dual.A, dual.E, dual.B))
            self.free = FreePart(A, E, constraints_of(sp.csc_array(value_at(A, dual.t_final)), sp.csc_array(E)))
            self._C, self._passing = self.free.outputs(C), self.free.passing(C)
            self._D = self.free.feed_through(C, estimator.B, "input")

    def ports(self, t: float) -> tuple[Array, Array, Array]:
        """B, C and the feed-through D of the free part, at time t."""
        B, C = self.estimator.ports(t)
        if not self.free.constraints:
            return B, C, np.zeros((len(C), B.shape[1]))
        return self.free.pushed(B, t), dense(value_at(self._C, t)), value_at(self._D, t)

    def passed(self, rhs: Array, t: float) -> Array | float:
        """What the constraints pass from a right-hand side to the measured outputs."""
        return value_at(self._passing, t) @ rhs if self.free.constraints else 0.0


class Filtering(System):
    """The estimator, driven by recorded outputs and inputs."""

    def __init__(self, observer: Observer, outputs: Signal, inputs: Signal) -> None:
        self.observer, self.outputs, self.inputs = observer, outputs, inputs
        self.estimator, self.parts = observer.estimator, [observer.free]
        problem, self.times = self.estimator.dual.problem, self.estimator.times
        self.discrete, self.varying = bool(problem.dt), callable(problem.A) or callable(problem.E)
        self.held = 1 in (outputs.degree, inputs.degree)  # no step may span the kinks of samples
        self.signals = tuple(signal.at for signal in (outputs, inputs) if signal.degree > 1)
        self._constant = self.estimator.pencil(0.0)

    def pencil(self, t: float) -> tuple[Matrix, Matrix]:
        return self.estimator.pencil(t) if self.varying else self._constant

    def terms(self, times: Array) -> list[Terms]:
        found = []
        for t, L in zip(times, self.estimator.gain(times), strict=True):
            (B, C, D), u = self.observer.ports(t), self.inputs.at(t)
            found.append(Terms(L, C, B @ u + L @ (self.outputs.at(t) - D @ u)))
        return found
