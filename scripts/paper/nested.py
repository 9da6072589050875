"""The paper's three experiments have one plan: solve on nested meshes, then steer from rest to a desired state."""

from collections.abc import Callable
from typing import Any

import numpy as np

import dre_tt as dre
from dre_tt import models, plots
from dre_tt.base.arrays import Array

from .run import Run


def meshes(run: Run) -> list[int]:
    """Nine points would be quicker, but there the cell Péclet number is 1, and the convection model is defective."""
    return [13, 15] if run.quick else [17, 33, 65, 129]


def solve_nested(run: Run, build: Callable[..., models.Model], rtol: float, **options: Any) -> dre.Solution:
    """With `newton_tol` set, every mesh is solved to the full tolerance, as in the paper.

    The quick version solves the first Newton steps accurately too. A test pins its changes, and round-off can move
    the change after a loosely solved step by a sixth.
    """
    tolerances = run.tolerances or {"newton_tol": rtol, "amen_tol": rtol / 10 if run.quick else None}
    method = dre.NewtonKleinman(**tolerances)
    return dre.solve_nested(
        *models.hierarchy(build, meshes(run), **options), method, steps=30 if run.quick else 1000, rtol=rtol
    )


def experiment(run: Run, build: Callable[..., models.Model], desired_at: Callable[[Array, Array], Array]) -> None:
    with run.stage("nested solve"):
        solution = solve_nested(run, build, rtol=1e-5)
    run.record_solution(solution)
    with run.figure(1, 2, "_newton") as (left, right):
        plots.newton_history(solution, left)
        plots.ranks(solution, right)

    model = build(meshes(run)[-1])
    desired = desired_at(*model.coordinates)
    with run.stage("tracking and simulation"):
        result = dre.simulate(dre.track(solution, state=desired), np.zeros(model.problem.n))
    final, wanted = result.states[-1], model.problem.C @ desired
    run.record("cost", result.cost)
    run.record("final_output_miss", float(np.linalg.norm(result.outputs[-1] - wanted) / np.linalg.norm(wanted)))
    run.record("final_state_miss", float(np.linalg.norm(final - desired) / np.linalg.norm(desired)))
    with run.figure(1, 3, "_states") as axes:
        limits: dict[str, Any] = {"vmin": min(desired.min(), final.min()), "vmax": max(desired.max(), final.max())}
        axes[0].figure.set_figheight(2.8)
        plots.patches(model, axes[0])
        plots.field(model, desired, axes[1], **limits).set_title("desired state")
        plots.field(model, final, axes[2], **limits).set_title("controlled state at t_final")
    run.finish()
