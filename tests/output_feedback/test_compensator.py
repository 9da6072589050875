"""A compensator against the textbook's equations, written out by hand, and its C header against the compensator."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.signal
from numpy.testing import assert_allclose

import dre_tt as dre
from dre_tt.cli import main

A = np.array([[0, 1, 0], [-40, -1, 20], [0, 0, -5.0]])
B, C, DT = np.array([[0], [0], [5.0]]), np.array([[1, 0, 0.0], [0, 0, 1]]), 0.02
F, G = scipy.signal.cont2discrete((A, B, C, 0), DT)[:2]
PLANT, SAMPLED = dre.Problem(A, B, C, t_final=np.inf), dre.Problem(F, G, C, dt=DT, t_final=np.inf)
START = np.array([1.0, 0, 0])


def parts(plant=SAMPLED, integral=False):
    options = {"integral_action": C[:1]} if integral else {}
    return dre.lqr(plant.A, plant.B, [10, 0.1, 0, 0.1][: 3 + integral], 1, dt=plant.dt, **options), dre.kalman(
        plant, V=1e-2
    )


def closed(step, steps=60, load=0.0, gaps=()):
    x, rows = START, []
    for k in range(steps):
        u = np.ravel(step(np.where([k in gaps, k + 1 in gaps], np.nan, C @ x)))
        rows.append(np.r_[C @ x, u])
        x = F @ x + G @ (u + load)
    return np.array(rows)


@pytest.mark.parametrize("current", [False, True])
def test_a_step_with_limits_and_missing_readings(current):
    (regulator, estimator), z = parts(), np.zeros(3)
    K, L, S = regulator.gain(), estimator.gain(), estimator.covariance()
    M = S @ C.T @ la.inv(C @ S @ C.T + 1e-2 * np.eye(2)) * current

    def by_hand(y):
        innovation = np.nan_to_num(y - C @ z)
        u = np.clip(-K @ (z + M @ innovation), -0.05, 0.1)
        z[:] = F @ z + G @ u + L @ innovation
        return u

    made = dre.compensator(regulator, estimator, limits=(-0.05, 0.1), current=current)
    wanted = closed(by_hand, gaps=(5, 6, 20))
    assert_allclose(closed(made.step, gaps=(5, 6, 20)), wanted, atol=1e-10)
    assert_allclose(made.estimate, z, atol=1e-10)
    assert wanted[:, -1].min() == -0.05 or wanted[:, -1].max() == 0.1


def test_a_continuous_design_holds_y_and_u_over_its_period():
    (regulator, estimator), z = parts(PLANT), np.zeros(3)
    L = estimator.gain()
    Phi, Gamma = scipy.signal.cont2discrete((A - L @ C, np.c_[B, L], C, 0), DT)[:2]

    def by_hand(y):
        u = -regulator.gain() @ z
        z[:] = Phi @ z + Gamma @ np.r_[u, y]
        return u

    made, wanted = dre.compensator(regulator, estimator, dt=DT), closed(by_hand)
    run = dre.simulate(made, START, t_final=60 * DT)
    assert_allclose(np.c_[run.outputs, run.inputs][:-1], wanted, atol=1e-9)
    assert_allclose(closed(made.step), wanted, atol=1e-9)


@pytest.mark.parametrize("plant", [PLANT, SAMPLED], ids=["continuous", "discrete"])
def test_the_poles_are_those_of_the_regulator_and_of_the_filter(plant):
    regulator, estimator = parts(plant, integral=True)
    wanted = np.sort_complex(np.r_[[*regulator][2], [*estimator][2]])
    assert_allclose(np.sort_complex(dre.compensator(regulator, estimator).poles()), wanted, atol=1e-7)


def test_integral_action_leaves_no_offset_and_does_not_wind_up():
    made = dre.compensator(*parts(integral=True), limits=(-2, 2))
    set_points = iter([9.0] * 1000 + [0.3] * 400)
    assert closed(lambda y: made.step(y, [next(set_points)]), 1400, load=0.4)[-1, 0] == pytest.approx(0.3, abs=1e-3)


def test_without_integral_action_the_model_settles_at_a_set_point_that_it_can_reach():
    run = dre.simulate(dre.compensator(*parts(PLANT)), START, t_final=20, steps=10, set_point=[0.5, 1.0])
    assert_allclose(run.outputs[-1], [0.5, 1.0], atol=1e-3)


def test_a_finite_horizon_with_a_target_and_a_drift():
    plant = SAMPLED.replace(t_final=60 * DT)
    controller, estimator = dre.track(dre.solve(plant), output=[0.2, 0.4], drift=[0, 0.1, 0]), dre.kalman(plant, P0=1)
    wanted = dre.simulate(controller, START, estimator=estimator)
    run = dre.simulate(dre.compensator(controller, estimator), START, disturbance=[0, 0.1, 0])
    assert_allclose(run.states, wanted.states, atol=1e-8)
    assert controller.cost(START) == pytest.approx(dre.simulate(controller, START).cost)


def test_feed_through_is_taken_out_of_the_reading():
    system = scipy.signal.StateSpace(A, B, C, [[0.5], [2]])
    made = dre.compensator(dre.lqr(system, 1, 1), estimator := dre.kalman(system, V=1e-2))
    run = dre.simulate(made, START, t_final=1, steps=4, rtol=1e-6)
    assert_allclose(run.states[-1] - run.estimates[-1], la.expm(A - estimator.gain() @ C) @ START, atol=1e-5)
    assert_allclose(
        np.sort_complex(made.poles())[:2], np.sort_complex(np.r_[[*estimator][2], [*dre.lqr(system, 1, 1)][2]])[:2]
    )


def test_a_reduced_compensator_on_a_large_plant():
    plant = dre.models.convection_diffusion(25).problem.replace(t_final=np.inf)
    small = dre.balanced_truncation(plant, 14, kind="lqg", V=1e-3).problem
    made = dre.compensator(dre.solve(small), dre.kalman(small, V=1e-3))
    E = plant.E.diagonal()[:, None]
    loop = np.block([[plant.A.toarray() / E, plant.B / E @ made.C], [made.B @ plant.C, made.A]])
    assert made.poles(plant)[0].real == pytest.approx(la.eigvals(loop).real.max(), rel=1e-6)
    run, wanted = (
        dre.simulate(made, np.ones(625), plant=plant, t_final=0.1, steps=2),
        la.expm(0.1 * loop)[:625, :625].sum(axis=1),
    )
    assert la.norm(run.states[-1] - wanted) <= 1e-3 * la.norm(run.states, axis=1).max()
    hotter = plant.replace(A=plant.A + 400 * plant.E)
    loop[:625, :625] += 400 * np.eye(625)
    assert made.poles(hotter)[0].real == pytest.approx(la.eigvals(loop).real.max(), rel=1e-6)


def test_a_law_with_limits_and_its_cost():
    """x' = u, with u = −10 x within ±1. From 2 it falls to 0.1 at t = 1.9, and then decays."""
    run = dre.simulate(lambda t, x: -10 * x, 2.0, plant=dre.Problem(0, 1, Q=0, t_final=2), limits=(-1, 1), rtol=1e-6)
    wanted = np.where(run.times < 1.9, 2 - run.times, 0.1 * np.exp(-10 * (run.times - 1.9).clip(0)))
    assert_allclose(run.states[:, 0], wanted, atol=1e-5)
    assert run.cost == pytest.approx((1.9 - np.expm1(-2) / 20) / 2, rel=1e-5)


@pytest.mark.parametrize("scheme", ["exact", "hold"])
def test_limits_that_never_act_give_the_linear_run(scheme):
    problem = dre.Problem(
        [[0, 1, 0], [0, 0, 1], [1, 0, -2]], [0, 1, 1], [1, 0, 1], E=np.diag([1, 1, 0]), Qf=2, t_final=2
    )
    solution = dre.solve(problem, dre.Projection(scheme), steps=10)
    runs = [dre.simulate(solution, [1, 0, 0], limits=limits, rtol=1e-6) for limits in (None, (-1e9, 1e9))]
    assert_allclose(runs[1].states[:-1], runs[0].states[:-1], atol=1e-5)
    assert runs[1].cost == pytest.approx(runs[0].cost, rel=1e-5)


def compiled(made, folder, dtype):
    if not shutil.which("cc"):
        pytest.skip("no compiler")
    dre.export_gains(made, folder / "rig.h", dtype=dtype)
    real = {"float32": "float", "float64": "double"}[dtype]
    (folder / "main.c").write_text(
        '#include "rig.h"\nstatic rig_state state;\nvoid begin(void) { rig_reset(&state); }\n'
        f"void call(const {real} *y, const {real} *r, {real} *u) {{ rig_step(&state, y, r, u); }}\n"
    )
    flags = "-std=c99 -pedantic -Wall -Wextra -Wdouble-promotion -Werror -shared -fPIC"
    subprocess.run(f"cc {flags} main.c -o rig.so".split(), cwd=folder, check=True)
    library = ctypes.CDLL(str(folder / "rig.so"))
    library.begin()

    def step(y, r=None):
        y, r, u = np.array(y, dtype), r and np.array(r, dtype), np.zeros(1, dtype)
        library.call(y.ctypes, None if r is None else r.ctypes, u.ctypes)
        return u.astype(float)

    return step


FINITE = SAMPLED.replace(t_final=20 * DT)
DESIGNS = {
    "current": lambda: (dre.compensator(*parts(integral=True), limits=(-1, 1), current=True), [0.3]),
    "continuous": lambda: (dre.compensator(*parts(PLANT, integral=True), dt=DT), [0.3]),
    "set point": lambda: (dre.compensator(*parts()), [0.5, 1.0]),
    "finite horizon": lambda: (
        dre.compensator(dre.track(dre.solve(FINITE), output=0.2), dre.kalman(FINITE, P0=1)),
        None,
    ),
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(("dtype", "allowed"), [("float64", 1e-11), ("float32", 1e-4)])
def test_the_header_gives_what_a_step_gives(design, dtype, allowed, tmp_path):
    made, r = DESIGNS[design]()
    step = compiled(made, tmp_path, dtype)
    runs = [closed(lambda y, step=step: step(y, r), 200, 0.4, (5, 6, 20)) for step in (step, made.step)]
    assert_allclose(*runs, atol=allowed)


def test_single_precision_is_refused_where_it_would_change_the_loop(tmp_path):
    with pytest.raises(dre.InputError, match="dtype is 'float32', but .* in a step"):
        dre.export_gains(dre.compensator(*parts(PLANT), dt=1e-7), tmp_path / "rig.h", dtype="float32")
    assert not [*tmp_path.iterdir()]


def test_the_command_goes_from_a_model_file_to_the_same_header(tmp_path):
    scipy.io.savemat(tmp_path / "model.mat", {"A": A, "B": B, "C": C[:1]})
    words = f"compensator {tmp_path / 'model.mat'} --V 0.01 --period {DT} --limits -1,1 --integral 3"
    words += f" -o {tmp_path / 'rig.h'}"
    assert main(words.split()) == 0
    written, regulator = (tmp_path / "rig.h").read_text(), dre.lqr(A, B, [1, 0, 0, 3], 1, integral_action=C[:1])
    made = dre.compensator(regulator, dre.kalman(PLANT.replace(C=C[:1]), V=0.01), dt=DT, limits=(-1, 1))
    dre.export_gains(made, tmp_path / "rig.h")
    assert written == (tmp_path / "rig.h").read_text()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dre.compensator(*parts(), limits=(1, -1)), "limits is"),
        (lambda: dre.compensator(*parts(), dt=0.5), "dt is 0.5"),
        (lambda: dre.compensator(parts()[0], parts(PLANT)[1]), "estimator has dt"),
        (lambda: dre.compensator(dre.lqr(1, 1, 1, 1), parts(PLANT)[1]), "estimator has 3 states"),
        (lambda: dre.compensator(*parts(PLANT), current=True), "current is True"),
        (lambda: dre.compensator(*parts(PLANT)).step([0, 0]), "dt is missing"),
        (lambda: dre.compensator(*parts()).step([0]), "y is"),
        (lambda: dre.compensator(*parts()).step(np.array([0, np.inf])), "y holds inf"),
        (lambda: dre.compensator(*parts()).step([0, 0], [np.nan, 0]), "r holds nan"),
        (lambda: dre.compensator(*parts()).poles(dre.Problem(1, 1, t_final=1)), "plant has 1 inputs and 1 outputs"),
        (lambda: dre.compensator(*parts()).poles(SAMPLED.replace(dt=1)), "plant has dt = 1"),
        (lambda: dre.simulate(lambda t, x: 0, 1.0), "plant is missing"),
        (lambda: dre.simulate(lambda t, x: [0, 0], START, plant=PLANT, t_final=1), "The input at t = 0"),
        (lambda: PLANT.replace(b=1), "b is no argument"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(dre.InputError, match=message):
        call()
