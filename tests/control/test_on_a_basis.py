"""A simulation on a basis, against one with all states."""

import numpy as np
import pytest
import scipy.sparse as sp

import dre_tt as dre
from dre_tt.control.simulation import on_a_basis as reduced

HEAT, FLOW = dre.models.heat(19, t_final=1).problem, dre.models.convection_diffusion(19, t_final=1).problem
UNITS = sp.diags_array(10.0 ** np.linspace(-3, 3, HEAT.n))


def changed(problem, **changes):
    return dre.Problem(**problem.arguments() | changes)


def both_ways(monkeypatch, *arguments, **options):
    """Also gives whether a basis served."""
    whole, served = dre.simulate(*arguments, **options | {"rtol": 1e-6}), []

    def watched(*run):
        served.append(reduced.on_a_basis(*run))
        return served[0]

    monkeypatch.setattr(reduced, "WORTH_A_BASIS", 0)
    monkeypatch.setattr("dre_tt.control.simulation.simulate.on_a_basis", watched)
    run = dre.simulate(*arguments, **options | {"rtol": 1e-4})
    assert run.cost == pytest.approx(whole.cost, rel=1e-4)
    errors, sizes = (np.linalg.norm(rows, axis=1) for rows in (run.states - whole.states, whole.states))
    assert errors.max() <= 1e-4 * sizes.max()
    return served[0] is not None


@pytest.mark.parametrize(
    ("problem", "scheme"),
    [
        (FLOW, "exact"),
        (changed(HEAT, N=1e-3 * np.eye(9, 5)), "hold"),
        (changed(HEAT, A=HEAT.A @ UNITS, E=HEAT.E @ UNITS, C=HEAT.C @ UNITS, Cf=None), "euler"),
    ],
)
def test_a_target_a_drift_and_a_disturbance(monkeypatch, problem, scheme):
    x0, drift, push = np.random.default_rng(0).standard_normal((3, problem.n))
    solution = dre.solve(problem, dre.Projection(scheme), steps=8, rtol=1e-3)
    controller = dre.track(solution, output=1.0, drift=problem.E @ drift)
    assert both_ways(monkeypatch, controller, x0, disturbance=problem.E @ push)


def test_the_infinite_horizon(monkeypatch):
    solution = dre.solve(changed(FLOW, t_final=np.inf), rtol=1e-3)
    assert both_ways(monkeypatch, solution, np.ones(FLOW.n), t_final=0.5, steps=10)


def test_transport_takes_all_states_where_no_small_basis_holds_it(monkeypatch):
    n = 400
    A = n * sp.diags_array([1.0, -1.0], offsets=[-1, 0], shape=(n, n))
    solution = dre.solve(dre.Problem(A, np.eye(n, 1), np.eye(1, n), t_final=0.5), steps=10, rtol=1e-3)
    monkeypatch.setattr(reduced, "MOST_VECTORS", 25)
    assert not both_ways(monkeypatch, solution, 1.0 * (np.arange(n) % 100 < 5))


def test_a_plant_that_nothing_moves_stays_at_rest(monkeypatch):
    monkeypatch.setattr(reduced, "WORTH_A_BASIS", 0)
    solution = dre.solve(dre.Problem(-np.eye(2), np.zeros(2), t_final=1))
    assert not dre.simulate(solution, [0, 0]).states.any()
