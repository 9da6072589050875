"""The gain of a system that oscillates and is not stiff, from the Chandrasekhar equations.

They are due to Kailath (IEEE Trans. Inf. Theory 19, 1973). P' = Z S Zᵀ keeps its low rank even where P has none, so
Y = PB follows from

    EᵀZ' = (A − BF − BYᵀE)ᵀZ,    Y' = Z S ZᵀB.

Their right-hand sides are polynomials, so a recurrence gives the Taylor series, and a step spans about a period.
In discrete time their recursion does the same for transport.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import scipy.linalg as la

from ...base.accuracy import Accuracy
from ...base.arrays import TINY, Array, is_diagonal, norm, row_norms
from ...base.limits import memory
from ...dense.constant.dense_output import DEGREE, NODES
from ...dense.discrete.chandrasekhar import chandrasekhar_steps, with_cross_term
from ...dense.failures import BREAKDOWNS
from ...dense.iterate import Iterate
from ...dense.routes import discretise
from ...dense.square_roots import Factor
from ...dense.stepper import PRECISIONS
from ...sparse.basis import Basis
from ...sparse.shifted import MASS, ShiftedSystems, Solve
from ...standard_form.form import StandardForm
from ...standard_form.galerkin import Space, Subspace
from ...time.piecewise import Piecewise, lagrange
from ...time.step_control import Proportional, march
from .krylov import RationalKrylov

ORDER = 28  # The degree of the Taylor series on each step.
TOLERANCE = 1e-13  # The relative error of a step.
MOST_RADIANS = 3e4  # The equations are not tried if the fastest rate times the horizon exceeds this.
SPARE_STEPS = 300  # A closed loop that needs so many steps beyond two for each radian is stiff, and is given up.
LIGHT_DAMPING = 0.3
WORST_PLACES = np.array([0.2, 0.5, 1.4, 8.6, 9.5, 9.8]) / DEGREE  # where interpolation on a panel errs most
# Vectors with which the gain of a diffusion has begun to settle; more under constraints, which make these steps costly.
SETTLING = {False: 40, True: 400}
MOST_STEPS = 5000  # A discrete plant with more steps than this is left to the rational basis.
STEPS_AT_ONCE = 16  # The Z of so many discrete steps joins the basis at once.
# This takes the Taylor coefficients of Z to its values at four times of a step.
SNAPSHOTS = np.vander(np.arange(4) / 4, ORDER + 1, increasing=True)


class KrylovOrChandrasekhar(RationalKrylov):
    """A rational Krylov basis that tries the Chandrasekhar equations once, if most modes are lightly damped.

    A rational basis converges slowly for such a plant.
    """

    def __init__(self, form: StandardForm, systems: ShiftedSystems, max_rank: int) -> None:
        super().__init__(form, systems)
        self.max_rank, self._tried = max_rank, False

    def shortcut(self, iterate: Iterate | None, accuracy: Accuracy) -> Iterator[tuple[Space, Iterate]]:
        """The span of P and an iterate on it, from the Chandrasekhar equations.

        There is none unless the plant suits them, and the projected equation confirms their gain at its checkpoints.
        """
        pencil, discrete = self.form.pencil, self.form.clock.discrete
        unsettled = len(self.basis) >= SETTLING[pencil.free < pencil.n] and (iterate is None or iterate.change > 1e-2)
        if self._tried or not unsettled:
            return
        if not (
            is_explicit(self.form)
            if discrete
            else oscillates(self.space.equation().constant.A, pencil.fastest * self.horizon)
        ):
            return
        self._tried, basis = True, Basis(pencil)
        gather = self._by_steps if discrete else self._by_series
        with suppress(*BREAKDOWNS):
            gains = self.systems.run([(MASS, partial(gather, basis, accuracy))])[0]
            if gains is None or len(basis) > self.max_rank:
                return
            space = Subspace(self.form, basis)
            stepper = discretise(
                space.equation(), "discrete" if discrete else "exact", accuracy, PRECISIONS[not discrete]
            )
            at_checkpoints = stepper.solve(accuracy.rtol)
            dense = gains.with_rows(self.form.input_map @ np.tensordot(gains.rows, basis.weighted(basis.V), 1))
            # The last checkpoint of a discrete equation lies a step beyond the horizon.
            inside = at_checkpoints.to_go <= accuracy.horizon * (1 + 1e-12)
            found = np.where(
                inside[:, None, None], dense.each(at_checkpoints.to_go), at_checkpoints.gains.each(at_checkpoints.to_go)
            )
            error = float(at_checkpoints.errors(found).max())
            if error <= accuracy.basis:
                yield space, replace(at_checkpoints, change=error, error=error, dense=dense)

    def _by_series(self, basis: Basis, accuracy: Accuracy, mass: Solve) -> Piecewise | None:
        """Fill the basis, and give the gain in the pencil's units, times E⁻¹."""
        found = chandrasekhar(self.form, mass, accuracy)
        if found is None or min(found[1].shape) > 4 * self.max_rank:
            return None
        basis.extend(spanning(found[1]))
        return found[0]

    def _by_steps(self, basis: Basis, accuracy: Accuracy, mass: Solve) -> Piecewise | None:
        """Fill the basis by the Chandrasekhar recursion of discrete time, and give the feedback of each step."""
        form, count = self.form, len(accuracy.to_go) - 1
        terminal, feedback = Factor(mass(form.Cf.T)), []
        basis.extend(terminal.columns)
        steps = islice(
            chandrasekhar_steps(_moving(form, mass), Factor(form.B), Factor(mass(form.C.T)), terminal), count
        )
        while run := [*islice(steps, STEPS_AT_ONCE)]:
            feedback += [step.feedback for step in run]
            basis.extend(np.hstack([step.Z for step in run]))
            if len(basis) > self.max_rank or 40 * len(feedback) * form.B.size > memory():
                return None
        return Piecewise.constant(accuracy.to_go, np.array(feedback + feedback[-1:] * (count - len(feedback))))


def is_explicit(form: StandardForm) -> bool:
    """Whether a discrete plant moves by products with A alone, in few enough steps."""
    problem = form.problem
    plain = not (problem.constraints or form.plant.weights.singular) and is_diagonal(problem.E)
    return plain and form.horizon <= MOST_STEPS * form.clock.step


def oscillates(A: Array, radians: float) -> bool:
    """Whether most eigenvalues of a projected A are lightly damped, and the horizon has few enough `radians`."""
    rates = la.eigvals(A)
    return radians <= MOST_RADIANS and np.mean(np.abs(rates.real) < LIGHT_DAMPING * np.abs(rates.imag)) > 0.5


def chandrasekhar(form: StandardForm, mass: Solve, accuracy: Accuracy) -> tuple[Piecewise, Array] | None:
    """Yᵀ by time to go, and columns that span P at all times. None if that takes too many steps or too much memory.

    `mass` solves with Eᵀ.
    """
    edges, series, snapshots = [0.0], [], []
    horizon, held = accuracy.horizon, 0
    for count, (end, Z, Y) in enumerate(_series(form, mass, horizon)):
        edges.append(end)
        series.append(Y.copy())
        snapshots += [*np.tensordot(SNAPSHOTS, Z, 1)]
        held += Y.nbytes + len(SNAPSHOTS) * Z[0].nbytes
        if count > SPARE_STEPS + 2 * form.pencil.fastest * horizon or 8 * held > memory() or not np.isfinite(norm(Y)):
            return None
    return _on_panels(form, np.array(edges), series, accuracy.interpolation), np.vstack([*snapshots, Z.sum(axis=0)]).T


def _on_panels(form: StandardForm, ends: Array, series: list[Array], rtol: float) -> Piecewise:
    """The Taylor series between the `ends` as polynomials on panels, each as long as `rtol` allows."""

    def value(s: float) -> Array:
        i = min(max(int(ends.searchsorted(s)), 1), len(series)) - 1
        return np.tensordot(((s - ends[i]) / (ends[i + 1] - ends[i])) ** np.arange(ORDER + 1), series[i], 1)

    def norms(stack: Array) -> Array:
        """Of the user's gains."""
        rows = (form.input_map @ stack).reshape(-1, stack.shape[2])
        return form.gain_norms(((form.pencil.Et @ rows.T).T / form.pencil.states).reshape(stack.shape))

    def attempt(panel: Array) -> tuple[Array, float]:
        """The values at the nodes of one panel, and the error of its polynomial over the tolerance."""
        start, length = panel[0], panel[1] - panel[0]
        nodes, between = (np.array([*map(value, start + length * places)]) for places in (NODES, WORST_PLACES))
        sizes = norms(nodes)
        error = norms(between - np.tensordot(lagrange(NODES, WORST_PLACES), nodes, 1))
        error_ratio = float((error / (rtol * np.maximum(sizes.min(axis=0), form.gain_floor(sizes, rtol)))).max())
        return nodes[1:], min(error_ratio, 1.0) if length < shortest else error_ratio

    shortest = 1e-2 * np.diff(ends)[: max(len(series) - 1, 1)].min()  # below that, only round-off is left
    control = Proportional(ends[-1:], ends[1], DEGREE + 1, 0.0, (0.5, 1.5), safety=0.95)
    edges, values = zip(*march(attempt, control, 0.0, np.inf), strict=True)
    return Piecewise.continuous(np.append(0.0, np.array(edges)[:, 1]), NODES, np.concatenate([series[0][:1], *values]))


def spanning(snapshots: Array) -> Array:
    """Orthonormal columns that span all but the noise of the snapshots."""
    columns, R, _ = la.qr(snapshots / row_norms(snapshots.T).clip(TINY), mode="economic", pivoting=True)
    return columns[:, np.abs(R.diagonal()) > 100 * TOLERANCE]


def _series(form: StandardForm, mass: Solve, horizon: float) -> Iterator[tuple[float, Array, Array]]:
    """Integrate the equations by Taylor series, step by step.

    Yields the time to go at the end of each step, and the coefficients of Zᵀ and Yᵀ in the share of that step.
    """
    B, moved = form.B, _moving(form, mass)
    W = mass(form.Cf.T)
    start, unit = np.hstack([mass(form.C.T), W, moved(W)]).T, np.eye(len(W.T))
    S = la.block_diag(np.eye(len(form.C)), np.block([[-W.T @ B @ B.T @ W, unit], [unit, 0 * unit]]))
    (r, n), m, position = start.shape, B.shape[1], 0.0
    Z, Y, step = np.empty((ORDER + 1, r, n)), np.empty((ORDER + 1, m, n)), 1 / (form.pencil.fastest + 1 / horizon)
    Z[0], Y[0] = start, B.T @ W @ W.T
    step = min(step, 1 / (norm(B.T @ W) ** 2 + norm(B) * norm(start[: len(form.C)]) + TINY))
    on_Y, on_Z = np.empty((r, ORDER * m)), np.empty((m, ORDER * r))  # ZᵀB and BᵀZS, the highest term first
    while position < horizon:
        for j in range(ORDER):
            driven, back = Z[j] @ B, ORDER - 1 - j
            on_Y[:, back * m : (back + 1) * m], on_Z[:, back * r : (back + 1) * r] = driven, driven.T @ S
            Z[j + 1] = (moved(Z[j].T).T - on_Y[:, back * m :] @ Y[: j + 1].reshape(-1, n)) * (step / (j + 1))
            Y[j + 1] = on_Z[:, back * r :] @ Z[: j + 1].reshape(-1, n) * (step / (j + 1))
        last = max(float((row_norms(Z[-2]) / (row_norms(Z[0]) + row_norms(Z[1]) + TINY)).max()), TINY)
        last = max(last, norm(Y[-2:]) / (norm(Y[:-4]) + TINY))
        factor = min((TOLERANCE / last) ** (1 / (ORDER - 1)), 4.0)
        final = factor * step >= horizon - position
        factor = (horizon - position) / step if final else factor
        powers = (factor ** np.arange(ORDER + 1))[:, None, None]
        Z *= powers
        Y *= powers
        step *= factor
        position = horizon if final else position + step
        yield position, Z, Y
        Z[0], Y[0] = Z.sum(axis=0), Y.sum(axis=0)


def _moving(form: StandardForm, mass: Solve) -> Solve:
    """The product with E⁻ᵀ(A − BF)ᵀ."""
    moved = with_cross_term(form.pencil.At, form.B, form.F)
    return lambda columns: mass(moved(columns))
