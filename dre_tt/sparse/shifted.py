"""Solves with σE − A for many shifts σ, with cached factorisations and on several cores."""

from collections.abc import Callable, Sequence
from queue import SimpleQueue
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, Sparse, is_diagonal
from ..base.limits import memory
from ..base.threads import MOST_CORES, Workers, cores
from .half_size import for_pencil
from .refinement import guarded
from .solvers import BYTES_PER_ENTRY, Factorization, SparseSolver

T = TypeVar("T")
Solve = Callable[[Array], Array]

MASS = np.inf  # the "shift" that stands for E itself
PARALLEL_SIZE = 2000  # for fewer states, handing a solve to a thread costs more than it saves
CACHE_SHARE = 0.3  # The cached factorisations may fill this share of the machine's memory.
CACHE_BYTES = 2.7e9  # They may take no more bytes than this either, since a large solve needs the rest for its basis.
CACHE_COUNT = 48  # At most so many factorisations are cached.
SCARCE = 3  # Factorisations count as scarce if no more than so many fit into the cache.
LARGE = 20_000  # From so many states on, the first factorisations are made alone, and tell how many more will fit.


class ShiftedSystems:
    """The matrices σE − A. Use it as a context manager, which releases the factorisations.

    SciPy leaks a SuperLU object that is freed in another thread than made it. So each worker has a thread
    of its own, to which its factorisations return when they are dropped.
    """

    def __init__(self, A: Sparse, E: Sparse, solver: SparseSolver) -> None:
        self.A, self.E, self.solver = sp.csc_array(A), sp.csc_array(E), for_pencil(guarded(solver), A, E)
        parallel = getattr(solver, "concurrent", False) and A.shape[0] >= PARALLEL_SIZE and cores() > 1
        self._workers = [Workers(1) for _ in range(min(cores(), MOST_CORES) if parallel else 0)]
        self._factors: dict[complex, Factorization] = {}  # the least recently used first
        self.mass: Solve | None = None  # stands in for the solve with a singular E
        self._makers: dict[complex, Workers | None] = {}
        self._largest = 0.0  # the bytes of a factorisation
        self.names: set[str] = set()  # of the solvers that did the work

    def __enter__(self) -> "ShiftedSystems":
        return self

    def __exit__(self, *_: object) -> None:
        self.clear()
        for worker in self._workers:
            worker.shutdown()

    @property
    def shifts(self) -> list[complex]:
        """The shifts whose factorisations are at hand."""
        return list(self._factors)

    @property
    def scarce(self) -> bool:
        """Whether the factorisations are so large that a new one soon evicts another that is still needed."""
        return self._room() <= SCARCE

    def __str__(self) -> str:
        return ", ".join(sorted(self.names))

    def solve(self, shift: complex, rhs: Array) -> Array:
        return self.run([(shift, lambda solve: solve(rhs))])[0]

    def solve_each(self, systems: Sequence[tuple[complex, Array]]) -> list[Array]:
        """Solve for pairs of a shift and a right-hand side. The shifts must differ."""
        return self.run([(shift, lambda solve, rhs=rhs: solve(rhs)) for shift, rhs in systems])  # type: ignore[misc]

    def run(self, jobs: Sequence[tuple[complex, Callable[[Solve], T]]]) -> list[T]:
        """Call each job with the solve function of its shift, side by side. The shifts must differ."""
        results: dict[int, T] = {}
        waiting = sorted(range(len(jobs)), key=lambda index: jobs[index][0] not in self._factors)
        while waiting:
            # Where factorisations are large, those at hand serve first, and then make room for the next.
            known = sum(jobs[index][0] in self._factors for index in waiting)
            count = self._room() if self._largest or self.A.shape[0] < LARGE else len(self._workers) or 1
            count = max(len(waiting) % count or count, known)  # the last batches, which all factorise, are full
            batch, waiting = waiting[:count], waiting[count:]
            self._make_room([jobs[index][0] for index in batch])
            results |= zip(batch, self._run([jobs[index] for index in batch]), strict=True)
        return [results[index] for index in range(len(jobs))]

    def clear(self) -> None:
        """Free all factorisations."""
        for shift in self.shifts:
            self.release(shift)

    def _run(self, jobs: Sequence[tuple[complex, Callable[[Solve], T]]]) -> list[T]:
        """Hand each job the solver for its shift, on several threads where the sparse solver allows it."""
        results: list[Any] = [None] * len(jobs)
        waiting: SimpleQueue[int | None] = SimpleQueue()
        # Jobs that must factorise are the longest, and go first.
        for index in sorted(range(len(jobs)), key=lambda index: jobs[index][0] in self._factors):
            waiting.put(index)
        stopped = False

        def work(worker: Workers | None) -> None:
            while (index := waiting.get()) is not None and not stopped:
                shift, job = jobs[index]
                results[index] = job(self._solver_for(shift, worker))

        workers = self._workers if len(jobs) > 1 else []
        for _ in range(len(workers) or 1):
            waiting.put(None)
        try:
            if workers:
                for future in [worker.submit(work, worker) for worker in workers]:
                    future.result()
            else:
                work(None)
        finally:
            stopped = True
            for worker in workers:
                worker.submit(bool).result()  # waits for a job that is still running
        return results

    def release(self, shift: complex) -> None:
        """Free the factorisation of this shift, in the thread that made it."""
        if shift not in self._factors:
            return
        worker = self._makers.pop(shift)
        if worker is None:
            del self._factors[shift]
        else:
            worker.submit(self._factors.__delitem__, shift).result()

    def _solver_for(self, shift: complex, worker: Workers | None) -> Solve:
        """A function that solves with shift · E − A. Its factors are cached, with the most recently used last."""
        if shift == MASS and self.mass:
            return self.mass
        if shift == MASS and is_diagonal(self.E):
            return lambda rhs: rhs / self.E.diagonal()[:, None]
        if shift in self._factors:
            self._factors[shift] = self._factors.pop(shift)
        else:
            matrix = self.E.copy() if shift == MASS else (shift if shift.imag else shift.real) * self.E - self.A
            self._factors[shift], self._makers[shift] = self.solver.factorize(matrix), worker
            entries = getattr(self._factors[shift], "nnz", 0)
            self._largest = max(self._largest, BYTES_PER_ENTRY * entries * matrix.dtype.itemsize / 8, 1)
            self.names.add(getattr(self._factors[shift], "name", type(self.solver).__name__))
        kind = complex if shift.imag else float
        return lambda rhs: self._factors[shift].solve(np.asarray(rhs, kind)) if rhs.size else rhs.astype(kind)

    def _room(self) -> int:
        """The number of factorisations that may be held at once."""
        fitting = CACHE_SHARE * memory() // max(self._largest, 1)
        return int(np.clip(min(fitting, max(CACHE_BYTES // max(self._largest, 1), len(self._workers))), 1, CACHE_COUNT))

    def _make_room(self, needed: list[complex]) -> None:
        """Free the least recently used factorisations, until there is room for those of the `needed` shifts."""
        others = [shift for shift in self.shifts if shift not in needed]
        for shift in others[: max(len(others) + len(needed) - self._room(), 0)]:
            self.release(shift)


def woodbury(plain: Array, spread: Array, right: Array) -> Array:
    """(M + left · right)⁻¹ rhs, from plain = M⁻¹ rhs and spread = M⁻¹ left."""
    weights = np.linalg.solve(np.eye(len(right)) + right @ spread, right @ plain)
    return plain - (weights.T @ spread.T).T  # in the layout by columns that sparse solvers give
