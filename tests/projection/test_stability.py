"""On an infinite horizon the closed loop is stable or the call raises, whatever the cost fails to see."""

import os

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import dre_tt as dre
from dre_tt.projection.stability import hidden_modes as stability
from dre_tt.projection.stability.dissipation import is_plainly_bounded
from dre_tt.standard_form.form import StandardForm

from unequal import rod, row_error

COUNT = int(os.environ.get("DRE_TT_PROBLEMS", "8"))
KRYLOV = dre.Projection(path="krylov")


def second_difference(nodes):
    return (nodes + 1) ** 2 * sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(nodes, nodes))


def bump(nodes, centre):
    return np.exp(-(((np.arange(1, nodes + 1) / (nodes + 1) - centre) / 0.1) ** 2))


def with_hidden_modes(seed, nodes=120):
    """A rod or a damped string beside copies of a growing mode, real or complex, which the cost barely sees."""
    rng, unit = np.random.default_rng(seed), sp.eye_array(nodes)
    if rng.random() < 0.3:
        T = second_difference(nodes)
        A = sp.block_array([[None, unit], [T, 10 ** rng.uniform(-3, -2) * T - unit]])
        b, c = np.pad(bump(nodes, 0.3), (nodes, 0)), np.pad(bump(nodes, 0.6) / nodes, (0, nodes))
    else:
        part = rod(nodes, 10 ** rng.uniform(-2, 0), rng.choice([0, 5]))
        A, b, c = part.A, part.B[:, 0], part.C[0]
    growth, frequency, copies = 10 ** rng.uniform(-2, 1), 10 ** rng.uniform(-1, 2.7), rng.integers(1, 4)
    mode = np.array([[growth, frequency], [-frequency, growth]]) if rng.random() < 0.6 else np.array([[growth]])
    extra = copies * len(mode)
    A = sp.lil_array(sp.block_diag([A, *[mode] * copies]))
    B = np.vstack([np.outer(b, rng.standard_normal(copies)), np.kron(np.eye(copies), np.ones((len(mode), 1)))])
    C = np.append(c, rng.choice([0, 1e-12, 1e-6]) * rng.standard_normal(extra))[None]
    turn = sp.eye_array(len(B), format="lil")
    for i, j in zip(range(40, 40 + extra * (rng.random() < 0.5)), range(len(B) - extra, len(B)), strict=False):
        turn[i, i], turn[i, j], turn[j, i], turn[j, j] = 0.8, 0.6, -0.6, 0.8
    A, B, C = turn @ A @ turn.T, turn @ B, C @ turn.T
    if rng.random() < 0.35:  # by the trapezoidal rule
        E, dt = sp.eye_array(len(B)), 0.01
        return dre.Problem(E + dt / 2 * A, dt * B, C, E=E - dt / 2 * A, R=1e-2, dt=dt, t_final=np.inf)
    return dre.Problem(A, B, C, R=1e-2, t_final=np.inf)


def newton_step(problem, K):
    """The next gain of Kleinman's or Hewer's iteration, which is far nearer to the optimal one if K stabilises."""
    A, B, R = la.solve(problem.E.toarray(), problem.A.toarray()), la.solve(problem.E.toarray(), problem.B), problem.R
    loop, cost = A - B @ K, problem.C.T @ problem.C + K.T @ R @ K
    poles = la.eigvals(loop)
    assert (np.abs(poles).max() < 1) if problem.dt else (poles.real.max() < 0), "the closed loop is unstable"
    if not problem.dt:
        return la.solve(R, B.T @ la.solve_continuous_lyapunov(loop.T, -cost))
    for _ in range(30):
        loop, cost = loop @ loop, cost + loop.T @ cost @ loop
    return la.solve(R + B.T @ cost @ B, B.T @ cost @ A)


def test_hidden_modes_are_stabilised_optimally_and_seldom_refused():
    refused, wrong = [], []
    for seed in range(COUNT):
        try:
            solution = dre.solve(problem := with_hidden_modes(seed), KRYLOV)
        except dre.ConvergenceError:
            refused.append(seed)
            continue
        right = row_error(solution.gain(), newton_step(problem, solution.gain())) <= 1e-5
        wrong += [seed] * (not right or solution.report.stability != stability.TESTED)
    print(f"{len(refused)} of {COUNT} refused: {refused}")
    assert not wrong and len(refused) <= COUNT / 100


def test_equal_unstable_rods_are_all_stabilised_though_the_cost_sees_one():
    A = sp.block_diag([second_difference(80) + 15 * sp.eye_array(80)] * 3)
    problem = dre.Problem(A, np.kron(np.eye(3), np.ones((80, 1))), np.repeat([1 / 80, 0, 0], 80), t_final=np.inf)
    K = dre.solve(problem, KRYLOV).gain()
    assert row_error(K, newton_step(problem, K)) <= 1e-5


def test_a_growing_oscillation_that_the_cost_barely_sees_is_kept_on_a_finite_horizon():
    T, unit = second_difference(60), sp.eye_array(60)
    A = sp.block_diag([sp.block_array([[None, unit], [T, 1e-3 * T - unit]]), [[5, 300], [-300, 5]]])
    B, C = np.r_[np.zeros(60), bump(60, 0.3), 1, 1], np.r_[bump(60, 0.6) / 60, np.zeros(60), 1e-12, 1e-12]
    K = dre.solve(dre.Problem(A, B, C, t_final=10), KRYLOV).gain(0.0)
    assert la.eigvals(A.toarray() - np.outer(B, K)).real.max() < 0


def test_a_damped_string_keeps_its_structure_and_needs_few_vectors():
    unit = sp.eye_array(100)
    problem = dre.Problem.second_order(
        unit, 5 * unit, -second_difference(100), bump(100, 0.3), bump(100, 0.6)[None] / 100, R=1e-2, t_final=np.inf
    )
    solution = dre.solve(problem, KRYLOV)
    assert row_error(solution.gain(), newton_step(problem, solution.gain())) <= 1e-5
    assert solution.report.steps[-1].ranks[1] < 130 and solution.report.stability.startswith("shown")


def finite_eigenvalues(problem):
    values = la.eigvals(problem.A.toarray(), problem.E.toarray())
    return values[np.abs(values) < 1e8]


@pytest.mark.parametrize(("source", "bounded"), [(0, True), (12, False), (-1e4, True)])
def test_an_implicit_step_of_diffusion_is_bounded_unless_it_has_a_source(source, bounded):
    mass = sp.diags_array([1 / 6, 4 / 6, 1 / 6], offsets=[-1, 0, 1], shape=(40, 40))
    change = 0.005 * (second_difference(40) + source * mass)
    problem = dre.Problem(mass + change, bump(40, 0.3), bump(40, 0.6), E=mass - change, dt=0.01, t_final=10)
    assert (np.abs(finite_eigenvalues(problem)).max() < np.exp(0.1 * 0.01)) == bounded
    assert is_plainly_bounded(StandardForm.of(problem), 0.1) == bounded


@pytest.mark.parametrize(("source", "bounded"), [(0, True), (3, False)])
def test_a_viscous_flow_is_bounded_unless_it_has_a_source(source, bounded):
    flow = dre.models.oseen(6).problem
    problem = flow.replace(A=flow.A + source * flow.E)
    assert (finite_eigenvalues(problem).real.max() < 0.25) == bounded
    assert is_plainly_bounded(StandardForm.of(problem), 0.25) == bounded


def test_a_constraint_that_does_work_may_destabilise_states_that_all_decay_alone():
    A = sp.csc_array([[-1.0, 0, 1], [0, -10, -0.9], [1, 1, 0]])
    problem = dre.Problem(A, [1, 0, 0], [0, 1, 0], E=sp.diags_array([1.0, 1, 0]), t_final=1)
    flipped = problem.replace(A=sp.csc_array([[-1.0, 0, -0.9], [0, -10, 1], [1, 1, 0]]))
    assert max(finite_eigenvalues(case).real.max() for case in (problem, flipped)) > 1
    assert not any(is_plainly_bounded(StandardForm.of(case), 1.0) for case in (problem, flipped))


def test_the_report_says_how_stability_was_shown():
    cooled = dre.Problem(second_difference(200), bump(200, 0.3), bump(200, 0.6) / 200, t_final=np.inf)
    assert dre.solve(cooled).report.stability == stability.DISSIPATIVE
    assert dre.lqr(0, 1, 1, 1).report.stability == stability.DENSE
    assert dre.lqr(0, 1, 1, 1, t_final=1).report.stability == ""


def test_a_test_that_runs_out_of_work_gives_a_notice(monkeypatch):
    monkeypatch.setattr(stability, "budget", lambda n: 1)
    problem = dre.Problem(**dre.models.heat(13).problem.arguments() | {"t_final": np.inf, "N": 1e-3 * np.eye(9, 5)})
    with pytest.warns(dre.Notice, match="stability .* not shown"):
        assert dre.solve(problem, KRYLOV).report.stability == stability.NOT_SHOWN
