"""From Newton's last iterate to the tensor that is stored."""

import numpy as np

from ..base.arrays import Array
from ..reduction.reduced import Reduced, absorbed
from ..reduction.standard import StandardForm
from ..sparse.basis import Basis
from ..tensor.truncate import truncate, typical_rows
from ..tensor.tucker import SymmetricTucker


def finished(form: StandardForm, P: SymmetricTucker, terminal: Array, rtol: float) -> tuple[SymmetricTucker, float]:
    """Append P(t_final) = terminal · terminalᵀ, truncate and return to the user's units. Also gives the gain's loss."""
    steps = len(P.time)
    last = SymmetricTucker(np.eye(1, steps + 1, steps).T, np.eye(terminal.shape[1])[None], terminal)
    basis = Basis(form.pencil)
    whole = absorbed(basis, SymmetricTucker(np.pad(P.time, ((0, 1), (0, 0))), P.core, P.basis) + last)
    gain = Reduced.on(form, basis).gain_over(np.tensordot(whole.time[typical_rows(steps)], whole.core, 1))
    small, lost = truncate(whole.time, whole.core, rtol, gain)
    return small.mapped(form.pencil.equations[:, None] * basis.combine(small.basis)), lost
