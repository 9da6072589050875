"""Too little memory is told promptly, and with its cause."""

import subprocess
import sys

import pytest

import dre_tt as dre
from dre_tt.base import limits
from dre_tt.sparse import automatic, direct

linux = pytest.mark.skipif(sys.platform != "linux", reason="ulimit -v")


def capped(code, spare):
    """With so many more bytes of addresses than it has after building a 3D model."""
    start = f"""
import resource
import dre_tt as dre
from dre_tt.base import limits

problem = dre.models.heat_3d(31).problem
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + {spare:.0f},) * 2)
assert limits.memory() == used + {spare:.0f}
"""
    return subprocess.run([sys.executable, "-c", start + code], capture_output=True, text=True, timeout=120)


@linux
@pytest.mark.parametrize("spare", [60e6, 350e6])
def test_a_factorisation_says_that_memory_ran_out(spare):
    run = capped("dre.solve(problem, dre.Projection(solver=dre.SuperLU()))", spare)
    assert "OutOfMemory: Memory ran out for" in run.stderr.splitlines()[-1]


def test_the_tightest_of_nested_groups_counts(tmp_path, monkeypatch):
    (tmp_path / "a" / "b").mkdir(parents=True)
    (tmp_path / "a" / "memory.max").write_text("5000\n")
    (tmp_path / "a" / "b" / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text("0::/a/b\n")
    monkeypatch.setattr(limits, "GROUPS", tmp_path)
    monkeypatch.setattr(limits, "OWN_GROUPS", tmp_path / "own")
    assert limits._machine.__wrapped__() == 5000


def test_the_solver_follows_the_memory(monkeypatch):
    problem = dre.models.heat_3d(15).problem
    matrix = problem.E - problem.A
    assert dre.Automatic().factorize(matrix).name in ("SuperLU with METIS", "CHOLMOD")
    for module in (automatic, direct):
        monkeypatch.setattr(module, "memory", lambda: 1e6)
    assert dre.Automatic().factorize(matrix).name == "multigrid"
    with pytest.raises(MemoryError, match="factorisation of 3,375 unknowns.*coarser mesh"):
        dre.Automatic().factorize(1j * problem.E - problem.A)
