"""The exact flow of a small dense Riccati equation, X' = AᵀX + XA − XGX + Q."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import cast

import numpy as np
import scipy.linalg as la

from ..base.arrays import Array, largest, norm, symmetrised

# Numerator of the [6/6] Padé approximant of exp. For a matrix of norm one its error is 2e-13.
PADE = (1.0, 1 / 2, 5 / 44, 1 / 66, 1 / 792, 1 / 15840, 1 / 665280)
SAFE_GROWTH = 1e3  # a step loses about eps·‖F‖², so one with a larger F is taken in parts
MAX_PARTS = 500  # of one duration, before the flow gives up; more for a small system, whose steps are cheap
DIED_OUT = 1e-12  # a mode that has decayed by this factor no longer changes X
WORTH_RESTRICTING = 60  # states, below which all steps are cheap
SPARE_STEPS = 8  # cached steps, besides those of unit · 2^level


@dataclass(frozen=True, eq=False)
class FlowStep:
    """The map X ↦ H + FᵀX(I + GX)⁻¹F. It stores D = F − I, in which slow modes survive a tiny step."""

    D: Array
    G: Array
    H: Array

    @cached_property
    def F(self) -> Array:
        return self.D + np.eye(len(self.D))

    def transition(self, X: Array) -> Array:
        """The closed loop's transition matrix over this step, if X is the cost at its end."""
        coupling = self.G @ X
        coupling.flat[:: len(X) + 1] += 1
        return np.linalg.solve(coupling, self.F)

    def __call__(self, X: Array) -> Array:
        return symmetrised(self.H + self.F.T @ (X @ self.transition(X)))

    def after(self, first: "FlowStep") -> "FlowStep":
        """The map X ↦ self(first(X))."""
        coupling = self.G @ first.H
        solved = np.linalg.solve(coupling + np.eye(len(coupling)), np.hstack([self.D - coupling, self.G]))
        change, G = solved[:, : len(coupling)], solved[:, len(coupling) :]  # (I + GH)⁻¹F = I + change
        return FlowStep(
            first.D + first.F @ change,
            symmetrised(first.G + first.F @ G @ first.F.T),
            symmetrised(self.H + self.F.T @ (first.H + first.H @ change)),
        )

    def around(self, X: Array, W: Array) -> "FlowStep":
        """The map Y ↦ Wᵀ(self(X + W Y Wᵀ) − X) W, for orthonormal columns W."""
        FW = self.F @ W
        F, G = np.split(np.linalg.solve(self.G @ X + np.eye(len(X)), np.hstack([FW, self.G @ W])), 2, axis=1)
        H = W.T @ (self.H - X) @ W + FW.T @ (X @ F)
        return FlowStep(W.T @ F - np.eye(W.shape[1]), symmetrised(W.T @ G), symmetrised(H))


class RiccatiFlow:
    """Advances X by any duration, in logarithmically many doublings of a short step.

    Durations that are multiples of `unit` are the cheapest. Two that differ by under `resolution` count as one.
    """

    def __init__(self, A: Array, G: Array, Q: Array, unit: float, resolution: float = 0.0) -> None:
        self.unit, self.resolution = unit, resolution
        size_G, size_Q = float(np.linalg.norm(G, 1)), float(np.linalg.norm(Q, 1))
        size = max(_spectral_bound(A), math.sqrt(size_G) * math.sqrt(size_Q), 0.1 / unit)
        # X / scale solves the equation with G · scale and Q / scale, whose blocks are no larger than `size`.
        self._scale = min(max(1.0, size_Q / size), size / size_G if size_G else np.inf)
        self._hamiltonian = np.block([[A, -G * self._scale], [-Q / self._scale, -A.T]])
        self._short: float = 1 / size
        self._rungs: dict[float, FlowStep | None] = {}
        self._slow: dict[float, Array | None] = {}
        self._spares: dict[float, FlowStep | None] = {}

    def advance(self, X: Array, duration: float) -> Array:
        """Raises OverflowError if unstable modes force an unreasonable number of short steps."""
        parts = 1
        while (step := self.step(duration / parts)) is None:
            parts *= 2
        if parts == 1:
            return step(X)
        for _ in range(min(parts, max(MAX_PARTS, int(MAX_PARTS * (100 / (len(X) + 10)) ** 2)))):
            X, previous, parts = step(X), X, parts - 1
            if not parts or not norm(X - previous) > 1e-14 * norm(X):  # done, stationary or overflowed
                return X
        raise OverflowError("the system grows too fast for the horizon")

    def samples(self, X: Array, stride: float, count: int, elapsed: float) -> Array:
        """X and the results of `count` strides from it, where X is itself the result of flowing for `elapsed`.

        X(s) = H + Fᵀ(…)F from then on, so it changes only in the row space of F, which fast modes soon leave.
        """
        step, W = self.step(stride), self._slow_space(elapsed)
        if step is None or W is None:
            return np.array(list(accumulate([stride] * count, self.advance, initial=X)))
        small = step.around(X, W)
        changes = accumulate(range(count), lambda Y, _: small(Y), initial=np.zeros_like(small.H))
        return X + W @ np.array(list(changes)) @ W.T

    def _slow_space(self, elapsed: float) -> Array | None:
        """The row space of F, if it is so much smaller than the whole that working in it pays."""
        known = [duration for duration, step in self._rungs.items() if step and duration <= elapsed]
        if len(self._hamiltonian) < 2 * WORTH_RESTRICTING or not known:
            return None
        if (duration := max(known)) not in self._slow:
            F = cast(FlowStep, self._rungs[duration]).F
            vectors, triangle, _ = la.qr(F.T, pivoting=True, check_finite=False)
            rank = int(np.count_nonzero(np.abs(triangle.diagonal()) > DIED_OUT)) or 1
            self._slow[duration] = vectors[:, :rank] if rank <= 0.8 * len(F) else None
        return self._slow[duration]

    def step(self, duration: float) -> FlowStep | None:
        """The flow over `duration`, or None if unstable modes make one step that long inaccurate."""
        multiple = round(duration / self.unit)
        if multiple and abs(duration - multiple * self.unit) <= self.resolution:
            duration = multiple * self.unit
        rung = self.unit * 2.0 ** math.floor(math.log2(duration / self.unit) + 1e-12)
        if duration - rung <= max(self.resolution, 1e-12 * rung) and rung > self.resolution:
            return self._rung(rung)
        for known, step in self._spares.items():
            if abs(known - duration) <= min(self.resolution, 1e-9 * duration):
                return step
        if duration <= self._short or duration <= rung:
            return self._short_step(duration)
        step = _joined(self._rung(rung), self.step(duration - rung))
        self._spares[duration] = step
        if len(self._spares) > SPARE_STEPS:
            del self._spares[next(iter(self._spares))]
        return step

    def _rung(self, duration: float) -> FlowStep | None:
        if duration not in self._rungs:
            half = None if duration <= self._short else self._rung(duration / 2)
            self._rungs[duration] = self._short_step(duration) if duration <= self._short else _joined(half, half)
        return self._rungs[duration]

    def _short_step(self, duration: float) -> FlowStep:
        # exp(M) − I, which scipy.linalg.expm cannot give without cancellation.
        M = duration * self._hamiltonian
        k, unit = len(M) // 2, np.eye(len(M))
        M2 = M @ M
        M4 = M2 @ M2
        odd = M @ (PADE[1] * unit + PADE[3] * M2 + PADE[5] * M4)
        even = unit + PADE[2] * M2 + PADE[4] * M4 + PADE[6] * (M4 @ M2)
        change = np.linalg.solve(even - odd, 2 * odd)
        Ft = np.linalg.inv(np.eye(k) + change[k:, k:])
        G, H = -change[:k, k:] @ Ft / self._scale, -Ft @ change[k:, :k] * self._scale
        return FlowStep(-(Ft @ change[k:, k:]).T, symmetrised(G), symmetrised(H))


def _joined(first: FlowStep | None, second: FlowStep | None) -> FlowStep | None:
    if first is None or second is None:
        return None
    step = second.after(first)
    return step if largest(step.D) <= SAFE_GROWTH else None


def _spectral_bound(A: Array) -> float:
    """An upper bound of the 2-norm. The 1-norm is up to five times larger, which would cost two doublings."""
    unit = largest(A) or 1.0
    square = (A.T / unit) @ (A / unit)
    return unit * float(np.linalg.norm(square @ square, 1)) ** 0.25
