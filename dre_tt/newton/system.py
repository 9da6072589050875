"""The linear system of one Newton step: the closed loop's Lyapunov equation, at all times.

In the standard form, with K = F + G and G the last iterate's BᵀPE, row j of the system is

    Σₗ Dⱼₗ EᵀPₗE − τⱼ (A − BKⱼ)ᵀPⱼE − τⱼ EᵀPⱼ(A − BKⱼ) = τⱼ (CᵀC + GⱼᵀGⱼ),

where every matrix is that of its node, and the known term EᵀP(t_final)E = CfᵀCf moves to the right. For implicit
Euler the sum is Eᵀ(Pⱼ − Pⱼ₊₁)E.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from ..base.arrays import TINY, Array, Sparse, diagonal
from ..standard_form.form import StandardForm
from ..sparse.shifted import ShiftedSystems
from ..tensor.tucker import SymmetricTucker
from .feedback import Feedback
from .nodal import Nodal

SKETCH = 32  # random vectors on each side, which give a norm to about 15 %
SHIFT_RATIO = 4.0  # between factorised shifts, so that each Jacobi block is within a factor of two of one
LAGGED_RTOL = 1e-8
CHUNK = 2000  # times whose sketches are in memory at once


class Term(NamedTuple):
    """The Kronecker products time ⊗ (space ⊗ Mᵀ + Mᵀ ⊗ space), where M is the summand of E with the number `mass`."""

    time: Sparse
    space: Any  # sparse, or a LinearOperator of low rank
    mass: int


class Source(NamedTuple):
    """The slices weights[j] · ΓⱼᵀΓⱼ of the right-hand side, where Γⱼ is `factor` at time j."""

    weights: Array
    factor: Feedback


@dataclass(frozen=True, eq=False)
class LyapunovSystem:
    nodal: Nodal
    feedback: Feedback  # G
    known: tuple[Source, ...] = ()  # further terms on the right

    @property
    def form(self) -> StandardForm:
        return self.nodal.form

    @property
    def steps(self) -> Array:
        return self.nodal.axis.steps

    @cached_property
    def gain(self) -> Feedback:
        return self.feedback + self.nodal.cross

    @cached_property
    def open_terms(self) -> list[Term]:
        """For each summand of E in turn: the terms of the time difference, and those of A."""
        nodal, terms = self.nodal, []
        for e, (mass, _) in enumerate(nodal.masses):
            terms += [Term(nodal.axis.difference @ diagonal(mass * f / 2), E.T, e) for f, E in nodal.masses]
            terms += [Term(diagonal(-self.steps * mass * f), A.T, e) for f, A in nodal.dynamics]
        return terms

    @cached_property
    def closing(self) -> Array:
        """The time functions of the terms KᵀBᵀ: shape (summands of E, gain_rank, rank of B, nodes)."""
        masses = self.steps * np.array([values for values, _ in self.nodal.masses])
        return np.einsum("ej,jg,jb->egbj", masses, self.gain.time, self.nodal.inputs.time)

    @cached_property
    def terms(self) -> list[Term]:
        """The operator is the sum of these."""
        gains, inputs = self.gain.frames, self.nodal.inputs.frames
        return self.open_terms + [
            Term(diagonal(self.closing[e, g, b]), aslinearoperator(gains[g].T) @ aslinearoperator(inputs[b]), e)
            for e, g, b in np.ndindex(self.closing.shape[:3])
        ]

    @cached_property
    def sources(self) -> list[Source]:
        """The right-hand side is the sum of these."""
        sources = [
            Source(self.steps, self.nodal.outputs),
            Source(self.nodal.axis.terminal, Feedback.constant(self.form.Cf, len(self.steps))),
            Source(self.steps, self.feedback),
            *self.known,
        ]
        return [source for source in sources if len(source.factor.frames)]

    def lagged(self, P: SymmetricTucker) -> "LyapunovSystem":
        """With the terms of G on the right, where they act on P. If P solves either system, it solves both."""
        G = self.nodal.feedback(P).truncated(LAGGED_RTOL)
        known = Source(self.steps, (self.feedback - G).truncated(LAGGED_RTOL)), Source(-self.steps, G)
        return LyapunovSystem(self.nodal, Feedback.constant(0 * self.form.F, len(self.steps)), known)

    def residual(self, P: SymmetricTucker) -> float:
        """The relative Frobenius norm of the residual: exact for n ≤ SKETCH, and otherwise from a random sketch."""
        n = self.form.pencil.n
        left, right = np.random.default_rng(0).standard_normal((2, n, SKETCH)) if n > SKETCH else (np.eye(n),) * 2
        sides = np.hstack([left, right])
        masses = [np.split((E @ sides).T @ P.basis, 2) for _, E in self.nodal.masses]
        parts = []  # (time functions, sketched frames)
        for term in self.open_terms:
            (near, far), (left, right) = np.split((term.space.T @ sides).T @ P.basis, 2), masses[term.mass]
            parts.append((term.time @ P.time, near @ P.core @ right.T + left @ P.core @ far.T))
        time, frames = np.hstack([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
        closing = self.nodal.feedback(P)
        gains, closings = self.gain.frames @ sides, closing.frames @ sides
        sketched = [(weights, factor.time, factor.frames @ sides) for weights, factor in self.sources]
        missed = whole = 0.0
        for start in range(0, len(self.steps), CHUNK):
            rows, wanted = slice(start, start + CHUNK), 0.0
            for weights, modes, factors in sketched:
                near, far = np.split(np.tensordot(modes[rows], factors, 1), 2, axis=2)
                wanted = wanted + weights[rows, None, None] * near.swapaxes(1, 2) @ far
            K, G = (
                np.split(np.tensordot(modes[rows], factors, 1), 2, axis=2)
                for modes, factors in ((self.gain.time, gains), (closing.time, closings))
            )
            closed = self.steps[rows, None, None] * (K[0].swapaxes(1, 2) @ G[1] + G[0].swapaxes(1, 2) @ K[1])
            missed += np.sum((wanted - closed - np.tensordot(time[rows], frames, 1)) ** 2)
            whole += np.sum(np.square(wanted))
        return float(np.sqrt(missed / (whole + TINY)))


@dataclass(frozen=True, eq=False)
class Workspace:
    """What the inner solves of one Newton iteration share."""

    shifted: ShiftedSystems  # (σE − A)ᵀ
    observed: Array  # E⁻ᵀ times all that the cost observes
    whole_tol: float | None = None  # the paper's measure: of the whole tensor, in the Frobenius norm
    _seeded: list[float] = field(default_factory=lambda: [np.inf])

    def seeds(self, system: LyapunovSystem, rtol: float) -> Array | None:
        """Directions for all the time scales of the panels, which sweeps would find slowly. They come once for each
        order of magnitude of `rtol`."""
        pencil, axis = system.form.pencil, system.nodal.axis
        if axis.stages == 1 or rtol > self._seeded[-1] / 30 or 3 * self.observed.shape[1] > pencil.n:
            return None
        self._seeded.append(rtol)
        slowest = 1.0137 / axis.edges[-1]
        shifts = slowest * SHIFT_RATIO ** np.arange(1, np.log(2 + pencil.fastest / slowest) / np.log(SHIFT_RATIO) + 1)
        blocks = self.shifted.solve_each([(shift, pencil.Et @ self.observed) for shift in shifts])
        slow = [
            (shift, pencil.Et @ block)
            for shift, block in zip(shifts, blocks, strict=True)
            if shift * axis.layer < 30 and rtol < 1e-3
        ]
        return np.hstack([*blocks, *self.shifted.solve_each(slow)])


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
