"""The temperature of a whole plate is recovered from four sensors, which read at uneven times and have outages."""

from collections.abc import Sequence

import numpy as np

import dre_tt as dre
from dre_tt import models, plots

from paper.run import Run

NOISE = 0.02  # the standard deviation of a reading


def main(arguments: Sequence[str] | None = None) -> None:
    run, random = Run("plate_sensors", __doc__, arguments), np.random.default_rng(0)
    model, rows = models.heat(7 if run.quick else 33, t_final=1.0), 20 if run.quick else 120
    plate, (x, y) = model.problem, model.coordinates
    sensors = plate.C[[0, 2, 6, 8]] / plate.C[[0, 2, 6, 8]].sum(axis=1, keepdims=True)
    shapes = np.column_stack([1 + 0 * x, x, y, x * y])

    # The truth: heaters that the estimator knows nothing of, on a plate without feedback.
    times = np.append(0, np.cumsum(random.uniform(0.2, 1.8, rows - 1)))
    times /= times[-1]
    idle = dre.solve(dre.Problem(plate.A, plate.B, sensors, E=plate.E, Q=0, t_final=1), times=times)
    heat = 20 * np.arange(plate.m, 0, -1)
    truth = dre.simulate(idle, 1 + 2 * x - y, disturbance=lambda t: plate.B @ (heat * np.sin(7 * t + heat))).states
    readings = truth @ sensors.T + NOISE * random.standard_normal((rows, 4))
    for sensor, start in enumerate((0.15, 0.3, 0.55, 0.6)):
        readings[(times > start) & (times < start + 0.25), sensor] = np.nan

    with run.stage("estimating"):
        found = dre.estimate(plate, readings, times=times, C=sensors, W=200, V=NOISE**2, Z0=shapes, P0=4, rtol=1e-4)
    for kind in ("filtered", "smoothed"):
        run.record(
            f"{kind}_error", float(np.linalg.norm(np.asarray(getattr(found, kind)) - truth) / np.linalg.norm(truth))
        )
    run.record("log_likelihood", found.log_likelihood)
    with run.figure(1, 3) as axes:
        axes[0].figure.set_figheight(3)
        plots.estimates(found, axes[0])
        row = rows // 2
        scale = {"vmin": truth[row].min(), "vmax": truth[row].max()}
        plots.field(model, truth[row], axes[1], label=f"truth at t = {times[row]:.2f}", **scale)
        plots.field(model, found.smoothed[row], axes[2], label="smoothed", **scale)
    run.finish()


if __name__ == "__main__":
    main()
