"""The nested iteration of the paper's section 3.3: each mesh starts from the solution on the one before."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from ..base.errors import ConvergenceError
from ..base.report import Level
from ..problem.problem import Problem
from ..solution.solution import Solution
from ..tensor.tucker import SymmetricTucker
from .trains import prolong

Solver = Callable[[Problem, SymmetricTucker | None], Solution]  # from a problem and a guess of P


def nested(
    problems: Sequence[Problem],
    prolongations: Sequence[Any],
    coarse: Solver,
    finest: Solver,
    guess: SymmetricTucker | None,
) -> Solution:
    """The solution on the last mesh, with a report of all. Where a prolongation is None, no guess is handed on."""
    levels: tuple[Level, ...] = ()
    try:
        for problem, prolongation in zip(problems, prolongations, strict=False):
            solution = coarse(problem, guess)
            levels += solution.report.levels
            guess = None if prolongation is None else prolong(solution.tensor, prolongation).tucker
        solution = finest(problems[-1], guess)
    except ConvergenceError as error:
        if error.report is not None:
            error.report = replace(error.report, levels=levels + error.report.levels)
        raise
    start = "coarser mesh" if levels and solution.report.start == "guess" else solution.report.start
    return solution.with_report(levels=levels + solution.report.levels, start=start)
