"""Tables and C headers. Each header is compiled with warnings as errors, and run against Python."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

import dre_tt as dre

from references import distance

SHARP = {"A": np.eye(2, k=1), "B": [0, 1], "R": 1e-2, "Qf": 1e4, "t_final": 2.0}
TIMES = 2 * np.sort(np.r_[np.random.default_rng(0).random(200), 1 - np.geomspace(1e-7, 0.1, 50), np.arange(10) / 10])
LAWS = {
    "continuous": lambda: dre.solve(dre.Problem(**SHARP)),
    "a weight that jumps": lambda: dre.solve(dre.Problem(**SHARP | {"R": lambda t: 1 + 9 * (t > 0.77)})),
    "discrete": lambda: dre.solve(dre.Problem(**SHARP | {"A": np.eye(2) + 0.1 * SHARP["A"], "dt": 0.1})),
    "held": lambda: dre.solve(dre.Problem(**SHARP), dre.Projection("hold"), steps=10),
    "infinite horizon": lambda: dre.track(dre.lqr(SHARP["A"], SHARP["B"], 1, 1), state=[1, 0]),
    "target": lambda: dre.track(dre.solve(dre.Problem(**SHARP)), output=lambda t: [np.sin(3 * t), 0]),
    "large": lambda: dre.solve(dre.models.heat(13, t_final=2.0).problem, rtol=1e-5),
}


@pytest.mark.skipif(not (shutil.which("cc") and shutil.which("c++")), reason="no compiler")
@pytest.mark.parametrize("name", LAWS)
def test_a_header_gives_the_input_at_every_time(name, tmp_path):
    law = LAWS[name]()
    problem = getattr(law, "solution", law).problem
    dre.export_gains(law, tmp_path / "2 rig; * é.h")
    (tmp_path / "2 rig; * é.h").rename(tmp_path / "rig.h")
    call = "void call(double t, const double *x, double *u) { gain_2_rig_input(t, x, u); }"
    (tmp_path / "main.c").write_text(f'#include "rig.h"\n#include "rig.h"\n{call}\n')
    for command in ("cc -std=c99 -shared -fPIC -o rig.so", "c++ -x c++ -fsyntax-only"):
        subprocess.run(
            [*command.split(), "-pedantic", "-Wall", "-Wextra", "-Werror", "main.c"], cwd=tmp_path, check=True
        )
    library = ctypes.CDLL(str(tmp_path / "rig.so"))

    def compiled(t, x):
        u = np.zeros(problem.m)
        library.call(ctypes.c_double(t), x.ctypes, u.ctypes)
        return u

    times, states = TIMES[:: 1 + problem.n // 30], np.vstack([np.zeros(problem.n), np.eye(problem.n)])
    found = np.array([[compiled(t, x) for x in states] for t in times])
    gains = getattr(law, "solution", law).gain(times).swapaxes(1, 2)
    assert distance(found[:, :1] - found[:, 1:], gains) <= 1e-3
    if isinstance(law, dre.Controller):
        assert distance(found[:, 0], np.array([*map(law.ahead, times)])) <= 1e-3
    assert (compiled(-1, states[1]) == compiled(0, states[1])).all()
    assert (compiled(1e9, states[1]) == compiled(2, states[1])).all()
    assert ("_basis" in (tmp_path / "rig.h").read_text()) == (name == "large")


def test_a_header_that_is_too_large_is_refused_with_its_size(tmp_path, monkeypatch):
    monkeypatch.setattr("dre_tt.io.export.header.LARGEST_HEADER", 100)
    with pytest.raises(dre.InputError, match=r"about \d+ MB"):
        dre.export_gains(LAWS["continuous"](), tmp_path / "rig.h")
    assert not [*tmp_path.iterdir()]


def test_the_grid_s_table_says_that_it_misleads_and_an_adaptive_one_does_not(tmp_path):
    solution = LAWS["continuous"]()
    with pytest.warns(dre.Notice, match="off after t = 1.99"):
        dre.export_gains(solution, tmp_path / "K.csv")
    dre.export_gains(solution, tmp_path / "K.csv", "adaptive", rtol=1e-4)
    t, *columns = np.loadtxt(tmp_path / "K.csv", delimiter=",", skiprows=1).T
    lines = np.transpose([np.interp(TIMES, t, column) for column in columns])
    assert distance(lines[:, None], solution.gain(TIMES)) <= 1e-4


def test_chosen_times_an_estimator_and_a_feed_forward(tmp_path):
    estimator, controller, times = dre.kalman(dre.Problem(**SHARP)), LAWS["target"](), [0.1, 1.5]
    dre.export_gains(estimator, tmp_path / "L.mat", times)
    assert_allclose(np.moveaxis(scipy.io.loadmat(tmp_path / "L.mat")["L"], 2, 0), estimator.gain(times))
    dre.export_gains(controller, tmp_path / "K.csv", times)
    table = np.genfromtxt(tmp_path / "K.csv", delimiter=",", names=True)
    assert_allclose(table["feedforward_1"] - table["K_1_2"], [controller.input(t, [0, 1])[0] for t in times])
