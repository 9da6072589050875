"""An inner solver that was written against the released interface."""

from dataclasses import replace

import dre_tt as dre
from dre_tt.newton.system import InnerResult, InnerSolver

from references import distance, euler_solution, gains, general_problem


class Relabelled:
    def check(self, n, steps):
        dre.SparseAmen().check(n, steps)

    def solve(self, system, guess, rtol, workspace):
        result = dre.SparseAmen().solve(system, guess, rtol, workspace)
        assert isinstance(result, InnerResult) and system.residual(result.tensor) == result.residual
        return replace(result, reason="mine")


def test_it_is_used_and_gives_the_right_gain():
    assert isinstance(Relabelled(), InnerSolver)
    solution = dre.solve(problem := general_problem(), dre.NewtonKleinman(Relabelled()), steps=10)
    assert {step.reason for step in solution.report.steps} == {"mine"}
    assert distance(gains(solution), euler_solution(problem, solution.times)[0]) <= 1e-5
