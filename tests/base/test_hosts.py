"""The package as a guest in other programs."""

import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
import threadpoolctl
from numpy.testing import assert_allclose

import dre_tt as dre
from dre_tt.base.threads import serial_blas


def run(program):
    start = "import sys, os, threading, time\n"
    return subprocess.run([sys.executable, "-c", start + program], capture_output=True, text=True, timeout=120)


def test_missing_libraries_a_poor_stream_and_a_thread_that_outlives_the_main_one():
    done = run("""
sys.modules["pymetis"] = sys.modules["pyamg"] = None
import dre_tt as dre, multiprocessing, types
dre.solve(dre.models.heat(5).problem, progress=True)
multiprocessing.set_start_method("spawn")
kept, sys.stderr = sys.stderr, types.SimpleNamespace(write=len, flush=lambda: None)
dre.lqr(0, 1, 1, 1)
sys.stderr, problem = kept, dre.models.heat_3d(15).problem
threading.Thread(target=lambda: print(dre.solve(problem, rtol=1e-2).report.solver)).start()
time.sleep(0.05)
""")
    assert done.stdout == "SuperLU\n", done.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="no such signal")
def test_sigterm_during_the_ordering_ends_the_process_as_usual():
    pytest.importorskip("pymetis")
    done = run("""
import pymetis, scipy.sparse as sp
from dre_tt.sparse.dissection import _ordered
line = sp.diags([1.0, 1], [-1, 1], shape=(500, 500))
graph = sp.csr_array(sp.kronsum(line, line))
threading.Thread(target=_ordered, args=[graph]).start()
time.sleep(0.2)
os.kill(os.getpid(), 15)
time.sleep(20)
""")
    assert done.returncode == -signal.SIGTERM


def test_threads_share_a_problem_and_give_blas_back():
    A = np.random.default_rng(0).standard_normal((80, 80)) / 9 - 2 * np.eye(80)
    problem = dre.Problem(A, np.eye(80, 2), np.eye(2, 80), E=np.diag(1.0 * (np.arange(80) < 6)), t_final=1)
    alone, before = dre.solve(problem).gain(0), threadpoolctl.threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        for K in pool.map(lambda _: dre.solve(problem).gain(0), range(20)):
            assert_allclose(K, alone, atol=1e-9)
    assert threadpoolctl.threadpool_info() == before


def test_blas_gets_its_threads_back_when_the_first_user_leaves_first():
    before, first, second = threadpoolctl.threadpool_info(), serial_blas(), serial_blas()
    with ThreadPoolExecutor(1) as other:
        first.__enter__()
        other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        other.submit(second.__exit__, None, None, None).result()
        assert threadpoolctl.threadpool_info() == before


@pytest.mark.parametrize("singular", [False, True])
def test_sparse_indices_of_64_bits(singular):
    def wide(matrix):
        matrix = sp.csc_array(matrix)
        matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
        return matrix

    plain = (dre.models.oseen(5) if singular else dre.models.heat(13)).problem
    problem = dre.Problem(**plain.arguments() | {"A": wide(plain.A), "E": wide(plain.E)})
    assert_allclose(*(dre.solve(each, rtol=1e-3).gain(0) for each in (problem, plain)), atol=1e-9)


def test_time_bases_and_delays_of_other_libraries():
    assert dre.Problem(-1, 1, dt=0, t_final=1).dt is None
    model = SimpleNamespace(A=0.5, B=1, C=1, D=0, dt=None, ninputs=1)
    assert [dre.Problem.from_system(model, t_final=1, dt=dt).dt for dt in (None, 0.5)] == [None, 0.5]
    with pytest.raises(dre.InputError, match="delays"):
        dre.Problem.from_system(SimpleNamespace(**vars(model), tau=[1.0]), t_final=1)
