"""What a solution holds: a basis, the gain in time, and a source of P."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.arrays import Array, flattened
from ..base.threads import serial_blas
from ..tensor.tucker import SymmetricTucker
from ..time.expansion import Expansion
from ..time.piecewise import Piecewise
from .sources import Interpolant, MatrixSource, OutOfReach

LARGE_TENSOR = 2e7  # numbers; an oscillating P has a time rank near the number of nodes or steps


@dataclass(frozen=True, eq=False)
class History:
    """P = basis · source(time to go) · basisᵀ, and K = gains(time to go) · basisᵀE + R⁻¹NᵀC.

    Where there are no `gains`, they are R⁻¹Bᵀ times P.
    """

    times: Array
    basis: Array
    gains: Piecewise | None
    source: MatrixSource
    given_tensor: SymmetricTucker | None = None

    @property
    def gain_alone(self) -> bool:
        """Whether P is not at hand."""
        return isinstance(self.source, OutOfReach)

    @property
    def gain_basis(self) -> Array:
        """The basis in whose coordinates `gains` are, which here is that of P."""
        return self.basis

    @classmethod
    def of(cls, times: Array, tensor: SymmetricTucker) -> "History":
        """Linear between the slices of a tensor. That keeps P semidefinite, and free of overshoot in the layer."""
        functions = Piecewise.linear(times[-1] - times[::-1], tensor.time[::-1])
        slices = Expansion(functions, flattened(tensor.core), tensor.core.shape[1:])
        return cls(times, tensor.basis, None, Interpolant(slices, tensor.time[-1])).holding(tensor)

    def holding(self, tensor: SymmetricTucker) -> "History":
        """This history with its tensor at hand, so that it need not be built."""
        return replace(self, given_tensor=_read_only(tensor))

    @property
    def built(self) -> SymmetricTucker | None:
        """The tensor, if it was given or has been read before."""
        return self.given_tensor or vars(self).get("tensor")

    @cached_property
    def tensor(self) -> SymmetricTucker:
        """P on the grid."""
        with serial_blas(), np.errstate(all="ignore"):
            return self.given_tensor or _read_only(
                self.source.tensor(self.times[-1] - self.times[::-1]).mapped(self.basis)
            )

    @property
    def nbytes(self) -> int:
        """The memory that it takes, with all that has been built on demand so far."""
        if self.gains is None:
            return self.tensor.nbytes
        built = [self.built.time, *([] if self.source.core is not None else [self.built.core])] if self.built else []
        return self.basis.nbytes + self.gains.nbytes + self.source.nbytes + sum(part.nbytes for part in built)

    @property
    def large(self) -> bool:
        """Whether the tensor is better left unbuilt."""
        if self.gains is None or self.source.core is not None:
            return False
        if self.gain_alone:
            return True
        time_rank = min(len(self.times), len(self.gains.values) * min(len(self.gains.nodes), 2))
        return time_rank * self.basis.shape[1] ** 2 > LARGE_TENSOR


@dataclass(frozen=True, eq=False)
class GainFirst:
    """A gain that was found without P. `find_P` solves for P when it is first needed, on a basis of its own.

    K = gains(time to go) · gain_basisᵀE + R⁻¹NᵀC. Without a `gain_basis`, `gains` holds K − R⁻¹NᵀC itself.
    """

    times: Array
    gains: Piecewise
    find_P: Callable[[], History]
    gain_basis: Array | None = None

    gain_alone = large = True
    built = None

    @cached_property
    def of_P(self) -> History:
        return self.find_P()

    @property
    def basis(self) -> Array:
        return self.of_P.basis

    @property
    def source(self) -> MatrixSource:
        return self.of_P.source

    @property
    def tensor(self) -> SymmetricTucker:
        return self.of_P.tensor

    @property
    def nbytes(self) -> int:
        own = self.gains.nbytes + (0 if self.gain_basis is None else self.gain_basis.nbytes)
        return own + (self.of_P.nbytes if "of_P" in vars(self) else 0)


def _read_only(tensor: SymmetricTucker) -> SymmetricTucker:
    """The tensor, with its arrays protected against writing."""
    tensor.time.flags.writeable = tensor.core.flags.writeable = False
    return tensor
