"""A sum of Kronecker products and its right-hand side as the dense cores that ttpy takes (the paper's section 4).

Time comes first, as one mode or as several small ones, and then the two modes of space.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base import convert
from ..base.arrays import Array, dense
from ..base.errors import InputError
from ..base.limits import require_memory
from ..tensor import quantised, ttpy
from ..tensor.tucker import SymmetricTucker

COPIES = 4  # So many copies of the cores exist at once, between Python and Fortran.


def as_ttpy(terms: list[tuple[Any, Any, Any]], rhs: SymmetricTucker, modes: Sequence[int] | None) -> tuple[Any, Any]:
    """A `tt.matrix` and a `tt.vector`, as `LyapunovSystem.to_ttpy` describes them."""
    steps = len(rhs.time)
    modes = [steps] if modes is None else [convert.count("time_modes", mode) for mode in np.ravel(modes)]
    if not modes or math.prod(modes) < steps:
        raise InputError(f"time_modes is {modes}; their product must be at least the {steps} steps.")
    if len(modes) == 1 and modes[0] > steps:  # A further row could not be told from that of t_final.
        raise InputError(f"time_modes is {modes}; a single mode must have exactly the {steps} steps.")
    require_room(len(rhs.basis), modes, (len(terms) + 1) // 2)
    return ttpy.as_matrix(operator_cores(terms, modes)), ttpy.as_vector(vector_cores(rhs, modes, "constant"))


def require_room(n: int, modes: Sequence[int], rank: int) -> None:
    """Raise an InputError if the cores of an operator of this rank would not fit into the memory."""
    numbers = COPIES * rank * (100 * math.prod(modes) + max(modes) ** 2 + rank * n**2)
    require_memory(numbers, f"ttpy's dense cores for n = {n} and {math.prod(modes)} steps", "use SparseAmen()")


def operator_cores(terms: list[tuple[Any, Any, Any]], modes: list[int]) -> list[Array]:
    """Cores of the shape (rank, rows, columns, rank). Terms that share a time factor or a right factor share a rank."""
    size, steps, unit = math.prod(modes), terms[0][0].shape[0], np.eye(terms[0][1].shape[0])
    padding = sp.coo_array((size - steps,) * 2)
    times = {id(time): sp.block_diag([padding, time], "csr") for time, _, _ in terms}
    if size > steps:  # each further row says that its slice equals the next one
        repeating = sp.diags_array(1.0 * (np.arange(size) < size - steps)) @ (
            sp.eye_array(size) - sp.eye_array(size, k=1)
        )
        scaled_unit = np.sqrt(np.abs(np.prod([abs(factor @ unit).max() for factor in terms[0][1:]]))) * unit
        terms, times = [*terms, (repeating, scaled_unit, scaled_unit)], times | {id(repeating): repeating}
    rights = {id(right): dense(right @ unit) for _, _, right in terms}
    middle = np.zeros((len(times), *unit.shape, len(rights)))
    for time, left, right in terms:
        middle[[*times].index(id(time)), :, :, [*rights].index(id(right))] += dense(left @ unit)
    return [*quantised.split_operator([*times.values()], modes), middle, np.array([*rights.values()])[..., None]]


def vector_cores(tensor: SymmetricTucker, modes: list[int], padding: Any) -> list[Array]:
    """Cores of the shape (rank, size, rank). `padding` is NumPy's name for how the rows before t = 0 are filled."""
    if not tensor.core.size:  # ttpy needs ranks of at least one
        tensor = SymmetricTucker(np.ones((len(tensor.time), 1)), np.zeros((1, 1, 1)), np.eye(len(tensor.basis), 1))
    time, middle, last = tensor.orthonormalised().to_tt()
    time, factor = np.linalg.qr(np.pad(time[0], ((math.prod(modes) - len(time[0]), 0), (0, 0)), padding))
    return [*quantised.split(time, modes), np.tensordot(factor, middle, 1), last]
