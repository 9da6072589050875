"""A solution's own time axis where no small equation can give P on demand: the gain and P as piecewise polynomials."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.arrays import Array, flattened
from ..base.pieces import Pieces
from ..tensor.tucker import SymmetricTucker


@dataclass(frozen=True, eq=False)
class Record:
    """P = basis · (Σₛ functions(time to go)[s] · core[s]) · basisᵀ, and K = gains(time to go) · basisᵀE + R⁻¹NᵀC."""

    times: Array
    basis: Array
    gains: Pieces
    functions: Pieces
    core: Array
    last: Array  # the functions at t_final, where a constant piece does not reach

    large = False  # whether the tensor is better left unbuilt

    @property
    def nbytes(self) -> int:
        parts = [self.basis, self.gains, self.functions, self.core, *([self.built.time] if self.built else [])]
        return sum(part.nbytes for part in parts)  # type: ignore[attr-defined]

    @property
    def built(self) -> SymmetricTucker | None:
        return vars(self).get("tensor")

    @cached_property
    def tensor(self) -> SymmetricTucker:
        """P on the grid."""
        time = np.vstack([self.functions.each(self.times[-1] - self.times[:-1]), self.last])
        time.flags.writeable = self.core.flags.writeable = False
        return SymmetricTucker(time, self.core, self.basis, self.functions)

    def small(self, to_go: float) -> Array:
        """P in the coordinates of the basis."""
        return ((self.functions(to_go) if to_go else self.last) @ flattened(self.core)).reshape(self.core.shape[1:])
