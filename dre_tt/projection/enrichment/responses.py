"""Enrichment for weights of high rank: by the residuals of state and costate along the closed loop's responses to B.

Along a part z of such a response whose rate is near −σ, the state errs by about (σE − A)⁻¹ times its residual, and the
costate by (σE − A)⁻ᵀ times its own.
"""

from collections import defaultdict
from functools import partial

import numpy as np

from ...base.arrays import TINY, Array, norm
from ...base.threads import product
from ...dense.iterate import Iterate
from ...sparse.shifted import MASS, ShiftedSystems, Solve
from ...standard_form.high_rank import HighRankForm, HighRankSubspace
from ..stability.hidden_modes import HiddenModes
from .base import Enrichment
from .poles import DETUNE
from .residual_directions import NEGLIGIBLE, POLE_RATIO, bands

RESIDUAL_TIMES = 6  # The residual is taken at so many times in each round.
LEAST_ADDED = 30  # vectors that a round adds at least, and
GROWTH_PER_ROUND = 0.4  # their share of the basis
SKETCH = 0.3  # Each pole gets so many directions for each vector that the round adds.
SPAN = 1e8  # On an infinite horizon, the fastest pole is at most so many times the slowest.


class Responses(Enrichment):
    """Enrichment for the gain alone. `forward` solves with σE − A for states, and `backward` with its transpose."""

    caution, least_gain = 1.5, 0.7
    space: HighRankSubspace
    hidden_modes: HiddenModes

    def __init__(self, form: HighRankForm, backward: ShiftedSystems, forward: ShiftedSystems) -> None:
        self.form, self.backward, self.forward = form, backward, forward
        self.basis, self._round = form.new_basis(), 0
        self.hidden_modes = HiddenModes(form, backward, self.basis)
        super().__init__(HighRankSubspace(form, self.basis))
        pushed = forward.solve(MASS, form.B)
        weighed = form.terminal(form.plant.Cf @ (form.pencil.states[:, None] * pushed))
        self.basis.extend(self._of_states(pushed))
        self.basis.extend(backward.solve(MASS, form.pencil.states[:, None] * weighed))  # the gain at t_final is exact
        for _ in range(2):
            self.basis.extend(self._slower())

    def residual(self, iterate: Iterate | None) -> float:
        """Estimate the error of the gain, and keep its leading directions for `extend`."""
        if iterate is None:
            self._directions = self._slower()
            return np.inf
        added = max(LEAST_ADDED, 6 * self.form.problem.m, int(GROWTH_PER_ROUND * len(self.basis)))
        errors = self._errors(iterate, int(SKETCH * added))
        values, vectors = self.basis.outside(errors)
        self._directions = product(errors, vectors[:, values > max(1e-14 * values[-1], NEGLIGIBLE**2)][:, -added:])
        return float(np.sqrt(abs(values.sum())))

    def extend(self, room: int, enough: float) -> int:
        self.basis.extend(self._directions)
        return len(self.backward.shifts)

    def finds_hidden_modes(self, iterate: Iterate) -> bool:
        """Add growing modes that the responses do not show. Only an infinite horizon must stabilise those."""
        return self.form.problem.steady and bool(self.hidden_modes.added(iterate))

    def release(self) -> None:
        self.backward.clear()
        self.forward.clear()

    def _slower(self) -> Array:
        """Slow motions that follow the newest states, and their costates."""
        form, pole = self.form, self.form.clock.pole(2 * DETUNE / self.form.horizon)
        newest = self.basis.trial(self.basis.V[:, -max(2 * form.problem.m, len(self.basis) // 4) :])
        states = self.forward.solve(pole, form.pencil.E @ newest)
        weighed = form.running(form.plant.C @ (form.pencil.states[:, None] * states))
        return np.hstack([self._of_states(states), self.backward.solve(pole, form.pencil.states[:, None] * weighed)])

    def _of_states(self, states: Array) -> Array:
        """The columns of V with which U holds these."""
        return states if self.form.pencil.definite else self.backward.solve(MASS, states)

    def _errors(self, iterate: Iterate, width: int) -> Array:
        """Columns whose square is about that of the gain's relative error."""
        basis, form, pencil = self.basis, self.form, self.form.pencil
        scales, states, costates = pencil.states[:, None], [], []
        for pole, parts in self._samples(iterate).items():
            moving, adjoint = (_leading(np.hstack(columns), width) for columns in zip(*parts, strict=True))
            if pole != MASS:
                plain, moved = np.hsplit(basis.trial(basis.combine(np.hstack([moving, basis.A @ moving]))), 2)
                states.append((pole, pencil.A @ plain - pencil.E @ moved))
            costate, z, last, inputs = np.split(adjoint, len(basis) * np.arange(1, 4))
            costate, z, last = np.hsplit(basis.combine(np.hstack([costate, z, last])), 3)
            sources = form.running(form.plant.C @ self.space.states(z)) - form.plant.C.T @ (form.cross.T @ inputs)
            sources = pencil.At @ costate + scales * (sources + form.terminal(form.plant.Cf @ self.space.states(last)))
            costates.append((pole, sources - pencil.Et @ basis.combine(basis.observed(sources.T).T)))
        sides = dict(costates)
        if self.forward is self.backward:  # one pass over the factorisations
            sides |= {pole: np.hstack([sides[pole], rhs]) for pole, rhs in states}
        blocks = self.backward.run([(pole, partial(self._solved, pole, rhs)) for pole, rhs in sides.items()])
        if self.forward is not self.backward:
            blocks.append(self._of_states(np.hstack(self.forward.solve_each(states))))
        return np.hstack(blocks)

    def _solved(self, pole: complex, rhs: Array, solve: Solve) -> Array:
        """The error that a residual causes near this pole.

        Where the plant is not symmetric, one solve with a real pole misses much of it, and a second one finds more.
        """
        pencil, first = self.form.pencil, solve(rhs)
        if pencil.symmetric or pole == MASS:
            return first
        return np.hstack([first, self._reach(pole) * solve(pencil.Et @ first) - first / 2])

    def _reach(self, pole: complex) -> complex:
        """The distance of a pole from the eigenvalue of a constant state."""
        return pole - self.form.clock.discrete

    def _samples(self, iterate: Iterate) -> dict[complex, list[tuple[Array, Array]]]:
        """Samples of the closed loop's response, by pole: the states, and all that the costate's equation needs.

        That is the costates, the states, the states at t_final and the inputs, below each other.

        Each is scaled by what it does to the gain. The inputs are R times those of the feedback without the cross term.
        """
        equation, clock, steady = iterate.equation, self.form.clock, iterate.accuracy.steady
        at, count, horizon = equation.constant, len(iterate.to_go) - iterate.first, self.form.horizon
        spread = (np.arange(RESIDUAL_TIMES) + 0.618 * self._round % 1) / RESIDUAL_TIMES
        checkpoints = np.union1d(
            iterate.first + (spread**1.3 * count).astype(int), [iterate.first, len(iterate.to_go) - 1]
        )
        self._round += 1
        running, terminal = (norm(M.matrix()) / np.sqrt(len(equation)) for M in (at.H, equation.terminal))
        samples: dict[complex, list[tuple[Array, Array]]] = defaultdict(list)
        for j in checkpoints:
            to_go, X = float(iterate.to_go[j]), iterate.slices_at(iterate.to_go[j : j + 1])[0]
            feedback = np.linalg.solve(at.input_map, iterate.gains(to_go)) if clock.discrete else at.signed_Bt @ X
            loop, pushed = at.A - at.G.columns @ feedback, at.G.columns @ at.input_map.T
            pushed = pushed * equation.row_weights(iterate.sizes[j]) / np.sqrt(pushed.shape[1])
            if steady:
                to_go = horizon = self._settling_time(loop)
            for pole, band in bands(clock, loop, pushed, to_go, horizon):
                later = self._reach(pole) * np.linalg.solve(pole * np.eye(len(loop)) - loop, band) - band / 2
                z = np.hstack([band, later])
                rate = abs(clock.rate(pole))
                lasting = 1 / (1 + rate * to_go) ** 2  # about how much of z is left at t_final
                costate = X @ (loop @ z if clock.discrete else z)
                inputs = np.linalg.solve(at.input_map.T, feedback @ z)
                per_step = rate * (clock.step or 1.0)
                effect = min(running / per_step + terminal * lasting, norm(X))
                adjoint = np.vstack([costate, z, lasting * per_step * z, inputs])
                samples[pole].append((effect * z, adjoint))
            if clock.discrete:  # the gain is one step behind the costate
                ahead = np.pad(X @ pushed, ((0, 2 * len(X) + len(feedback)), (0, 0)))
                samples[MASS].append((0 * pushed, ahead))
        return samples

    def _settling_time(self, loop: Array) -> float:
        """About the time in which the closed loop settles, rounded so that the poles stay from round to round."""
        slowest = np.abs(self.form.clock.rate(np.linalg.eigvals(loop))).min() * self.form.horizon
        return self.form.horizon * POLE_RATIO ** np.floor(np.log(6 / max(slowest, 1 / SPAN)) / np.log(POLE_RATIO))


def _leading(columns: Array, count: int) -> Array:
    """The `count` leading combinations of the columns, which have about the same outer product."""
    scaled = columns / (norm(columns) + TINY)
    return columns @ np.linalg.eigh(scaled.T @ scaled)[1][:, -count:]
