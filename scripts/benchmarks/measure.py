"""One measurement, in a process of its own, so that its peak memory is its own."""

import json
import resource
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import dre_tt as dre
from dre_tt.base.arrays import Array
from dre_tt.sparse.shifted import ShiftedSystems

from .cases import Case
from .contenders import CONTENDERS, problem_of

REFERENCE_RTOL = {"exact": 1e-10, "euler": 1e-8}
LARGE = 100_000  # states from which the reference is two digits better than the case, not four


class SparseClock:
    """The time in sparse factorisations and solves: on the wall, and summed over the threads."""

    def __init__(self) -> None:
        self.wall = self.work = 0.0
        run, lock = ShiftedSystems.run, threading.Lock()

        def timed(systems: ShiftedSystems, jobs: Any) -> list[Any]:
            wall, work = time.perf_counter(), time.process_time()
            results = run(systems, jobs)
            with lock:
                self.wall, self.work = self.wall + time.perf_counter() - wall, self.work + time.process_time() - work
            return results

        ShiftedSystems.run = timed  # type: ignore[method-assign, assignment]


def compared_steps(steps: int) -> list[int]:
    """t = 0, and more and more densely towards t_final."""
    return sorted({steps - max(round(steps * share), 1) for share in (1, 0.5, 0.1, 0.02, 0.01, 0.002, 0.001, 0)})


def reference(case: Case, scheme: str, cache: Path) -> dict[int, Array]:
    """The projection method at a far tighter tolerance. The independent peers' errors confirm it."""
    path = cache / f"{Path(case.model).stem}_{case.points}_{case.steps}_{scheme}.npy"
    if not path.exists():
        problem = problem_of(case)
        # Large problems take too long, and waves gather round-off.
        plain = problem.n < LARGE and case.points and "string" not in case.model and not problem.structure
        rtol = max(REFERENCE_RTOL.get(scheme, 1e-8) if plain else 1e-8, case.rtol / 30 * problem.varying)
        if scheme == "kalman":
            solution = dre.kalman(problem, V=1e-4, steps=case.steps, rtol=rtol, progress=False).dual
        else:
            solution = dre.solve(problem, dre.Projection(scheme), steps=case.steps, rtol=rtol, progress=False)
        np.save(path, [solution.gain(solution.times[j]) for j in compared_steps(case.steps)])
    return dict(zip(compared_steps(case.steps), np.load(path), strict=True))


def measure(case: Case, mess: str, cache: Path) -> dict[str, Any]:
    _, scheme, prepare = CONTENDERS[case.solver]
    work = prepare(mess, case) if case.solver.startswith("mess") else prepare(case)
    clock, runs = SparseClock(), []
    for _ in range(case.repeats):
        clock.wall = clock.work = 0.0
        outcome, wall, cpu = None, time.perf_counter(), time.process_time()
        outcome = work()
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        runs.append((outcome.seconds or wall, clock.wall / wall, clock.work / max(cpu, 1e-9)))
    assert outcome is not None
    whose = resource.RUSAGE_CHILDREN if case.solver.startswith("mess") else resource.RUSAGE_SELF
    peak = resource.getrusage(whose).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    gains = {j: K for j in compared_steps(case.steps) if (K := outcome.gains(j)) is not None}
    scale, nbytes = case.steps / (case.timed_steps or case.steps), outcome.nbytes
    del outcome, work

    def error(against: str, chosen: Callable[[int], bool] = lambda j: True) -> float | None:
        if not case.checked:
            return None
        known = reference(case, against, cache)
        floor = 1e-3 * max(np.linalg.norm(K) for K in known.values())
        errors = [
            np.linalg.norm(K - known[j]) / max(np.linalg.norm(known[j]), floor) for j, K in gains.items() if chosen(j)
        ]
        return float(max(errors)) if errors else None

    seconds, sparse_wall, sparse_work = min(runs)
    return {
        "n": next(iter(gains.values())).shape[1],
        "seconds": scale * seconds,
        "peak_mb": peak / 1e6,
        "stored_mb": scale * nbytes / 1e6,
        "error": error(scheme if scheme in ("hold", "kalman") else "exact"),
        "scheme_error": error("euler") if scheme == "euler" else None,
        "error_near_end": None
        if scheme in ("hold", "kalman")
        else error("exact", lambda j: j == round(0.99 * case.steps)),
        "sparse_wall": sparse_wall or None,
        "sparse_work": sparse_work or None,
    }


if __name__ == "__main__":
    try:
        print(json.dumps(measure(Case(**json.loads(sys.argv[1])), sys.argv[2], Path(sys.argv[3]))))
    except (dre.InputError, dre.ConvergenceError, ImportError) as failure:
        sys.exit(str(failure))
