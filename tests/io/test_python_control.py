"""Inside python-control's own loops."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import dre_tt as dre

control = pytest.importorskip("control")
A, B, C = np.array([[0, 1], [0.5, 0.2]]), np.array([[0.0], [1]]), np.eye(1, 2)


def response(plant, controller, times, x0):
    loop = control.interconnect([plant, controller], inplist=[], outlist=[plant.output_labels[0], "u[0]"])
    options = {} if plant.dt else {"solve_ivp_kwargs": {"rtol": 1e-7, "atol": 1e-9}}
    return control.input_output_response(loop, times, 0, x0, **options).outputs


@pytest.mark.parametrize("dt", [None, 0.1])
def test_output_feedback_is_that_of_simulate(dt):
    problem = dre.Problem(A, B, C, dt=dt, t_final=2)
    controller = dre.track(dre.solve(problem, steps=20), output=1.0)
    estimator, plant = dre.kalman(problem, P0=1, V=0.1, steps=20), control.ss(A, B, C, 0, dt or 0)
    found = response(plant, dre.to_control(controller, estimator=estimator), estimator.times, [1, 0, 0, 0])
    assert_allclose(found[0], dre.simulate(controller, [1, 0], estimator=estimator).outputs[:, 0], atol=2e-3)


def test_a_pendulum_with_limits():
    solution, times = dre.lqr(A, B, 1, 0.1), np.linspace(0, 3, 7)

    def slope(x, u):
        return [x[1], 0.5 * np.sin(x[0]) + 0.2 * x[1] + u[0]]

    plant = control.nlsys(lambda t, x, u, _: slope(x, u), inputs=1, outputs=["x[0]", "x[1]"], states=["a", "b"])
    found = response(plant, dre.to_control(solution, limits=(-1, np.inf)), times, [1, 0])
    own = solve_ivp(lambda t, x: slope(x, solution.input(t, x).clip(-1)), (0, 3), [1, 0], t_eval=times, rtol=1e-9)
    assert_allclose(found[0], own.y[0], atol=1e-4)
    assert found[1].min() == -1
    with pytest.raises(dre.InputError, match="limits"):
        dre.to_control(solution, limits=(1, -1))
