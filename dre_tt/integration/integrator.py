"""A large linear system with feedback of low rank, run over a grid: in continuous time to a tolerance, or in steps."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base.arrays import TINY, Array, Matrix, norm, row_norms
from ..base.errors import ConvergenceError
from ..base.progress import ProgressReporter
from ..dense.maps.riccati_map import linear_scan
from ..problem.folding import FreePart
from ..sparse.shifted import MASS, ShiftedSystems
from ..sparse.solvers import SparseSolver
from ..time.expansion import Expansion, block, simplified, stack_of, value_at
from ..time.piecewise import lagrange
from ..time.step_control import Unresolved
from .collocation import SHORTEST, AffineIntegrator, AffineSystem, SignalMonitor, Terms, TimeStep

FEW_STATES = 30  # up to which dense matrices are the faster
LARGE = 2000  # states, from which factorisations cost more than steps
STAGES = {True: 3, False: 5}  # The stages of Radau IIA for a large system and for a small one.
# The tolerance of a step in the first checked run, over rtol, for a large system and a small one.
FIRST_TOLERANCE = {True: 6.0, False: 1.0}
FIRST_STEPS = 8  # The first run, which only finds the sizes of the state and the cost, takes at least so many steps.
BLOCK = 1_000_000  # numbers of dense pencils that are made at once
JUMP = 0.5  # The quadrature misplaces a jump by at most this share of a step.
LAYER_RATIO = 6.0  # The last step is checked at times to go that fall by this ratio.
RUNS = 6
TIGHTENING = 10.0  # Each run has a tolerance this many times tighter than the one before.


class System(AffineSystem):
    """An affine system that runs over a grid, in continuous or discrete time. A subclass may add a cost."""

    held = False
    signals: tuple[Callable[[Array], Array], ...] = ()  # which a step must not pass over
    marks: tuple[float, ...] = ()  # times at which they are looked at besides the grid

    def __init__(self, times: Array, parts: list[FreePart], discrete: bool) -> None:
        """The state consists of equal blocks, such as a plant and its observer. Each has one of the `parts`."""
        self.times, self.parts, self.discrete = times, parts, discrete
        self.dense = parts[0].E.shape[0] <= FEW_STATES and not parts[0].constraints
        self.A, self.E = (
            _block_diagonal([simplified(getattr(part, name)) for part in parts], self.dense) for name in "AE"
        )
        self.varying = callable(self.A) or callable(self.E)

    def pencils(self, times: Array) -> list[tuple[Matrix, Matrix]]:
        """A and E at each time."""

        def values(matrix: Any) -> Any:
            if isinstance(matrix, Expansion) and self.dense:
                return stack_of(matrix, self.times[-1] - times)
            return [value_at(matrix, t) for t in times] if callable(matrix) else [matrix] * len(times)

        return [*zip(values(self.A), values(self.E), strict=True)]

    def hold(self, t: float, x: Array) -> None:
        """Called at the start of each step of the grid, if the input is held."""

    def kept(self, states: Array) -> Array:
        """Rows of states, without what round-off has added against the constraints."""
        if not self.parts[0].constraints:
            return states
        return np.hstack([*map(FreePart.kept, self.parts, np.hsplit(states, len(self.parts)))])

    def rates(self, times: Array, states: Array, terms: list[Terms], error: bool = False) -> Array:
        """The running cost at each time. For an `error` of the state it is taken without the target."""
        return np.zeros(len(times))

    def final(self, x: Array) -> float:
        """The terminal cost of the state x."""
        return 0.0

    def noise(self, size: float) -> float:
        """A cost that round-off in a state of this size can explain many times over."""
        return 0.0


def _block_diagonal(blocks: list[Any], as_dense: bool) -> Any:
    """The block-diagonal matrix of blocks that may vary: an array or expansion `as_dense`, and otherwise sparse."""
    if as_dense:
        zero = np.zeros(blocks[0].shape)
        return block([[part if i == j else zero for j in range(len(blocks))] for i, part in enumerate(blocks)])

    def at(t: float) -> Matrix:
        return sp.block_diag([sp.csc_array(value_at(part, t)) for part in blocks], format="csc")

    return blocks[0] if len(blocks) == 1 else at if any(map(callable, blocks)) else at(0.0)


def integrated(
    system: System, x0: Array, rtol: float, substeps: int, solver: SparseSolver, report_progress: ProgressReporter
) -> tuple[Array, float, float]:
    """The states on the grid, the cost, and their estimated relative error.

    In continuous time, runs with ever tighter tolerances are made until two agree within `rtol`.
    """
    if system.discrete:
        return *_recursion(system, x0, solver, report_progress), 0.0
    with AffineIntegrator(system, STAGES[len(x0) >= LARGE], None if system.dense else solver) as integrator:
        runs = _Runs(system, integrator, len(x0), substeps, report_progress)
        try:
            runs.run(x0, np.inf, 0)
            for run in range(RUNS):
                change = runs.run(x0, FIRST_TOLERANCE[len(x0) >= LARGE] * rtol / TIGHTENING**run, run)
                if run and change <= rtol:
                    break
        except Unresolved as error:
            raise ConvergenceError(f"{error}: they reach only t = {error.position:g}. Use a larger rtol.") from None
    return runs.states, runs.cost, change


def _recursion(
    system: System, x: Array, solver: SparseSolver, report_progress: ProgressReporter
) -> tuple[Array, float]:
    """The states and the cost of a discrete system. A dense one takes many steps at once, by a scan."""
    states, cost, mass = np.empty((len(system.times), len(x))), 0.0, None
    states[0], length = x, 1 + BLOCK // len(x) ** 2 if system.dense else 1
    with ExitStack() as stack:
        for start in range(0, len(states) - 1, length):
            times = system.times[:-1][start : start + length]
            terms, pencils, end = system.terms(times), system.pencils(times), start + len(times)
            if system.dense:
                (A, E), (left, right, source) = (map(np.array, zip(*parts, strict=True)) for parts in (pencils, terms))
                inverse = np.linalg.inv(E if callable(system.E) else E[0])
                added = (inverse @ source[:, :, None])[:, :, 0]
                states[start + 1 : end + 1] = linear_scan(inverse @ (A - left @ right), added, x)
            else:
                (A, E), (left, right, source) = pencils[0], terms[0]
                if E is not mass:
                    stack.close()
                    solve, mass = _mass_solver(system, E, solver, stack), E
                states[end] = solve(A.dot(x) - left.dot(right.dot(x)) + source)
            x, cost = states[end], cost + system.rates(times, states[start:end], terms).sum()
            _require_finite(cost + norm(x), times[-1])
            report_progress(f"t = {times[-1]:.3g}")
    return states, float(cost) + system.final(x)


def _mass_solver(system: System, E: Matrix, solver: SparseSolver, stack: ExitStack) -> Callable[[Array], Array]:
    """A function that solves with E, or where E is singular gives the free part of the solution."""
    if system.parts[0].constraints:
        return lambda rhs: np.vstack([*map(FreePart.solved, system.parts, np.split(rhs[:, None], len(system.parts)))])[
            :, 0
        ]
    systems = stack.enter_context(ShiftedSystems(E, E, solver))
    return lambda rhs: systems.solve(MASS, rhs[:, None])[:, 0]


def _require_finite(value: float, t: float) -> None:
    """Raise a ConvergenceError if the value has overflowed by the time t."""
    if not np.isfinite(value):
        raise ConvergenceError(f"The state overflows at t = {t:g}; shorten the horizon.")


class _Runs:
    """Repeated integrations of one system. `states` and `cost` are those of the last run."""

    def __init__(
        self, system: System, integrator: AffineIntegrator, n: int, substeps: int, report_progress: ProgressReporter
    ) -> None:
        self.system, self.times, self.integrator, self.report_progress = (
            system,
            system.times,
            integrator,
            report_progress,
        )
        self.steps, self.substeps = len(self.times) - 1, substeps
        test_times = np.interp(np.arange(self.steps * substeps + 1) / substeps, np.arange(self.steps + 1), self.times)
        self.monitors = [SignalMonitor(signal, np.union1d(test_times, system.marks)) for signal in system.signals]
        self._extrapolation = lagrange(integrator.nodes[1:], 0.0)
        self._first = np.inf  # step of the last run
        self._rated: tuple[TimeStep | None, Array] = None, np.zeros(0)
        self.states, self.cost, self.size = np.zeros((len(self.times), n)), 0.0, 0.0

    def run(self, x0: Array, tolerance: float, number: int) -> float:
        """Integrate anew, and return the relative change from the last run."""
        system, times, integrator = self.system, self.times, self.integrator
        cost, size, change, done = 0.0, norm(x0), 0.0, 1
        self.states[0], integrator.tolerance = x0, float(np.clip(tolerance / 30, 1e-13, 1e-3))

        def error_ratio_of(step: TimeStep) -> float:
            if tolerance == np.inf:
                return np.inf if np.isnan(step.error).any() else 0.0
            return self._step_error(step, cost, size) / tolerance

        for step in self._accepted_steps(x0, tolerance, number, error_ratio_of):
            if not step.times[0]:
                self._first = 2.0 ** np.round(np.log2(step.times[-1] * self.steps / times[-1]))
            cost += (step.times[-1] - step.times[0]) * integrator.weights @ self._rates(step)[1:]
            _require_finite(cost, step.times[-1])
            end = int(times.searchsorted(step.times[-1] * (1 + 1e-13 * system.held), "right"))
            size = max(size, norm(step.states[-1]))
            if end > done and (tolerance < np.inf or end == len(times)):  # the first run gives only sizes
                done = done if tolerance < np.inf else end - 1
                states = step.between(times[done:end]) @ system.kept(step.states)
                change = max(change, row_norms(states - self.states[done:end]).max()) if number else np.inf
                self.states[done:end], done = states, end
            self.report_progress(f"run {number + 1}, t = {step.times[-1]:.3g}")
        cost += system.final(self.states[-1])
        change = max(change / (size + TINY), abs(cost - self.cost) / (abs(cost) + system.noise(size) + TINY))
        self.cost, self.size = float(cost), size
        return float(change)

    def _accepted_steps(
        self, x: Array, tolerance: float, number: int, error_ratio_of: Callable[[TimeStep], float]
    ) -> Iterator[TimeStep]:
        """The accepted steps of the run with this number. Where the input is held, none crosses a time of the grid."""
        longest = 2.0 ** np.floor(np.log2(self.steps / FIRST_STEPS)) / 2 ** min(number, 3)
        if tolerance < np.inf and self.substeps > 1:
            longest = min(longest, 2.0 ** -np.ceil(np.log2(self.substeps) - 1 + min(number, 1)))
        if not self.system.held:
            yield from self.integrator.accepted_steps(
                x, (0.0, self.times[-1]), self.steps, self._first, longest, error_ratio_of
            )
            return
        for span in pairwise(self.times):
            self.system.hold(span[0], x)
            for step in self.integrator.accepted_steps(
                x, span, 1, np.inf, min(longest, 0.5 ** min(number, 2)), error_ratio_of
            ):
                yield step
            x = step.states[-1]

    def _step_error(self, step: TimeStep, cost: float, size: float) -> float:
        """The largest relative error of a step: in the state, in the cost, or from passing over a signal.

        `cost` and `size` are the cost and the largest norm of the state in this run so far.
        """
        system, times = self.system, self.times
        span, error = step.times[-1] - step.times[0], system.kept(step.error[None])[0]
        total = max(abs(self.cost), abs(cost), 1e6 * system.noise(size), TINY)
        usual = max(np.abs(self._rates(step)[1:]).max(), total / times[-1])
        in_cost = np.sqrt(abs(system.rates(step.times[:1], error[None], step.terms[:1], error=True)[0]) / usual)
        in_state = norm(error) / max(self.size, size, norm(step.states[-1]), TINY)

        # A step far shorter than the grid's holds no grid time and little cost, if it follows a dying transient.
        # In the last step of the grid it holds little cost.
        transient = step.times[0] < times[1] or system.held
        share_of_grid_step = max(min(span * self.steps / times[-1], 1.0), 0.01)
        in_cost *= share_of_grid_step if transient or step.times[0] >= times[-2] else 1.0
        in_state *= share_of_grid_step if transient else 1.0

        errors = [in_cost, in_state, self._quadrature_error(step) / total]
        errors += [monitor.misfit(step) for monitor in self.monitors]
        if step.times[-1] == times[-1]:
            in_layer = self._layer_errors(step)
            errors += [in_layer[0] / total, in_layer[1] / max(self.size, size, TINY)]
        return float(np.max(errors))

    def _rates(self, step: TimeStep) -> Array:
        """The running cost at the start and the nodes of a step. That of the last step is remembered."""
        if self._rated[0] is not step:
            self._rated = step, self.system.rates(step.times, step.states, step.terms)
        return self._rated[1]

    def _quadrature_error(self, step: TimeStep) -> float:
        """An estimate of the error in the cost of a step.

        It compares the running cost at the start with its extrapolation from the nodes. That defect counts in full for
        a jump, and squared where the cost is smooth.
        """
        rates = self._rates(step)
        defect = abs(rates[0] - self._extrapolation @ rates[1:])
        return float(JUMP * step.length * defect * min(defect / (np.ptp(rates) + TINY), 1.0))

    def _layer_errors(self, step: TimeStep) -> tuple[float, float]:
        """The errors in the cost and in the state from what the feedback does between the last node and t_final."""
        end, gap = step.times[-1], step.times[-1] - step.times[-2]
        to_go = gap / LAYER_RATIO ** np.arange(1, np.log(gap / (SHORTEST * end)) / np.log(LAYER_RATIO))
        if not len(to_go):
            return 0.0, 0.0
        weights, terms = step.between(end - to_go), self.system.terms(end - to_go)
        rates = self.system.rates(end - to_go, weights @ step.states, terms) - weights @ self._rates(step)
        moves = row_norms(self.system.kept(self.integrator.skipped(step, end - to_go, terms)))
        return float(to_go @ np.abs(rates)), float(to_go @ moves)
