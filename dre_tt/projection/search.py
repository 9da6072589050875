"""The search for a basis on which the gain has converged."""

import time
from collections.abc import Generator, Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, row_norms
from ..limits import memory
from ..linalg.basis import Basis
from ..linalg.flow import RiccatiFlow
from ..linalg.shifted import ShiftedSystems
from ..linalg.solvers import DENSE_FILL, SparseSolver
from ..reduced import Reduced
from ..report import Listener, Step
from ..standard import NotLowRank, StandardForm
from ..tensor.truncate import View, slice_sizes
from .krylov import KrylovSpace, Residual
from .march import flow_on, probe

SMALL = 100  # states up to which the dense path is the faster
SMALL_IF_DENSE = 400  # the same where A has few zeros
DENSE_SHARE = 0.65  # a basis that needs more than this share of the states gives way to the dense path
BLOCKS_NEEDED = 8  # a basis seldom converges with fewer blocks
BLOCKS_PER_ROUND = 5
GROWTH_PER_ROUND = 0.25  # at least, so that the change between rounds measures the error of the smaller basis
LEAST_CONTRACTION = 0.25  # a round is trusted to shrink the error by no better factor, whatever the last one did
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
    basis: Basis | None = None  # None on the dense path
    previous: Reduced | None = None  # the equation on the last smaller basis; None if the projection is exact
    error: float = 0.0  # of the gain, estimated
    residual: float = 0.0  # outside the basis, relative

    @classmethod
    def probed(cls, reduced: Reduced, to_go: Array) -> "Stage":
        flow = flow_on(to_go, reduced.A, reduced.B, reduced.Q)
        try:
            probes, slices = probe(flow, reduced.terminal, to_go[-1])
        except np.linalg.LinAlgError as error:
            raise OverflowError("P overflows") from error
        if not np.abs(slices).max() < 1e140:  # its square must not overflow
            raise OverflowError("P overflows")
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
    path: str
    max_rank: int
    solver: SparseSolver
    listener: Listener

    def __post_init__(self) -> None:
        self.steps: list[Step] = []
        self.latest: Stage | None = None

    def stages(self) -> Generator[Stage, None, None]:
        """Stages whose estimated error is within `rtol`, each on a larger basis than the last."""
        pencil, outputs = self.form.pencil, self.form.observed.shape[1]
        n, fits = pencil.n, pencil.n <= self.max_rank
        small = n <= max(SMALL, 1.5 * BLOCKS_NEEDED * outputs, SMALL_IF_DENSE * (pencil.A.nnz > DENSE_FILL * n * n))
        automatic = self.path == "auto" and fits
        if self.path != "dense" and not (automatic and small):
            most = min(self.max_rank, int(memory() / (32 * n)))
            if n > most and BLOCKS_NEEDED * outputs > 2 * most:
                raise NotLowRank(f"the cost observes {outputs} independent outputs of a system with {n} states")
            with ShiftedSystems(pencil.At, pencil.Et, self.solver) as systems:
                try:
                    space = KrylovSpace(self.form, systems, self.to_go[-1])
                    yield from self._krylov(space, int(DENSE_SHARE * n) if automatic else most)
                except (NotLowRank, Stalled, OverflowError):
                    if not automatic:
                        raise
        start = time.perf_counter()
        self.latest = Stage.probed(Reduced.whole(self.form, 1 / self.to_go[-1]), self.to_go)
        self._record(self.latest, 0.0, 0, start, "dense path")
        yield self.latest
        raise Stalled("round-off limits the accuracy")

    def _krylov(self, space: KrylovSpace, most: int) -> Iterator[Stage]:
        start, solves, overflows, idle = time.perf_counter(), 2, 0, 0
        changes = [np.inf]
        while True:
            reduced, previous = space.reduced, self.latest
            try:
                stage, overflows = Stage.probed(reduced, self.to_go), 0
            except OverflowError:  # often the doing of a spurious unstable mode, which a larger basis removes
                self.latest, overflows = None, overflows + 1
                if overflows > PATIENCE and (len(reduced) >= min(SMALL, most) or overflows > 4 * PATIENCE):
                    raise
                to_go, slices = self.to_go[-1:], np.eye(len(reduced))[None]
                residual = Residual(space.basis, slices, space.block_size)
            else:
                to_go, slices = stage.to_go, stage.slices
                residual = Residual(space.basis, slices, space.block_size)
                relative = float(residual.norms(reduced, slices).max() / reduced.size_of_terms(slices[0]))
                change = stage.distance(previous.slices) if previous else 1.0
                contraction = min(max(change / changes[-1] if changes[-1] else 0, LEAST_CONTRACTION), 0.75)
                error = change * contraction / (1 - contraction)
                if len(reduced) == self.form.pencil.n:
                    previous, error = None, 0.0
                idle = idle + 1 if min(changes) / 2 < change < 1e-7 else 0
                changes.append(change)
                known = {"basis": space.basis, "error": error, "residual": relative}
                self.latest = Stage(**vars(stage) | known | {"previous": previous.reduced if previous else None})
                self._record(self.latest, change, solves, start, "converged" if error <= self.rtol else "growing")
                if error <= self.rtol:
                    yield self.latest

            start = time.perf_counter()
            if idle > PATIENCE or changes[-3:] == [0, 0, 0]:
                raise Stalled("round-off limits the accuracy")
            if len(reduced) >= most and len(reduced) < self.form.pencil.n:
                raise NotLowRank(f"a basis of {len(reduced)} vectors is not enough")
            columns = max(BLOCKS_PER_ROUND * space.block_size, int(GROWTH_PER_ROUND * len(reduced)))
            solves = space.grow(residual, to_go, slices, min(columns, max(most - len(reduced), columns // 2)))

    def _record(self, stage: Stage, change: float, solves: int, start: float, reason: str) -> None:
        ranks, seconds = (len(stage.to_go), len(stage.reduced)), time.perf_counter() - start
        self.steps.append(Step(self.form.pencil.n, change, change, stage.residual, ranks, solves, seconds, reason))
        self.listener(self.steps[-1])
