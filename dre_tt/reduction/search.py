"""The search for a basis on which the gain has converged."""

import time
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..base.arrays import TINY, Array, row_norms
from ..base.limits import memory
from ..base.report import Listener, Step
from ..dense.flow import RiccatiFlow
from ..dense.probes import flow_on, probe
from ..sparse.solvers import SparseSolver
from ..tensor.truncate import View, slice_sizes
from .krylov import KrylovSpace, Residual
from .reduced import Reduced
from .standard import NotLowRank, StandardForm

ACCEPTED = 4.0  # the estimated error, in units of rtol, that is accepted; the contract allows 10
ATTEMPTS = 4  # stages that a user of the search tries, each on a larger basis
MAX_RANK = 1500
SMALL = 100  # states up to which the dense path is the faster
SMALL_IF_DENSE = 400  # the same where A has few zeros
DENSE_SHARE = 0.65  # a basis that needs more than this share of the states gives way to the dense path
BLOCKS_NEEDED = 8  # a basis seldom converges with fewer blocks
BLOCKS_PER_ROUND = 5
GROWTH_PER_ROUND = 0.25  # at least, so that the change between rounds measures the error of the smaller basis
BASIS_SHARE = 2.0  # of rtol, for the estimated error of the basis
CAUTION = 3.0  # a round is taken to shrink the error this much less than the evidence says,
CONTRACTIONS = (0.05, 0.8)  # and by a factor within these bounds
INVARIANT = 1e-11  # a relative residual below which a basis that cannot grow is taken as exact
P_SHARE = 0.1  # P itself may be ten times less accurate than the gain
PATIENCE = 5  # rounds without progress, near round-off or in overflow, before giving up


class Stalled(Exception):
    """More vectors do not help."""


@dataclass(frozen=True, eq=False)
class Stage:
    """A projected equation with its solution at the probes."""

    reduced: Reduced
    flow: RiccatiFlow
    to_go: Array
    slices: Array
    gain: View
    previous: Reduced | None = None  # the equation on the last smaller basis; None if the projection is exact
    change: float = 0.0  # of the gain since then
    error: float = 0.0  # of the gain, estimated
    residual: float = 0.0  # outside the basis, relative

    @classmethod
    def probed(cls, reduced: Reduced, to_go: Array) -> "Stage":
        flow = flow_on(to_go, reduced.A, reduced.B, reduced.Q)
        try:
            probes, slices = probe(flow, reduced.terminal, to_go[-1])
        except np.linalg.LinAlgError as error:
            raise OverflowError("P overflows") from error
        return cls(reduced, flow, probes, slices, reduced.gain_over(slices))

    def distance(self, slices: Array) -> float:
        """The largest relative difference from X on a leading part of the basis, in the gain and in P."""
        difference = self.slices.copy()
        difference[:, : slices.shape[1], : slices.shape[1]] -= slices
        in_gain = row_norms(self.gain.linear(difference)) / self.gain.sizes(self.slices)
        in_P = row_norms(difference) / slice_sizes(row_norms(self.slices)[::-1])[::-1]
        return float(max(in_gain.max(), P_SHARE * in_P.max()))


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

    def __post_init__(self) -> None:
        self.steps: list[Step] = []
        self.latest: Stage | None = None

    def stages(self) -> Generator[Stage, None, None]:
        """Stages whose estimated error suits `rtol`, each on a larger basis than the last."""
        pencil, outputs = self.form.pencil, self.form.observed.shape[1]
        n, fits = pencil.n, pencil.n <= self.max_rank
        small = n <= max(SMALL, 1.5 * BLOCKS_NEEDED * outputs, SMALL_IF_DENSE * pencil.full)
        automatic = self.path == "auto" and fits
        if self.path != "dense" and not (automatic and small):
            most = min(self.max_rank, int(memory() / (32 * n)))
            if n > most and BLOCKS_NEEDED * outputs > 2 * most:
                raise NotLowRank(f"the cost observes {outputs} independent outputs of a system with {n} states")
            with pencil.shifted(self.solver, transposed=True) as systems:
                try:
                    space = KrylovSpace(self.form, systems, self.to_go[-1])
                    yield from self._krylov(space, int(DENSE_SHARE * n) if automatic else most)
                except (NotLowRank, Stalled, OverflowError):
                    if not automatic:
                        raise
        start = time.perf_counter()
        self.latest = Stage.probed(Reduced.whole(self.form, 1 / self.to_go[-1]), self.to_go)
        self._record(self.latest, 0, start, "dense path")
        yield self.latest
        raise Stalled("round-off limits the accuracy")

    def _krylov(self, space: KrylovSpace, most: int) -> Iterator[Stage]:
        start, solves, overflows = time.perf_counter(), 2, 0
        while True:
            size = len(space.reduced)
            try:
                stage, overflows = Stage.probed(space.reduced, self.to_go), 0
            except OverflowError:  # often the doing of a spurious unstable mode, which a larger basis removes
                self.latest, overflows = None, overflows + 1
                if overflows > PATIENCE * (1 if size >= min(SMALL, most) else 4):
                    raise
                to_go, slices = self.to_go[-1:], np.eye(size)[None]
                residual = Residual(space.basis, slices, space.block_size)
            else:
                to_go, slices = stage.to_go, stage.slices
                residual = Residual(space.basis, slices, space.block_size)
                self.latest = self._assessed(stage, residual)
                converged = self.latest.error <= BASIS_SHARE * self.rtol
                self._record(self.latest, solves, start, "converged" if converged else "growing")
                if converged:
                    yield self.latest

            changes = [step.change for step in self.steps]
            if len(changes) > PATIENCE and min(changes[:-PATIENCE]) / 2 <= min(changes[-PATIENCE:]) < 1e-7:
                raise Stalled("round-off limits the accuracy")
            if most <= size < self.form.pencil.n:
                raise NotLowRank(f"a basis of {size} vectors is not enough")
            start, columns = time.perf_counter(), max(BLOCKS_PER_ROUND * space.block_size, int(GROWTH_PER_ROUND * size))
            solves = space.grow(residual, to_go, slices, min(columns, max(most - size, columns // 2)))

    def _assessed(self, stage: Stage, residual: Residual) -> Stage:
        """Add the error estimate. The change since the last basis is about that basis's error, and this one's is
        smaller by a factor for which there are two witnesses: how the change shrank, and how the residual did."""
        reduced, last = stage.reduced, self.latest
        relative = float(residual.norms(reduced, stage.slices).max() / reduced.size_of_terms(stage.slices[0]))
        if last is None and len(reduced) < self.form.pencil.n:
            return replace(stage, change=1.0, error=1.0, residual=relative)
        change = stage.distance(last.slices) if last else 0.0
        if last is None or len(reduced) == self.form.pencil.n:  # the basis spans everything
            return replace(stage, change=change, residual=relative)
        witnesses = change / (last.change + TINY), relative / (last.residual + TINY)
        contraction = float(np.clip(CAUTION * max(witnesses), *CONTRACTIONS))
        error = change * contraction / (1 - contraction)
        if len(reduced) == len(last.reduced):  # nothing was added: an invariant subspace, or a dead end
            error = min(last.error, relative / INVARIANT * self.rtol)
        return replace(stage, previous=last.reduced, change=change, error=error, residual=relative)

    def _record(self, stage: Stage, solves: int, start: float, reason: str) -> None:
        ranks, seconds = (len(stage.to_go), len(stage.reduced)), time.perf_counter() - start
        self.steps.append(
            Step(self.form.pencil.n, stage.change, stage.change, stage.residual, ranks, solves, seconds, reason)
        )
        self.listener(self.steps[-1])
