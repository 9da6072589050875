"""A command neither writes over its inputs nor leaves drafts behind, and reads its series as records."""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import dre_tt as dre
from dre_tt.cli import main


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.mkdir("plant")
    for name, content in {"plant/A.csv": "-1,0\n0,-1\n", "plant/B.csv": "1\n1\n", "x0.csv": "1\n0\n"}.items():
        (tmp_path / name).write_text(content)
    sp.save_npz("plant/E.npz", 2 * sp.identity(2, format="csr"))
    dre.solve(dre.Problem(-np.eye(2), [1, 1], [1, 0], t_final=1), steps=4).save("solution.npz")
    return tmp_path


@pytest.mark.parametrize(
    "words", ["solve plant --t-final 1 -o plant/E.npz", "simulate solution.npz --x0 x0.csv -o plant/../x0.csv"]
)
def test_an_input_is_not_written_over(folder, words, capsys):
    before = (path := folder / words.split()[-1]).read_bytes()
    assert main(words.split()) == 2 and "input file" in capsys.readouterr().err
    assert path.read_bytes() == before


def test_an_earlier_result_beside_the_model_is_written_over(folder):
    assert [main(["solve", "plant", "--t-final", "1", "-o", "plant/result.npz"]) for _ in range(2)] == [0, 0]


@pytest.mark.skipif(os.name != "posix", reason="it needs signals")
def test_a_terminated_command_leaves_no_draft(tmp_path):
    program = (
        "import os, time; from dre_tt.base.atomic import replacing; from dre_tt.cli.interrupt import promptly\n"
        "import sys\nwith promptly(), replacing(sys.argv[1]): os.kill(os.getpid(), 15); time.sleep(30)"
    )
    done = subprocess.run([sys.executable, "-c", program, tmp_path / "out.csv"], capture_output=True, check=False)
    assert done.returncode == 143 and not os.listdir(tmp_path)


def test_a_target_with_times_of_its_own_is_interpolated(folder):
    (folder / "record.csv").write_text("time [ms],y\n0,0\n2000,8\n")
    (folder / "rows.csv").write_text("0\n1\n2\n3\n4\n")
    for name in ("record", "rows"):
        assert main(f"simulate solution.npz --x0 0 --target {name}.csv -o {name}_run.csv".split()) == 0
    assert (folder / "record_run.csv").read_text() == (folder / "rows_run.csv").read_text()


def test_the_noise_in_a_model_file_counts_and_its_weights_do_not(folder, capsys):
    scipy.io.savemat("model.mat", {"A": -1.0, "B": 1.0, "R": -5.0, "V": 1.0, "P0": 3.0})
    (folder / "log.csv").write_text("t,y\n0,4\n")
    assert main(["estimate", "model.mat", "log.csv", "-o", "out.csv"]) == 0
    assert np.genfromtxt("out.csv", delimiter=",", names=True)["smoothed_1"] == pytest.approx(3)
    assert "not the noise" in capsys.readouterr().err
