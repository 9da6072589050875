"""Beyond section 5.3 of the paper: convection-diffusion down to a Newton change of 1e-6, central and upwind."""

from collections.abc import Sequence

import numpy as np

from dre_tt import models, plots

from paper.nested import solve_nested
from paper.run import Run

TOLERANCE = 1e-6


def main(arguments: Sequence[str] | None = None) -> None:
    run, solutions = Run("convection_tight", __doc__, arguments), {}
    for scheme in ("central", "upwind"):
        with run.stage(scheme):
            solutions[scheme] = solve_nested(run, models.convection_diffusion, TOLERANCE, upwind=scheme == "upwind")
        run.record_solution(solutions[scheme], f"{scheme} ")
    central, upwind = (solution.gain(0.0) for solution in solutions.values())
    run.record("gain_difference", float(np.linalg.norm(upwind - central) / np.linalg.norm(central)))
    with run.figure(2, 2) as axes:
        for (scheme, solution), left, right in zip(solutions.items(), axes[::2], axes[1::2], strict=True):
            left.set_yscale("log")
            left.axhline(TOLERANCE, color="grey", linestyle=":", label="tolerance")
            plots.newton_history(solution, left).set_title(f"{scheme} differences")
            plots.ranks(solution, right).set_title(f"{scheme} differences")
    run.finish()


if __name__ == "__main__":
    main()
