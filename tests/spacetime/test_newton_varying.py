"""The paper's method on matrices that vary."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg as la

import dre_tt as dre
from dre_tt import spacetime
from dre_tt.spacetime.amen.sweep import change_by_a_sweep

from changing import quick, riccati, varying_problem
from references import distance, gains, newton

INNER = [dre.SparseAmen, pytest.param(dre.TtpyAmen, marks=pytest.mark.ttpy)]


@pytest.mark.parametrize(
    "method", [dre.Projection("euler"), newton(), pytest.param(newton(dre.TtpyAmen()), marks=pytest.mark.ttpy)]
)
def test_euler_steps_with_the_matrices_of_the_earlier_time(method):
    problem = varying_problem(2, 4)
    solution, X, expected = dre.solve(problem, method, steps=24, rtol=1e-5), problem.Cf.T @ problem.Qf @ problem.Cf, []
    for d in map(quick(problem), solution.times[-2::-1]):
        weight = d.H + X / solution.times[1]
        X = la.solve_continuous_are(d.A - np.eye(4) / (2 * solution.times[1]), d.B, (weight + weight.T) / 2, d.R, s=d.N)
        expected.insert(0, la.solve(d.R, d.B.T @ X + d.N.T))
    assert distance(gains(solution)[:-1], np.array(expected)) < 1e-4


@pytest.mark.parametrize("inner", INNER)
def test_exact_scheme(inner):
    problem = varying_problem(3, 4, names="ABEQ")
    solution, times = (
        dre.solve(problem, newton(inner(), scheme="exact"), rtol=1e-4),
        np.linspace(0, 0.99, 15) * problem.t_final,
    )
    assert distance(gains(solution, times), np.array([*map(riccati(problem)[0], times)])) < 1e-3


@pytest.mark.parametrize(
    ("seed", "n", "rtol"),
    [
        pytest.param(11, 4, 1e-4, id="a row of the gain is far smaller than P"),
        pytest.param(5, 6, 1e-6, id="a long panel follows a jump of E"),
    ],
)
def test_exact_scheme_holds_every_row_of_the_gain(seed, n, rtol):
    problem = varying_problem(seed, n, names="ABEQ")
    solution = dre.solve(problem, newton(scheme="exact"), rtol=rtol)
    expected = np.array([*map(riccati(problem)[0], solution.times)])
    errors, sizes = (np.linalg.norm(K, axis=2) for K in (gains(solution) - expected, expected))
    assert (errors <= 4 * rtol * np.maximum(sizes, 1e-3 * sizes.max())).all()


@pytest.mark.parametrize("scheme", ["euler", "exact"])
def test_nested(scheme):
    problems, prolongations = dre.models.hierarchy(dre.models.stirred, [3, 5], t_final=0.5)
    solution = dre.solve_nested(problems, prolongations, newton(scheme=scheme), steps=20, rtol=1e-3)
    assert distance(gains(solution), gains(dre.solve(problems[-1], dre.Projection(scheme), steps=20))) < 1e-2
    assert [level.n for level in solution.report.levels] == [9, 25]


def test_the_check_of_another_solver_measures_the_gain_of_the_varying_plant():
    """Parts of this gain come near zero at some times, where those of the nominal plant do not."""
    problem = varying_problem(2, 4)
    solution = dre.solve(problem, dre.Projection("euler"), steps=24, rtol=1e-10)
    system = spacetime.lyapunov_system(problem, solution.times, spacetime.TensorTrain(solution.tensor))
    exact, at = spacetime.amen_solve(system, None, 1e-10).tucker, system.coefficients
    noise = np.random.default_rng(0).standard_normal(exact.core.shape)
    wrong = replace(exact, core=exact.core + 1e-7 * la.norm(exact.core) * (noise + noise.swapaxes(1, 2)))
    error = at.gain_distance(*(at.feedback(system.form.balanced(P)) for P in (wrong, exact)), 1e-5)
    assert change_by_a_sweep(system, wrong, 1e-5) == pytest.approx(error, rel=0.1)
