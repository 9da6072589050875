"""Enrichment by preconditioned residuals, for a plant that varies. One constant basis serves all times.

To first order, the error along a closed-loop mode of rate −σ is (σE − A)⁻ᵀ times the residual along it. The residual is
a sum over the terms of the expansions, so a random sketch of all times (Halko, Martinsson and Tropp, SIAM Review 53,
2011) is added up before anything has size n.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...base.accuracy import P_WEIGHT
from ...base.arrays import Array, norm
from ...base.clock import Clock
from ...base.threads import product
from ...dense.column_selection import needed_columns
from ...dense.iterate import Iterate
from ...sparse.basis import Basis
from ...sparse.shifted import ShiftedSystems
from ...standard_form.form import StandardForm
from ...standard_form.galerkin import Subspace
from ...standard_form.nominal import peak_times
from ...time.expansion import stack_of, terms_of
from .base import Enrichment, round_size
from .poles import DETUNE

# The residual is taken at so many times of each kind: among the nodes, over the horizon, and at peaks.
RESIDUAL_TIMES = 24
DIPS = 6  # further times, at which the rows of the gain differ most in size
POLE_RATIO = 8.0
MOST_BANDS = 7
LEAST_ADDED = 30  # vectors that a round adds at least, and
GROWTH_PER_ROUND = 0.4  # their share of the basis
SKETCH = 0.4  # Each pole gets so many random directions for each vector that the round adds.
NEGLIGIBLE = 1e-11  # relative error, whose direction is not worth a vector
WORTH_RESTARTING = 100  # vectors
MOST_KEPT = 0.95  # A restart that would keep more than this share of the vectors is not made.
KEPT = 1e-2  # A restart may take this share of its error from P. It is small, since the equation magnifies that loss.
LIKELY_LAST = 20.0  # After a change below this times rtol a basis is likely the last, whose directions are not used.
UNSEEN = 3.0  # the error of a basis over its residual, as measured on the model problems

Parts = dict[str, Array]  # for A, E and C: what each term's transpose is applied to


class ResidualDirections(Enrichment):
    """Enrichment for a plant that varies, by the leading directions of the estimated error at many times."""

    caution = 1.5  # these rounds gain less than those of a constant plant, and more steadily
    space: Subspace

    def __init__(self, form: StandardForm, systems: ShiftedSystems, basis: Basis) -> None:
        super().__init__(Subspace(form, basis))
        self.form, self.systems, self.basis = form, systems, basis
        self._peaks = form.problem.t_final - peak_times(form.plant)
        self._round, self._last = 0, np.inf  # the last residual, while it falls
        # The slope of E needs core slices.
        self._E = form.plant.E.separated() if callable(form.plant.E) and not form.clock.discrete else form.plant.E

    def residual(self, iterate: Iterate | None) -> float:
        """Estimate the directions of the error from the residual at some times, and rank them for `extend`."""
        basis, added = self.basis, max(LEAST_ADDED, int(GROWTH_PER_ROUND * len(self.basis)))
        if iterate is None:
            pole = self.form.clock.pole(DETUNE / self.form.problem.t_final)
            self._found = self.systems.solve(pole, self.form.pencil.Et @ basis.V[:, -LEAST_ADDED:])
            self._ranked, self._usual = np.eye(self._found.shape[1]), LEAST_ADDED
            return np.inf
        if iterate.change <= LIKELY_LAST * iterate.accuracy.rtol:
            added = max(LEAST_ADDED, added // 2)
        self._found = self._errors(iterate, int(SKETCH * added))
        values, vectors = basis.outside(self._found)
        worthwhile = np.count_nonzero(values > (iterate.accuracy.negligible / 3) ** 2)
        self._usual = int(np.clip(worthwhile, LEAST_ADDED, added))
        self._ranked = vectors[:, values > max(1e-12 * values[-1], NEGLIGIBLE**2)]  # the largest error last
        return float(np.sqrt(abs(values.sum())))

    def restarted(self, iterate: Iterate) -> Iterate:
        """Drop the vectors that the iterate does not need, since time steps cost the cube of the basis.

        That is done only while the error falls, so that the search cannot cycle.
        """
        falling = iterate.residual < self._last / 2
        self._last = iterate.residual if falling else 0.0
        if not falling or iterate.escape or len(iterate) < WORTH_RESTARTING or self.basis.structured:
            return iterate
        tolerance = KEPT * max(iterate.residual, iterate.accuracy.rtol)
        columns = needed_columns(replace(iterate, first=0), tolerance, tolerance, iterate.gains)[0]
        if columns.shape[1] > MOST_KEPT * len(iterate):
            return iterate
        self.space.restrict(columns)
        return iterate.moved(self.space.equation(), columns)

    def error_of(self, residual: float) -> float:
        return UNSEEN * residual

    def extend(self, room: int, enough: float) -> int:
        """Add the directions with the largest errors, which `residual` has ranked."""
        count = round_size(len(self.basis), self._usual, enough)
        self._found = product(self._found, self._ranked[:, -count:])
        self.basis.extend(self._found)
        return len(self.systems.shifts)

    def _errors(self, iterate: Iterate, width: int) -> Array:
        """Columns whose square is about that of the relative error: `width` for each pole."""
        basis, plant, checkpoints = self.basis, self.form.plant, self._checkpoints(iterate)
        random, self._round = np.random.default_rng(self._round), self._round + 1
        terms = {
            name: terms_of(M, iterate.to_go[checkpoints])
            for name, M in (("A", plant.A), ("E", self._E), ("C", plant.C))
        }
        sums: dict[complex, Parts] = defaultdict(dict)
        for number, j in enumerate(checkpoints):
            weights = {name: terms[name][0][number] for name in terms}
            noise = random.standard_normal((len(basis) + plant.B.shape[1], width))
            for pole, parts in self._residuals(iterate, j, weights, noise):
                sums[pole] = {name: sums[pole].get(name, 0) + part for name, part in parts.items()}
        jobs = [(pole, self._lifted(parts, {name: terms[name][1] for name in terms})) for pole, parts in sums.items()]
        errors = basis.pencil.kept(np.hstack(self.systems.solve_each(jobs)))
        return errors / np.sqrt(len(checkpoints) * width)

    def _checkpoints(self, iterate: Iterate) -> Array:
        """The numbers of the iterate's times at which the residual is taken. They differ from round to round."""
        to_go, spread = iterate.to_go, (np.arange(RESIDUAL_TIMES) + 0.618 * self._round % 1) / RESIDUAL_TIMES
        peaks = np.roll(self._peaks, -RESIDUAL_TIMES * self._round)[:RESIDUAL_TIMES]
        wanted = to_go.searchsorted(np.append((1 - spread) * to_go[-1], peaks))
        # Where one row of the gain passes close to zero, its relative error is the largest.
        unevenness = (iterate.sizes.max(axis=2) / iterate.sizes.min(axis=2)).max(axis=1) / iterate.relaxation
        dips = np.argsort(-unevenness)[: DIPS * (unevenness.max() > 2 * np.median(unevenness))]
        return np.union1d(
            (spread * len(to_go)).astype(int), np.append(wanted, dips).clip(iterate.first, len(to_go) - 1)
        )

    def _residuals(self, iterate: Iterate, j: int, weights: Parts, noise: Array) -> Iterator[tuple[complex, Parts]]:
        """The residual at the time with the number j, on random directions, as one part for each pole.

        Each part holds the directions whose rates in the closed loop are near that pole. It is given as the small
        vectors that the terms of A, E and C multiply, so that parts can be added before any has size n.
        """
        equation, clock, s, size = iterate.equation, self.form.clock, iterate.to_go[j : j + 1], len(iterate)
        at, Y, G = equation.at(s).some(0), iterate.slices_at(s)[0], iterate.gains(s[0])
        given = equation.A, equation.C, equation.weights.Q, equation.weights.N
        A, C, Q, N = (M[0] if M.ndim > 2 else M for M in (stack_of(matrix, s) for matrix in given))
        mass, filtering = np.eye(size) if at.mass is None else at.mass, equation.filtering
        loop = at.A - at.G.columns @ np.linalg.solve(at.input_map, G if filtering else G @ mass)
        later = Y
        if clock.discrete:
            later = iterate.slices_at(iterate.to_go[j - 1 : j])[0] if j else equation.terminal.matrix()
        slope, drift = 0 * weights["E"], 0 * mass  # of the weights of E, and of its projection
        if at.mass is not None and equation.E and not (clock.discrete or filtering):
            slope, drift = self._E.weights.slope(s[0]), equation.E.combined(equation.E.weights.slope(s[0]))

        # The random directions are weighted by what an error along them does to the gain, and to P.
        driven = at.G.signed @ at.input_map.T * equation.row_weights(iterate.sizes[j]) / np.sqrt(len(at.input_map))
        in_P = P_WEIGHT / max(norm(equation.state_of(at, Y)), iterate.noise_level)
        directions = driven @ noise[size:] + in_P * noise[:size]
        directions /= iterate.accuracy.at(1e-6).relaxation(s)[0]
        for pole, band in bands(clock, loop, directions, s[0], iterate.accuracy.horizon):
            moved = loop @ band if clock.discrete else band
            own = at.inverse @ band if at.inverse is not None and filtering else band  # in the coordinates of U
            adjoint = later @ (moved if filtering else mass @ moved)
            inputs = G @ (mass @ own) + at.input_map @ (at.F @ band)
            seen = Q @ (C @ own) - N @ inputs
            matched = A.T @ adjoint + C.T @ seen  # what Eᵀ times a combination of the basis can match is no residual
            if at.inverse is not None:
                matched = at.inverse.T @ (matched - drift.T @ adjoint)
            scale, outer = abs(pole) if clock.discrete else 1.0, np.multiply.outer
            in_E = -outer(weights["E"], matched) - outer(slope, adjoint)
            parts = {"A": outer(weights["A"], adjoint), "E": in_E, "C": outer(weights["C"], seen)}
            yield pole, {name: scale * part for name, part in parts.items()}

    def _lifted(self, parts: Parts, matrices: dict[str, list[Array]]) -> Array:
        """The residual of size n that these parts stand for: the sum of each term's transpose times its part."""
        total = 0
        for name, stack in parts.items():
            columns = [*stack] if name == "C" else np.hsplit(self.space.lifted(np.hstack([*stack])), len(stack))
            for matrix, part in zip(matrices[name], columns, strict=True):
                total += matrix.T @ part
        return self.form.pencil.states[:, None] * total


def bands(
    clock: Clock, loop: Array, directions: Array, to_go: float, horizon: float
) -> Iterator[tuple[complex, Array]]:
    """Split the directions by their rates in the closed loop, with a bank of low-pass filters.

    Yields a pole for each band, from the slowest that matters at this time to go, and the part of the directions in it.
    """
    slowest, unit = 2 * DETUNE / horizon, np.eye(len(loop))
    fastest = 2 / clock.step * POLE_RATIO**2 if clock.discrete else min(float(np.linalg.norm(loop, 1)), 1e4 / to_go)
    rate = slowest * POLE_RATIO ** int(np.log(1 + 2 / to_go / slowest) / np.log(POLE_RATIO) + 0.3)
    for _ in range(MOST_BANDS):
        if rate * POLE_RATIO > fastest:
            break
        edge = clock.pole(rate * np.sqrt(POLE_RATIO))
        passed = (unit + loop) @ directions * (edge - 1) / 2 if clock.discrete else edge * directions
        slow = np.linalg.solve(edge * unit - loop, passed)
        yield clock.pole(rate), slow
        rate, directions = rate * POLE_RATIO, directions - slow
    yield clock.pole(rate), directions
