"""The one linear pass along a solution: E x' = (A − left · right) x + source, where left and right are thin.

It serves the feed-forward, the filter and the simulation. The method is Radau IIA (Hairer and Wanner, Solving Ordinary
Differential Equations II, section IV.8), and the thin term enters by the Woodbury identity.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base.arrays import TINY, Array, Matrix, norm, row_norms
from ..base.errors import ConvergenceError
from ..sparse.shifted import ShiftedSystems, woodbury
from ..sparse.solvers import SparseSolver
from ..time.piecewise import lagrange
from ..time.quadrature import radau
from ..time.step_control import Dyadic, march

SHORTEST = 2.0**-42  # The shortest step, as a share of the time that has passed.
ITERATIONS = 12
# If an iteration shrinks its correction by less than this, A and E are factorised again at the present time.
SLOW = 0.3
MOST_STEPS = 2_000_000


class Terms(NamedTuple):
    """The feedback left · right and the source of the system at one time."""

    left: Array
    right: Array
    source: Array


class AffineSystem:
    """The system E x' = (A − left · right) x + source that `AffineIntegrator` solves."""

    varying = False  # whether A or E does
    fixed = False  # whether `left` does not

    def pencils(self, times: Array) -> list[tuple[Matrix, Matrix]]:
        """A and E at each time. They are dense where there is no sparse solver."""
        raise NotImplementedError

    def terms(self, times: Array) -> list[Terms]:
        """The feedback and the source at each time."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class TimeStep:
    """One step: the times, states and terms at its start and its nodes, and the estimated error of its polynomial."""

    times: Array
    states: Array
    terms: list[Terms]
    error: Array
    length: float

    def between(self, times: Array) -> Array:
        """The weights of the start and the nodes at times within it."""
        nodes = np.append(0.0, radau(len(self.times) - 1)[0])
        return lagrange(nodes, (times - self.times[0]) / (self.times[-1] - self.times[0]))


class AffineIntegrator(ExitStack):
    """Radau IIA with an odd number of stages, which is L-stable. As a context it holds its factorisations.

    Without a `solver` the pencil is dense, and its shifted matrices are inverted.
    """

    def __init__(self, system: AffineSystem, stages: int, solver: SparseSolver | None) -> None:
        super().__init__()
        self.system, self.solver = system, solver
        nodes, integral = radau(stages)
        self.nodes, self.weights = np.append(0.0, nodes), integral[-1]
        self._slopes = np.linalg.inv(integral)
        self._first_slope = lagrange(nodes, 0.0) @ self._slopes
        rates, vectors = np.linalg.eig(self._slopes)
        used = np.argsort(rates.imag)[stages // 2 :]  # the real one, and one of each pair
        self._rates, self._into = rates[used], np.linalg.inv(vectors)[used]
        self._out = vectors[:, used] * np.where(self._rates.imag, 2, 1)
        self.tolerance = 1e-6  # of the iteration for a pencil that varies
        self._freeze(0.0)

    def accepted_steps(
        self,
        x: Array,
        span: tuple[float, float],
        units: int,
        first: float,
        longest: float,
        error_ratio_of: Callable[[TimeStep], float],
    ) -> Iterator[TimeStep]:
        """The accepted steps over the `span`, from the state x.

        The span has so many `units`. The first step tries `first` of them, and none has more than `longest`. A step is
        accepted if `error_ratio_of` it is at most one.
        """
        control = Dyadic(*span, units, first, 2 ** len(self.nodes) / 0.6, SHORTEST, longest)
        terms = self.system.terms(np.array([span[0] * (1 + 1e-15)]))[0]  # after any jump

        def attempt(edges: Array) -> tuple[TimeStep, float]:
            """One step between the edges, and its error over the tolerance."""
            times = np.append(edges[0] + control.length * self.nodes[:-1], edges[1])
            # Lengths that differ only by round-off must share their factorisations.
            step = self._step(x, times, float(f"{control.length:.11e}"), terms)
            if not np.isfinite(row_norms(step.states)).all() and control.size < 1:
                raise ConvergenceError(f"The state overflows at t = {times[0]:g}; shorten the horizon.")
            return step, np.fmin(error_ratio_of(step), 1e300)

        for _, step in march(attempt, control, span[0], MOST_STEPS, lenient=True):
            yield step
            x, terms = step.states[-1], step.terms[-1]

    def skipped(self, step: TimeStep, times: Array, terms: list[Terms]) -> Array:
        """The rates at which the `terms` at other `times` within a step would move the state off its polynomial."""

        def forcing(states: Array, terms: list[Terms]) -> Array:
            return np.array([at.source - at.left @ (at.right @ x) for at, x in zip(terms, states, strict=True)])

        weights, shift = step.between(times), self._rates[0].real / step.length
        defects = forcing(weights @ step.states, terms) - weights @ forcing(step.states, step.terms)
        return shift * self._solve_each([(shift, defects.T)])[0].T

    def _freeze(self, t: float) -> None:
        """Take A and E at the time t for all solves from now on, and drop the factorisations of the earlier ones."""
        self.close()
        self.A, self.E = self.system.pencils(np.array([t]))[0]
        self._solved_lefts: dict[float, Array] = {}
        self._inverses: dict[complex, Array] = {}
        self._systems = self.solver and self.enter_context(ShiftedSystems(self.A, self.E, self.solver))

    def _solve_each(self, jobs: Sequence[tuple[complex, Array]]) -> list[Array]:
        """Solve with σE − A, for each pair of a shift σ and a right-hand side."""
        if self._systems:
            return self._systems.solve_each(jobs)
        for shift, _ in jobs:
            if shift not in self._inverses:
                self._inverses[shift] = np.linalg.inv((shift if shift.imag else shift.real) * self.E - self.A)
        return [self._inverses[shift] @ rhs for shift, rhs in jobs]

    def _step(self, x: Array, times: Array, h: float, first: Terms) -> TimeStep:
        """One step of the length h from x. Its unknowns are the changes from x, so that a short step loses no digits.

        If A or E varies, the solve with their frozen values is iterated. The error is NaN if that does not converge.
        """
        system, terms = self.system, [first, *self.system.terms(times[1:])]
        pencils = system.pencils(np.append(times[0] * (1 + 1e-15), times[1:])) if system.varying else [(self.A, self.E)]
        drifts = [A @ x for A, _ in pencils] * (len(times) // len(pencils))
        slopes = np.array(
            [drift - at.left @ (at.right @ x) + at.source for drift, at in zip(drifts, terms, strict=True)]
        )
        changes, solved_lefts = self._changes(h, terms, slopes[1:], self._solved_lefts.get(h))
        settled, frozen, last = not system.varying, False, norm(changes)
        for _ in range(0 if settled else ITERATIONS):
            nodes = zip(pencils[1:], terms[1:], changes, self._slopes @ changes / h, strict=True)
            rest = [A @ change - at.left @ (at.right @ change) - E @ slope for (A, E), at, change, slope in nodes]
            correction, solved_lefts = self._changes(h, terms, slopes[1:] + rest, solved_lefts)
            changes, size = changes + correction, norm(correction)
            if settled := size <= self.tolerance * norm(x + changes):
                break
            if not size <= SLOW * last:
                if frozen:
                    break
                self._freeze(times[len(times) // 2])
                (changes, solved_lefts), frozen = self._changes(h, terms, slopes[1:], None), True
                size = norm(changes)
            last = size

        # The defect at the start, filtered so that a stiff mode counts with its size and not with its rate.
        defect = slopes[0] - pencils[0][1] @ (self._first_slope @ changes) / h
        filtered = self._solve_each([(self._rates[0].real / h, defect[:, None])])[0][:, 0]
        error = woodbury(filtered, solved_lefts[0, :, : len(first.right)].real, first.right)
        return TimeStep(times, np.vstack([x, x + changes]), terms, error if settled else np.full_like(error, np.nan), h)

    def _changes(self, h: float, terms: list[Terms], slopes: Array, solved_lefts: Array | None) -> tuple[Array, Array]:
        """The changes of the state at the nodes, for the frozen A and E and the `slopes` that x has there.

        The stages are decoupled by the eigenvectors of the integration matrix, and the feedback is added by the
        Woodbury identity. That needs the solutions for the left factors, which are returned too, and may be passed in
        again.
        """
        fixed, (first, *terms) = self.system.fixed, terms
        (n, m), count, shifts = first.left.shape, len(terms), self._rates / h
        lefts = [] if solved_lefts is not None else [first.left, *(term.left for term in terms if not fixed)]
        jobs = [(shift, np.column_stack([row, *lefts])) for shift, row in zip(shifts, self._into @ slopes, strict=True)]
        solved = np.array(self._solve_each([(shift, rhs if shift.imag else rhs.real) for shift, rhs in jobs]))
        solved_lefts = np.array(solved[:, :, 1:], complex, order="C") if solved_lefts is None else solved_lefts
        if fixed:
            self._solved_lefts[h] = solved_lefts
        later = solved_lefts if fixed else solved_lefts[:, :, m:]

        rights = np.vstack([term.right for term in terms])
        plain = (self._out @ solved[:, :, 0]).real
        seen = (rights @ later.view(float)).view(complex).reshape(len(shifts), count, m, -1, m)  # in real products
        coupling = np.einsum("ik,kj,kiajb->iajb", self._out, self._into, seen).real.reshape(count * m, -1)
        inputs = np.linalg.solve(
            np.eye(count * m) + coupling, (rights.reshape(count, m, n) @ plain[:, :, None]).ravel()
        )
        mixed = self._into[:, :, None] * inputs.reshape(count, m)
        mixed = mixed.sum(axis=1) if fixed else mixed.reshape(len(shifts), -1)
        return plain - (self._out @ (later @ mixed[:, :, None])[:, :, 0]).real, solved_lefts


class SignalMonitor:
    """Keeps a long step from passing over a signal: all its grid times must fit the step's polynomial."""

    def __init__(self, signal: Callable[[Array], Array], times: Array) -> None:
        """The signal gives a row for each of several times."""
        self.signal, self.times = signal, times
        self.sketch = np.random.default_rng(0).standard_normal((signal(times[:1]).shape[1], 3))
        self.values = self._at(times)
        self.size = float(row_norms(self.values).max())

    def misfit(self, step: TimeStep) -> float:
        """How far the signal at the grid times within a step is from the step's polynomial, over its largest value."""
        inside = slice(self.times.searchsorted(step.times[0], "right"), self.times.searchsorted(step.times[-1]))
        if inside.start >= inside.stop or not self.size:
            return 0.0
        fitted = step.between(self.times[inside]) @ self._at(step.times)
        return float(row_norms(fitted - self.values[inside]).max()) / (self.size + TINY)

    def _at(self, times: Array) -> Array:
        """Three random combinations of the signal's entries, at each time."""
        return np.vstack([self.signal(times[j : j + 100]) @ self.sketch for j in range(0, len(times), 100)])
