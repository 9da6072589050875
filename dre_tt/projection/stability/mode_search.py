"""The search for modes that do not decay, which a Krylov basis would find too late or never.

A Cayley transform maps the modes that decay into the unit disc, and all others out of it. So a random vector that is
sent through such transforms again and again loses nothing along a mode that does not decay. Once its norm is below ε,
the chance that there is such a mode is below ε too. What does not shrink shows the mode. It is then set aside, and the
search starts again. The shifts of the transforms are mirrored Ritz values, as in the ADI method (Benner, Kürschner and
Saak, Electron. Trans. Numer. Anal. 43, 2014).
"""

from collections import deque
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ...base.arrays import TINY, Array, dense, norm, row_norms
from ...base.graph import reached
from ...sparse.basis import Basis
from ...sparse.shifted import MASS, ShiftedSystems, woodbury
from ...standard_form.form import StandardForm
from ..enrichment.poles import DETUNE, NEARLY_REAL, distance

CHANCE = 1e-4  # The probability with which the test may miss a mode.
GROWING = 1.0  # Re λ · t_final, from which a mode matters on a finite horizon
MOST_UNIT_VECTORS = 200  # states that are given a basis vector each
WINDOW = 16  # The Ritz values come from so many of the latest vectors.
PROGRESS = 0.3  # a pass through all shifts that leaves more of the vector than this calls for new shifts
WORTH_REPEATING = 0.6  # a shift that leaves less than this is applied again at once
NEW_SHIFT = 0.4  # the distance from all shifts at hand, from which a new one is worth its factorisation
MOST_SHIFTS = 16
FOUND = 1e-11  # the residual of a mode, relative to the fastest rate
ROUGHLY_FOUND = 1e-2  # A mode is also found at this residual beside its own growth, once the vector has grown by GROWN.
GROWN = 1e20
MARGINAL = 1e-12  # a rate of decay below this share of the fastest rate cannot be told from zero
FACTORISATION = 30  # solves that cost as much as one


class Loop(NamedTuple):
    """The matrix A − BK of a pencil. For the open loop, B and K have no columns and no rows."""

    B: Array
    K: Array


class FoundModes(NamedTuple):
    """Left eigenvectors, or for a repeated eigenvalue vectors of its invariant subspace."""

    vectors: Array
    values: list[complex]
    complete: bool  # whether the random test showed that there are no others
    rough: bool  # whether some vectors are accurate only to a few digits


def growing_modes(form: StandardForm, systems: ShiftedSystems, horizon: float, loop: Loop | None = None) -> Array:
    """Columns that span the left eigenvectors of the modes that grow much over a finite horizon and reach the cost.

    With a closed `loop`, only those modes are sought that its gain leaves growing.
    """
    modes = _search_for_growth(form, systems, horizon, loop).run(budget(form.pencil.n) // 10)
    return open_loop_modes(form, systems, modes) if modes.values and (loop or modes.rough) else modes.vectors


def has_growing_mode(form: StandardForm, systems: ShiftedSystems, horizon: float) -> bool:
    """Whether the open loop has any mode that `growing_modes` would find. The search ends at the first."""
    return bool(_search_for_growth(form, systems, horizon).run(budget(form.pencil.n) // 10, enough=1).values)


def _search_for_growth(
    form: StandardForm, systems: ShiftedSystems, horizon: float, loop: Loop | None = None
) -> "ModeSearch":
    pencil = form.pencil
    counted = np.ones(pencil.n, bool)
    if sp.issparse(pencil.A) and pencil.free == pencil.n:  # a state with no path to the cost plays no part
        counted = reached(abs(pencil.At) + abs(pencil.E) + abs(pencil.Et), form.observed)
    searched = loop or Loop(np.zeros((pencil.n, 0)), np.zeros((0, pencil.n)))
    return ModeSearch(form, systems, searched, GROWING / horizon, counted)


def budget(n: int) -> int:
    """The solves that a search may take: some seconds for a small system, and some hundred solves for a large one."""
    return int(np.clip(1e8 / n, 2000, 30_000))


class ModeSearch:
    """Finds the modes of a loop that grow at the rate `least` or faster. Only the `counted` states are searched."""

    def __init__(
        self, form: StandardForm, systems: ShiftedSystems, loop: Loop, least: float, counted: Array | bool = True
    ) -> None:
        self.pencil, self.clock, self.systems, self.loop = form.pencil, form.clock, systems, loop
        self.least, self.counted = least, np.reshape(counted, (-1, 1))
        self.radius = float(np.exp(least * self.clock.step))  # of the discrete modes that are wanted
        self.scale = self.pencil.fastest + self.clock.discrete + least  # of the eigenvalues
        self.found = Basis(self.pencil)
        self.values: list[complex] = []
        self.rough = False
        self.solves, self.random = 0, np.random.default_rng(0)
        self._solved_gains: dict[complex, Array] = {}
        usable = [pole for pole in systems.shifts if pole != MASS and self.clock.growth(pole) > DETUNE * least]
        self.poles = deque(usable, MOST_SHIFTS)

    def run(self, most_solves: int, enough: float = np.inf) -> FoundModes:
        """Start from one random vector after another, until one vanishes, the solves run out, or `enough` is found."""
        enough = min(enough, self.pencil.free)
        vector, size = self._random_vector(), 1.0  # `size` is the factor by which the vector has shrunk
        window: deque[Array] = deque([vector], WINDOW)
        while size * norm(vector) > CHANCE and self.solves < most_solves and len(self.found) < enough:
            before = size * norm(vector)
            for pole in [*self.poles]:
                share = 0.0
                while share < WORTH_REPEATING and size * norm(vector) > CHANCE:
                    vector, size = self._transformed(vector / norm(vector), pole), size * norm(vector)
                    window.append(vector)
                    share = norm(vector)
            if not np.isfinite(norm(vector)):
                break
            size, slow = min(size, 1e100), size * norm(vector) > max(PROGRESS * before, CHANCE)
            if slow and self._learn_from(np.hstack(window), vector, size > GROWN):
                vector, size = self._random_vector(), 1.0
                window = deque([vector], WINDOW)
        complete = size * norm(vector) <= CHANCE or len(self.found) == self.pencil.free
        return FoundModes(self.found.V, self.values, complete, self.rough)

    def _random_vector(self) -> Array:
        return self._deflated(self.random.standard_normal((self.pencil.n, 1)) * self.counted)

    def _deflated(self, vector: Array) -> Array:
        """The vector without the modes that were found, and without what the constraints forbid."""
        vector = self.pencil.kept(vector)
        return (
            vector - self.found.combine(self.found.coordinates(self.found.weighted(vector))) if self.values else vector
        )

    def _transformed(self, vector: Array, pole: complex) -> Array:
        """The Cayley transform with this pole, applied to the vector. A complex pole is followed by its conjugate."""
        for _ in range(2 if pole.imag else 1):
            solved = self._solved(pole, self.pencil.Et @ vector)
            if self.clock.discrete:
                ratio = pole / self.radius
                vector = np.conj((abs(ratio) ** 2 - 1) * self.radius * solved - np.conj(ratio) * vector)
            else:
                vector = np.conj(2 * (pole.real - self.least) * solved - vector)
        return self._deflated(vector.real)

    def _solved(self, pole: complex, rhs: Array) -> Array:
        """(pole · E − A + BK)⁻ᵀ rhs."""
        cost, (B, K) = 3 if pole.imag else 1, self.loop
        self.solves += cost * (1 + FACTORISATION * (pole not in self.systems.shifts))
        if not len(K):
            return self.systems.solve(pole, rhs)
        if pole not in self._solved_gains:
            self._solved_gains = {
                known: self._solved_gains[known] for known in self.poles if known in self._solved_gains
            }
            self._solved_gains[pole] = self.systems.solve(pole, K.T)
            self.solves += cost * len(K)
        return woodbury(self.systems.solve(pole, rhs), self._solved_gains[pole], B.T)

    def _learn_from(self, window: Array, vector: Array, grown: bool) -> bool:
        """Set aside the Ritz vectors that are modes, and say if there were any. Otherwise add a shift."""
        pencil, (B, K), known = self.pencil, self.loop, len(self.found)
        basis = Basis(pencil)
        basis.extend(self.found.V)
        basis.extend(window)
        self.solves += WINDOW
        if len(basis) == known:
            return False
        projected = (basis.A - basis.coordinates(B) @ basis.observed(K)).T
        values, vectors = la.eig(projected[known:, known:])
        shares = np.abs(np.linalg.lstsq(vectors, basis.coordinates(basis.weighted(vector), known), rcond=1e-12)[0])[
            :, 0
        ]
        margin = MARGINAL * self.scale / (self.clock.step or 1.0)
        wanted = np.flatnonzero((self.clock.growth(values) > self.least - margin) & (values.imag >= 0))
        coordinates = np.pad(vectors[:, wanted], ((known, 0), (0, 0)))
        modes = basis.combine(coordinates)
        residuals = pencil.At @ modes - K.T @ (B.T @ modes) - pencil.Et @ basis.combine(projected @ coordinates)
        errors = row_norms(np.abs(residuals).T) / row_norms(np.abs(pencil.Et @ modes).T)
        # One vector cannot separate nearly equal eigenvalues. Where it has grown much, a rough mode is proof enough.
        growth = (self.clock.growth(values[wanted]) - self.least) * (self.clock.step or 1.0)
        settled = errors <= np.maximum(FOUND * self.scale, ROUGHLY_FOUND * growth * grown)
        self.rough |= bool((errors[settled] > FOUND * self.scale).any())
        if settled.any():
            self.found.extend(np.hstack([modes[:, settled].real, modes[:, settled].imag]))
            self.values += [*values[wanted[settled]]]
            return True
        for j in np.argsort(-shares * (values.imag >= 0))[:3]:
            if shares[j] > 0.1 * shares.max() and self._add_pole(complex(values[j])):
                break
        return False

    def _add_pole(self, value: complex) -> bool:
        """The mirror image of a Ritz value, unless a pole is near it. That of a growing one is the value itself."""
        shift = self._centred(value)
        shift = complex(
            DETUNE * max(abs(shift.real), MARGINAL * self.scale / (self.clock.step or 1.0)), abs(shift.imag)
        )
        shift = abs(shift) if shift.imag <= NEARLY_REAL * shift.real else shift
        known = np.array([self._centred(pole) for pole in self.poles], complex)
        if len(known) and np.minimum(distance(shift, known), distance(shift, known.conj())).min() < NEW_SHIFT:
            return False
        self.poles.append(self.radius * self.clock.pole(shift) if self.clock.discrete else shift + self.least)
        return True

    def _centred(self, value: complex) -> complex:
        """An eigenvalue as a continuous rate, shifted so that the wanted modes lie right of the imaginary axis."""
        return self.clock.rate(value / self.radius) if self.clock.discrete else value - self.least


def open_loop_modes(form: StandardForm, systems: ShiftedSystems, modes: FoundModes) -> Array:
    """The vectors that a basis lacks if the closed loop has these modes."""
    pencil, columns, scale = form.pencil, [], form.pencil.fastest + form.clock.discrete
    for value in np.unique(np.round(np.array(modes.values) / scale, 9)) * scale:
        pole, block = (value if value.imag else value.real) + 1e-7 * scale * DETUNE, modes.vectors
        for _ in range(4):
            block = systems.solve(pole, pencil.Et @ block)
            block, values, _ = la.svd(block, full_matrices=False)
            block = block[:, values > 1e-3 * values[0]]
        images = pencil.Et @ block
        small = la.lstsq(images, pencil.At @ block)[0]
        invariant = norm(pencil.At @ block - images @ small) <= 1e3 * FOUND * scale * norm(images) + TINY
        columns += [block.real, block.imag] if invariant else [modes.vectors]
    return np.hstack(columns)


def unreached_growing_states(form: StandardForm, horizon: float) -> Array:
    """The numbers of the states that no input reaches, if they are few and some of them grow."""
    pencil, none = form.pencil, np.zeros(0, int)
    if not sp.issparse(pencil.A) or pencil.free < pencil.n or not pencil.E.diagonal().all():
        return none
    if not form.clock.discrete and pencil.growth * horizon < GROWING:
        return none
    unreached = np.flatnonzero(~reached(abs(pencil.A) + abs(pencil.E) + abs(pencil.Et), form.B))
    if not 0 < len(unreached) <= min(MOST_UNIT_VECTORS, pencil.n - 1):
        return none
    rates = la.eigvals(*(dense(sp.csr_array(matrix)[unreached][:, unreached]) for matrix in (pencil.A, pencil.E)))
    return unreached if form.clock.growth(rates).max() * horizon > GROWING else none
