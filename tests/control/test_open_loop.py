import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla

import dre_tt as dre

from references import general_problem, orders


def direct(problem, x0, desired, steps):
    """States, inputs and adjoint for j = 1 … steps, from the Karush-Kuhn-Tucker matrix of the discrete problem."""
    A, B, C, E, Q, R, N, Qf, Cf = (
        sp.csr_array(getattr(problem, name)) for name in ["A", "B", "C", "E", "Q", "R", "N", "Qf", "Cf"]
    )
    tau, unit, last = (
        problem.t_final / steps,
        sp.eye_array(steps),
        sp.diags_array(1.0 * (np.arange(steps) == steps - 1)),
    )
    hessian = sp.kron(unit, tau * C.T @ Q @ C) + sp.kron(last, Cf.T @ Qf @ Cf)
    cross, dynamics = sp.kron(unit, tau * C.T @ N), sp.kron(sp.eye_array(steps, k=-1), E) - sp.kron(unit, E - tau * A)
    inputs = sp.kron(unit, tau * B)
    matrix = sp.block_array(
        [[hessian, cross, dynamics.T], [cross.T, sp.kron(unit, tau * R), inputs.T], [dynamics, inputs, None]]
    )
    target = np.concatenate([desired(tau * j) for j in range(1, steps + 1)])
    rhs = np.concatenate([hessian @ target, cross.T @ target, -E @ x0, np.zeros((steps - 1) * problem.n)])
    x, u, p = np.split(spla.spsolve(matrix.tocsc(), rhs), np.cumsum([problem.n, problem.m]) * steps)
    cost = ((x - target) @ (hessian @ (x - target) + 2 * cross @ u) + tau * u @ (sp.kron(unit, R) @ u)) / 2
    return [part.reshape(steps, -1) for part in (x, u, p)], cost


@pytest.mark.parametrize(
    "problem",
    [
        general_problem(),
        dre.models.heat_1d(200).problem,
        dre.models.heat(11).problem,
        dre.models.convection_diffusion(11, t_final=0.3).problem,
    ],
    ids=["general", "distributed", "heat", "unstable"],
)
def test_matches_a_direct_sparse_solve(problem):
    place = np.linspace(0, 1, problem.n)
    x0, desired = np.cos(3 * place), lambda t: np.sin(2 * place + t)
    result = dre.open_loop(problem, x0, state=desired, steps=37, rtol=1e-7)
    expected, cost = direct(problem, x0, desired, 37)
    for ours, theirs in zip((result.states, result.inputs, result.adjoint), expected, strict=True):
        assert np.linalg.norm(ours[1:] - theirs) <= 1e-6 * np.linalg.norm(theirs)
    assert result.cost == pytest.approx(cost, rel=1e-6)
    assert np.array_equal(result.states[0], x0)


def test_open_and_closed_loop_agree_up_to_first_order():
    problem = general_problem()
    x0, y = np.linspace(-1, 1, problem.n), lambda t: np.array([np.sin(3 * t), 1.0, t])
    closed = dre.simulate(dre.track(dre.solve(problem, steps=400), output=y), x0).states
    errors = [
        np.linalg.norm(dre.open_loop(problem, x0, output=y, steps=400 * k).states[::k] - closed)
        / np.linalg.norm(closed)
        for k in (1, 2, 4)
    ]
    assert errors[-1] < 0.01 and orders(errors) == pytest.approx(1, abs=0.15)


def test_rest_stays_at_rest():
    result = dre.open_loop(general_problem(), np.zeros(8), steps=5)
    assert result.cost == 0 and not np.asarray(result.states).any()


def test_never_forms_an_array_of_all_states_at_all_times():
    model, steps = dre.models.heat_1d(5000), 6000
    tracemalloc.start()
    result = dre.open_loop(model.problem, np.cos(model.axis), state=lambda t: t * model.axis, steps=steps, rtol=1e-3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.states.shape == (steps + 1, 5000) and peak < 8 * 5000 * steps


def test_missing_the_tolerance_raises(monkeypatch):
    monkeypatch.setattr("dre_tt.control.open_loop.solver.MAX_ITERATIONS", 2)
    model = dre.models.heat_1d(200)
    with pytest.raises(dre.ConvergenceError, match="rtol = 1e-06"):
        dre.open_loop(model.problem, model.axis, steps=50)


@pytest.mark.parametrize("hertz", [1, 300])
def test_a_grid_too_coarse_gets_a_notice_with_steps_that_do(hertz):
    """Beside a slow mode, so that a fast one which any near grid damps away is not the whole cost."""
    w = 2 * np.pi * hertz
    problem = dre.Problem([[0, w, 0], [-w, -0.1, 0], [0, 0, -0.1]], [0, 1, 1], R=10, t_final=1 / hertz**0.5)
    with pytest.warns(dre.Notice, match="steps") as notices:
        dre.open_loop(problem, np.ones(3), steps=50)
    steps = int(str(notices[0].message).split("About ")[1].split()[0])
    optimal = dre.solve(problem).cost(np.ones(3))
    assert dre.open_loop(problem, np.ones(3), steps=steps).cost == pytest.approx(optimal, rel=0.01)


def test_a_chain_of_integrators_is_solved():
    problem = dre.Problem(np.eye(8, k=1), np.eye(8)[-1], t_final=20)
    optimal = dre.solve(problem).cost(np.ones(8))
    assert dre.open_loop(problem, np.ones(8), steps=20_000).cost == pytest.approx(optimal, rel=0.01)
