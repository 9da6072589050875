"""Radau collocation for a linear system with a time-varying term of low rank, E x' = (A − left · right) x + source."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base.arrays import TINY, Array, Matrix, norm, row_norms
from ..base.errors import ConvergenceError
from ..dense.collocation import radau
from ..sparse.shifted import woodbury

SHORTEST = 2.0**-42  # step, as a share of the time that has passed
ITERATIONS = 12
SLOW = 0.3  # an iteration that gains less gets a pencil that is frozen anew
MOST_STEPS = 2_000_000


class Terms(NamedTuple):
    left: Array
    right: Array
    source: Array


@dataclass(eq=False)
class Loop:
    """`solve_each` takes pairs of σ and a right-hand side for σE − A. A `fixed` left factor is solved with once.

    If A and E vary, `pencil` gives them, and the fields hold those of the time at which they were last frozen.
    """

    A: Matrix
    E: Matrix
    solve_each: Callable[[Sequence[tuple[complex, Array]]], list[Array]]
    terms: Callable[[Array], list[Terms]]  # at several times
    fixed: bool
    pencil: Callable[[float], tuple[Matrix, Matrix]] | None = None
    freeze: Callable[[float], None] = lambda t: None


@dataclass(frozen=True, eq=False)
class Stride:
    """One step: the state and the terms at its start and its nodes, and the estimated error of the polynomial."""

    times: Array
    states: Array
    terms: list[Terms]
    error: Array


class Radau:
    """L-stable, of order 2 · stages − 1 for an odd number of stages. Steps are powers of two, to share their solves."""

    def __init__(self, loop: Loop, stages: int) -> None:
        self.loop = loop
        nodes, integral = radau(stages)
        self.nodes, self.weights = np.append(0.0, nodes), integral[-1]
        rates, vectors = np.linalg.eig(np.linalg.inv(integral))
        used = np.argsort(rates.imag)[stages // 2 :]  # the real one, and one of each pair
        self._rates, self._into = rates[used], np.linalg.inv(vectors)[used]
        self._out = vectors[:, used] * np.where(self._rates.imag, 2, 1)
        self._fit = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * self.nodes - 1, stages))
        self._first_slope = -2 * ((-1) ** np.arange(stages + 1) * np.arange(stages + 1) ** 2) @ self._fit
        self._slopes = np.linalg.inv(integral)
        self.tolerance = 1e-6  # of the iteration for a pencil that varies
        self._spreads: dict[float, Array] = {}

    def between(self, stride: Stride, times: Array) -> Array:
        """The weights of a stride's start and nodes at times within it."""
        places = 2 * (times - stride.times[0]) / (stride.times[-1] - stride.times[0]) - 1
        return np.polynomial.chebyshev.chebvander(places, len(self.weights)) @ self._fit

    def march(
        self,
        x: Array,
        horizon: float,
        units: int,
        longest: float,
        judge: Callable[[Stride], float],
        start: float = 0.0,
        first: float = np.inf,
    ) -> Iterator[Stride]:
        """Steps of at most `longest` of the horizon's `units`, whose error over the allowed is at most one."""
        position, size, unit, terms = 0.0, min(first, longest), horizon / units, self.loop.terms(np.full(1, start))[0]
        for _ in range(MOST_STEPS):
            while position + size > units:
                size /= 2
            times = np.minimum((position + size * self.nodes) * unit, horizon)
            times[-1] = horizon if position + size == units else times[-1]
            stride = self._step(x, start + times, size * unit, terms)
            if not np.isfinite(row_norms(stride.states)).all() and size < 1:
                raise ConvergenceError(f"The state overflows at t = {start + times[0]:g}; shorten the horizon.")
            excess = judge(stride)
            if not excess <= 1 and size > SHORTEST * max(position, 1e-3):  # a jump in a signal is never resolved
                size /= 2 if excess < 2 ** (len(self.nodes) + 1) else 4
                continue
            yield stride
            x, terms, position = stride.states[-1], stride.terms[-1], position + size
            if position == units:
                return
            if excess < 0.6 / 2 ** len(self.nodes) and position % min(2 * size, 8) == 0:
                size = min(2 * size, longest)
        raise ConvergenceError(f"{MOST_STEPS:,} steps reach only t = {start + position * unit:g}; use a larger rtol.")

    def _step(self, x: Array, times: Array, h: float, first: Terms) -> Stride:
        """The unknowns are the changes from x, so that a short step loses no digits."""
        loop, terms = self.loop, [first, *self.loop.terms(times[1:])]
        pencils = [*map(loop.pencil, times)] if loop.pencil else [(loop.A, loop.E)] * len(times)
        drifts = [A @ x for A, _ in pencils] if loop.pencil else [loop.A @ x] * len(times)
        slopes = np.array(
            [drift - left @ (right @ x) + source for drift, (left, right, source) in zip(drifts, terms, strict=True)]
        )
        changes, spreads = self._changes(h, terms, slopes[1:], self._spreads.get(h))
        settled, frozen, last = not loop.pencil, False, norm(changes)
        for _ in range(0 if settled else ITERATIONS):
            nodes = zip(pencils[1:], terms[1:], changes, self._slopes @ changes / h, strict=True)
            rest = [A @ change - at.left @ (at.right @ change) - E @ slope for (A, E), at, change, slope in nodes]
            correction, spreads = self._changes(h, terms, slopes[1:] + rest, spreads)
            changes, size = changes + correction, norm(correction)
            if settled := size <= self.tolerance * norm(x + changes):
                break
            if not size <= SLOW * last:
                if frozen:
                    break
                loop.freeze(times[len(times) // 2])
                self._spreads.clear()
                (changes, spreads), frozen = self._changes(h, terms, slopes[1:], None), True
                size = norm(changes)
            last = size

        # The defect at the start, filtered so that a stiff mode counts with its size and not with its rate.
        defect = slopes[0] - pencils[0][1] @ (self._first_slope[1:] @ changes) / h
        filtered = loop.solve_each([(self._rates[0].real / h, defect[:, None])])[0][:, 0]
        error = woodbury(filtered, spreads[0, :, : len(first.right)].real, first.right)
        return Stride(times, np.vstack([x, x + changes]), terms, error if settled else np.full_like(error, np.nan))

    def _changes(self, h: float, terms: list[Terms], slopes: Array, spreads: Array | None) -> tuple[Array, Array]:
        """For the frozen pencil. `spreads` are the solutions for the left factors, which are returned too."""
        loop, (first, *terms) = self.loop, terms
        (n, m), count, shifts = first.left.shape, len(terms), self._rates / h
        lefts = [] if spreads is not None else [first.left, *(term.left for term in terms if not loop.fixed)]
        jobs = [(shift, np.column_stack([row, *lefts])) for shift, row in zip(shifts, self._into @ slopes, strict=True)]
        solved = np.array(loop.solve_each([(shift, rhs if shift.imag else rhs.real) for shift, rhs in jobs]))
        spreads = solved[:, :, 1:] if spreads is None else spreads
        if loop.fixed:
            self._spreads[h] = spreads
        later = spreads if loop.fixed else spreads[:, :, m:]

        rights = np.vstack([term.right for term in terms])
        plain = (self._out @ solved[:, :, 0]).real
        seen = (rights @ later).reshape(len(shifts), count, m, -1, m)
        coupling = np.einsum("ik,kj,kiajb->iajb", self._out, self._into, seen).real.reshape(count * m, -1)
        inputs = np.linalg.solve(
            np.eye(count * m) + coupling, (rights.reshape(count, m, n) @ plain[:, :, None]).ravel()
        )
        mixed = self._into[:, :, None] * inputs.reshape(count, m)
        mixed = mixed.sum(axis=1) if loop.fixed else mixed.reshape(len(shifts), -1)
        return plain - (self._out @ (later @ mixed[:, :, None])[:, :, 0]).real, spreads


class Watch:
    """Keeps a long step from passing over a signal: all its grid times must fit the step's polynomial."""

    def __init__(self, signal: Callable[[float], Array], times: Array) -> None:
        self.signal, self.times = signal, times
        self.sketch = np.random.default_rng(0).standard_normal((3, len(signal(times[0]))))
        self.values = self._at(times)
        self.size = float(row_norms(self.values).max())

    def miss(self, radau: Radau, stride: Stride) -> float:
        """Relative to the largest value."""
        inside = slice(self.times.searchsorted(stride.times[0], "right"), self.times.searchsorted(stride.times[-1]))
        if inside.start >= inside.stop or not self.size:
            return 0.0
        fitted = radau.between(stride, self.times[inside]) @ self._at(stride.times)
        return float(row_norms(fitted - self.values[inside]).max()) / (self.size + TINY)

    def _at(self, times: Array) -> Array:
        return np.array([self.sketch @ self.signal(t) for t in times])
