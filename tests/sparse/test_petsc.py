"""Two ranks under mpiexec, against the serial result."""

import subprocess
import sys

import pytest

import dre_tt as dre

from references import distance, gains

pytestmark = pytest.mark.petsc

START = """
import sys
import numpy as np
import dre_tt as dre
from mpi4py import MPI

rank = MPI.COMM_WORLD.rank
"""


def launched(code, folder):
    (folder / "job.py").write_text(START + code)
    words = ["mpiexec", "--allow-run-as-root", "--oversubscribe", "-n", "2", sys.executable, "job.py"]
    return subprocess.run(words, cwd=folder, capture_output=True, text=True, timeout=120)


@pytest.mark.parametrize(
    ("model", "options", "name"),
    [
        ("heat(17)", None, "preonly with lu"),
        ("heat_3d(7)", "-ksp_type cg -pc_type hypre", "cg with hypre"),
        ("heat(17)", {"ksp_type": "cg", "pc_type": "gamg"}, "cg with gamg"),
        ("heat(17)", "-ksp_type cg -pc_type none -ksp_max_it 2", "PETSc"),
        ("convection_diffusion(15, diffusion=0.3, t_final=0.05)", None, "preonly with lu"),
        ("oseen(7)", None, "preonly with lu"),
    ],
)
def test_two_ranks_give_the_serial_gain(tmp_path, model, options, name):
    run = launched(
        f"""
solution = dre.solve(dre.models.{model}.problem, dre.Projection(solver=dre.Petsc(options={options!r})), steps=10)
solution.save(f"rank_{{rank}}.npz")
""",
        tmp_path,
    )
    assert run.returncode == 0, run.stderr
    assert [path.name for path in tmp_path.glob("*.npz")] == ["rank_0.npz"]
    solution = dre.load(tmp_path / "rank_0.npz")
    assert name in solution.report.solver and "on 2 ranks" in solution.report.solver
    assert distance(gains(solution), gains(dre.solve(solution.problem, steps=10, rtol=1e-8))) < 1e-5


def test_complex_poles_in_a_solve_and_a_simulation(tmp_path):
    run = launched(
        """
class Noting(dre.Petsc):
    kinds = set()

    def factorize(self, matrix):
        self.kinds.add(matrix.dtype.kind)
        return super().factorize(matrix)

problem, solver = dre.models.string(301, damping=20.0, t_final=0.3).problem, Noting()
solution = dre.solve(problem, dre.Projection("euler", solver=solver), steps=20, rtol=1e-5)
assert "c" in solver.kinds
serial = dre.solve(problem, dre.Projection("euler"), steps=20, rtol=1e-7)
assert np.linalg.norm(solution.gain(0) - serial.gain(0)) < 1e-4 * np.linalg.norm(serial.gain(0))
solution, x0 = dre.solve(dre.models.heat(9).problem, steps=10), np.ones(81)
assert abs(dre.simulate(solution, x0, solver=solver).cost / solution.cost(x0) - 1) < 1e-3
""",
        tmp_path,
    )
    assert run.returncode == 0, run.stderr


def test_one_rank_shows_progress(tmp_path):
    run = launched(
        """
import io
method, sys.stderr = dre.Projection(solver=dre.Petsc()), io.StringIO()
dre.solve(dre.models.heat(17).problem, method, rtol=1e-2, progress=True)
assert ("solving" in sys.stderr.getvalue()) == (rank == 0)
""",
        tmp_path,
    )
    assert run.returncode == 0


@pytest.mark.parametrize(
    ("trouble", "message"),
    [("raise ValueError('bad luck')", "bad luck"), ("sys.exit(0)", "rank 1 has ended"), ("points = 19", "of size 361")],
)
def test_trouble_on_one_rank_ends_all_with_a_message(tmp_path, trouble, message):
    run = launched(
        f"""
solver, points = dre.Petsc(), 17
if rank == 1:
    {trouble}
dre.solve(dre.models.heat(points).problem, dre.Projection(solver=solver))
""",
        tmp_path,
    )
    assert run.returncode and message in run.stderr and "ends all ranks" in run.stderr
