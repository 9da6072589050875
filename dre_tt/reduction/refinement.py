"""The search for a basis that serves at all times, where the problem varies or is indefinite."""

import time
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..base.arrays import Array, norm
from ..base.expansion import value_at
from ..problem.problem import Problem
from ..sparse.basis import Basis
from .krylov import KrylovSpace
from .marching import traced
from .poles import DETUNE
from .reduced import Reduced
from .search import BASIS_SHARE, INVARIANT, PATIENCE, Search, Stalled, remaining
from .stage import P_SHARE
from .trace import Trace
from .typical import telling_times
from .varied import Varied

ROUGH = 1e-3
TIME_SHARE = 1.0  # of rtol, for the last term of a panel's series, which is about twice its error
TIGHTENINGS = (1.0, 0.05, 1e-3, 1e-5)
PROBES = 10  # times at which each round takes the residual, and up to as many where an expansion peaks
SKETCH = 3  # random directions of P at each
POLE_RATIO = 8.0
GROWTH = (30, 0.4)  # vectors that a round adds at least, and their share of the basis


class Escape(Exception):
    """At this time to go."""


@dataclass(eq=False)
class Refinement(Search):
    """`form` is the typical problem. The stages are traces."""

    problem: Problem = field(kw_only=True)
    scheme: str = field(kw_only=True)

    def _dense(self) -> Iterator[Any]:
        """Each run is judged by the one before, which had other panels and other rounding errors."""
        whole = self._whole()
        U = np.diag(1 / (self.form.pencil.Et @ whole.V).diagonal())
        varied = Varied.on(self.problem, self.form.pencil, whole.V, U, whole.gain.right)
        last = self._traced(varied.perturbed(), ROUGH, None) if self.scheme == "exact" else None
        last = self._traced(varied.perturbed(), 4 * self.rtol, last)
        for share in TIGHTENINGS:
            start, trace = time.perf_counter(), self._traced(varied, max(share * self.rtol / 4, 1e-14), last)
            change = trace.distance(last, self.rtol)
            self.latest = last = replace(trace, change=change, error=change / 2)
            self._record(last, 0, start, "dense path")
            if last.escaped and change <= ROUGH:
                raise Escape(last.gains.edges[-1])
            if last.error <= BASIS_SHARE * self.rtol:
                yield last
            varied = varied.perturbed()
        raise Stalled("round-off limits the accuracy")

    def _krylov(self, space: KrylovSpace, most: int) -> Iterator[Any]:
        basis, start, solves, overflows = space.basis, time.perf_counter(), 0, 0
        typical = Search(self.form, self.to_go, ROUGH if self.problem.varying else 10 * self.rtol, self.solver)
        with closing(typical._krylov(space, most)) as stages, suppress(Stalled, OverflowError):  # type: ignore[type-var]
            next(stages)
        while True:
            space.reduced = reduced = Reduced.on(self.form, basis, space.reduced)
            varied = Varied.on(self.problem, self.form.pencil, basis.V, basis.trial(basis.V), reduced.gain.right)
            last, size = self.latest, len(basis)
            # A basis that is far from converged needs no more accuracy in time than it has in space.
            tolerance = float(np.clip(1e-3 * last.change, self.rtol, ROUGH)) if last else ROUGH
            try:
                trace = self._traced(varied, tolerance, last)
            except OverflowError:  # perhaps the doing of a spurious mode
                if (overflows := overflows + 1) > PATIENCE or size >= most:
                    raise
                basis.extend(
                    space.systems.solve(DETUNE / self.to_go[-1], self.form.pencil.Et @ basis.V[:, -GROWTH[0] :])
                )
                continue
            errors, solves = self._errors(trace, space)
            residual, change = norm(errors), trace.distance(last, self.rtol) if last else 1.0
            error = remaining(change, last.change, residual, last.residual) if last else 1.0
            if last and len(last.reduced) == size:  # an invariant subspace, or a dead end
                error = max(change, min(last.error, residual / INVARIANT * self.rtol), residual)
            self.latest = replace(trace, change=change, error=error + tolerance / 2, residual=residual)
            converged = self.latest.error <= BASIS_SHARE * self.rtol
            self._record(self.latest, solves, start, "converged" if converged else "growing")
            if trace.escaped and change <= ROUGH / 10:
                raise Escape(trace.gains.edges[-1])
            if converged:
                yield self.latest
            self._require_progress(size, most)
            start, (values, vectors) = time.perf_counter(), np.linalg.eigh(errors.T @ basis.weighted(errors))
            count = max(GROWTH[0], int(GROWTH[1] * size))
            basis.extend(errors @ vectors[:, values > max(1e-12 * values[-1], INVARIANT**2)][:, -count:])

    def _traced(self, varied: Varied, tolerance: float, known: Trace | None) -> Trace:
        return traced(varied, self.to_go, self.scheme, TIME_SHARE * tolerance, known)

    def _errors(self, trace: Trace, space: KrylovSpace) -> tuple[Array, int]:
        """Columns that are about the relative error outside the basis at some times, and the solves that they took.

        To first order, the error along a closed-loop mode of rate −σ is (σE − A)⁻ᵀ times the residual along it.
        """
        basis, clock, round_, nodes = space.basis, self.form.clock, len(self.steps), trace.to_go
        outside = nodes[nodes >= min(trace.layer, nodes[-1])]
        spread = (np.arange(PROBES // 2) + 0.618 * round_ % 1) / (PROBES // 2)
        peaks = np.resize(np.roll(telling_times(self.problem), -PROBES * round_), PROBES)[
            : PROBES * self.problem.varying
        ]
        wanted = np.concatenate(
            [outside[(spread * len(outside)).astype(int)], (1 - spread) * nodes[-1], self.to_go[-1] - peaks]
        )
        probes = np.unique(nodes.searchsorted(wanted).clip(len(nodes) - len(outside), len(nodes) - 1))
        random, blocks = np.random.default_rng(round_), {}
        slowest = 2 * DETUNE / self.to_go[-1]
        for j in probes:
            s, Y = nodes[j], trace.slices(nodes[j])
            at = trace.reduced.at(np.array([s]))
            G, X = trace.gains(s), trace.reduced.state(at, Y[None])[0]
            loop = at.A[0] - at.B[0] @ np.linalg.solve(
                at.mix[0], G if at.mass is None or self.problem.filtering else G @ at.mass[0]
            )
            driven = at.B[0] @ at.mix[0].T * norm(trace.reduced.root) / np.sqrt(len(Y)) / trace.sizes[j]
            noise = random.standard_normal((len(Y), SKETCH)) * P_SHARE / np.sqrt(SKETCH) / max(norm(X), trace.faintest)
            directions, parts = np.hstack([driven, noise]), {}
            fastest = 2 / clock.step if clock.discrete else min(np.linalg.norm(loop, 1), 1e4 / s)
            levels = range(int(np.log(1 + 2 / s / slowest) / np.log(POLE_RATIO) + 0.3), 100)
            for level in levels:  # split the directions into bands of rates
                rate = slowest * POLE_RATIO**level
                if rate * POLE_RATIO > fastest * (POLE_RATIO**2 if clock.discrete else 1) or len(parts) > 6:
                    parts[clock.pole(rate)] = directions
                    break
                edge = clock.pole(rate * np.sqrt(POLE_RATIO))
                unit, pole = np.eye(len(Y)), clock.pole(rate)
                slow = np.linalg.solve(
                    edge * unit - loop,
                    (unit + loop) @ directions * (edge - 1) / 2 if clock.discrete else edge * directions,
                )
                parts[pole], directions = slow, directions - slow
            residual = self._residual(trace, basis, s, at, loop, np.hstack([*parts.values()]))
            for pole, block in zip(parts, np.split(residual, len(parts), axis=1), strict=True):
                blocks.setdefault(pole, []).append(block * (abs(pole) if clock.discrete else 1))
        jobs = [(pole, _thinned(np.hstack(parts))) for pole, parts in blocks.items()]
        errors = np.hstack(space.systems.solve_each(jobs)) / np.sqrt(len(probes))
        for _ in range(2):
            errors -= basis.combine(basis.coordinates(basis.weighted(errors)))
        return errors / np.sqrt(np.mean(basis.V**2) * len(errors)), len(jobs)

    def _residual(self, trace: Trace, basis: Basis, s: float, at: Any, loop: Array, directions: Array) -> Array:
        """The part of the equation that the basis cannot hold, on directions in the coordinates of X."""
        problem, pencil, t = self.problem, self.form.pencil, self.to_go[-1] - s
        now, Y, G = problem.at(t), trace.slices(s), trace.gains(s)
        mass = np.eye(len(Y)) if at.mass is None else at.mass[0]
        own = np.linalg.solve(mass, directions) if problem.filtering else directions  # in the coordinates of U
        adjoint = Y @ mass @ own
        if problem.dt:
            later = trace.slices(s - problem.dt) if s > 1.5 * problem.dt else trace.reduced.terminal
            adjoint = later @ (loop @ directions if problem.filtering else mass @ loop @ directions)
        lifted = pencil.equations[:, None] * basis.combine(adjoint)
        outputs = value_at(trace.reduced.C, t) @ own
        inputs = G @ mass @ own + np.linalg.solve(now.R @ np.eye(problem.m), now.N.T @ outputs)
        image = now.A.T @ lifted + now.C.T @ (now.Q @ outputs - now.N @ inputs)
        if callable(problem.E) and not problem.dt and not problem.filtering:
            image -= problem.E.combined(problem.E.weights.slope(s)).T @ lifted
        # What Eᵀ times a combination of the basis can match is no residual.
        image *= pencil.states[:, None]
        matched = basis.combine(np.linalg.solve(mass.T, basis.observed(image.T).T))
        return image - pencil.states[:, None] * (now.E.T @ (pencil.equations[:, None] * matched))


def _thinned(columns: Array) -> Array:
    """As few columns with the same outer product, to three digits."""
    values, vectors = np.linalg.eigh(columns.T @ columns)
    return columns @ vectors[:, values >= 1e-6 * values[-1]]
