"""The linear system of one Newton step: implicit Euler for the closed loop's Lyapunov equation, at all times.

In the standard form, with K = F + G and G the last iterate's BᵀPE, row j of the system is

    Eᵀ(Pⱼ − Pⱼ₊₁)E − τⱼ (A − BKⱼ)ᵀPⱼE − τⱼ EᵀPⱼ(A − BKⱼ) = τⱼ (CᵀC + GⱼᵀGⱼ),

and the known term EᵀP(t_final)E = CfᵀCf moves to the right in the last row.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from ..base.arrays import TINY, Array, Sparse, dense, diagonal, identity
from ..reduction.standard import StandardForm
from ..sparse.shifted import ShiftedSystems
from ..tensor import ttpy
from ..tensor.tucker import SymmetricTucker
from .feedback import Feedback

SKETCH = 32  # random vectors on each side, which give a norm to about 15 %
CHUNK = 2000  # times whose sketches are in memory at once


class Term(NamedTuple):
    """The Kronecker products time ⊗ (space ⊗ Eᵀ + Eᵀ ⊗ space)."""

    time: Sparse
    space: Any  # sparse, or a LinearOperator of low rank


class Source(NamedTuple):
    """The slices weights[j] · ΓⱼᵀΓⱼ of the right-hand side, where Γⱼ is `factor` at time j."""

    weights: Array
    factor: Feedback


@dataclass(frozen=True, eq=False)
class LyapunovSystem:
    form: StandardForm
    steps: Array  # τⱼ
    feedback: Feedback  # G

    @cached_property
    def difference(self) -> Sparse:
        return sp.csr_array(identity(len(self.steps)) - sp.eye_array(len(self.steps), k=1))

    @cached_property
    def gain(self) -> Feedback:
        return self.feedback + Feedback.constant(self.form.F, len(self.steps))

    @cached_property
    def terms(self) -> list[Term]:
        """The operator is the sum of these."""
        pencil, inputs = self.form.pencil, aslinearoperator(self.form.B.T)
        closing = [
            Term(diagonal(self.steps * mode), aslinearoperator(frame.T) @ inputs)
            for mode, frame in zip(self.gain.time.T, self.gain.frames, strict=True)
        ]
        return [Term(self.difference / 2, pencil.Et), Term(diagonal(self.steps), -pencil.At), *closing]

    @cached_property
    def sources(self) -> list[Source]:
        """The right-hand side is the sum of these."""
        count = len(self.steps)
        sources = [
            Source(self.steps, Feedback.constant(self.form.C, count)),
            Source(1.0 * (np.arange(count) == count - 1), Feedback.constant(self.form.Cf, count)),
            Source(self.steps, self.feedback),
        ]
        return [source for source in sources if len(source.factor.frames)]

    def operator_cores(self) -> list[Array]:
        """The operator as a tensor train, in dense cores of shape (rank, rows, columns, rank)."""
        n, count = self.form.pencil.n, len(self.terms)
        spaces = [dense(term.space @ np.eye(n)) for term in self.terms]
        middle = np.zeros((count, n, n, count))
        for k, space in enumerate(spaces):  # spaces[0] is Eᵀ
            middle[k, :, :, 0] += space
            middle[k, :, :, k] += spaces[0]
        return [np.stack([dense(term.time) for term in self.terms], axis=-1)[None], middle, np.array(spaces)[..., None]]

    def right_hand_side_cores(self) -> list[Array]:
        """The right-hand side as a tensor train, in cores of shape (rank, size, rank)."""
        total = SymmetricTucker.zero(len(self.steps), self.form.pencil.n)
        for weights, factor in self.sources:
            rank, rows, n = factor.frames.shape
            pairs = np.transpose(np.triu_indices(rank))
            core = np.zeros((len(pairs), rank, rows, rank, rows))
            for frame, (a, b) in zip(core, pairs, strict=True):
                frame[a, :, b] = frame[b, :, a] = np.eye(rows)
            time = weights[:, None] * factor.time[:, pairs].prod(axis=2)
            total += SymmetricTucker(time, core.reshape(-1, rank * rows, rank * rows), factor.frames.reshape(-1, n).T)
        return total.orthonormalised().to_tt()

    def to_ttpy(self) -> tuple[Any, Any]:
        """The operator as a `tt.matrix` and the right-hand side as a `tt.vector`."""
        return ttpy.as_matrix(self.operator_cores()), ttpy.as_vector(self.right_hand_side_cores())

    def residual(self, P: SymmetricTucker) -> float:
        """The relative Frobenius norm of the residual: exact for n ≤ SKETCH, and otherwise from a random sketch."""
        n = self.form.pencil.n
        left, right = np.random.default_rng(0).standard_normal((2, n, SKETCH)) if n > SKETCH else (np.eye(n),) * 2
        sides = np.hstack([left, right])
        mass_left, mass_right = np.split((self.form.pencil.E @ sides).T @ P.basis, 2)
        parts = []  # (time functions, sketched frames)
        for term in self.terms:
            near, far = np.split((term.space.T @ sides).T @ P.basis, 2)
            parts.append((term.time @ P.time, near @ P.core @ mass_right.T + mass_left @ P.core @ far.T))
        time, frames = np.hstack([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
        sketched = [(weights, factor.time, factor.frames @ sides) for weights, factor in self.sources]
        missed = whole = 0.0
        for start in range(0, len(self.steps), CHUNK):
            rows, wanted = slice(start, start + CHUNK), 0.0
            for weights, modes, factors in sketched:
                near, far = np.split(np.tensordot(modes[rows], factors, 1), 2, axis=2)
                wanted = wanted + weights[rows, None, None] * near.swapaxes(1, 2) @ far
            missed += np.sum((wanted - np.tensordot(time[rows], frames, 1)) ** 2)
            whole += np.sum(np.square(wanted))
        return float(np.sqrt(missed / (whole + TINY)))


@dataclass(frozen=True, eq=False)
class Workspace:
    """What the inner solves of one Newton iteration share."""

    shifted: ShiftedSystems  # (σE − A)ᵀ
    observed: Array  # E⁻ᵀ times all that the cost observes


@dataclass(frozen=True, eq=False)
class InnerResult:
    tensor: SymmetricTucker
    error: float  # of the gain, relative, estimated
    residual: float
    sweeps: int
    reason: str


@runtime_checkable
class InnerSolver(Protocol):
    def check(self, n: int, steps: int) -> None:
        """Raise InputError, before any work is done, if a system of this size cannot be solved."""

    def solve(self, system: LyapunovSystem, guess: SymmetricTucker, rtol: float, workspace: Workspace) -> InnerResult:
        """Aim for a relative error `rtol` in the gain at every time, and say how close that came."""
