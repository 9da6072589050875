from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

import dre_tt as dre
from dre_tt.cli import main

MODEL = {"A": np.eye(2, k=1), "B": np.array([[0.0], [1]]), "C": np.array([[3.0, 1]])}


@pytest.fixture(autouse=True)
def _model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("m.mat", MODEL)


def run(words):
    return main(words.split())


def test_state_weights_an_infinite_horizon_and_its_simulation(capsys):
    assert run("solve m.mat --state-weights --Q 4,1 --t-final inf -o s.npz") == 0
    assert "diag(4, 1)" in capsys.readouterr().err
    assert_allclose(dre.load("s.npz").gain(), [[2, np.sqrt(5)]])
    assert run("simulate s.npz --x0 -1,0 --t-final 30 --steps 10 -o run.csv") == 0
    assert float(capsys.readouterr().out.split()[1]) == pytest.approx(np.sqrt(5), rel=1e-3)
    assert np.genfromtxt("run.csv", delimiter=",", names=True)["u_1"][0] == pytest.approx(2)
    assert run("plot s.npz --entries 1,2 --x0 1,0 --t-final 5") == run("gain s.npz -o rig.h") == 0
    assert run("plot s.npz --entries 1,3") == run("simulate s.npz --x0 1,0") == 2


@pytest.mark.parametrize(
    "text",
    [
        "t,y,u\n0,0.5,1\n1,,0\n2.5,1.5,2\n",
        "Run 7\n\nTime;Level;Valve\ns;m;1\n0;0,5;1\n1;NaN;0\n\n2,5;1,5;2\n",
        "0\t0.5\t1\r\n1\tn/a\t0\r\n2.5\t1.5\t2\r\n",
    ],
)
def test_estimate_reads_a_record_with_gaps(text):
    Path("data.csv").write_text(text)
    assert run("estimate m.mat data.csv --V 0.1 --P0 2 -o out.csv") == 0
    wanted = dre.estimate(
        dre.Problem(**MODEL, t_final=np.inf), [0.5, np.nan, 1.5], [1, 0, 2], times=[0, 1, 2.5], V=0.1, P0=2
    )
    table = np.genfromtxt("out.csv", delimiter=",", names=True)
    assert_allclose(
        [table["smoothed_2"], table["filtered_sd_1"] ** 2], [wanted.smoothed[:, 1], wanted.filtered_variance[:, 0]]
    )


def test_a_model_is_not_called_a_damaged_solution(capsys):
    assert run("gain m.mat") == 2
    assert "solve it first" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "words"), [("t,y\nn/a,1\n1,2\n", "line 2 has no time"), ("y,time\n1,1\n2,0\n", "line 3 goes back")]
)
def test_a_record_without_its_times_is_refused(text, words, capsys):
    Path("data.csv").write_text(text)
    assert run("estimate m.mat data.csv") == 2
    assert words in capsys.readouterr().err
