"""The residual of the Riccati equation on a rational Krylov basis, and what it does to P and to the gain.

The residual is R = D W X VᵀE plus its transpose, with few directions D. To first order it changes P by

    δP z = (sE − A)⁻ᵀ D W X z,    s = −λ,

along each mode z of the closed loop with the eigenvalue λ. The gain is BᵀP, so its error is the sum of those changes,
weighted by the share of each mode in the response to B. A mode that no input excites costs the gain nothing, however
large its part of P is.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...base.accuracy import P_WEIGHT
from ...base.arrays import TINY, Array, norm, row_norms
from ...base.clock import Clock
from ...dense.equation import Equation
from ...sparse.basis import Basis

FLEETING = 0.1  # a discrete mode counts as no faster than one that shrinks to this in a step
QUIET_WEIGHT = 1e-2  # The error of an output's own part of P counts this much, beside an error relative to all of P.
UNKNOWN_RESPONSE = 1e-3  # The response to B that the basis lacks is taken to lie this much along the error.
FAINT = 1e-7  # a direction of the residual below this share of the largest is noise


class Samples(NamedTuple):
    """X at some times, and by time the `Equation.row_weights` of the gain, if that is known."""

    to_go: Array
    slices: Array
    row_weights: Array | None


class Residual:
    """The residual of the equation at some times, as its `directions` D and its `weights` W.

    For a rational Krylov basis AᵀV − EᵀV Aᵣᵀ has the `rank` of the first block, so a thin sketch finds all of it. The
    sketch mixes columns of X, of the gain and of each output's costate, so that none of them hides behind another.
    """

    def __init__(self, basis: Basis, equation: Equation, clock: Clock, samples: Samples, rank: int) -> None:
        pencil, self.basis = basis.pencil, basis
        random, slices, at = np.random.default_rng(len(basis)), samples.slices, equation.constant
        noise = random.standard_normal((len(slices), len(basis), rank + 1))
        sketch = (slices @ noise / row_norms(slices).clip(TINY)[:, None, None]).sum(axis=0)
        mixed = [slices[-1] @ at.G.columns]
        outputs = _outputs(equation)
        if outputs.size and (sizes := row_norms(outputs)).min() ** 2 < QUIET_WEIGHT * sizes.max() ** 2:
            with suppress(np.linalg.LinAlgError):
                shifted = clock.pole(np.e / samples.to_go[-1]) * np.eye(len(basis)) - basis.A.T
                mixed.append(np.linalg.solve(shifted, outputs.T))
        for columns in mixed:
            units = columns / row_norms(columns.T).clip(TINY)
            sketch += units @ random.standard_normal((units.shape[1], rank + 1))
        sketch = np.linalg.qr(sketch)[0]
        plain, projected = np.split(basis.combine(np.hstack([sketch, basis.A.T @ sketch])), 2, axis=1)
        self.directions = _orthonormal(pencil.At @ plain - pencil.Et @ projected)  # (n, rank)
        plain, projected = np.split(
            basis.coordinates(np.hstack([pencil.A @ self.directions, pencil.E @ self.directions])).T, 2
        )
        self.weights = plain - projected @ basis.A.T  # (rank, basis size)

    def norms(self, norm_factor: Array, slices: Array) -> Array:
        """Frobenius norms in the user's units, but for the overlap of the two halves, which can add 41 %."""
        directions = self.directions / self.basis.pencil.states[:, None]
        halves = self.weights @ slices @ norm_factor
        return np.sqrt(2 * np.einsum("jak,jak->j", directions.T @ directions @ halves, halves).clip(0))


class ModalErrors(NamedTuple):
    """The error of P along each mode at each time, one to a row: about D times that row of `directions`."""

    shifts: Array  # s, with Im s ≥ 0
    directions: Array
    gain_weights: Array  # turn that error into a relative one of the gain
    weights: Array  # the same for whichever is hit hardest: the gain, P, or one output's part of P
    bounds: Array  # the same for the gain if the error pointed along B, whichever mode it belongs to

    @property
    def predicted(self) -> float:
        """The relative error of the gain, to first order.

        The transposed half of the residual acts through the part of the response to B that the basis lacks, which is
        not known. It matters where the coordinates mix a mode that has a huge P into the states that the inputs drive.
        """
        return norm(np.maximum(self.weights, UNKNOWN_RESPONSE * self.bounds)[:, None] * self.directions)


class ClosedLoopModes(NamedTuple):
    """The modes of a closed loop, with one of each conjugate pair."""

    values: Array
    vectors: Array
    excited: Array  # the size of each mode in the column of each input
    drives: Array  # the size of each of those columns

    @classmethod
    def of(cls, equation: Equation, clock: Clock, X: Array) -> "ClosedLoopModes":
        at = equation.constant
        gain, inputs = at.signed_Bt @ X, at.input_map
        if clock.discrete:
            coupling = np.linalg.pinv(np.eye(len(gain)) + gain @ at.G.columns)
            gain, inputs = coupling @ gain @ at.A, inputs @ coupling
        values, vectors = np.linalg.eig(at.A - at.G.columns @ gain)
        driven, kept = at.G.columns @ inputs.T, values.imag <= 0
        return cls(values[kept], vectors[:, kept], _excitation(vectors, driven)[kept], row_norms(driven.T))


def modal_errors(
    residual: Residual, loop: ClosedLoopModes, equation: Equation, clock: Clock, samples: Samples, which: Array
) -> ModalErrors:
    """The errors that the residual causes along the modes of the closed loop, at the samples numbered `which`."""
    values, modes, excited, drives = loop
    rates, quiet, rows = clock.rate(values), np.maximum(QUIET_WEIGHT * _quietness(_outputs(equation), modes), 1), []
    for j in which:
        X, to_go = samples.slices[j], samples.to_go[j]
        # Over a finite time no mode acts as slower than the inverse of that time.
        shifts = clock.faster(np.abs(rates.real) - 1j * rates.imag, 2 / to_go)
        damping = shifts.real
        if clock.discrete:
            damping = (np.abs(1 - np.abs(values) ** 2) + 4 * clock.step / to_go) / (np.abs(values) + FLEETING)
        row_weights = 0.0 if samples.row_weights is None else samples.row_weights[j]
        in_gain, in_P = (excited * row_weights).max(1), P_WEIGHT * quiet / (norm(X) + TINY)
        bounds = np.full(len(values), (drives * row_weights).max())
        rows.append((shifts, (residual.weights @ X @ modes / damping).T, in_gain, np.maximum(in_gain, in_P), bounds))
    return ModalErrors(*map(np.concatenate, zip(*rows, strict=True)))


def _excitation(modes: Array, columns: Array) -> Array:
    """The size of each mode in each column. Nearly parallel modes cancel, so none counts as more than the column."""
    whole = np.broadcast_to(row_norms(columns.T), columns.shape)
    with suppress(np.linalg.LinAlgError):
        return np.fmin(np.abs(np.linalg.solve(modes, columns)), whole)
    return whole


def _quietness(outputs: Array, modes: Array) -> Array:
    """The factor by which each mode's part of P would grow if all outputs were as large as the largest.

    A basis that neglects a quiet output may not yet show that the inputs reach it, and so that the gain needs it.
    """
    if not outputs.size:
        return np.ones(modes.shape[1])
    sizes, seen = row_norms(outputs)[:, None], np.abs(outputs @ modes)
    loud, actual = (np.linalg.norm(seen * factor, axis=0) for factor in (sizes.max() ** 2 / sizes, sizes))
    return loud / actual.clip(TINY)


def _outputs(equation: Equation) -> Array:
    """The rows that the running cost weighs, or else the terminal one."""
    rows = equation.constant.H.columns.T
    rows = rows if rows.any() else equation.terminal.columns.T
    return rows[row_norms(rows) > 1e-12 * row_norms(rows).max(initial=0)]


def _orthonormal(columns: Array) -> Array:
    """Nearly orthonormal columns that span all but the noise of the given ones."""
    columns = columns / (np.abs(columns).max() or 1.0)
    values, vectors = np.linalg.eigh(columns.T @ columns)
    kept = values > FAINT**2 * values[-1]
    return columns @ (vectors[:, kept] / np.sqrt(values[kept]))
