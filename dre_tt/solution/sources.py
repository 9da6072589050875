"""The sources of P, in the coordinates of a solution's basis, by time to go."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NoReturn, Protocol

import numpy as np

from ..base.accuracy import Accuracy
from ..base.arrays import Array
from ..base.errors import InputError
from ..base.threads import serial_blas
from ..dense.equation import Equation
from ..dense.maps.flow import Flow
from ..dense.routes import discretise
from ..dense.square_roots import Factor
from ..dense.stepper import PRECISIONS
from ..tensor.collect import collect, collect_slices, compressed_runs
from ..tensor.truncate import GainMeasure
from ..tensor.tucker import SymmetricTucker
from ..time.expansion import Expansion
from ..time.piecewise import last_terms, tail
from .sampling import on_grid

MOST_CHECKPOINTS = 24


class MatrixSource(Protocol):
    """Where a solution gets the small matrix X of P = V X Vᵀ."""

    def __call__(self, to_go: float) -> Array:
        """X at a time to go."""

    def factor(self, to_go: float) -> Factor | None:
        """A square root of X, if there is one that is more accurate than X itself."""

    def errors(self, to_go: float, rows: Array) -> Array:
        """For each row r, the error that interpolation in time leaves in r X rᵀ."""

    def tensor(self, to_go: Array) -> SymmetricTucker:
        """X at all these times, compressed."""

    @property
    def core(self) -> Array | None:
        """The core of that tensor, if the source holds it already."""

    @property
    def nbytes(self) -> int: ...


@dataclass(frozen=True, eq=False)
class Checkpoints:
    """A constant equation, whose flow leads from known states to X at any time. P is columnsᵀ · X · columns."""

    equation: Equation
    kind: str  # of its steps
    accuracy: Accuracy
    columns: Array
    measure: GainMeasure  # the gain, as the truncation of the tensor measures it
    first: Factor | None  # X at t = 0, if it is at hand
    original: bool = True  # whether the equation has the user's inputs and outputs, which older files do not keep
    _states: dict[int, Factor] = field(default_factory=dict)  # by units of the flow

    core = None

    @property
    def nbytes(self) -> int:
        equation, measure = self.equation, self.measure
        parts = [equation.A, equation.B, equation.C, equation.Cf, self.columns, measure.left, measure.right, self.first]
        held = [*parts, *self._states.values(), vars(self).get("_flow")]
        return sum(part.nbytes for part in held if part is not None)

    def __call__(self, to_go: float) -> Array:
        return self.factor(to_go).matrix()

    def errors(self, to_go: float, rows: Array) -> Array:
        """The errors from interpolation in time, which are zero, since the flow is exact."""
        return np.zeros(len(rows))

    def factor(self, to_go: float) -> Factor:
        return self.state(to_go).mapped(self.columns.T)

    def state(self, to_go: float) -> Factor:
        """A factor of the equation's X at a time to go, by the flow from the nearest known state."""
        if not to_go or (self.first and to_go >= self.accuracy.horizon):
            return self.first if self.first and to_go else self.equation.terminal
        with serial_blas(), np.errstate(all="ignore"):
            flow = self._flow
            units = int((to_go + flow.resolution) / flow.unit)
            X, rest = self._state(units), to_go - units * flow.unit
            return flow.advance(X, rest) if rest > flow.resolution or not units else X

    def tensor(self, to_go: Array) -> SymmetricTucker:
        """X on the `columns` at all these times, compressed."""
        flow, accuracy = self._new_flow(), self.accuracy
        if flow.discrete:
            states = flow.walk(self.equation.terminal, [0.0] + [flow.unit] * (len(to_go) - 1))
            pieces = compressed_runs(
                (flow.matrix(X, self.columns) for X in states), accuracy.truncation, self.measure, []
            )
        else:
            pieces = on_grid(flow, self.equation.terminal, to_go, self.columns, self.measure, accuracy.interpolation)
        return collect(pieces, accuracy.truncation, self.measure, space=False)[0]

    def _state(self, units: int) -> Factor:
        """The state after so many units of the flow. The most recent ones are cached.

        Each comes by one map from the state whose number lacks its last binary digit, so that neighbours share their
        work.
        """
        if not units:
            return self.equation.terminal
        if (X := self._states.pop(units, None)) is None:
            last = units & -units
            X = self._flow.advance(self._state(units - last), last * self._flow.unit)
        self._states[units] = X
        for old in [*self._states][:-MOST_CHECKPOINTS]:
            self._states.pop(old, None)
        return X

    def _new_flow(self) -> Flow:
        stepper: Any = discretise(self.equation, self.kind, self.accuracy, PRECISIONS[1])
        return stepper.flow(unit=self.accuracy.step)

    _flow = cached_property(_new_flow)


@dataclass(frozen=True, eq=False)
class Interpolant:
    """P as piecewise polynomials in time: the time factor of a Tucker tensor, or for a small P its entries."""

    slices: Expansion
    last: Array  # their weights at t_final, where a constant piece does not reach
    rtol: float = 0.0  # of a tensor that is made from entries
    equation: Equation | None = None  # that a small discrete P solves, which spares `track` setting it up again

    @property
    def core(self) -> Array | None:
        return None if self.slices.core_slices is None else self.slices.table

    @property
    def nbytes(self) -> int:
        return self.slices.nbytes

    def __call__(self, to_go: float) -> Array:
        return self.slices.combined(self.weights(to_go))

    def weights(self, to_go: float) -> Array:
        return self.slices.weights(to_go) if to_go else self.last

    def errors(self, to_go: float, rows: Array) -> Array:
        """The error of r X rᵀ for each row r, from the last Chebyshev terms of the panel that holds the time."""
        weights = self.slices.weights
        if not to_go or self.core is not None or len(weights.nodes) < 3:
            return np.zeros(len(rows))
        piece = weights.values[weights.edges[1:-1].searchsorted(to_go)].reshape(-1, *self.slices.shape)
        return tail(np.abs(last_terms(weights.nodes, ((rows @ piece) * rows).sum(axis=2))))

    def factor(self, to_go: float) -> None:
        """None, since it holds no factor that is more accurate than P itself."""

    def tensor(self, to_go: Array) -> SymmetricTucker:
        """X at all these times as a Tucker tensor."""
        size = self.slices.shape[0]
        if self.core is None:
            return collect_slices(map(self, to_go), self.rtol, GainMeasure.blind(size), space=False)[0]
        time = np.vstack([self.slices.weights.each(to_go[:0:-1]), self.last])
        between = None if len(self.slices.weights.nodes) < 3 else self.slices.weights
        return SymmetricTucker(time, self.core, np.eye(size), between)


class OutOfReach:
    """Stands for a P of high rank, of which only the gain was found."""

    core, nbytes = None, 0

    def __call__(self, *_: Any, **__: Any) -> NoReturn:
        """Raise an InputError that says why there is no P."""
        raise InputError(
            "P is not of low rank, because the weights are not, so only the gain was computed; use gain, cost or "
            "simulate. For P itself weigh fewer outputs, or if memory allows pass Projection(path='dense')."
        )

    errors = factor = tensor = __call__
