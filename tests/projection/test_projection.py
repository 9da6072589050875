import tracemalloc

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import dre_tt as dre
from dre_tt.dense.maps.flow import Flow
from dre_tt.dense.square_roots import factor_of

from references import (
    distance,
    euler_solution,
    explicit,
    flow_solution,
    full,
    gains,
    general_problem,
    ode_solution,
    random_problem,
    spring_chain,
)

KRYLOV, DENSE = dre.Projection(path="krylov"), dre.Projection(path="dense")
HEAT = dre.models.heat(15).problem


def varied(problem, **changes):
    return dre.Problem(**problem.arguments() | changes)


def some_grid(seed, t_final):
    inner = np.sort(np.random.default_rng(seed).uniform(0, 1, 40))
    return t_final * [np.linspace(0, 1, 151), np.r_[0, inner, 1], 1 - np.r_[np.geomspace(1, 1e-6, 30), 0]][seed % 3]


@pytest.mark.parametrize("seed", range(30))
def test_random_problems_agree_with_an_ode_solver_on_both_paths(seed):
    problem = random_problem(seed)
    times = some_grid(seed, problem.t_final)
    K, Y = ode_solution(problem, times)
    for method in (DENSE, KRYLOV):
        solution = dre.solve(problem, method, times=times)
        assert distance(gains(solution), K) <= 1e-5
        assert solution.cost(np.ones(problem.n)) == pytest.approx(Y[0].sum() / 2, rel=1e-4)
        assert solution.report.residual < 1e-4


def test_a_basis_far_smaller_than_the_problem_agrees_with_an_ode_solver():
    problem = random_problem(1, n=120)
    solution = dre.solve(problem, KRYLOV, steps=20)
    assert solution.report.steps[-1].ranks[1] < 90
    assert distance(gains(solution), ode_solution(problem, solution.times)[0]) <= 1e-5


@pytest.mark.parametrize("seed", range(9))
@pytest.mark.parametrize("path", ["dense", "krylov"])
def test_euler_scheme_agrees_with_algebraic_solves(seed, path):
    problem = random_problem(seed)
    solution = dre.solve(problem, dre.Projection("euler", path), times=some_grid(seed, problem.t_final))
    assert distance(gains(solution), euler_solution(problem, solution.times)[0]) <= 1e-5


HARD = {
    "heat": HEAT,
    "unstable": dre.models.convection_diffusion(15).problem,
    "unstable, seen only at the end": varied(dre.models.convection_diffusion(15).problem, Q=0),
    "repeated and zero outputs": dre.Problem(
        HEAT.A, HEAT.B, np.vstack([HEAT.C, HEAT.C[:2], 0 * HEAT.C[:1]]), E=HEAT.E, t_final=1
    ),
    "singular weight": varied(HEAT, Q=np.ones((9, 9))),
    "cheap control": varied(HEAT, R=1e-10),
    "heavy terminal weight": varied(HEAT, Qf=1e8),
    "long horizon": varied(HEAT, t_final=1e5),
    "lightly damped": spring_chain(120),
    "stiff springs": spring_chain(120, stiffness=4e6, t_final=0.01),
}


@pytest.mark.parametrize("name", HARD)
def test_krylov_path_meets_the_contract_and_knows_its_error(name):
    """The reference is the flow of the whole equation, in square roots."""
    problem, (A, B, _, _, R, _), d = HARD[name], explicit(HARD[name]), full(HARD[name])
    solution, x = dre.solve(problem, KRYLOV, steps=30), np.ones(problem.n)
    H, X = (factor_of(weight).mapped(C.T) for weight, C in ((d.Q, d.C), (d.Qf, d.Cf)))
    flow = Flow(A, factor_of(la.inv(R)).mapped(B), H, problem.t_final / 30)
    states = [X, *flow.walk(X, [flow.unit] * 30)][::-1]
    error = distance(gains(solution), np.array([state.rows(la.solve(R, B.T)) for state in states]))
    assert error <= min(1e-5, 10 * solution.report.error_estimate + 1e-8)
    assert solution.cost(x) == pytest.approx(la.norm(x @ states[0].columns) ** 2 / 2, rel=1e-3)


@pytest.mark.parametrize("change", ["units", "negated", "permuted", "mixed"])
def test_gain_does_not_depend_on_how_the_equations_are_written(change):
    rng, unit = np.random.default_rng(0), sp.eye_array(HEAT.n, format="csr")
    states = 10 ** rng.uniform(-5, 5, HEAT.n) if change == "units" else np.ones(HEAT.n)
    rows = {
        "units": sp.diags_array(10 ** rng.uniform(-5, 5, HEAT.n)),
        "negated": -unit,
        "permuted": unit[rng.permutation(HEAT.n)],
        "mixed": unit + 0.4 * sp.eye_array(HEAT.n, k=1),
    }[change]
    A, E = (rows @ matrix @ sp.diags_array(states) for matrix in (HEAT.A, HEAT.E))
    rewritten = varied(HEAT, A=A, E=E, B=rows @ HEAT.B, C=HEAT.C * states, Cf=None)
    expected = gains(dre.solve(HEAT, steps=20, rtol=1e-8)) * states
    assert distance(gains(dre.solve(rewritten, KRYLOV, steps=20)), expected) <= 1e-5


def test_gain_stays_right_beside_an_unstabilisable_mode_that_grows_to_1e34():
    solution = dre.solve(dre.Problem(np.diag([1.0, -2]), [0, 1], t_final=40))
    tanh = np.tanh(np.sqrt(5) * (40 - solution.times))
    assert distance(gains(solution)[:, 0], np.outer(tanh / (np.sqrt(5) + 2 * tanh), [0, 1])) <= 1e-5
    assert solution.cost([1, 0]) == pytest.approx(np.expm1(80) / 4, rel=1e-5)


def test_long_horizon_reaches_the_algebraic_solution():
    d = full(HEAT)
    P = la.solve_continuous_are(la.solve(d.E, d.A), la.solve(d.E, d.B), d.C.T @ d.C, d.R)
    K = la.solve(d.R, la.solve(d.E, d.B).T @ P)
    assert la.norm(dre.solve(HEAT).gain(0.0) - K) <= 1e-5 * la.norm(K)


def test_many_steps_are_interpolated_within_the_tolerance():
    problem = general_problem()
    solution = dre.solve(problem, steps=100_000)
    times = solution.times[np.r_[0:100_000:997, 99_990:100_001]]
    assert distance(gains(solution, times), ode_solution(problem, times)[0]) <= 1e-5


@pytest.mark.parametrize("steps", [1, 7, 1000])
@pytest.mark.parametrize("problem", [general_problem(), spring_chain(20)])
def test_contract_holds_between_grid_points_whatever_the_grid(problem, steps):
    times = problem.t_final * np.r_[0, np.sort(np.random.default_rng(0).random(50)), 0.99991, 1]
    solution, (K, Y) = dre.solve(problem, steps=steps), ode_solution(problem, times)
    assert distance(gains(solution, times), K) <= 1e-5
    E = problem.E.toarray()
    assert distance(np.array([E.T @ solution.matrix(t) @ E for t in times[::10]]), Y[::10]) <= 1e-5


@pytest.mark.parametrize("terms", [{}, {"Qf": 1.0, "N": 0.01, "E": sp.diags_array(np.linspace(1, 2, 110))}])
def test_waves_take_the_chandrasekhar_equations_and_store_little(terms):
    problem = varied(dre.models.string(110, damping=0, t_final=1.5).problem, **terms)
    solution, times = dre.solve(problem), np.array([0, 0.3217, 1.1234, 1.4981, 1.5])
    K, Y = flow_solution(problem, times)
    assert solution.report.steps[-1].reason == "Chandrasekhar"
    assert distance(gains(solution, times), K) <= 1e-5
    assert solution.cost(np.arange(110), times[1]) == pytest.approx(
        np.arange(110) @ Y[1] @ np.arange(110) / 2, rel=1e-4
    )
    assert solution.nbytes < 0.1 * 1000 * Y[0].nbytes


def test_oscillation_gets_complex_poles_and_diffusion_real_ones():
    class Watching(dre.SuperLU):
        def factorize(self, matrix):
            kinds.add(matrix.dtype.kind)
            return super().factorize(matrix)

    for problem, expected in ((HEAT, {"f"}), (spring_chain(120), {"f", "c"})):
        kinds = set()
        dre.solve(problem, dre.Projection(path="krylov", solver=Watching()), steps=5)
        assert kinds == expected


def test_path_is_chosen_by_size():
    assert dre.solve(general_problem(), steps=5).report.steps[0].reason == "dense path"
    assert dre.solve(dre.models.heat(25).problem, steps=5).report.steps[-1].reason == "converged"


def test_full_state_weight_on_a_large_system_forms_no_square_array():
    """Along B the equation is p' = 1 − 2p − n p², which settles within the horizon."""
    n = 50_000
    problem = dre.Problem(-sp.eye_array(n), np.ones(n), t_final=1)
    tracemalloc.start()
    with pytest.raises(dre.ConvergenceError, match="not of low rank"):
        dre.solve(problem, dre.NewtonKleinman())
    refusing = tracemalloc.get_traced_memory()[1]
    K = dre.solve(problem).gain(0)
    solving = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert refusing < 200 * n * 8 and solving < 1000 * n * 8
    assert np.allclose(K, (np.sqrt(1 + n) - 1) / n, rtol=1e-5, atol=0)


def test_missing_the_tolerance_raises_with_the_last_iterate():
    with pytest.raises(dre.ConvergenceError, match="max_rank") as caught:
        dre.solve(HEAT, dre.Projection(max_rank=70), steps=10, rtol=1e-9)
    assert caught.value.report.error_estimate > 1e-9
    assert distance(gains(caught.value.solution), gains(dre.solve(HEAT, steps=10))) < 0.1


def test_overflow_raises():
    with pytest.raises(dre.ConvergenceError, match="shorten the horizon"):
        dre.solve(dre.Problem(A=10, B=0, t_final=100))
