"""Section 3.1 of the paper: the ranks and the storage of P for boundary control through twelve patches."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

import dre_tt as dre
from dre_tt import models, plots
from dre_tt.tensor.svd import rank_within

from paper.run import Run, train_bytes

PRINTED = Path(__file__).parents[1] / "data" / "paper_storage.csv"


def main(arguments: Sequence[str] | None = None) -> None:
    run = Run("low_rank", __doc__, arguments)
    points, steps, rtol = (7, 30, 1e-9) if run.quick else (33, 1000, 1e-11)
    model = models.twelve_patches(points)
    with run.stage("solve"):
        solution = dre.solve(model.problem, dre.Projection(scheme="euler"), steps=steps, rtol=rtol)
    # The paper's tensor holds the unknowns only, not the given P(t_final).
    in_time, in_space = replace(solution.tensor, time=solution.tensor.time[:-1]).singular_values()
    run.record("singular_value", *(in_time / in_time[0]), case="time")
    run.record("singular_value", *(in_space / in_space[0]), case="space")

    n = model.problem.n
    print(
        "| tolerance | time rank | paper | space rank | paper | kB | paper | reduction | paper |\n" + "|---" * 9 + "|"
    )
    for tolerance, *printed in np.loadtxt(PRINTED, delimiter=",", skiprows=3):
        # Tensor-train rounding shares its tolerance between the two unfoldings.
        allowed = tolerance * np.linalg.norm(in_time) / np.sqrt(2)
        ranks = rank_within(in_time, allowed), rank_within(in_space, allowed)
        size, case, resolved = train_bytes(n, steps, *ranks), f"{tolerance:g}", tolerance >= 10 * rtol
        ours = (*ranks, size / 1e3, 8 * n * n * steps / size)
        for quantity, value in zip(("time_rank", "space_rank", "kilobytes", "reduction"), ours, strict=True):
            run.record(quantity, value, case=case)
        for quantity, value in zip(("time_rank", "space_rank", "kilobytes", "reduction"), printed, strict=True):
            run.record(f"paper_{quantity}", value, case=case)
        run.record("below_accuracy", not resolved, case=case)
        cells = " | ".join(f"{value:,.0f} | {theirs:,.0f}" for value, theirs in zip(ours, printed, strict=True))
        print(f"| {case}{'' if resolved else ' (below our accuracy)'} | {cells} |")

    with run.figure(1, 2) as (left, right):
        plots.patches(model, left)
        right.set_yscale("log")
        right.axhline(10 * rtol, color="grey", linestyle=":", label="accuracy of the solution")
        plots.singular_values({"time unfolding": in_time, "space unfolding": in_space}, right)
    run.finish()


if __name__ == "__main__":
    main()
