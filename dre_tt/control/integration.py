"""A large linear system with feedback of low rank, run over a grid: in continuous time to a tolerance, or in steps."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack

import numpy as np

from ..base.arrays import TINY, Array, Matrix, norm, row_norms
from ..base.errors import ConvergenceError
from ..base.progress import Tick
from ..sparse.shifted import MASS, ShiftedSystems
from ..sparse.solvers import SparseSolver
from .radau import Loop, Radau, Stride, Terms, Watch

LARGE = 2000  # states, from which factorisations cost more than steps
STAGES = {True: 3, False: 5}  # for a large and for a small system
FIRST_STEPS = 8  # of the unchecked run that gives the sizes of state and cost
RUNS = 6
TIGHTENING = 10.0  # of the tolerance of a step, from run to run


class System:
    """E x' = (A − left · right) x + source, or E x₊ = the same. Here it has no cost."""

    times: Array
    discrete = held = varying = fixed = False  # the last two say whether A or E varies, and whether `left` does not
    signals: tuple[Callable[[float], Array], ...] = ()  # which a step must not pass over
    marks: tuple[float, ...] = ()  # times at which they are looked at besides the grid

    def pencil(self, t: float) -> tuple[Matrix, Matrix]:
        raise NotImplementedError

    def terms(self, times: Array) -> list[Terms]:
        raise NotImplementedError

    def hold(self, t: float, x: Array) -> None:
        """Called at the start of each step of the grid, if the input is held."""

    def kept(self, states: Array) -> Array:
        """Rows of states, without what round-off has added against the constraints."""
        return states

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
    with ExitStack() as stack:
        runs = _Runs(system, substeps, solver, stack, tick)
        runs.run(x0, np.inf, 0)
        for run in range(RUNS):
            change = runs.run(x0, rtol / TIGHTENING ** (run - (len(x0) >= LARGE)), run)
            if run and change <= rtol:
                break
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
            x = states[k + 1] = systems.solve(MASS, ahead[:, None])[:, 0]
            _require_finite(cost + norm(x), t)
            tick(f"t = {t:.3g}")
    return states, cost + system.final(x)


def _require_finite(value: float, t: float) -> None:
    if not np.isfinite(value):
        raise ConvergenceError(f"The state overflows at t = {t:g}; shorten the horizon.")


class _Runs:
    """`states` and `cost` are those of the last run."""

    def __init__(self, system: System, substeps: int, solver: SparseSolver, stack: ExitStack, tick: Tick) -> None:
        self.system, self.times, self.tick = system, system.times, tick

        def freeze(t: float) -> None:
            stack.close()
            loop.A, loop.E = system.pencil(t)
            loop.solve_each = stack.enter_context(ShiftedSystems(loop.A, loop.E, solver)).solve_each

        loop = Loop(
            None, None, lambda jobs: [], system.terms, system.fixed, system.pencil if system.varying else None, freeze
        )
        freeze(0.0)
        n, self.steps, self.substeps = loop.A.shape[0], len(self.times) - 1, substeps
        self.radau = Radau(loop, STAGES[n >= LARGE])
        looks = np.interp(np.arange(self.steps * substeps + 1) / substeps, np.arange(self.steps + 1), self.times)
        self.watches = [Watch(signal, np.union1d(looks, system.marks)) for signal in system.signals]
        self._first = np.inf  # step of the last run
        self._rated: tuple[Stride | None, Array] = None, np.zeros(0)
        self.states, self.cost, self.size = np.zeros((len(self.times), n)), 0.0, 0.0

    def run(self, x0: Array, tolerance: float, number: int) -> float:
        """Integrate anew, and return the relative change from the last run."""
        system, times, radau = self.system, self.times, self.radau
        cost, size, change, done = 0.0, norm(x0), 0.0, 1
        self.states[0], radau.tolerance = x0, float(np.clip(tolerance / 30, 1e-13, 1e-3))

        def judge(stride: Stride) -> float:
            if tolerance == np.inf:
                return np.inf if np.isnan(stride.error).any() else 0.0
            span, error = stride.times[-1] - stride.times[0], system.kept(stride.error[None])[0]
            typical = max(
                np.abs(self._rates(stride)).max(), max(abs(self.cost), cost, 1e6 * system.noise(size)) / times[-1], TINY
            )
            in_cost = np.sqrt(abs(system.rate(stride.times[0], error, stride.terms[0], error=True)) / typical)
            in_state = norm(error) / max(self.size, size, norm(stride.states[-1]), TINY)
            # A step far shorter than the grid's holds no grid time and little cost, if it follows a dying transient.
            # In the last step of the grid it holds little cost.
            transient = stride.times[0] < times[1] or system.held
            brief = max(min(span * self.steps / times[-1], 1.0), 0.01)
            in_cost *= brief if transient or stride.times[0] >= times[-2] else 1.0
            misses = (watch.miss(radau, stride) for watch in self.watches)
            return float(np.max([in_cost, in_state * (brief if transient else 1.0), *misses])) / tolerance

        for stride in self._strides(x0, tolerance, number, judge):
            if not stride.times[0]:
                self._first = 2.0 ** np.round(np.log2(stride.times[-1] * self.steps / times[-1]))
            cost += (stride.times[-1] - stride.times[0]) * radau.weights @ self._rates(stride)
            _require_finite(cost, stride.times[-1])
            end = int(times.searchsorted(stride.times[-1] * (1 + 1e-13 * system.held), "right"))
            size = max(size, norm(stride.states[-1]))
            if end > done and (tolerance < np.inf or end == len(times)):  # the first run gives only sizes
                done = done if tolerance < np.inf else end - 1
                states = radau.between(stride, times[done:end]) @ system.kept(stride.states)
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
            yield from self.radau.march(x, self.times[-1], self.steps, longest, judge, first=self._first)
            return
        spans = np.diff(self.times)
        # Steps that differ only by round-off must share their factorisations.
        for t, span in zip(
            self.times, spans if np.ptp(spans) > 1e-13 * self.times[-1] else 0 * spans + spans.mean(), strict=False
        ):
            self.system.hold(t, x)
            for stride in self.radau.march(x, span, 1, min(longest, 0.5 ** min(number, 2)), judge, t):
                yield stride
            x = stride.states[-1]

    def _rates(self, stride: Stride) -> Array:
        """Of the cost, at the nodes."""
        if self._rated[0] is not stride:
            nodes = zip(stride.times[1:], stride.states[1:], stride.terms[1:], strict=True)
            self._rated = stride, np.array([self.system.rate(*node) for node in nodes])
        return self._rated[1]
