import io
import sys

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
