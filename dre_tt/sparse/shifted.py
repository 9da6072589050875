"""Solves with σE − A for many shifts σ, with cached factorisations and on several cores."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, Sparse, is_diagonal
from ..base.limits import memory
from ..base.threads import cores
from .halved import for_pencil
from .solvers import Factorization, SparseSolver

T = TypeVar("T")
Solve = Callable[[Array], Array]

MASS = np.inf  # the "shift" that stands for E itself
PARALLEL_SIZE = 2000  # for fewer states, handing a solve to a thread costs more than it saves
MAX_LANES = 4  # a round of work seldom has more independent shifts
CACHE_SHARE = 0.35  # of the machine's memory
CACHE_COUNT = 48
BYTES_PER_ENTRY = 11  # of a factorisation: a double and its share of the indices


class ShiftedSystems:
    """The matrices σE − A. Use it as a context manager, which releases the factorisations.

    SciPy leaks a SuperLU object that is freed in another thread than made it. So each worker thread is a lane
    of its own, to which its factorisations return when they are dropped.
    """

    def __init__(self, A: Sparse, E: Sparse, solver: SparseSolver) -> None:
        self.A, self.E, self.solver = sp.csc_array(A), sp.csc_array(E), for_pencil(solver, A, E)
        parallel = getattr(solver, "concurrent", False) and A.shape[0] >= PARALLEL_SIZE and cores() > 1
        self._lanes = [ThreadPoolExecutor(1) for _ in range(min(cores(), MAX_LANES) if parallel else 0)]
        self._factors: dict[complex, Factorization] = {}  # the least recently used first
        self.mass: Solve | None = None  # stands in for the solve with a singular E
        self._makers: dict[complex, ThreadPoolExecutor | None] = {}

    def __enter__(self) -> "ShiftedSystems":
        return self

    def __exit__(self, *_: object) -> None:
        for shift in self.shifts:
            self.release(shift)
        for lane in self._lanes:
            lane.shutdown()

    @property
    def shifts(self) -> list[complex]:
        """The shifts whose factorisations are at hand."""
        return list(self._factors)

    def solve(self, shift: complex, rhs: Array) -> Array:
        return self.run([(shift, lambda solve: solve(rhs))])[0]

    def solve_each(self, systems: Sequence[tuple[complex, Array]]) -> list[Array]:
        """Solve for pairs of a shift and a right-hand side. The shifts must differ."""
        return self.run([(shift, lambda solve, rhs=rhs: solve(rhs)) for shift, rhs in systems])  # type: ignore[misc]

    def run(self, jobs: Sequence[tuple[complex, Callable[[Solve], T]]]) -> list[T]:
        """Call each job with the solve function of its shift, side by side. The shifts must differ."""
        results: list[Any] = [None] * len(jobs)
        waiting: SimpleQueue[int | None] = SimpleQueue()
        # Jobs that must factorise are the longest, and go first.
        for index in sorted(range(len(jobs)), key=lambda index: jobs[index][0] in self._factors):
            waiting.put(index)
        stopped = False

        def work(lane: ThreadPoolExecutor | None) -> None:
            while (index := waiting.get()) is not None and not stopped:
                shift, job = jobs[index]
                results[index] = job(self._solver_for(shift, lane))

        lanes = self._lanes if len(jobs) > 1 else []
        for _ in range(len(lanes) or 1):
            waiting.put(None)
        try:
            if lanes:
                for future in [lane.submit(work, lane) for lane in lanes]:
                    future.result()
            else:
                work(None)
        finally:
            stopped = True
            for lane in lanes:
                lane.submit(bool).result()  # waits for a job that is still running
        self._make_room()
        return results

    def release(self, shift: complex) -> None:
        if shift not in self._factors:
            return
        lane = self._makers.pop(shift)
        if lane is None:
            del self._factors[shift]
        else:
            lane.submit(self._factors.__delitem__, shift).result()

    def _solver_for(self, shift: complex, lane: ThreadPoolExecutor | None) -> Solve:
        if shift == MASS and self.mass:
            return self.mass
        if shift == MASS and is_diagonal(self.E):
            return lambda rhs: rhs / self.E.diagonal()[:, None]
        if shift in self._factors:
            self._factors[shift] = self._factors.pop(shift)
        else:
            matrix = self.E.copy() if shift == MASS else (shift if shift.imag else shift.real) * self.E - self.A
            self._factors[shift], self._makers[shift] = self.solver.factorize(matrix), lane
        kind = complex if shift.imag else float
        return lambda rhs: self._factors[shift].solve(np.asarray(rhs, kind)) if rhs.size else rhs.astype(kind)

    def _make_room(self) -> None:
        def size(shift: complex) -> float:
            return BYTES_PER_ENTRY * getattr(self._factors[shift], "nnz", 0) * (2 if shift.imag else 1)

        while len(self._factors) > CACHE_COUNT or (
            len(self._factors) > 1 and sum(map(size, self._factors)) > CACHE_SHARE * memory()
        ):
            self.release(self.shifts[0])


def woodbury(plain: Array, spread: Array, right: Array) -> Array:
    """(M + left · right)⁻¹ rhs, from plain = M⁻¹ rhs and spread = M⁻¹ left."""
    return plain - spread @ np.linalg.solve(np.eye(len(right)) + right @ spread, right @ plain)
