"""The feed-forward on a small equation, in either time scheme.

In the standard form the optimal cost is ½ xᵀEᵀPE x + xᵀEᵀr + const, so the input gains the term f − Bᵀr, where

    −Eᵀr' = (A − BK)ᵀr + EᵀPB f − Cᵀc,    Eᵀr(t_final) = −Cfᵀz,

and c, f and z are the target as the running, cross and terminal weights see it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ..base.arrays import TINY, Array, norm, row_norms
from ..base.panels import DEGREE, Panels, interpolation_error
from ..dense.course import follow
from ..dense.flow import RiccatiFlow
from ..dense.probes import Kind, flow_over
from ..reduction.reduced import SMALL_GAIN, Reduced
from ..reduction.standard import StandardForm
from ..solution.solution import Solution
from .radau import Loop, Radau, Stride, Terms, Watch
from .target import Target

STAGES = 7
INTERPOLATION_SHARE = 0.1  # of rtol
STEP_SHARE = 1e-2  # of rtol, for a step of r: the feed-forward may be a thousandth of its largest


class Small(NamedTuple):
    """A small equation, as `Reduced` has it."""

    A: Array
    B: Array
    C: Array
    Cf: Array

    def leading(self, size: int) -> "Small":
        return Small(self.A[:size, :size], self.B[:size], self.C[:, :size], self.Cf[:, :size])


@dataclass(frozen=True, eq=False)
class Ahead:
    """The feed-forward at any time: direct · target(t), plus parts that are given by time to go."""

    t_final: float
    target: Target
    direct: Array
    parts: list[Panels]

    def __call__(self, t: float) -> Array:
        total = sum(part(self.t_final - t) for part in self.parts)
        return total + self.direct @ self.target.output.at(t) if self.direct.any() else np.asarray(total)


class FeedForward:
    """The equation for r, ready to be solved on any basis."""

    def __init__(self, form: StandardForm, solution: Solution, target: Target) -> None:
        self.form, self.solution, self.target, self.times = form, solution, target, solution.times
        self.terminal, self.cross = (
            form.terminal_root @ target.terminal,
            form.input_map.T @ solution.problem.at(0.0).N.T,
        )
        self.to_go, self.final = self.times[-1] - self.times[::-1], target.output.at(self.times[-1])
        self.watch = Watch(self._rest, self.to_go) if target.output.degree else None

    def exact(self, small: Small, rtol: float, kind: Kind = RiccatiFlow) -> Ahead:
        """The target's last value is one more state of the Riccati flow, which keeps a large Qf harmless.

        The rest of the target vanishes at t_final, and drives r through collocation.
        """
        (A, B, C, Cf), k, form = small, len(small.A), self.form
        running, crossed = form.output_root @ self.final, B @ (self.cross @ self.final)
        scale = max(
            norm(running) / (norm(C) or 1.0), norm(self.terminal) / (norm(Cf) or 1.0), norm(crossed) * self.to_go[-1]
        )
        scale = scale or 1.0
        A, B = np.block([[A, crossed[:, None] / scale], [np.zeros(k + 1)]]), np.pad(B, ((0, 1), (0, 0)))
        flow = flow_over(self.to_go[[0, -1]], A, B, np.column_stack([C, -running / scale]), kind)
        floors = [TINY, TINY]

        def judge(start: float, end: float, rows: Array) -> float:
            errors = []
            for part, floor in zip((rows[:, :, :k], rows[:, :, k]), floors, strict=True):
                sizes = row_norms(part)
                size = max(sizes.min(), SMALL_GAIN * sizes.max(), floor, 1e-6 * norm(rows[-1]))
                errors.append(interpolation_error(part) / size)
            return max(errors) / (INTERPOLATION_SHARE * rtol)

        if not Cf.size:  # both start from zero, so slowly perhaps that only a floor lets them be resolved
            early = flow.rows(B.T, flow.advance(flow.start(np.zeros((k + 1, 0))), flow.unit))
            floors = [SMALL_GAIN * norm(early[:, :k]) + TINY, SMALL_GAIN * norm(early[:, k]) + TINY]
        rows = follow(flow, flow.start(np.vstack([Cf.T, -self.terminal / scale])), self.to_go[-1], B.T, judge).rows
        parts = [Panels(rows.edges, -scale * rows.values[:, :, k] @ form.input_map.T)]
        if self.watch:
            parts.append(self._varying(small, rows, self.watch, rtol))
        return Ahead(float(self.times[-1]), self.target, form.input_map @ self.cross, parts)

    def _rest(self, to_go: float) -> Array:
        return self.target.output.at(max(self.times[-1] - to_go, 0.0)) - self.final

    def _varying(self, small: Small, rows: Panels, watch: Watch, rtol: float) -> Panels:
        k, horizon, steps, Bt = len(small.A), self.to_go[-1], len(self.to_go) - 1, small.B.T
        seen, unit = small.C.T @ self.form.output_root, np.eye(k)

        @cache
        def inverse(shift: complex) -> Array:
            return la.inv((shift if shift.imag else shift.real) * unit - small.A.T)

        def solve_each(jobs: Sequence[tuple[complex, Array]]) -> list[Array]:
            return [inverse(shift) @ rhs for shift, rhs in jobs]

        def terms(s: float) -> Terms:
            gain, rest = rows(s)[:, :k].T, self._rest(s)
            return Terms(gain, Bt, gain @ (self.cross @ rest) - seen @ rest)

        radau = Radau(Loop(small.A.T, unit, solve_each, lambda times: [*map(terms, times)], fixed=False), STAGES)
        sizes = np.full(2, TINY)

        def measured(states: Array) -> Array:
            return np.array([row_norms(states).max(), row_norms(states @ small.B).max()])

        def judge(stride: Stride) -> float:
            largest = np.maximum(sizes, measured(stride.states))
            errors = measured(stride.error[None]) / np.maximum(largest, 1e-6 * largest[0] * np.array([1, norm(Bt)]))
            return max(errors.max(), watch.miss(radau, stride)) / max(STEP_SHARE * rtol, 1e-11)

        longest = 2.0 ** np.floor(np.log2(steps / 16))
        for stride in radau.march(np.zeros(k), horizon, steps, longest, lambda _: 0.0):  # only for its size
            sizes = np.maximum(sizes, measured(stride.states) / 10)
        edges, values = [0.0], [np.zeros((1, len(Bt)))]
        for stride in radau.march(np.zeros(k), horizon, steps, longest, judge):
            sizes = np.maximum(sizes, measured(stride.states))
            nodes = np.linspace(stride.times[0], stride.times[-1], DEGREE + 1)
            edges.append(nodes[-1])
            values.append(-radau.between(stride, nodes[1:]) @ (stride.states @ small.B) @ self.form.input_map.T)
        return Panels(np.array(edges), np.concatenate(values))

    def euler(self, reduced: Reduced) -> Array:
        """At the grid times, by implicit Euler with the solution's own P, so that feedback and feed-forward fit."""
        tensor, form, pencil = self.solution.tensor, self.form, self.form.pencil
        own = tensor.basis / pencil.equations[:, None]
        weighted = pencil.E @ (reduced.V if pencil.definite else pencil.Et @ reduced.V)
        coordinates = np.linalg.solve(weighted.T @ reduced.V, weighted.T @ own)
        gains, desired = (form.B.T @ own) @ tensor.core @ coordinates.T, self.target.output.sampled(self.times)
        direct, seen = desired.time @ (self.cross @ desired.space).T, reduced.C.T @ (form.output_root @ desired.space)
        r, unit = np.zeros((len(self.times), len(reduced))), np.eye(len(reduced))
        r[-1] = -reduced.Cf.T @ self.terminal
        for j in reversed(range(len(self.times) - 1)):
            tau, gain = self.times[j + 1] - self.times[j], np.tensordot(tensor.time[j], gains, 1)
            source = gain.T @ direct[j] - seen @ desired.time[j]
            r[j] = np.linalg.solve(unit - tau * (reduced.A - reduced.B @ gain).T, r[j + 1] + tau * source)
        return (direct - r @ reduced.B) @ form.input_map.T
