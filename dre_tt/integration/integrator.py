"""A large linear system with feedback of low rank, run over a grid: in continuous time to a tolerance, or in steps."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base.arrays import TINY, Array, Matrix, norm, row_norms
from ..base.errors import ConvergenceError
from ..base.progress import Tick
from ..dense.maps.riccati_map import linear_scan
from ..problem.folding import FreePart
from ..sparse.shifted import MASS, ShiftedSystems
from ..sparse.solvers import SparseSolver
from ..time.expansion import Expansion, block, settled, stack_of, value_at
from ..time.piecewise import lagrange
from ..time.step_control import Unresolved
from .collocation import SHORTEST, AffineIntegrator, AffineSystem, SignalMonitor, Terms, TimeStep

FEW_STATES = 30  # up to which dense matrices are the faster
LARGE = 2000  # states, from which factorisations cost more than steps
STAGES = {True: 3, False: 5}  # for a large and for a small system
FIRST_TOLERANCE = {True: 6.0, False: 1.0}  # of a step, over rtol; a third run would cost more than a tighter first
FIRST_STEPS = 8  # of the unchecked run that gives the sizes of state and cost
BLOCK = 1_000_000  # numbers of dense pencils that are made at once
JUMP = 0.5  # of a step: how far at most the quadrature misplaces a jump
LAYER_RATIO = 6.0  # between the times to go at which the last step is checked
RUNS = 6
TIGHTENING = 10.0  # of the tolerance of a step, from run to run


class System(AffineSystem):
    """One that runs over a grid, in continuous time or as E x₊ = the same. Here it has no cost."""

    held = False
    signals: tuple[Callable[[Array], Array], ...] = ()  # which a step must not pass over
    marks: tuple[float, ...] = ()  # times at which they are looked at besides the grid

    def __init__(self, times: Array, parts: list[FreePart], discrete: bool) -> None:
        """There is one of the `parts` for each of the equal blocks of the state."""
        self.times, self.parts, self.discrete = times, parts, discrete
        self.dense = parts[0].E.shape[0] <= FEW_STATES and not parts[0].constraints
        self.A, self.E = (
            _block_diagonal([settled(getattr(part, name)) for part in parts], self.dense) for name in "AE"
        )
        self.varying = callable(self.A) or callable(self.E)

    def pencils(self, times: Array) -> list[tuple[Matrix, Matrix]]:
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
        """Of the cost; for an `error`, without the target."""
        return np.zeros(len(times))

    def final(self, x: Array) -> float:
        return 0.0

    def noise(self, size: float) -> float:
        """A cost that round-off in a state of this size can explain many times over."""
        return 0.0


def _block_diagonal(blocks: list[Any], as_dense: bool) -> Any:
    if as_dense:
        zero = np.zeros(blocks[0].shape)
        return block([[part if i == j else zero for j in range(len(blocks))] for i, part in enumerate(blocks)])

    def at(t: float) -> Matrix:
        return sp.block_diag([sp.csc_array(value_at(part, t)) for part in blocks], format="csc")

    return blocks[0] if len(blocks) == 1 else at if any(map(callable, blocks)) else at(0.0)


def integrated(
    system: System, x0: Array, rtol: float, substeps: int, solver: SparseSolver, tick: Tick
) -> tuple[Array, float, float]:
    """The states on the grid, the cost, and their estimated relative error."""
    if system.discrete:
        return *_recursion(system, x0, solver, tick), 0.0
    with AffineIntegrator(system, STAGES[len(x0) >= LARGE], None if system.dense else solver) as sweep:
        runs = _Runs(system, sweep, len(x0), substeps, tick)
        try:
            runs.run(x0, np.inf, 0)
            for run in range(RUNS):
                change = runs.run(x0, FIRST_TOLERANCE[len(x0) >= LARGE] * rtol / TIGHTENING**run, run)
                if run and change <= rtol:
                    break
        except Unresolved as error:
            raise ConvergenceError(f"{error}: they reach only t = {error.position:g}. Use a larger rtol.") from None
    return runs.states, runs.cost, change


def _recursion(system: System, x: Array, solver: SparseSolver, tick: Tick) -> tuple[Array, float]:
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
            tick(f"t = {times[-1]:.3g}")
    return states, float(cost) + system.final(x)


def _mass_solver(system: System, E: Matrix, solver: SparseSolver, stack: ExitStack) -> Callable[[Array], Array]:
    if system.parts[0].constraints:
        return lambda rhs: np.vstack([*map(FreePart.solved, system.parts, np.split(rhs[:, None], len(system.parts)))])[
            :, 0
        ]
    systems = stack.enter_context(ShiftedSystems(E, E, solver))
    return lambda rhs: systems.solve(MASS, rhs[:, None])[:, 0]


def _require_finite(value: float, t: float) -> None:
    if not np.isfinite(value):
        raise ConvergenceError(f"The state overflows at t = {t:g}; shorten the horizon.")


class _Runs:
    """`states` and `cost` are those of the last run."""

    def __init__(self, system: System, sweep: AffineIntegrator, n: int, substeps: int, tick: Tick) -> None:
        self.system, self.times, self.sweep, self.tick = system, system.times, sweep, tick
        self.steps, self.substeps = len(self.times) - 1, substeps
        looks = np.interp(np.arange(self.steps * substeps + 1) / substeps, np.arange(self.steps + 1), self.times)
        self.monitors = [SignalMonitor(signal, np.union1d(looks, system.marks)) for signal in system.signals]
        self._extrapolation = lagrange(sweep.nodes[1:], 0.0)
        self._first = np.inf  # step of the last run
        self._rated: tuple[TimeStep | None, Array] = None, np.zeros(0)
        self.states, self.cost, self.size = np.zeros((len(self.times), n)), 0.0, 0.0

    def run(self, x0: Array, tolerance: float, number: int) -> float:
        """Integrate anew, and return the relative change from the last run."""
        system, times, sweep = self.system, self.times, self.sweep
        cost, size, change, done = 0.0, norm(x0), 0.0, 1
        self.states[0], sweep.tolerance = x0, float(np.clip(tolerance / 30, 1e-13, 1e-3))

        def error_ratio_of(stride: TimeStep) -> float:
            if tolerance == np.inf:
                return np.inf if np.isnan(stride.error).any() else 0.0
            span, error = stride.times[-1] - stride.times[0], system.kept(stride.error[None])[0]
            total = max(abs(self.cost), abs(cost), 1e6 * system.noise(size), TINY)
            usual = max(np.abs(self._rates(stride)[1:]).max(), total / times[-1])
            in_cost = np.sqrt(abs(system.rates(stride.times[:1], error[None], stride.terms[:1], error=True)[0]) / usual)
            in_state = norm(error) / max(self.size, size, norm(stride.states[-1]), TINY)
            # A step far shorter than the grid's holds no grid time and little cost, if it follows a dying transient.
            # In the last step of the grid it holds little cost.
            transient = stride.times[0] < times[1] or system.held
            brief = max(min(span * self.steps / times[-1], 1.0), 0.01)
            in_cost *= brief if transient or stride.times[0] >= times[-2] else 1.0
            errors = [watch.miss(stride) for watch in self.monitors]
            errors.append(self._quadrature_error(stride) / total)
            if stride.times[-1] == times[-1]:
                in_layer = self._layer_errors(stride)
                errors += [in_layer[0] / total, in_layer[1] / max(self.size, size, TINY)]
            return float(np.max([in_cost, in_state * (brief if transient else 1.0), *errors])) / tolerance

        for stride in self._strides(x0, tolerance, number, error_ratio_of):
            if not stride.times[0]:
                self._first = 2.0 ** np.round(np.log2(stride.times[-1] * self.steps / times[-1]))
            cost += (stride.times[-1] - stride.times[0]) * sweep.weights @ self._rates(stride)[1:]
            _require_finite(cost, stride.times[-1])
            end = int(times.searchsorted(stride.times[-1] * (1 + 1e-13 * system.held), "right"))
            size = max(size, norm(stride.states[-1]))
            if end > done and (tolerance < np.inf or end == len(times)):  # the first run gives only sizes
                done = done if tolerance < np.inf else end - 1
                states = stride.between(times[done:end]) @ system.kept(stride.states)
                change = max(change, row_norms(states - self.states[done:end]).max()) if number else np.inf
                self.states[done:end], done = states, end
            self.tick(f"run {number + 1}, t = {stride.times[-1]:.3g}")
        cost += system.final(self.states[-1])
        change = max(change / (size + TINY), abs(cost - self.cost) / (abs(cost) + system.noise(size) + TINY))
        self.cost, self.size = float(cost), size
        return float(change)

    def _strides(
        self, x: Array, tolerance: float, number: int, error_ratio_of: Callable[[TimeStep], float]
    ) -> Iterator[TimeStep]:
        longest = 2.0 ** np.floor(np.log2(self.steps / FIRST_STEPS)) / 2 ** min(number, 3)
        if tolerance < np.inf and self.substeps > 1:
            longest = min(longest, 2.0 ** -np.ceil(np.log2(self.substeps) - 1 + min(number, 1)))
        if not self.system.held:
            yield from self.sweep.strides(x, (0.0, self.times[-1]), self.steps, self._first, longest, error_ratio_of)
            return
        for span in pairwise(self.times):
            self.system.hold(span[0], x)
            for stride in self.sweep.strides(x, span, 1, np.inf, min(longest, 0.5 ** min(number, 2)), error_ratio_of):
                yield stride
            x = stride.states[-1]

    def _rates(self, stride: TimeStep) -> Array:
        """Of the cost, at the start and the nodes."""
        if self._rated[0] is not stride:
            self._rated = stride, self.system.rates(stride.times, stride.states, stride.terms)
        return self._rated[1]

    def _quadrature_error(self, stride: TimeStep) -> float:
        """Of the cost. The rate's defect at the start counts in full for a jump, and squared where it is smooth."""
        rates = self._rates(stride)
        defect = abs(rates[0] - self._extrapolation @ rates[1:])
        return float(JUMP * stride.length * defect * min(defect / (np.ptp(rates) + TINY), 1.0))

    def _layer_errors(self, stride: TimeStep) -> tuple[float, float]:
        """In the cost and the state, from what the feedback does between the last two nodes before t_final."""
        end, gap = stride.times[-1], stride.times[-1] - stride.times[-2]
        to_go = gap / LAYER_RATIO ** np.arange(1, np.log(gap / (SHORTEST * end)) / np.log(LAYER_RATIO))
        if not len(to_go):
            return 0.0, 0.0
        weights, terms = stride.between(end - to_go), self.system.terms(end - to_go)
        rates = self.system.rates(end - to_go, weights @ stride.states, terms) - weights @ self._rates(stride)
        moves = row_norms(self.system.kept(self.sweep.skipped(stride, end - to_go, terms)))
        return float(to_go @ np.abs(rates)), float(to_go @ moves)
