"""A solution's own time axis: the gain on panels, and the small equation that gives P at any time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain

import numpy as np

from ..base.arrays import Array
from ..base.panels import Panels
from ..base.pieces import Pieces
from ..base.threads import serial_blas
from ..dense.equation import LARGEST_ROOT, walk
from ..dense.flow import RiccatiFlow
from ..dense.matrixflow import MatrixFlow, Signs
from ..dense.probes import Kind, flow_on, flow_over
from ..dense.recursion import StepFlow
from ..tensor.collect import Piece, bundled, collect
from ..tensor.truncate import View
from ..tensor.tucker import SymmetricTucker
from .march import march

INTERPOLATION_SHARE = 0.3  # of rtol, for the tensor
TRUNCATION_SHARE = 0.5
LARGE_TENSOR = 2e7  # numbers; an oscillating P has a time rank near the number of nodes or steps


@dataclass(frozen=True, eq=False)
class History:
    """P = basis · columnsᵀ X columns · basisᵀ, where X' = AᵀX + XA − XBBᵀX + CᵀC in time to go.

    X = LLᵀ, with L = `first` at t = 0 and L = `last` at t_final. K = gains(time to go) · basisᵀE + R⁻¹NᵀC.
    """

    times: Array
    rtol: float
    basis: Array
    gains: Panels | Pieces
    A: Array
    B: Array
    C: Array
    first: Array
    last: Array
    columns: Array
    view: View  # the gain, as the truncation of the tensor measures it
    signs: Signs | None = None

    @property
    def nbytes(self) -> int:
        """With all that has been built on demand so far."""
        arrays = [*vars(self).values(), *vars(self.view).values()]
        held = sum(part.nbytes for part in arrays if hasattr(part, "nbytes") and part is not self.times)
        return held - (self.basis.nbytes if self.built else 0)

    @property
    def built(self) -> SymmetricTucker | None:
        return vars(self).get("tensor")

    @property
    def whole(self) -> bool:
        """Whether no state was projected or truncated away."""
        return len(self.basis) == self.basis.shape[1]

    @property
    def large(self) -> bool:
        """Whether the tensor is better left unbuilt."""
        return min(len(self.times), self._nodes // 5) * self.basis.shape[1] ** 2 > LARGE_TENSOR

    @property
    def _nodes(self) -> int:
        return len(self.gains.values) if isinstance(self.gains, Panels) else 5 * len(self.times)

    @cached_property
    def tensor(self) -> SymmetricTucker:
        """P on the grid."""
        with serial_blas(), np.errstate(all="ignore"):
            tensor = collect(self._pieces(), TRUNCATION_SHARE * self.rtol, self.view, space=False)[0].mapped(self.basis)
        tensor.time.flags.writeable = tensor.core.flags.writeable = False
        return tensor

    def small(self, to_go: float) -> Array:
        """P in the coordinates of the basis."""
        return (root := self.root(to_go)) @ root.T

    def root(self, to_go: float) -> Array:
        """A factor of P in the coordinates of the basis."""
        if 0 < to_go < self.times[-1]:
            with serial_blas(), np.errstate(all="ignore"):
                return self.columns.T @ self._flow.advance(self.last, to_go)
        return self.columns.T @ (self.first if to_go else self.last)

    def _pieces(self) -> Iterator[Piece]:
        to_go = self.times[-1] - self.times[::-1]
        flow = flow_on(to_go, self.A, self.B, self.C, self._kind)
        return march(flow, flow.start(self.last), to_go, self.columns, self.view, INTERPOLATION_SHARE * self.rtol)

    @cached_property
    def _flow(self) -> RiccatiFlow:
        return flow_over(self.times[[0, -1]], self.A, self.B, self.C, self._kind)

    @property
    def _kind(self) -> Kind:
        return partial(MatrixFlow, signs=self.signs) if self.signs else RiccatiFlow


class SignedHistory(History):
    """The same with `signs` in the squares of B, C and `last`. X has no root, and `first` is X itself."""

    def small(self, to_go: float) -> Array:
        X = self.first if to_go else self._flow.start(self.last)
        if 0 < to_go < self.times[-1]:
            with serial_blas():
                X = self._flow.advance(self._flow.start(self.last), to_go)
        return self._flow.matrix(X, self.columns)


class StepHistory(History):
    """The same for X ← CᵀC + AᵀX(I + BBᵀX)⁻¹A on each step of the grid, over which the gain is constant."""

    def _pieces(self) -> Iterator[Piece]:
        roots = walk(self._flow, self.last, [self._flow.unit] * (len(self.times) - 1), LARGEST_ROOT)
        slices = (part @ part.T for part in (self.columns.T @ L for L in chain([self.last], roots)))
        return bundled(slices, TRUNCATION_SHARE * self.rtol, self.view, [])

    @cached_property
    def _flow(self) -> RiccatiFlow:
        return StepFlow(self.A, self.B, self.C, self.times[-1] / (len(self.times) - 1))
