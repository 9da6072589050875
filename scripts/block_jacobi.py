"""Section 4 of the paper: GMRES on the space factor's system with and without block Jacobi, as the mesh is refined."""

from collections.abc import Callable, Sequence

import numpy as np

from dre_tt import models, spacetime
from dre_tt.base.arrays import Array

from paper.run import Run

TOLERANCE = 1e-4  # of AMEn
MOST_ITERATIONS = 1000


def iterations(system: spacetime.LyapunovSystem, preconditioned: bool) -> list[int]:
    """Those of GMRES in each sweep of AMEn. It applies the preconditioner once in each, and once besides."""
    counts: list[int] = []

    def counting(blocks: spacetime.DiagonalBlocks) -> Callable[[Array], Array]:
        solve = spacetime.block_jacobi(blocks) if preconditioned else np.asarray
        counts.append(-1)

        def counted(rhs: Array) -> Array:
            counts[-1] += 1
            return solve(rhs)

        return counted

    spacetime.amen_solve(
        system, None, TOLERANCE, preconditioner=counting, max_iterations=MOST_ITERATIONS, max_sweeps=60
    )
    return counts


def main(arguments: Sequence[str] | None = None) -> None:
    run = Run("block_jacobi", __doc__, arguments)
    problems = [models.heat(points).problem for points in ([9, 17] if run.quick else [9, 17, 33, 65])]
    systems = [spacetime.lyapunov_system(problem, np.linspace(0, problem.t_final, 101)) for problem in problems]
    with run.figure(1, 2) as axes:
        for case in ("block Jacobi", "no preconditioner"):
            with run.stage(case):
                counts = [iterations(system, case == "block Jacobi") for system in systems]
            totals = {"iterations": [sum(each) for each in counts], "sweeps": [len(each) for each in counts]}
            for ax, (quantity, values) in zip(axes, totals.items(), strict=True):
                run.record(quantity, *values, case=case)
                ax.loglog([problem.n for problem in problems], values, "o-", label=case)
        for ax, label in zip(
            axes, ("GMRES iterations in all sweeps", "sweeps that solve for the space factor"), strict=True
        ):
            ax.set(xlabel="states n", ylabel=label)
            ax.grid(visible=True, alpha=0.3)
            ax.legend()
    run.finish()


if __name__ == "__main__":
    main()
