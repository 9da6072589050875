"""Not only the gain: P, costs, variances and simulations, on ordinary problems with weights of many orders."""

import os

import numpy as np
import ordinary
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import dre_tt as dre

from references import distance

COUNT = int(os.environ.get("DRE_TT_PROBLEMS", "3"))


@pytest.mark.parametrize("family", ordinary.FAMILIES, ids=lambda family: family.__name__)
def test_ordinary_problems_are_right_and_seldom_refused(family):
    found = {seed: ordinary.errors_of(family, seed) for seed in range(COUNT)}
    refused = [seed for seed, errors in found.items() if errors is None]
    wrong = [(seed, name) for seed, errors in found.items() for name in errors or {} if not np.max(errors[name]) <= 1]
    print(f"{family.__name__}: {len(refused)} of {COUNT} refused: {refused}")
    assert not wrong and len(refused) <= COUNT / 50


def test_P_is_right_in_the_users_units_where_it_falls_a_hundredfold():
    """The balanced coordinates of this problem hide the entries of P that are largest in the user's."""
    assert ordinary.errors_of(ordinary.continuous, 27)["matrix"][0] <= 0.5


def test_a_short_terminal_layer_and_a_last_jump_count_in_the_cost():
    """A single integrator with a cheap input must reach a terminal target that its running cost does not share."""
    R, Qf = 1e-6, 100.0
    solution = dre.solve(dre.Problem(0, 1, 1, R=R, Qf=Qf, t_final=100))
    run = dre.simulate(dre.track(solution, output=lambda t: 1.0 * (t >= 100)), 0.0)
    assert run.cost == pytest.approx(0.5 / (1 / Qf + 1 / np.sqrt(R)), rel=1e-3)


def test_small_variances_on_a_basis_come_with_a_notice():
    estimator = dre.kalman(dre.models.heat(17).problem, rtol=1e-4)
    with pytest.warns(dre.Notice, match="variance"):
        assert estimator.variance([0.01, 0.02]).min() > 0


def test_a_stable_plant_in_poor_units_is_held():
    A = np.array([[0, -5e3, 0], [2.5e4, -2e3, 0], [0, 1, 0]])
    problem = dre.Problem(A, [1.2e5, 0, 0], [[0, 1, 0], [0, 0, 1e3]], R=1e-2, Qf=1e6, t_final=0.01)
    solution = dre.solve(problem, dre.Projection("hold"), steps=10)
    assert dre.simulate(solution, [1, 2, 0]).cost == pytest.approx(solution.cost([1, 2, 0]), rel=1e-3)


def test_open_loop_of_many_integrators():
    problem = dre.Problem(np.eye(8, k=1), np.eye(8)[-1], t_final=45)
    with pytest.warns(dre.Notice, match=r"by about [23]%"):
        cost = dre.open_loop(problem, np.ones(8), steps=6000).cost
    assert 0.02 < abs(cost / dre.solve(problem).cost(np.ones(8)) - 1) < 0.03


def rod(n):
    return (n + 1) * sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n), format="lil")


def test_nodes_held_by_a_penalty_are_constraints():
    A, B, C = rod(122), np.linspace(1, 2, 122), np.ones(122) / 122
    inner = dre.solve(dre.Problem(A[1:-1, 1:-1], B[1:-1], C[1:-1], t_final=1))
    A[0, 0] = A[-1, -1] = -1e30
    solution = dre.solve(dre.Problem(A, B, C, t_final=1))
    assert distance(solution.gain([0, 0.9]), np.pad(inner.gain([0, 0.9]), ((0, 0), (0, 0), (1, 1)))) < 1e-5
    assert solution.history.basis.shape[1] <= inner.history.basis.shape[1] + 5


def test_rows_that_fix_a_node_are_called_so():
    A, E = rod(6), sp.lil_array(abs(rod(6)))
    A[[0, 5]], E[[0, 5]], E[:, 5] = np.eye(6)[[0, 5]], 0, 0
    assert "each fix one state" in dre.Problem(A, np.eye(6)[2], E=E, t_final=1).structure


def test_a_circuit_whose_current_is_the_derivative_of_its_source():
    """A source across a capacitor of picofarads, and a second one that floats, beside an inductor."""
    E = la.block_diag(1e-12, 3e-12 * np.array([[1, -1], [-1, 1]]), 1e-9, 0)
    A = np.array([[-1, 1, 0, 0, 1], [1, -2, 0, 0, 0], [0, 0, -1, -1, 0], [0, 0, 1, -1, 0], [-1, 0, 0, 0, 0]])
    with pytest.raises(dre.InputError, match="derivative 1 of input 0"):
        dre.Problem(A, np.eye(5)[4], np.eye(5)[4], E=E, t_final=1e-6)
