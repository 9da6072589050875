"""From the unstable convection model to a compensator of order 20, its test on the full model, and its C header."""

from collections.abc import Sequence

import numpy as np

import dre_tt as dre
from dre_tt import models, plots

from paper.run import Run

ORDER, SENSOR_NOISE, PERIOD = 20, 1e-3, 1e-3


def main(arguments: Sequence[str] | None = None) -> None:
    run = Run("reduced_controller", __doc__, arguments)
    plant = models.convection_diffusion(25 if run.quick else 129).problem.replace(t_final=np.inf)
    with run.stage("LQG balancing"):
        reduced = dre.balanced_truncation(plant, ORDER, kind="lqg", V=SENSOR_NOISE)
    parts = dre.solve(reduced.problem), dre.kalman(reduced.problem, V=SENSOR_NOISE)
    with run.stage("poles with the full model"):
        poles = dre.compensator(*parts).poles(plant)
    controller = dre.compensator(*parts, dt=PERIOD)
    with run.stage("run on the full model"):
        result = dre.simulate(controller, np.ones(plant.n), plant=plant, t_final=0.6)
    dre.export_gains(controller, run.folder / "reduced_controller.h")

    run.record("singular_value", *reduced.singular_values[: ORDER + 1])
    run.record("rightmost_pole", poles[0].real)
    run.record("largest_output", float(np.abs(result.outputs).max()))
    run.record("cost", result.cost)
    with run.figure(1, 3) as axes:
        axes[0].figure.set_figheight(3.2)
        plots.singular_values(reduced, axes[0])
        axes[1].plot(poles.real, poles.imag, "x")
        axes[1].axvline(0, color="grey", linewidth=1)
        axes[1].set(xlabel="real part", ylabel="imaginary part", title="least stable poles, full model")
        plots.trajectory(result, axes[2])
    run.finish()


if __name__ == "__main__":
    main()
