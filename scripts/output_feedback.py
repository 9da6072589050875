"""The heat model is steered from nine noisy sensors, through a Kalman filter."""

from collections.abc import Sequence

import numpy as np

import dre_tt as dre
from dre_tt import models, plots

from paper.run import Run


def main(arguments: Sequence[str] | None = None) -> None:
    run = Run("output_feedback", __doc__, arguments)
    model, steps = models.heat(5 if run.quick else 33, t_final=1.0), 20 if run.quick else 200
    problem, (x, y) = model.problem, model.coordinates
    solution = dre.solve(problem, steps=steps, rtol=1e-4)
    estimator = dre.kalman(problem, V=1e-3, P0=1.0, Z0=np.column_stack([1 + 0 * x, x, y]), steps=steps, rtol=1e-4)
    noise = np.sqrt(1e-3 * steps) * np.random.default_rng(0).standard_normal((steps + 1, 9))
    result = dre.simulate(solution, x0 := 1 + 2 * x - y, estimator=estimator, noise=noise)
    run.record("cost", result.cost, solution.cost(x0))
    with run.figure(1, 3) as axes:
        axes[0].figure.set_figheight(3.2)
        plots.trajectory(result, axes[0])
        plots.trajectory(result, axes[1], what="inputs")
        plots.variance(estimator, axes[2]).set_yscale("log")
    run.finish()


if __name__ == "__main__":
    main()
