"""The search for a basis on which the gain has converged."""

import time
from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, ClassVar

import numpy as np

from ..base.arrays import TINY, Array
from ..base.limits import memory
from ..base.panels import Panels
from ..base.report import Listener, Step
from ..dense.course import Course
from ..sparse.basis import Basis
from ..sparse.shifted import MASS, ShiftedSystems
from ..sparse.solvers import SparseSolver
from .krylov import KrylovSpace, Residual
from .reduced import Reduced
from .stage import Stage
from .standard import NotLowRank, StandardForm
from .waves import chandrasekhar, oscillates, spanning

ACCEPTED = 4.0  # the estimated error, in units of rtol, that is accepted; the contract allows 10
ATTEMPTS = 4  # stages that a user of the search tries, each on a larger basis
MAX_RANK = 1500
SMALL = 100  # states up to which the dense path is the faster
SMALL_IF_DENSE = 400  # the same where A has few zeros
DENSE_SHARE = 0.65  # a basis that needs more than this share of the states gives way to the dense path
BLOCKS_NEEDED = 8  # a basis seldom converges with fewer blocks
BLOCKS_PER_ROUND = 5
WIDE = 100  # vectors; a round of wide blocks takes fewer, down to two
GROWTH_PER_ROUND = 0.25  # at least, so that the change between rounds measures the error of the smaller basis
BASIS_SHARE = 2.0  # of rtol, for the estimated error of the basis
CAUTION = 3.0  # a round is taken to shrink the error this much less than the evidence says,
CONTRACTIONS = (0.05, 0.8)  # and by a factor within these bounds
INVARIANT = 1e-11  # a relative residual below which a basis that cannot grow is taken as exact
# Vectors with which the gain of a diffusion has begun to settle; more under constraints, which make waves costly.
WAVES_FROM = {False: 40, True: 400}
ROUGH_RTOL = 1e-8  # the least for which the probes try matrices in place of roots
PATIENCE = 5  # rounds without progress, near round-off or in overflow, before giving up


class Stalled(Exception):
    """More vectors do not help."""


def remaining(
    change: float, last_change: float, residual: float, last_residual: float, caution: float = CAUTION
) -> float:
    """The error of a basis. The change since the last one is about that one's error, and this one's is smaller by a
    factor for which there are two witnesses: how the change shrank, and how the residual did."""
    witnesses = change / (last_change + TINY), residual / (last_residual + TINY)
    contraction = float(np.clip(caution * max(witnesses), *CONTRACTIONS))
    return change * contraction / (1 - contraction)


def is_small(form: StandardForm) -> bool:
    """Whether the dense path is the faster."""
    return form.pencil.free <= max(
        SMALL, 1.5 * BLOCKS_NEEDED * form.observed.shape[1], SMALL_IF_DENSE * form.pencil.full
    )


@dataclass(eq=False)
class Search:
    """`steps` records each basis that was tried, and `latest` is the last."""

    form: StandardForm
    to_go: Array
    rtol: float
    solver: SparseSolver
    path: str = "auto"
    max_rank: int = MAX_RANK
    listener: Listener = field(default=lambda step: None)
    waves: bool = False  # whether a basis may come from the Chandrasekhar equations, which suits the exact scheme only

    dense_share: ClassVar[float] = DENSE_SHARE

    def __post_init__(self) -> None:
        self.steps: list[Step] = []
        self.latest: Any = None
        self.systems: ShiftedSystems | None = None

    def stages(self) -> Generator[Stage, None, None]:
        """Stages whose estimated error suits `rtol`, each on a larger basis than the last."""
        pencil, outputs = self.form.pencil, self.form.observed.shape[1]
        n, fits = pencil.free, pencil.free <= self.max_rank
        automatic = self.path == "auto" and fits
        if self.path != "dense" and not (automatic and is_small(self.form)):
            most = min(self.max_rank, int(memory() / (32 * pencil.n)))
            if n > most and BLOCKS_NEEDED * outputs > 2 * most:
                raise NotLowRank(f"the cost observes {outputs} independent outputs of a system with {n} states")
            with pencil.shifted(self.solver, transposed=True) as self.systems:
                try:
                    space = KrylovSpace(self.form, self.systems, self.to_go[-1])
                    stages = self._krylov(space, int(self.dense_share * n) if automatic else most)
                    yield from islice(stages, ATTEMPTS - 1 if automatic else None)  # the dense path gets the last
                except (NotLowRank, Stalled, OverflowError):
                    if not automatic:
                        raise
        yield from self._dense()

    def _whole(self) -> Reduced:
        return Reduced.whole(self.form, (self.form.clock.step if self.form.clock.discrete else 1) / self.to_go[-1])

    def _dense(self) -> Iterator[Stage]:
        start = time.perf_counter()
        self.latest = Stage.probed(self._whole(), self.to_go)
        self._record(self.latest, 0, start, "dense path")
        yield self.latest
        raise Stalled("round-off limits the accuracy")

    def _krylov(self, space: KrylovSpace, most: int) -> Iterator[Stage]:
        start, solves, overflows, waves = time.perf_counter(), 2, 0, self.waves and not self.form.clock.step
        rough = self.rtol >= ROUGH_RTOL  # until there is a sign of trouble
        while True:
            size = len(space.reduced)
            if self.latest:
                self.latest.flow.forget()
            try:
                stage, overflows = Stage.probed(space.reduced, self.to_go, rough), 0
            except OverflowError:  # often the doing of a spurious unstable mode, which a larger basis removes
                self.latest, overflows, rough = None, overflows + 1, False
                if overflows > PATIENCE * (1 if size >= min(SMALL, most) else 4):
                    raise
                to_go, slices = self.to_go[-1:], np.eye(size)[None]
                residual = Residual(space.basis, slices, space.block_size)
            else:
                to_go, slices = stage.to_go[stage.layer :], stage.slices[stage.layer :]
                residual = Residual(space.basis, slices, space.block_size)
                self.latest = self._assessed(stage, residual)
                converged = self.latest.error <= BASIS_SHARE * self.rtol
                if converged and space.add_growing_modes():  # which two bases can lack alike
                    converged, self.latest = False, replace(self.latest, error=1.0)
                    slices = np.pad(slices, ((0, 0), *[(0, len(space.reduced) - size)] * 2))
                    residual = Residual(space.basis, slices, space.block_size)
                self._record(self.latest, solves, start, "converged" if converged else "growing")
                if converged:
                    space.systems.clear()  # the first stage nearly always serves, and its result needs the room
                    yield self.latest
                    rough = False

            pencil = self.form.pencil
            unsettled = size >= WAVES_FROM[pencil.free < pencil.n] and (
                self.latest is None or self.latest.change > 1e-2
            )
            if waves and unsettled and oscillates(space.reduced.A, pencil.fastest * self.to_go[-1]):
                waves = False
                yield from self._waves(space.systems)

            changes = [step.change for step in self.steps]
            rough = rough and not (len(changes) > 1 and changes[-2] / 2 < changes[-1] < 1e-2)
            self._require_progress(size, most)
            start, columns = (
                time.perf_counter(),
                max(
                    min(BLOCKS_PER_ROUND * space.block_size, max(WIDE, 2 * space.block_size)),
                    int(GROWTH_PER_ROUND * size),
                ),
            )
            solves = space.grow(residual, to_go, slices, min(columns, max(most - size, columns // 2)))

    def _require_progress(self, size: int, most: int) -> None:
        changes = [step.change for step in self.steps]
        if len(changes) > PATIENCE and min(changes[:-PATIENCE]) / 2 <= min(changes[-PATIENCE:]) < 1e-7:
            raise Stalled("round-off limits the accuracy")
        if most <= size < self.form.pencil.free:
            raise NotLowRank(f"a basis of {size} vectors is not enough")

    def _waves(self, systems: ShiftedSystems) -> Iterator[Stage]:
        """The stage on all that P spans, if its probes confirm the gain from the Chandrasekhar equations."""
        start, form, horizon = time.perf_counter(), self.form, self.to_go[-1]
        found = systems.run([(MASS, lambda mass: chandrasekhar(form, mass, horizon, self.rtol))])[0]
        if found is None or min(found[1].shape) > 4 * self.max_rank:
            return
        (panels, snapshots), basis = found, Basis(form.pencil)
        basis.extend(spanning(snapshots))
        if len(basis) > self.max_rank:
            return
        with suppress(OverflowError):
            stage = Stage.probed(Reduced.on(form, basis), self.to_go)
            rows = form.input_map @ np.tensordot(panels.values, basis.weighted(basis.V), 1)
            course = Course(Panels(panels.edges, rows), 1.0)
            error = float(stage.misses(np.array([course.rows(s) for s in stage.to_go])).max())
            stage = replace(stage, change=error, error=error, course=course)
            if stage.error <= BASIS_SHARE * self.rtol:
                self._record(stage, 0, start, "Chandrasekhar")
                yield stage

    def _assessed(self, stage: Stage, residual: Residual) -> Stage:
        """Add the error estimate."""
        reduced, last, slices = stage.reduced, self.latest, stage.slices[stage.layer :]
        relative = float(residual.norms(reduced, slices).max() / reduced.size_of_terms(slices[0]))
        if last is None and len(reduced) < self.form.pencil.free:
            return replace(stage, change=1.0, error=1.0, residual=relative)
        change = stage.distance(last) if last else 0.0
        if last is None or len(reduced) == self.form.pencil.free:  # the basis spans everything
            return replace(stage, change=change, residual=relative)
        error = remaining(change, last.change, relative, last.residual)
        if len(reduced) == len(last.reduced):  # nothing was added: an invariant subspace, or a dead end
            error = min(last.error, relative / INVARIANT * self.rtol)
        return replace(stage, previous=last.reduced, change=change, error=error, residual=relative)

    def _record(self, stage: Any, solves: int, start: float, reason: str) -> None:
        ranks, seconds = (len(stage.to_go), len(stage.reduced)), time.perf_counter() - start
        self.steps.append(
            Step(self.form.pencil.n, stage.change, stage.change, stage.residual, ranks, solves, seconds, reason)
        )
        self.listener(self.steps[-1])
