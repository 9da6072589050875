"""Tensor trains of P, and the three operations on them that the outer loops need (the paper's sections 3.3 and 4)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base import convert
from ..base.arrays import TINY, Array, dense, flattened, norm
from ..base.errors import InputError
from ..base.limits import require_memory
from ..tensor import quantised
from ..tensor.svd import rank_within, right_singular
from ..tensor.tucker import SymmetricTucker


@dataclass(frozen=True, eq=False, repr=False)
class TensorTrain(Sequence[Array]):
    """P(tⱼ)[a, b] = Σ train[0][0, j, s] · train[1][s, a, r] · train[2][r, b, 0], in the user's units.

    P is symmetric, so the middle core lies in the span of the last one. The train keeps that smaller form as `tucker`,
    and forms a core only when it is read.
    """

    tucker: SymmetricTucker

    @property
    def ranks(self) -> tuple[int, int]:
        """The time rank and the space rank."""
        return self.tucker.ranks

    def __len__(self) -> int:
        return 3

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[number] for number in range(3)[index]]
        time, core, basis = self.tucker.time, self.tucker.core, self.tucker.basis
        if (number := range(3)[index]) == 1:
            require_memory(len(core) * basis.size, "The middle core", "use the attribute tucker")
            return basis @ core
        return time[None].copy() if number == 0 else basis.T[:, :, None].copy()

    def __repr__(self) -> str:
        return f"TensorTrain(steps={len(self.tucker.time)}, n={len(self.tucker.basis)}, ranks={self.ranks})"


def distance(P: Any, other: Any) -> float:
    """The paper's measure of a Newton step, ‖P − other‖ / ‖P‖ in the Frobenius norm of the whole tensor."""
    first, second = as_tucker("P", P), as_tucker("other", other)
    if len(first.time) == len(second.time) + 1:
        first = first.without_last()
    second = as_tucker("other", second, len(first.time), len(first.basis))
    return norm((first - second).slice_norms()) / (norm(first.slice_norms()) + TINY)


def rounded(P: Any, tol: float) -> TensorTrain:
    """A train of lower ranks whose `distance` from P is at most `tol` (Oseledets, SIAM J. Sci. Comput. 33, 2011)."""
    tucker, tol = as_tucker("P", P).orthonormalised(), convert.tolerance("tol", tol, least=0.0)
    time, factor = np.linalg.qr(tucker.time)
    core = np.tensordot(factor, tucker.core, 1)
    if not core.any():
        return TensorTrain(SymmetricTucker.zero(len(time), len(tucker.basis)))
    allowed = tol * norm(core) / np.sqrt(3)  # the squared errors of the three indices add up

    def leading(unfolding: Array) -> Array:
        values, vectors = right_singular(unfolding)
        return vectors[:, : rank_within(values, allowed)]

    in_time, in_space = leading(flattened(core).T), leading(core.reshape(-1, core.shape[2]))
    core = in_space.T @ np.tensordot(in_time.T, core, 1) @ in_space
    return TensorTrain(SymmetricTucker(time @ in_time, core, tucker.basis @ in_space))


def prolong(P: Any, prolongation: Any) -> TensorTrain:
    """(I ⊗ Π ⊗ Π) p of the paper's section 3.3, where the `prolongation` Π maps coarse states to fine ones."""
    tucker, matrix = as_tucker("P", P), convert.real_array("prolongation", prolongation)
    if matrix.ndim != 2 or matrix.shape[1] != len(tucker.basis):
        raise InputError(
            f"prolongation is {convert.shape_of(matrix)}; it needs a column for each of the {len(tucker.basis)} "
            "states of the coarse mesh."
        )
    return TensorTrain(tucker.mapped(matrix @ tucker.basis))


def as_tucker(name: str, train: Any, steps: int | None = None, n: int | None = None) -> SymmetricTucker:
    """The symmetric part of any tensor train: ours, a list of cores, or a `tt.vector`. None is zero.

    If `steps` and `n` are given, the train must have them. It may have the last time too, which is then left out.
    """
    if train is None and steps and n:
        return SymmetricTucker.zero(steps, n)
    tucker = train.tucker if isinstance(train, TensorTrain) else train
    if not isinstance(tucker, SymmetricTucker):
        *in_time, middle, last = _checked_cores(name, train)
        time = quantised.joined(in_time)
        if steps and len(in_time) > 1:
            time = time[-steps:]  # the rows before those only fill the small modes up
        tucker = SymmetricTucker.from_tt([time[None], middle, last])
    if steps and (len(tucker.time) not in (steps, steps + 1) or len(tucker.basis) != n):
        raise InputError(
            f"{name} has {len(tucker.time)} times and {len(tucker.basis)} states, but needs {steps} and {n}. "
            "Use the same grid, and prolong a train that comes from another mesh."
        )
    return replace(tucker, time=tucker.time[:steps])


def _checked_cores(name: str, train: Any) -> list[Array]:
    """The cores of a list or a `tt.vector` as arrays, or an InputError if their ranks do not fit together."""
    if hasattr(train, "to_list"):  # a tt.vector
        train = type(train).to_list(train)
    if not isinstance(train, Sequence) or len(train) < 3:
        raise InputError(f"{name} is {train!r:.60}, not a tensor train; pass a list of three cores, or a tt.vector.")
    cores = [dense(convert.real_array(f"{name}[{number}]", core)) for number, core in enumerate(train)]
    shapes = [core.shape for core in cores]
    fitting = all(len(shape) == 3 for shape in shapes) and shapes[-2][1] == shapes[-1][1]
    if not (fitting and [1, *(shape[2] for shape in shapes)] == [*(shape[0] for shape in shapes), 1]):
        raise InputError(f"{name} has cores of the shapes {shapes}; they must be (1, steps, r), (r, n, s), (s, n, 1).")
    return cores
