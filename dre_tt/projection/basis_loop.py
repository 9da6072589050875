"""The loop that grows a basis until the gain on it has converged."""

import time
from collections.abc import Generator
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..base.accuracy import CONTRACT, Accuracy
from ..base.limits import memory
from ..base.log import log
from ..base.report import Listener, Step
from ..dense.column_selection import needed_columns
from ..dense.equation import Equation
from ..dense.failures import BREAKDOWNS, FiniteEscape
from ..dense.iterate import Iterate
from ..dense.routes import discretise, more_precise
from ..dense.stepper import PRECISIONS, Precision, Stepper
from ..sparse.shifted import ShiftedSystems
from ..sparse.solvers import SparseSolver
from ..standard_form.form import StandardForm
from ..standard_form.galerkin import Space, WholeSpace
from ..standard_form.high_rank import HighRankForm
from ..standard_form.plant import NotLowRank
from .enrichment.base import Enrichment
from .enrichment.chandrasekhar import KrylovOrChandrasekhar
from .enrichment.krylov import RationalKrylov
from .enrichment.residual_directions import WORTH_RESTARTING, ResidualDirections
from .enrichment.responses import Responses
from .error_estimate import remaining_error, vectors_needed
from .stability.hidden_modes import UnstableLoop

MAX_RANK = 1500
SMALL = 100  # states up to which the dense path is the faster
SMALL_IF_DENSE = 400  # The dense path is the faster up to so many states if A has few zeros.
DENSE_SHARE = 0.65  # a basis that needs more than this share of the states gives way to the dense path
BLOCKS_NEEDED = 8  # a basis seldom converges with fewer blocks
ATTEMPTS = 4  # At most so many candidates are offered, each on a larger basis than the one before.
INVARIANT = 1e-11  # a relative residual below which a basis that cannot grow is taken as exact
PATIENCE = 5  # rounds without progress, near round-off or in overflow, before giving up
HOVERING = 2  # rounds without progress, after which round-off is measured
ROUND_OFF_SHARE = 0.1  # Round-off explains the change between bases if a perturbed solve shows this share of it.
STARTING_RTOL = 1e-3  # The tolerance of the time steps on a basis that is far from converged.
# The nominal plant's basis is grown to this tolerance. Beyond it, the true residual gives better vectors.
NOMINAL_RTOL = 3e-2
NOMINAL_KEPT = 1e-5  # what the nominal P may lose with the vectors that are dropped from that basis
MILD_GROWTH = 1.0  # A mode whose rate times the horizon is below this does not count as growing.
AHEAD = 0.03  # The tolerance of the time steps on a basis is this share of the last basis's error.
SAME_ESCAPE = 1e-3  # Two iterates that are this close confirm each other's finite escape.


class Stalled(Exception):
    """Neither more vectors nor a higher precision level help."""


class Candidate(NamedTuple):
    """An iterate, with the space on which it was found and the stepper that found it."""

    space: Space
    stepper: Stepper
    iterate: Iterate


@dataclass(eq=False)
class Search:
    """What one round of the loop hands to the next."""

    enrichment: Enrichment
    most: int  # vectors
    precision: Precision = PRECISIONS[0]
    last: Iterate | None = None  # on the last basis, unless its equation broke down
    changes: list[float] = field(default_factory=list)  # of the gain in each round, since the precision last rose
    enough: float = np.inf  # further vectors with which the next basis is expected to be the last
    accepted: bool = False  # whether this round's iterate was offered as a candidate
    unchanged: bool = False  # whether the last round added no vector
    retry: bool = False  # whether the same basis is to be solved again at once
    breakdowns: int = 0  # in a row
    rejections: int = 0
    solves: int = 0  # sparse ones in this round, for the report
    began: float = field(default_factory=time.perf_counter)

    def raise_precision(self, least: Precision) -> None:
        """Go up to the precision level `least`, unless the search is there already."""
        if PRECISIONS.index(least) > PRECISIONS.index(self.precision):
            log.info("The precision rises to level %d: %s.", PRECISIONS.index(least), least)
            self.precision = least


@dataclass(eq=False)
class BasisLoop:
    """Grows a basis for one problem and time scheme. `candidates` gives the iterates that seem to have converged.

    `steps` records each basis, and `latest` is the last one that gave an iterate.
    """

    form: StandardForm
    kind: str
    accuracy: Accuracy
    solver: SparseSolver
    path: str = "auto"
    max_rank: int = MAX_RANK
    listener: Listener = field(default=lambda step: None)
    basis_only: bool = False  # whether the caller wants no more of a candidate, so that more digits would not help

    def __post_init__(self) -> None:
        self.steps: list[Step] = []
        self.latest: Candidate | None = None
        self.stability = ""  # how that of the last candidate's closed loop was shown
        self.systems: ShiftedSystems | None = None
        self._rejected, self._route = False, ("", "")

    def candidates(self) -> Generator[Candidate, None, None]:
        """Iterates whose estimated error suits the accuracy: first on a basis, and if that fails on the whole space."""
        form, free = self.form, self.form.free
        if isinstance(form, HighRankForm):
            yield from self._for_the_gain_alone(form)
            return
        automatic = self.path == "auto" and free <= self.max_rank
        if self.path != "dense" and not (automatic and is_small(form)):
            most, outputs = min(self.max_rank, int(memory() / (32 * form.pencil.n))), form.observed.shape[1]
            if free > most and BLOCKS_NEEDED * outputs > 2 * most:
                raise NotLowRank(f"the cost observes {outputs} independent outputs of a system with {free} states")
            if automatic:  # where the plant varies, the dense path costs as much as the rounds that are left
                most = free if form.plant.varying else int(DENSE_SHARE * free)
            with form.pencil.shifted(self.solver, transposed=True) as self.systems:
                try:
                    yield from self.adapt_basis(self._enrichment(self.systems, most), most, ATTEMPTS - automatic)
                except (NotLowRank, Stalled, UnstableLoop, *BREAKDOWNS) as error:
                    if not automatic or (isinstance(error, FiniteEscape) and error.args):
                        raise
                    log.info("The basis gives way to the dense path, after %r.", error)
        yield from self.adapt_basis(Enrichment(WholeSpace(form)), free, len(PRECISIONS))

    def adapt_basis(self, enrichment: Enrichment, most: int, attempts: int) -> Generator[Candidate, None, None]:
        """Project, solve, estimate the error, and enlarge the basis, which may have `most` vectors.

        The caller gets at most `attempts` candidates. It must `reject` one before it asks for the next.
        """
        search = Search(enrichment, most)
        while True:
            equation = self._projected(search)
            stepper = discretise(equation, self.kind, self.accuracy, search.precision)
            self._log_route(enrichment, stepper)
            try:
                iterate = stepper.solve(self._time_tolerance(search), search.last)
            except BREAKDOWNS:
                if not self._survives_breakdown(search, stepper):
                    raise
                if search.retry:
                    continue
            else:
                if self._has_converged(search, stepper, self._estimated(iterate, search.last, enrichment)):
                    assert search.last
                    yield from self._offered(Candidate(enrichment.space, stepper, search.last))
                    search.rejections += 1
                    if search.rejections == attempts:
                        raise Stalled("a larger basis does not reduce the error")
            yield from self._short_cuts(search)
            self._enlarge(search, stepper)

    def reject(self) -> None:
        """Say that the last candidate does not serve, so that the search goes on."""
        self._rejected = True

    def _offered(self, candidate: Candidate) -> Generator[Candidate, None, None]:
        """Hand the candidate to the caller. The loop goes on only if the caller rejects it."""
        self._rejected = False
        yield candidate
        assert self._rejected, "a candidate must be rejected before the next is asked for"
        log.info("The result on %d vectors was rejected.", len(candidate.iterate))

    def _projected(self, search: Search) -> Equation:
        """The equation on the present basis.

        After the first round it gets other rounding errors, so that round-off shows in the change even if the basis
        stays.
        """
        equation, search.retry, search.enough, search.accepted = (
            search.enrichment.space.equation(),
            False,
            np.inf,
            False,
        )
        if not search.last:
            return equation
        if search.last.flow:
            search.last.flow.forget()
        return equation.perturbed(len(self.steps))

    def _has_converged(self, search: Search, stepper: Stepper, iterate: Iterate) -> bool:
        """Record the iterate, and say whether its error is small enough and the basis lacks no hidden mode."""
        enrichment = search.enrichment
        if search.last:
            search.enough = vectors_needed(iterate, search.last, stepper.allowed, enrichment.caution)
        converged = iterate.error <= stepper.allowed and not iterate.escape
        if converged and enrichment.finds_hidden_modes(iterate):
            log.info("Modes that do not decay have joined the basis.")
            converged, iterate = False, replace(iterate, error=1.0)
        search.last, search.breakdowns, search.accepted = iterate, 0, converged
        search.changes.append(iterate.change)
        self._record(Candidate(enrichment.space, stepper, iterate), search.solves, search.began, converged)
        if iterate.escape and iterate.change <= SAME_ESCAPE:
            raise FiniteEscape(iterate.escape)
        if converged:
            self.stability = enrichment.stability * self.accuracy.steady
            enrichment.release()  # the first candidate nearly always serves, and its result needs the memory
        return converged

    def _survives_breakdown(self, search: Search, stepper: Stepper) -> bool:
        """A breakdown often comes from a spurious unstable mode, which a larger basis removes.

        Where the basis cannot grow, or has grown in vain, the same equation is tried again in square roots.
        """
        size, search.last = len(stepper.equation), None
        search.breakdowns += 1
        if size < search.most and not search.unchanged and search.breakdowns <= PATIENCE * (1 if size >= SMALL else 4):
            search.raise_precision(PRECISIONS[1])
            search.enrichment.residual(None)
            return True
        if higher := more_precise(stepper, self.kind, in_square_roots=True):
            search.raise_precision(higher)
            search.unchanged, search.retry = False, True
        return bool(higher)

    def _short_cuts(self, search: Search) -> Generator[Candidate, None, None]:
        """Offer the result of the Chandrasekhar equations, if the enrichment has found that they suit the plant."""
        search.began = time.perf_counter()
        for space, found in search.enrichment.shortcut(search.last, self.accuracy):
            log.info("The plant oscillates, so the Chandrasekhar equations have given its gain.")
            candidate = Candidate(space, discretise(found.equation, self.kind, self.accuracy), found)
            self._record(candidate, 0, search.began, True, "Chandrasekhar")
            yield from self._offered(candidate)

    def _enlarge(self, search: Search, stepper: Stepper) -> None:
        """Add vectors, and raise the precision where they cannot be what is lacking."""
        enrichment, size, free, changes = search.enrichment, len(stepper.equation), self.form.free, search.changes
        if search.most <= size < free:
            raise NotLowRank(f"a basis of {size} vectors is not enough")
        # Do not shrink the basis after a rejection: tracking may need those vectors.
        if search.last and not search.rejections and size < free:
            search.last = enrichment.restarted(search.last)
            size = len(search.last)
        search.solves = enrichment.extend(search.most - size, search.enough) if size < free else 0
        unchanged, rejected = len(enrichment.space.equation()) == size, search.accepted
        stalled = (unchanged and (search.unchanged or rejected)) or _stagnates_at_round_off(
            changes, stepper, search.last
        )
        if stalled or (rejected and not self.basis_only):
            if not (higher := more_precise(stepper, self.kind)) and stalled:
                raise Stalled("round-off limits the accuracy")
            search.raise_precision(higher or search.precision)
            changes.clear()
        elif len(changes) > 1 and changes[-2] / enrichment.least_gain < changes[-1] < 1e-2:
            # Slow progress may come from round-off, or if the change is near the tolerance, from the time steps.
            in_time = stepper.adaptive and changes[-1] < CONTRACT * self.accuracy.rtol
            search.raise_precision(PRECISIONS[2 if in_time else 1])
        search.unchanged = unchanged

    def _log_route(self, enrichment: Enrichment, stepper: Stepper) -> None:
        """Log the kind of basis and the stepper, whenever they change."""
        basis = "whole space" if isinstance(enrichment.space, WholeSpace) else type(enrichment).__name__
        if (route := (basis, type(stepper).__name__)) != self._route:
            log.info("Route: %s, %s.", *route)
        self._route = route

    def _for_the_gain_alone(self, form: HighRankForm) -> Generator[Candidate, None, None]:
        """The candidates on a basis of the closed loop's responses, which serves the gain and not P."""
        pencil = form.pencil
        with (
            pencil.shifted(self.solver, transposed=True) as self.systems,
            pencil.shifted(self.solver, transposed=False) as own,
        ):
            enrichment = Responses(form, self.systems, self.systems if pencil.symmetric else own)
            yield from self.adapt_basis(enrichment, min(self.max_rank, int(memory() / (32 * pencil.n))), ATTEMPTS)

    def _enrichment(self, systems: ShiftedSystems, most: int) -> Enrichment:
        """The way to enlarge the basis, by the table of routes in docs/architecture.md.

        Where the matrices vary, the basis starts as that of a rough solve of a constant model.
        """
        form = self.form
        if not form.plant.varying:
            waves = self.kind in ("exact", "discrete") and not (form.plant.weights.signed or self.accuracy.steady)
            return KrylovOrChandrasekhar(form, systems, self.max_rank) if waves else RationalKrylov(form, systems)
        krylov, kind = RationalKrylov(form, systems), "discrete" if form.clock.discrete else "exact"
        start = BasisLoop(form, kind, self.accuracy.at(NOMINAL_RTOL), self.solver)
        with closing(start.adapt_basis(krylov, most, 1)) as candidates, suppress(Stalled, *BREAKDOWNS):
            iterate = next(candidates).iterate
            growth = form.clock.growth(np.linalg.eigvals(krylov.basis.A)).max() * form.horizon
            if (
                len(iterate) > WORTH_RESTARTING and growth <= MILD_GROWTH and not krylov.basis.structured
            ):  # a growing mode may matter at other times only
                krylov.basis.restrict(needed_columns(iterate, NOMINAL_KEPT, NOMINAL_KEPT, iterate.gains)[0])
        return ResidualDirections(form, systems, krylov.basis)

    def _time_tolerance(self, search: Search) -> float:
        """The tolerance of the time steps. A basis that is far from converged needs no more accuracy than it has."""
        rtol, last = self.accuracy.rtol, search.last
        if len(search.enrichment.space.equation()) == self.form.free:
            return rtol
        error = min(last.error, search.enrichment.error_of(last.residual)) if last else 1.0
        tolerance = max(min(AHEAD * error, STARTING_RTOL), rtol)
        # Near an escape the errors in time are magnified. They show in the change only if the panels differ.
        return tolerance / 4 if self.form.plant.weights.signed and len(self.steps) % 2 else tolerance

    def _estimated(self, iterate: Iterate, last: Iterate | None, enrichment: Enrichment) -> Iterate:
        """The iterate with the error of its basis added, from its change since the `last` one and the residuals."""
        whole = len(iterate) == self.form.free
        change = iterate.distance(last) if last else float(bool(iterate.escape) or not whole)
        iterate = replace(iterate, change=change)
        residual = enrichment.residual(iterate if len(iterate.to_go) else None)
        iterate = replace(iterate, residual=residual, predicted_error=enrichment.predicted_error)
        if whole or last is None:
            return replace(iterate, error=iterate.error if whole else 1.0)
        if len(last) == len(iterate):  # nothing was added: an invariant subspace, or a dead end
            error = max(2 * change, min(last.error, residual / INVARIANT * self.accuracy.rtol))
        else:
            error = remaining_error(iterate, last, enrichment.caution)
            if 3 * enrichment.error_of(residual) < change:  # that of the time steps then, which no basis shrinks
                error = min(error, change) if enrichment.error_of(last.residual) < change else error
            if last.previous and last.residual < 2 * residual:  # nothing explains a smaller change, so it may be luck
                error = max(error, last.change)
        error = max(error, enrichment.untested_error)
        if iterate.equation.varying and iterate.equation.weights.signed:
            error = max(error, change)
        return replace(iterate, previous=last.equation, error=error + iterate.error)

    def _record(self, candidate: Candidate, solves: int, began: float, converged: bool, reason: str = "") -> None:
        """Keep the candidate as the latest, and tell the listener of its round."""
        self.latest, iterate = candidate, candidate.iterate
        reason = reason or (
            "dense path" if isinstance(candidate.space, WholeSpace) else "converged" if converged else "growing"
        )
        ranks, seconds = (len(iterate.to_go), len(iterate)), time.perf_counter() - began
        step = Step(
            self.form.problem.n, iterate.change, iterate.change, iterate.residual, ranks, solves, seconds, reason
        )
        self.steps.append(step)
        self.listener(step)


def is_small(form: StandardForm) -> bool:
    """Whether the dense path is the faster."""
    if form.free <= SMALL:
        return True
    return form.free <= max(1.5 * BLOCKS_NEEDED * form.observed.shape[1], SMALL_IF_DENSE * form.pencil.full)


def _stagnates_at_round_off(changes: list[float], stepper: Stepper, iterate: Iterate | None) -> bool:
    """Whether the change between bases has stopped falling because of round-off, at whatever level.

    A slow basis looks the same at first. So the equation is solved again on the same basis, with other rounding errors.
    """
    if len(changes) > PATIENCE and min(changes[:-PATIENCE]) / 2 <= min(changes[-PATIENCE:]) < 1e-7:
        return True
    if not (iterate and len(changes) > HOVERING and min(changes[:-HOVERING]) / 2 <= min(changes[-HOVERING:])):
        return False
    if (len(changes) - HOVERING) % 2 == 0 or iterate.escape or stepper.adaptive:
        return False
    with suppress(*BREAKDOWNS):
        again = stepper.on(iterate.equation.perturbed(0, entrywise=False)).solve(stepper.accuracy.rtol, iterate)
        return again.distance(iterate) > ROUND_OFF_SHARE * min(changes[-HOVERING:])
    return False
