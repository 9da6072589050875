"""An estimator as a system that can be run: on the free part of the state, where E is singular."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array
from ..integration.collocation import Terms
from ..integration.integrator import System
from ..integration.signal import Signal
from ..problem.folding import FreePart
from ..sparse.constraints import constraints_of
from ..time.expansion import Expansion, each_times, stack_of, value_at


def transposed_back(matrix: Any) -> Any:
    """A matrix of a system from that of its dual, and the other way round."""
    return (matrix.mirrored() if isinstance(matrix, Expansion) else matrix).T


class Observer:
    """The matrices with which an estimator's equation is run, taken back from its dual problem."""

    def __init__(self, estimator: Any) -> None:
        dual, self.estimator = estimator.dual.problem, estimator
        A, E, self.C = map(transposed_back, (dual.A, dual.E, dual.B))
        constraints = dual.constraints and constraints_of(sp.csc_array(value_at(A, dual.t_final)), sp.csc_array(E))
        self.free = FreePart(A, E, constraints)
        if constraints:
            self.D, self._passing = self.free.feed_through(self.C, estimator.B, "input"), self.free.passing(self.C)
            self.C = self.free.outputs(self.C)

    def ports(self, times: Array) -> tuple[Array, Array, Array]:
        """L, B and C of the free part, as stacks."""
        C = stack_of(self.C, self.estimator.times[-1] - times)
        B = self.free.drivers_at(self.estimator.B, times, self.estimator.times[-1])
        return self.estimator.gain(times), B, np.broadcast_to(C, (len(times), *C.shape[-2:]))

    def passed(self, rows: Array, times: Array, inputs: bool = False) -> Array | float:
        """What the constraints pass to the measured outputs, from right-hand sides or from `inputs`."""
        if not self.free.constraints:
            return 0.0
        return each_times(self.D if inputs else self._passing, rows, self.estimator.times[-1] - times)


class Filtering(System):
    """The estimator, driven by recorded outputs and inputs."""

    def __init__(self, observer: Observer, outputs: Signal, inputs: Signal) -> None:
        super().__init__(observer.estimator.times, [observer.free], bool(observer.estimator.dual.problem.dt))
        self.observer, self.outputs, self.inputs = observer, outputs, inputs
        self.held = 1 in (outputs.degree, inputs.degree)  # no step may span the kinks of samples
        self.signals = tuple(signal.each for signal in (outputs, inputs) if signal.degree > 1)

    def terms(self, times: Array) -> list[Terms]:
        """At each time, the feedback L C of the observer and its source B u + L y."""
        (L, B, C), inputs = self.observer.ports(times), self.inputs.each(times)
        outputs = self.outputs.each(times) - self.observer.passed(inputs, times, inputs=True)
        if (D := self.observer.estimator.D) is not None:
            outputs -= each_times(D, inputs, self.times[-1] - times)
        return [*map(Terms, L, C, (B @ inputs[:, :, None] + L @ outputs[:, :, None])[:, :, 0])]
