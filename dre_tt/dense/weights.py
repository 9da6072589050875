"""The weights of the running cost, and their factors, with which the cost is a signed sum of squares."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import EPS, Array, row_norms, transposed
from ..time.expansion import stack_of
from .square_roots import Factor, factor_of

SINGULAR = 4 * EPS  # an eigenvalue of R, scaled to a unit diagonal, that counts as zero


class Whitened(NamedTuple):
    """The running cost as a signed sum of squares.

    With u = inputs.columns · (v − cross · y), it is vᵀ diag(inputs.signs) v + yᵀ outputs y.
    """

    inputs: Factor  # of R⁻¹
    cross: Array
    outputs: Factor  # of the Schur complement Q − N R⁻¹Nᵀ
    weighted: Array | None = None  # ones, and zeros for the inputs v that a singular R leaves without a weight

    @property
    def round_off(self) -> float:
        """The relative error that inverting R leaves in the gain, whatever the units of the inputs."""
        columns = self.inputs.columns
        if columns.shape[-1] == 1:
            return EPS
        sizes = (np.linalg.inv(columns) ** 2).sum(axis=-2)
        return EPS * float(((columns**2).sum(axis=-1) * sizes).max())


def whitened(Q: Array, R: Array, N: Array, indefinite: bool) -> Whitened:
    """Complete the square in the inputs, and factor both weights. Each matrix may have a leading axis of times."""
    inputs, weighted = _inverse_factor(R, indefinite)
    if not N.any():
        return Whitened(inputs, np.zeros(N.shape[:-3:-1]), weight_factor(Q, indefinite), weighted)
    cross = transposed(N @ inputs.signed) * (1 if weighted is None else weighted[..., None])
    return Whitened(inputs, cross, weight_factor(Q - N @ inputs.columns @ cross, indefinite), weighted)


def cross_gain(R: Array, N: Array, C: Any, indefinite: bool) -> Array:
    """R⁻¹NᵀC. Each may have a leading axis of times."""
    inputs, weighted = _inverse_factor(R, indefinite)
    return inputs.columns @ (transposed(N @ inputs.signed) * (1 if weighted is None else weighted[..., None])) @ C


@dataclass(frozen=True, eq=False)
class Weights:
    """Q, R and N are each an array or an expansion. `terminal` is the factor of Qf."""

    Q: Any
    R: Any
    N: Any
    terminal: Factor
    indefinite: bool

    @property
    def varying(self) -> bool:
        return any(map(callable, (self.Q, self.R, self.N)))

    @property
    def signed(self) -> bool:
        """Whether any square of the cost may count as negative."""
        if self.varying or not self.indefinite:
            return self.indefinite
        return any(part.signs is not None for part in (self._constant.inputs, self._constant.outputs, self.terminal))

    @cached_property
    def singular(self) -> bool:
        """Whether R is singular at any time, as it may be in discrete time."""
        if not self.varying:
            return self._constant.weighted is not None
        R = stack_of(self.R, self.R.weights.points) if callable(self.R) else self.R
        return _inverse_factor(R, self.indefinite)[1] is not None

    @cached_property
    def input_units(self) -> Array:
        """The size of each input that costs one at t_final. In these units the user's choice plays no part."""
        columns = self.at(np.zeros(1)).inputs.columns
        return row_norms(columns[0] if columns.ndim > 2 else columns)

    def at(self, to_go: Array) -> Whitened:
        """The factored weights at these times to go."""
        if not self.varying:
            return self._constant
        return whitened(stack_of(self.Q, to_go), stack_of(self.R, to_go), stack_of(self.N, to_go), self.indefinite)

    @cached_property
    def _constant(self) -> Whitened:
        return whitened(self.Q, self.R, self.N, self.indefinite)


def weight_factor(weight: Array, indefinite: bool) -> Factor:
    """A factor of a symmetric weight, or of each in a stack. A diagonal one keeps every entry, however small."""
    diagonal = np.diagonal(weight, axis1=-2, axis2=-1)
    if np.count_nonzero(weight) > np.count_nonzero(diagonal):
        return factor_of(weight, indefinite)
    sizes = np.abs(diagonal) if indefinite else diagonal.clip(0)
    used = np.asarray((sizes > 0).any(axis=tuple(range(sizes.ndim - 1))))
    signs = np.where(diagonal[..., used] < 0, -1.0, 1.0) if indefinite and (diagonal < 0).any() else None
    return Factor(np.eye(len(used))[:, used] * np.sqrt(sizes[..., None, used]), signs)


def _inverse_factor(R: Array, indefinite: bool) -> tuple[Factor, Array | None]:
    """Also gives `Whitened.weighted`."""
    diagonal = np.diagonal(R, axis1=-2, axis2=-1)
    with suppress(np.linalg.LinAlgError):
        if (np.diagonal(root := np.linalg.cholesky(R), axis1=-2, axis2=-1) ** 2 > 1e3 * SINGULAR * diagonal).all():
            return Factor(transposed(np.linalg.inv(root))), None
    sizes = np.abs(R).max(axis=-1) if indefinite else diagonal
    scales = np.sqrt(np.where(sizes > 0, sizes, 1.0))[..., None]
    values, vectors = np.linalg.eigh(R / scales / transposed(scales))
    weighted = (values > SINGULAR) | indefinite
    values = np.where(weighted, values, 1.0)
    columns = vectors / scales / np.sqrt(np.abs(values))[..., None, :]
    return Factor(columns, np.sign(values) if (values < 0).any() else None), None if weighted.all() else 1.0 * weighted
