import io
import sys
from functools import partial

import pytest

import dre_tt as dre

from references import general_problem


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_bar_appears_only_on_a_terminal(terminal, monkeypatch, capsys):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda self: terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr("dre_tt.base.progress.QUIET_SECONDS", 0)
    dre.solve(general_problem(), steps=3)
    assert ("solving" in stream.getvalue()) == terminal
    assert not capsys.readouterr().out


@pytest.mark.parametrize("work", ["track", "simulate", "open_loop", "filter"])
def test_all_long_work_shows_progress(work, capsys):
    problem = dre.Problem(-1, 1, 1, t_final=1)
    call = {
        "track": partial(dre.track, dre.solve(problem), output=1),
        "simulate": partial(dre.simulate, dre.solve(problem), [1]),
        "open_loop": partial(dre.open_loop, problem, [1]),
        "filter": partial(dre.kalman(problem).filter, 1),
    }[work]
    call(progress=(heard := []).append)
    assert heard and not capsys.readouterr().err
    call(progress=True)
    assert "ing: step" in capsys.readouterr().err
