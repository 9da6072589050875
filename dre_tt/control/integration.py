"""A large linear system with feedback of low rank, run over a grid: in continuous time to a tolerance, or in steps."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import pairwise

import numpy as np

from ..base.arrays import TINY, Array, norm, row_norms
from ..base.errors import ConvergenceError
from ..base.march import Unresolved
from ..base.progress import Tick
from ..problem.folding import FreePart
from ..sparse.shifted import MASS, ShiftedSystems
from ..sparse.solvers import SparseSolver
from .sweep import AffineSweep, AffineSystem, Stride, Terms, Watch

LARGE = 2000  # states, from which factorisations cost more than steps
STAGES = {True: 3, False: 5}  # for a large and for a small system
FIRST_STEPS = 8  # of the unchecked run that gives the sizes of state and cost
RUNS = 6
TIGHTENING = 10.0  # of the tolerance of a step, from run to run


class System(AffineSystem):
    """One that runs over a grid, in continuous time or as E x₊ = the same. Here it has no cost."""

    times: Array
    parts: list[FreePart]  # one for each of the equal blocks of the state
    discrete = held = False
    signals: tuple[Callable[[float], Array], ...] = ()  # which a step must not pass over
    marks: tuple[float, ...] = ()  # times at which they are looked at besides the grid

    def hold(self, t: float, x: Array) -> None:
        """Called at the start of each step of the grid, if the input is held."""

    def kept(self, states: Array) -> Array:
        """Rows of states, without what round-off has added against the constraints."""
        if not self.parts[0].constraints:
            return states
        return np.hstack([*map(FreePart.kept, self.parts, np.hsplit(states, len(self.parts)))])

    def rate(self, t: float, x: Array, terms: Terms, error: bool = False) -> float:
        """Of the cost; for an `error`, without the target."""
        return 0.0

    def final(self, x: Array) -> float:
        return 0.0

    def noise(self, size: float) -> float:
        """A cost that round-off in a state of this size can explain many times over."""
        return 0.0


def integrated(
    system: System, x0: Array, rtol: float, substeps: int, solver: SparseSolver, tick: Tick
) -> tuple[Array, float, float]:
    """The states on the grid, the cost, and their estimated relative error."""
    if system.discrete:
        return *_recursion(system, x0, solver, tick), 0.0
    with AffineSweep(system, STAGES[len(x0) >= LARGE], solver) as sweep:
        runs = _Runs(system, sweep, len(x0), substeps, tick)
        try:
            runs.run(x0, np.inf, 0)
            for run in range(RUNS):
                change = runs.run(x0, rtol / TIGHTENING ** (run - (len(x0) >= LARGE)), run)
                if run and change <= rtol:
                    break
        except Unresolved as error:
            raise ConvergenceError(f"{error}: they reach only t = {error.position:g}. Use a larger rtol.") from None
    return runs.states, runs.cost, change


def _recursion(system: System, x: Array, solver: SparseSolver, tick: Tick) -> tuple[Array, float]:
    states, cost, mass = np.empty((len(system.times), len(x))), 0.0, None
    states[0] = x
    with ExitStack() as stack:
        for k, t in enumerate(system.times[:-1]):
            (A, E), (terms,) = system.pencil(t), system.terms(np.array([t]))
            if E is not mass:
                stack.close()
                systems, mass = stack.enter_context(ShiftedSystems(A, E, solver)), E
            cost += system.rate(t, x, terms)
            ahead = A @ x - terms.left @ (terms.right @ x) + terms.source
            if system.parts[0].constraints:
                x = np.concatenate([*map(FreePart.solved, system.parts, np.split(ahead[:, None], len(system.parts)))])[
                    :, 0
                ]
            else:
                x = systems.solve(MASS, ahead[:, None])[:, 0]
            states[k + 1] = x
            _require_finite(cost + norm(x), t)
            tick(f"t = {t:.3g}")
    return states, cost + system.final(x)


def _require_finite(value: float, t: float) -> None:
    if not np.isfinite(value):
        raise ConvergenceError(f"The state overflows at t = {t:g}; shorten the horizon.")


class _Runs:
    """`states` and `cost` are those of the last run."""

    def __init__(self, system: System, sweep: AffineSweep, n: int, substeps: int, tick: Tick) -> None:
        self.system, self.times, self.sweep, self.tick = system, system.times, sweep, tick
        self.steps, self.substeps = len(self.times) - 1, substeps
        looks = np.interp(np.arange(self.steps * substeps + 1) / substeps, np.arange(self.steps + 1), self.times)
        self.watches = [Watch(signal, np.union1d(looks, system.marks)) for signal in system.signals]
        self._first = np.inf  # step of the last run
        self._rated: tuple[Stride | None, Array] = None, np.zeros(0)
        self.states, self.cost, self.size = np.zeros((len(self.times), n)), 0.0, 0.0

    def run(self, x0: Array, tolerance: float, number: int) -> float:
        """Integrate anew, and return the relative change from the last run."""
        system, times, sweep = self.system, self.times, self.sweep
        cost, size, change, done = 0.0, norm(x0), 0.0, 1
        self.states[0], sweep.tolerance = x0, float(np.clip(tolerance / 30, 1e-13, 1e-3))

        def judge(stride: Stride) -> float:
            if tolerance == np.inf:
                return np.inf if np.isnan(stride.error).any() else 0.0
            span, error = stride.times[-1] - stride.times[0], system.kept(stride.error[None])[0]
            usual = max(
                np.abs(self._rates(stride)).max(), max(abs(self.cost), cost, 1e6 * system.noise(size)) / times[-1], TINY
            )
            in_cost = np.sqrt(abs(system.rate(stride.times[0], error, stride.terms[0], error=True)) / usual)
            in_state = norm(error) / max(self.size, size, norm(stride.states[-1]), TINY)
            # A step far shorter than the grid's holds no grid time and little cost, if it follows a dying transient.
            # In the last step of the grid it holds little cost.
            transient = stride.times[0] < times[1] or system.held
            brief = max(min(span * self.steps / times[-1], 1.0), 0.01)
            in_cost *= brief if transient or stride.times[0] >= times[-2] else 1.0
            misses = (watch.miss(stride) for watch in self.watches)
            return float(np.max([in_cost, in_state * (brief if transient else 1.0), *misses])) / tolerance

        for stride in self._strides(x0, tolerance, number, judge):
            if not stride.times[0]:
                self._first = 2.0 ** np.round(np.log2(stride.times[-1] * self.steps / times[-1]))
            cost += (stride.times[-1] - stride.times[0]) * sweep.weights @ self._rates(stride)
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

    def _strides(self, x: Array, tolerance: float, number: int, judge: Callable[[Stride], float]) -> Iterator[Stride]:
        longest = 2.0 ** np.floor(np.log2(self.steps / FIRST_STEPS)) / 2 ** min(number, 3)
        if tolerance < np.inf and self.substeps > 1:
            longest = min(longest, 2.0 ** -np.ceil(np.log2(self.substeps) - 1 + min(number, 1)))
        if not self.system.held:
            yield from self.sweep.strides(x, (0.0, self.times[-1]), self.steps, self._first, longest, judge)
            return
        for span in pairwise(self.times):
            self.system.hold(span[0], x)
            for stride in self.sweep.strides(x, span, 1, np.inf, min(longest, 0.5 ** min(number, 2)), judge):
                yield stride
            x = stride.states[-1]

    def _rates(self, stride: Stride) -> Array:
        """Of the cost, at the nodes."""
        if self._rated[0] is not stride:
            nodes = zip(stride.times[1:], stride.states[1:], stride.terms[1:], strict=True)
            self._rated = stride, np.array([self.system.rate(*node) for node in nodes])
        return self._rated[1]
