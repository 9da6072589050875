import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import dre_tt as dre

from references import distance, explicit, full, gains, general_problem

PROBLEM = general_problem()
X0 = np.linspace(-1, 1, PROBLEM.n)


def wave(t):
    return np.array([np.sin(3 * t), 1.0, t])


def reference_feedforward(problem, desired, times):
    """The Riccati equation and the linear one for the adjoint's offset, integrated together."""
    (A, B, Q, N, R, terminal), d, n = explicit(problem), full(problem), problem.n

    def slope(s, values):
        Y, r, y = values[:-n].reshape(n, n), values[-n:], desired(problem.t_final - s)
        K = la.solve(R, B.T @ Y + N.T)
        riccati = A.T @ Y + Y @ A + Q - K.T @ R @ K
        return np.append((riccati + riccati.T) / 2, (A - B @ K).T @ r - (d.C.T @ d.Q - K.T @ d.N.T) @ y)

    z = d.Cf @ la.lstsq(d.C, desired(problem.t_final))[0]
    start = np.append(terminal, -d.Cf.T @ d.Qf @ z)
    run = solve_ivp(slope, (0, times[-1]), start, "DOP853", times[-1] - times[::-1], rtol=1e-11, atol=1e-13)
    return np.array([la.solve(R, d.N.T @ desired(t) - B.T @ r) for t, r in zip(times, run.y[-n:].T[::-1], strict=True)])


def with_constant_state(problem, y):
    """Tracking y as plain regulation of a system with one more state, which stays at one."""
    d = full(problem)
    return dre.Problem(
        **vars(d)
        | {
            "A": la.block_diag(d.A, 0),
            "E": la.block_diag(d.E, 1),
            "B": np.pad(d.B, ((0, 1), (0, 0))),
            "C": np.column_stack([d.C, -y]),
            "Cf": np.column_stack([d.Cf, -d.Cf @ la.lstsq(d.C, y)[0]]),
        }
    )


@pytest.mark.parametrize("times", [np.linspace(0, 2, 41), 2 * np.linspace(0, 1, 61) ** 1.5])
def test_feedforward_for_a_moving_target(times):
    controller = dre.track(dre.solve(PROBLEM, times=times, rtol=1e-8), output=wave)
    inputs = np.array([controller.input(t, 0 * X0) for t in times])
    assert distance(inputs, reference_feedforward(PROBLEM, wave, times)) < 1e-6


@pytest.mark.parametrize("method", [dre.Projection(), dre.Projection("euler"), dre.NewtonKleinman()])
@pytest.mark.parametrize("problem", [PROBLEM, dre.models.heat(13).problem])
def test_constant_target_equals_regulation_of_an_augmented_system(method, problem):
    y, solution = np.linspace(1, 2, problem.p), dre.solve(problem, method, steps=20)
    reference = dre.solve(
        with_constant_state(problem, y), dre.Projection(solution.report.scheme, "dense"), steps=20, rtol=1e-8
    )
    assert distance(np.asarray(dre.track(solution, output=y).feedforward), -gains(reference)[:, :, -1]) < 1e-4


@pytest.mark.parametrize("Qf", [1.0, 1e10])
@pytest.mark.parametrize("problem", [PROBLEM, dre.Problem(-1, 1, 1, t_final=2, N=0.3)])
def test_the_euler_scheme_with_a_moving_target_and_input(problem, Qf):
    """A drift, even of zero, makes it solve the Riccati equation anew."""
    problem, times = dre.Problem(**problem.arguments() | {"Qf": Qf}), 2 * np.linspace(0, 1, 31) ** 1.5
    signals = {"output": lambda t: wave(t)[: problem.p], "input": np.cos}
    loose, tight = (dre.solve(problem, dre.Projection("euler"), times=times, rtol=rtol) for rtol in (1e-5, 1e-8))
    reference = np.asarray(dre.track(tight, **signals, drift=0.0).feedforward)
    assert distance(np.asarray(dre.track(loose, **signals).feedforward)[:-1], reference[:-1]) < 1e-4


def test_a_huge_last_row_leaves_the_other_rows_of_the_feedforward_whole():
    problem = dre.Problem(-np.eye(2), np.eye(2), Qf=[1e12, 0], t_final=1)
    controller = dre.track(dre.solve(problem, steps=10), output=[1, 1])
    between = np.array([*map(controller.ahead, controller.solution.times)])
    assert distance(np.asarray(controller.feedforward), between) < 1e-5


@pytest.mark.parametrize("steps", [3, 200])
def test_feedforward_meets_its_tolerance_between_grid_points(steps):
    controller, times = dre.track(dre.solve(PROBLEM, steps=steps), output=wave), np.linspace(0, 2, 38)
    assert distance(np.array([*map(controller.ahead, times)]), reference_feedforward(PROBLEM, wave, times)) < 1e-5


def test_feedforward_follows_a_pulse_of_one_sample():
    solution, pulse = dre.solve(dre.Problem(-1, 1, 1, t_final=40), steps=400), np.eye(401)[123]
    rate = 2**0.5  # of the closed loop, through which the hat is filtered
    area = 2 * (np.cosh(0.1 * rate) - 1) / (0.1 * rate**2)
    assert dre.track(solution, output=pulse).ahead(11.03).item() == pytest.approx(area * np.exp(-1.27 * rate), rel=1e-5)
    pushed = dre.simulate(solution, 0, disturbance=pulse)
    assert pushed.states[130, 0] == pytest.approx(area * np.exp(-0.7 * rate), rel=1e-3)


def test_end_state_is_reached_under_a_huge_terminal_weight():
    """The least effort that moves a unit mass by one in unit time is 12."""
    solution = dre.solve(dre.Problem([[0, 1], [0, 0]], [0, 1], Q=0, Qf=1e10, t_final=1))
    with pytest.warns(dre.Notice, match="The states are not affected"):
        result = dre.simulate(dre.track(solution, state=[1, 0]), [0, 0])
    assert result.cost == pytest.approx(6, rel=1e-3)
    assert_allclose(result.states[-1], [1, 0], atol=1e-5)


def test_state_output_samples_and_function_are_one_target():
    solution = dre.solve(PROBLEM, steps=20)
    ramp = np.outer(1 + solution.times, X0)
    expected = np.asarray(dre.track(solution, state=lambda t: (1 + t) * X0).feedforward)
    for target in ({"state": ramp}, {"output": ramp @ PROBLEM.C.T}):
        assert_allclose(dre.track(solution, **target).feedforward, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ({}, "needs a target"),
        ({"state": X0, "output": 1}, "one target"),
        ({"output": [1, 2]}, "output has shape"),
        ({"state": lambda t: [t]}, r"state\(2\)"),
        ({"output": [1, np.nan, 0]}, "output holds nan"),
    ],
)
def test_bad_targets(target, message):
    with pytest.raises(dre.InputError, match=message):
        dre.track(dre.solve(PROBLEM, steps=5), **target)


def test_an_output_that_leaves_the_terminal_target_open_is_refused():
    solution = dre.solve(dre.Problem(-np.eye(2), [1, 1], [1, 0], Cf=[0, 1], Qf=1, t_final=1), steps=5)
    with pytest.raises(dre.InputError, match="desired state"):
        dre.track(solution, output=1)


@pytest.mark.parametrize("rtol", [1e-3, 1e-7])
@pytest.mark.parametrize("times", [np.linspace(0, 2, 4), 2 * np.linspace(0, 1, 101) ** 1.7])
@pytest.mark.parametrize("problem", [PROBLEM, dre.Problem([[0, 60], [-60, -0.1]], [0, 1], R=10, t_final=2)])
def test_simulated_cost_is_within_rtol_of_the_optimal_cost(problem, times, rtol):
    solution, x0 = dre.solve(problem, times=times, rtol=1e-9), X0[: problem.n]
    result = dre.simulate(solution, x0, rtol=rtol)
    assert result.cost == pytest.approx(solution.cost(x0), rel=rtol)
    assert np.array_equal(result.times, times)


def test_trajectory_with_a_disturbance_matches_an_ode_solver():
    controller, d = dre.track(dre.solve(PROBLEM, steps=100), output=wave), full(PROBLEM)
    result = dre.simulate(controller, X0, disturbance=lambda t: np.cos(t) * X0, substeps=4)
    reference = solve_ivp(
        lambda t, x: la.solve(d.E, d.A @ x + d.B @ controller.input(t, x) + np.cos(t) * X0),
        (0, 2),
        X0,
        t_eval=result.times,
        rtol=1e-9,
        atol=1e-10,
    ).y.T
    assert distance(result.states, reference) < 1e-4
    assert_allclose(result.outputs, result.states @ d.C.T)
    assert_allclose(result.inputs[7], controller.input(result.times[7], result.states[7]))


@pytest.mark.parametrize("seed", range(3))
def test_perturbing_the_optimal_input_raises_the_cost(seed):
    optimal = dre.track(dre.solve(PROBLEM, steps=200), output=wave)
    rng = np.random.default_rng(seed)
    bump = dre.LowRank(np.sin((seed + 1) * optimal.solution.times)[:, None], 0.3 * rng.standard_normal((2, 1)))
    best, *others = (
        dre.simulate(dre.Controller(optimal.solution, optimal.target, feedforward), X0).cost
        for feedforward in (optimal.feedforward, optimal.feedforward + bump, optimal.feedforward - bump)
    )
    # Completing the square: the excess is ½ ∫ δuᵀR δu.
    error_ratio = 0.01 * bump.inner(bump.mapped(PROBLEM.R)) / 2
    assert np.subtract(others, best) == pytest.approx(error_ratio, rel=0.05)


def test_stiff_system_shares_factorisations_among_its_steps():
    class Counting(dre.SuperLU):
        def factorize(self, matrix):
            calls.append(1)
            return super().factorize(matrix)

    calls, problem = [], dre.models.heat(9).problem
    solution = dre.solve(problem, times=10 * np.linspace(0, 1, 201) ** 2)
    x0 = np.random.default_rng(0).standard_normal(problem.n)
    result = dre.simulate(solution, x0, solver=Counting())
    assert len(calls) <= 45  # three for each power of two among the steps
    assert result.cost == pytest.approx(solution.cost(x0), rel=1e-3)
    assert np.abs(result.states[-1]).max() < 1e-8
