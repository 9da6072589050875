import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

import dre_tt as dre
from dre_tt.cli import commands, main

from references import gains

SAMPLES = Path(__file__).parents[2] / "dre_tt" / "samples"
MASSES = str(SAMPLES / "two_masses")


@pytest.fixture(autouse=True)
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["solve", MASSES, "--t-final", "3", "--Q", "1,2", "--R", "0.1", "--steps", "8", "-o", "s.npz"]) == 0
    return dre.load("s.npz")


def test_options_override_the_file_and_results_stay_off_standard_output(capsys):
    Path("weight.txt").write_text(" ".join("2" * 9))
    arguments = ["--t-final", "1", "--Qf", "weight.txt", "--steps", "4", "--rtol", "1e-3", "--method", "newton"]
    assert main(["solve", str(SAMPLES / "heat_81.mat"), *arguments, "--output", "heat.npz"]) == 0
    solution = dre.load("heat.npz")
    assert (solution.problem.t_final, solution.problem.Qf[3, 3], solution.problem.R[0, 0]) == (1, 2, 1e-4)
    assert (solution.report.method, solution.report.rtol, len(solution.times)) == ("NewtonKleinman", 1e-3, 5)
    assert not capsys.readouterr().out


def test_gain_on_standard_output_and_in_files(saved, capsys):
    main(["gain", "s.npz", "--time", "1.1"])
    assert_allclose(np.loadtxt(capsys.readouterr().out.splitlines(), delimiter=",", ndmin=2), saved.gain(1.1), rtol=0)
    for name in ("K.csv", "K.mat"):
        assert main(["gain", "s.npz", "-o", name]) == 0
    table = np.loadtxt("K.csv", delimiter=",", skiprows=1)
    assert np.array_equal(table, np.column_stack([saved.times, gains(saved).reshape(9, -1)]))
    assert np.array_equal(scipy.io.loadmat("K.mat")["K"], gains(saved).transpose(1, 2, 0))


def test_info_plot_and_demo(capsys):
    assert main(["info", "s.npz"]) == main(["plot", "s.npz"]) == 0
    assert "states 4, inputs 1, outputs 2" in capsys.readouterr().out
    assert main(["demo", "--quick"]) == 0
    assert "for the full tensor" in capsys.readouterr().out
    assert all(Path(name).read_bytes().startswith(b"\x89PNG") for name in ("s.png", "demo.png"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "absent.mat", "-o", "x.npz"], "absent.mat"),
        (["solve", MASSES, "-o", "x.npz"], "--t-final"),
        (["solve", MASSES, "--t-final", "1", "--R", "abc", "-o", "x.npz"], "R is 'abc'"),
        (["solve", MASSES, "--t-final", "1", "--R", "0", "-o", "x.npz"], "R is not positive"),
        (["solve", MASSES, "--t-final", "soon", "-o", "x.npz"], "--t-final"),
        (["solve", "s.npz", "-o", "s.npz"], "input file itself"),
        (["gain", "s.npz", "-t", "9"], "outside the horizon"),
        (["gain", "s.npz", "-o", "K.xls"], ".mat or .csv"),
        (["gain", "s.npz", "-t", "9", "-o", "K.csv"], "outside the horizon"),
        (["plot", "s.npz", "-o", "s.doc"], ".png"),
        (["gain", str(SAMPLES / "heat_81.mat")], "not a saved solution"),
        ([], "COMMAND"),
    ],
)
def test_a_mistake_gives_one_line_and_no_file(arguments, message, capsys):
    capsys.readouterr()
    with pytest.raises(SystemExit, match="2"):
        sys.exit(main(arguments))
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and os.listdir() == ["s.npz"]


@pytest.mark.parametrize(("output", "status"), [("nowhere/x.npz", 2), (".", 2), ("x.npz", 130)])
def test_output_is_checked_before_the_solve_and_an_interrupt_leaves_nothing(output, status, monkeypatch):
    def interrupted(*args, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(commands, "solve_problem", interrupted)
    assert main(["solve", MASSES, "--t-final", "1", "-o", output]) == status
    assert os.listdir() == ["s.npz"]


@pytest.mark.parametrize(("flag", "expected"), [("--version", dre.__version__), ("--help", "examples:")])
def test_runs_as_a_module(flag, expected):
    assert (
        expected
        in subprocess.run([sys.executable, "-m", "dre_tt", flag], capture_output=True, text=True, check=True).stdout
    )


def test_solve_and_info_say_what_was_read(capsys):
    Path("sensors.csv").write_text("1,0,0,0\n0,0,1,0\n")
    options = [MASSES, "--C", "sensors.csv", "--N", "-0.1;0", "--t-final", "2"]
    assert main(["solve", *options, "--steps", "1e1", "--solver", "superlu", "-o", "x.npz"]) == 0
    told = capsys.readouterr().err
    assert main(["info", *options]) == 0
    for text in (told, capsys.readouterr().out):
        assert re.search(r"A +4 x 4 +from A.csv\n.*\nC +2 x 4 +from sensors.csv", text)
        assert re.search(r"R +1 +by default", text)
    assert (dre.load("x.npz").problem.N[0, 0], len(dre.load("x.npz").times)) == (-0.1, 11)


def test_the_exact_newton_scheme_has_a_flag(saved):
    assert main(["solve", "s.npz", "--method", "newton-exact", "--steps", "8", "-o", "x.npz"]) == 0
    assert dre.load("x.npz").report.method == "NewtonKleinman"
    assert_allclose(dre.load("x.npz").gain(1.234), saved.gain(1.234), rtol=1e-4)


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_inside_compiled_code_ends_the_command_and_leaves_no_draft():
    code = """if True:
        import hashlib, signal, sys
        signal.signal(signal.SIGINT, signal.default_int_handler)
        from dre_tt.base.atomic import replacing
        from dre_tt.cli import commands, main
        def stuck(*arguments, **options):
            with replacing("x.npz"):
                print(flush=True)
                hashlib.pbkdf2_hmac("sha256", b"", b"", 2**31 - 1)  # takes many minutes
        commands.solve_problem = stuck
        sys.exit(main(["solve", "s.npz", "-o", "x.npz"]))"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()
        assert b"Traceback" not in process.stderr.read()
    assert os.listdir() == ["s.npz"]


def test_the_command_is_ready_for_ctrl_c_before_numpy_loads():
    code = "import sys, dre_tt.cli; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
