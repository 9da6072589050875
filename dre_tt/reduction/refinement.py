"""The search for a basis that serves at all times, where the problem varies or is indefinite."""

import time
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

import numpy as np

from ..base.arrays import norm
from ..base.threads import product
from ..dense.course import Unresolved
from ..problem.problem import Problem
from .krylov import KrylovSpace
from .marching import fastest, traced
from .misfit import misfit
from .poles import DETUNE
from .reduced import Reduced
from .search import INVARIANT, PATIENCE, Search, Stalled, remaining
from .trace import Trace
from .varied import Varied

ROUGH = 1e-3
TIGHTENINGS = (1.0, 0.05, 1e-3, 1e-5)
LOOSER = 3.0  # the last term of a panel's series over its error, at the least
AHEAD = 0.03  # of the last basis's error: the accuracy in time on the next
GROWTH = (30, 0.4)  # vectors that a round adds at least, and their share of the basis
SKETCH = 0.4  # random directions for each pole, for each of those
HEAVY = 1e6  # the terminal gain's rate times the horizon, from which roots are tried first
ROOT_WORK = 3e4  # radians of the fastest rate that roots may follow, fewer for many states
TRACE_SHARE = 3.4  # of rtol, for the basis and the panels; the truncation takes the rest
CAUTION = 1.5  # as in `remaining`. These rounds gain less than those of a constant problem, and more steadily.


class Escape(Exception):
    """At this time to go."""


@dataclass(eq=False)
class Refinement(Search):
    """`form` is the typical problem. The stages are traces."""

    problem: Problem = field(kw_only=True)
    scheme: str = field(kw_only=True)

    dense_share = 1.0  # the dense path costs three runs here, as much as the rounds that are left

    def _dense(self) -> Iterator[Any]:
        whole = self._whole()
        U = np.diag(1 / (self.form.pencil.Et @ whole.V).diagonal())
        varied = Varied.on(self.problem, self.form.pencil, whole.V, U, whole.gain.right)
        work = np.inf
        if self.scheme == "exact" and not self.problem.indefinite:
            radians = fastest(varied.at(np.linspace(0, self.to_go[-1], 9))) * self.to_go[-1]
            work = (radians + 500) * (1 + (len(varied) / 20) ** 3)
        stiff_start = norm(whole.Cf @ whole.B) ** 2 * self.to_go[-1] > HEAVY
        if not (stiff_start and work < ROOT_WORK):
            with suppress(*(Stalled, Unresolved, OverflowError) * bool(work < ROOT_WORK)):
                yield from self._tightened(varied, roots=False)
        yield from self._tightened(varied, roots=True)

    def _tightened(self, varied: Varied, roots: bool) -> Iterator[Trace]:
        """Each run is judged by the one before, which had other panels and other rounding errors."""

        def run(tolerance: float, known: Trace | None) -> Trace:
            return traced(varied.perturbed(next(seeds)), self.to_go, self.scheme, tolerance, known, roots)

        seeds = count()
        last, before = run(4 * self.rtol, run(ROUGH, None) if self.scheme == "exact" else None), np.inf
        for share in TIGHTENINGS:
            start, trace = time.perf_counter(), run(max(share * self.rtol / 4, 1e-14), last)
            change = trace.distance(last, self.rtol)
            self.latest = last = replace(trace, change=change, error=change)
            self._record(last, 0, start, "dense path")
            if last.escaped and change <= ROUGH:
                raise Escape(last.gains.edges[-1])
            if last.error <= TRACE_SHARE * self.rtol:
                yield last
            elif change > before / 2 and not last.escaped:
                break
            before = change
        raise Stalled("round-off limits the accuracy")

    def _krylov(self, space: KrylovSpace, most: int) -> Iterator[Any]:
        basis, start, overflows, last = space.basis, time.perf_counter(), 0, None
        typical = Search(self.form, self.to_go, ROUGH if self.problem.varying else 10 * self.rtol, self.solver)
        with closing(typical._krylov(space, most)) as stages, suppress(Stalled, OverflowError):  # type: ignore[type-var]
            next(stages)
        varied, stuck = None, 0
        while True:
            space.reduced = reduced = Reduced.on(self.form, basis, space.reduced)
            varied = Varied.on(
                self.problem, self.form.pencil, basis.V, basis.trial(basis.V), reduced.gain.right, varied
            )
            # A basis that is far from converged needs no more accuracy in time than it has in space.
            expected = (last.error if last else 1.0) * self.problem.varying
            size, tolerance = len(basis), float(np.clip(AHEAD * expected, self.rtol, max(ROUGH, self.rtol)))
            if (stuck := stuck + 1 if last and len(last) == size else 0) == len(TIGHTENINGS):
                raise Stalled("round-off limits the accuracy")
            # Near an escape the errors in time are magnified. They show in the change only if the panels differ.
            tolerance *= TIGHTENINGS[stuck] / (1 + 3 * (self.problem.indefinite and len(self.steps) % 2))
            shaken = varied.perturbed(len(self.steps))  # so that round-off shows even where the basis stays
            try:
                trace = traced(shaken, self.to_go, self.scheme, max(LOOSER * tolerance, 1e-14), last)
            except OverflowError:  # perhaps the doing of a spurious mode
                if (overflows := overflows + 1) > PATIENCE or size >= most:
                    raise
                rhs = self.form.pencil.Et @ basis.V[:, -GROWTH[0] :]
                basis.extend(space.systems.solve(self.form.clock.pole(DETUNE / self.to_go[-1]), rhs))
                continue
            added = max(GROWTH[0], int(GROWTH[1] * size))
            errors = misfit(trace, space, int(SKETCH * added), len(self.steps))
            values, vectors = np.linalg.eigh(product(errors.T, basis.weighted(errors)))
            self.latest = self._judged(trace, last, float(np.sqrt(abs(values.sum()))), tolerance)
            converged = self.latest.error <= TRACE_SHARE * self.rtol
            self._record(self.latest, len(space.systems.shifts), start, "converged" if converged else "growing")
            if trace.escaped and self.latest.change <= ROUGH / 10:
                raise Escape(trace.gains.edges[-1])
            if converged:
                yield self.latest
            self._require_progress(size, most)
            start, last = time.perf_counter(), self.latest
            basis.extend(product(errors, vectors[:, values > max(1e-12 * values[-1], INVARIANT**2)][:, -added:]))

    def _judged(self, trace: Trace, last: Trace | None, residual: float, tolerance: float) -> Trace:
        """With the error estimate."""
        if last is None:
            return replace(trace, change=1.0, error=1.0, residual=residual)
        change = trace.distance(last, self.rtol)
        error = remaining(change, last.change, residual, last.residual, CAUTION)
        if len(last) == len(trace):  # an invariant subspace, or a dead end
            error = max(2 * change, min(last.error, residual / INVARIANT * self.rtol), residual)
        error = max(error, change * self.problem.indefinite)
        return replace(trace, change=change, error=error + tolerance / 2, residual=residual)
