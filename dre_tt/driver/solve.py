"""The two entry points, and what they ask of a method."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ..base import convert
from ..base.arrays import Array, largest
from ..base.errors import InputError
from ..base.progress import listening
from ..base.report import Listener
from ..base.threads import serial_blas
from ..problem.problem import Problem
from ..projection.method import Projection
from ..solution.solution import Solution
from ..spacetime.nested import nested
from ..tensor.tucker import SymmetricTucker
from ..time import grid
from .newton import NewtonKleinman, NewtonSolve

DEFAULT_STEPS = 1000
SMALL_MESH = 2000  # states, up to which a sweep takes about as long on any mesh, so that a coarser one saves little
ROUGH_RTOL = 0.2  # on the meshes before so small a one
LARGEST_PROLONGATION = 1e50  # entry; P is multiplied by its square, and norms square that again


@runtime_checkable
class Method(Protocol):
    """What `solve` asks of a method, such as `Projection` or `NewtonKleinman`."""

    def solve(
        self, problem: Problem, times: Array, rtol: float, guess: SymmetricTucker | None, listener: Listener
    ) -> Solution:
        """Meet the accuracy contract of `solve`, or raise ConvergenceError. `guess` is P on `times`."""


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    steps: int = 1000,
    times: Any = None,
    rtol: float = 1e-6,
    progress: bool | Listener | None = None,
    guess: Solution | None = None,
) -> Solution:
    """Solve −EᵀP'E = AᵀPE + EᵀPA + CᵀQC − KᵀRK, K = R⁻¹(BᵀPE + NᵀC), from EᵀP(t_final)E = CfᵀQf Cf.

    Parameters
    ----------
    problem : Problem
    method : Method, optional
        By default `Projection()`, which is exact in time.
    steps, times : int or array, optional
        The grid: so many equal intervals, or times that increase from 0 to t_final. A discrete problem has its own.
    rtol : float
        At every grid time each row of the gain is within 10 · rtol of its own norm, against the method's scheme. A
        row below a thousandth of the largest before t_final counts as that thousandth. This holds in the given units
        and in balanced ones, so that a change of units gives the same controller. The default method meets it at
        every t ≤ 0.999 · t_final too, and 1 % after that, whatever the grid.
    progress : bool or function, optional
        By default a bar if standard error is a terminal. A function receives each `Step`.
    guess : Solution, optional
        With as many states, from which `NewtonKleinman` starts.

    Raises
    ------
    ConvergenceError
        If the method misses `rtol`.

    Examples
    --------
    >>> solution = solve(Problem(A=0, B=1, C=1, t_final=2), steps=20)
    >>> round(solution.gain(0.0).item(), 5)  # tanh(2)
    0.96403
    """
    method = Projection() if method is None else method
    return solve_nested([problem], [], method, steps=steps, times=times, rtol=rtol, progress=progress, guess=guess)


def solve_nested(
    problems: Iterable[Problem],
    prolongations: Iterable[Any],
    method: Method | None = None,
    *,
    steps: int = 1000,
    times: Any = None,
    rtol: float = 1e-6,
    progress: bool | Listener | None = None,
    guess: Solution | None = None,
) -> Solution:
    """Solve from the coarsest mesh to the finest, each from the last one's solution, by default with `NewtonKleinman`.

    Returns the finest solution, whose report covers all levels.

    Parameters
    ----------
    problems : list of Problem
        From coarse to fine.
    prolongations : list of matrices
        Number i maps states of level i to level i + 1.
    method, steps, times, rtol, progress, guess : optional
        As for `solve`. The guess belongs to the coarsest level.
    """
    method = NewtonKleinman() if method is None else method
    convert.instance("method", method, Method, "pass one such as Projection() or NewtonKleinman()")
    problems, maps = _hierarchy(problems, prolongations)
    times, rtol = grid_of(problems[0], steps, times), convert.tolerance("rtol", rtol)
    start = None if guess is None else _resampled(guess, problems[0], times, nested=bool(maps))

    def on_coarse_mesh(problem: Problem, guess: SymmetricTucker | None) -> Solution:
        """A solution that only starts the next mesh, and so is rough and unchecked."""
        coarse_rtol = max(rtol, _coarse_rtol(method, problem, problems))
        problem = problem.resolved(times, coarse_rtol)
        if type(method) is NewtonKleinman:
            return NewtonSolve(method, problem, times, coarse_rtol, listener).solution(guess, verified=False)
        return method.solve(problem, times, coarse_rtol, guess, listener)

    def on_finest_mesh(problem: Problem, guess: SymmetricTucker | None) -> Solution:
        """The solution that is returned, to the full tolerance."""
        problem = problem.resolved(times, rtol)
        if type(method) is NewtonKleinman:
            rough = bool(maps) and max(rtol, _coarse_rtol(method, problems[-2], problems)) >= ROUGH_RTOL
            return NewtonSolve(method, problem, times, rtol, listener).solution(guess, verified=True, rough_guess=rough)
        return method.solve(problem, times, rtol, guess, listener)

    with listening(progress) as listener, serial_blas():
        prolongations = [None] * len(maps) if isinstance(method, Projection) else maps  # which needs no start
        return nested(problems, prolongations, on_coarse_mesh, on_finest_mesh, start)


def grid_of(problem: Problem, steps: Any, times: Any) -> Array:
    """The grid in time. A discrete problem has its own, and for an infinite horizon one step stands for all."""
    if problem.steady:
        if times is not None:
            raise InputError("times is given, but t_final is inf; leave it out, and tell simulate how long to run.")
        return np.array([0.0, problem.dt or 1.0])
    given = grid.time_grid(problem.t_final, DEFAULT_STEPS if steps is None else steps, times)
    if not problem.dt:
        return given
    own = grid.time_grid(problem.t_final, round(problem.t_final / problem.dt))
    if (times is not None or steps not in (None, DEFAULT_STEPS)) and (
        len(given) != len(own) or not np.allclose(given, own)
    ):
        name = "steps" if times is None else "times"
        raise InputError(f"{name} differs from the {len(own) - 1} steps that dt = {problem.dt:g} fixes; leave it out.")
    return own


def _coarse_rtol(method: Method, coarse: Problem, problems: list[Problem]) -> float:
    """The tolerance on the `coarse` mesh among the `problems`, which only gives the next one its start.

    In the paper's scheme it grows towards the coarser meshes, as their distance from the next mesh does.
    """
    own = getattr(method, "coarse_rtol", 0.0)
    if not (own and isinstance(method, NewtonKleinman) and method.scheme == "euler"):
        return own
    return ROUGH_RTOL if problems[-1].n <= SMALL_MESH else min(own * max(problems[-2].n / coarse.n, 1), ROUGH_RTOL)


def _hierarchy(problems: Iterable[Problem], prolongations: Iterable[Any]) -> tuple[list[Problem], list[Any]]:
    """The problems and the prolongations as lists, checked to fit each other."""
    for name, value in (("problems", problems), ("prolongations", prolongations)):
        convert.instance(name, value, Iterable, "pass a list, from coarse to fine")
    problems = list(problems)
    maps = [convert.real_array(f"prolongations[{i}]", matrix) for i, matrix in enumerate(prolongations)]
    for problem in problems:
        convert.instance("problem", problem, Problem, "build one with Problem(A, B, C, t_final=...)")
    if len(maps) != len(problems) - 1:
        raise InputError(
            f"There are {len(problems)} problems and {len(maps)} prolongations; "
            "give at least one problem, and one prolongation between each two."
        )
    for i, (coarse, fine, matrix) in enumerate(zip(problems, problems[1:], maps, strict=False)):
        if matrix.shape != (fine.n, coarse.n):
            raise InputError(f"prolongations[{i}] is {convert.shape_of(matrix)}; it must be {fine.n} x {coarse.n}.")
        if largest(matrix) > LARGEST_PROLONGATION:
            raise InputError(
                f"prolongations[{i}] has an entry of {largest(matrix):g}, which would make P overflow; it must "
                "interpolate states, with entries near one."
            )
        if fine.dt != coarse.dt:
            raise InputError(f"problems have dt = {coarse.dt} and {fine.dt}; give them one.")
        if fine.t_final != coarse.t_final:
            raise InputError(f"problems have t_final = {coarse.t_final} and {fine.t_final}; give them one horizon.")
    return problems, maps


def _resampled(guess: Solution, problem: Problem, times: Array, nested: bool) -> SymmetricTucker:
    """The guess at equal times to go, held constant where its horizon is shorter."""
    convert.instance("guess", guess, Solution, "pass the result of an earlier solve")
    if guess.problem.n != problem.n:
        remedy = "it must belong to the first problem, the coarsest" if nested else "for another mesh use solve_nested"
        raise InputError(f"guess has {guess.problem.n} states but the problem has {problem.n}; {remedy}.")
    time = np.empty((len(times), guess.ranks.time))
    for column, known in zip(time.T, guess.tensor.time.T, strict=True):
        column[:] = np.interp(times - times[-1], guess.times - guess.times[-1], known)
    return replace(guess.tensor, time=time, between=guess.tensor.between if guess.times[-1] == times[-1] else None)
