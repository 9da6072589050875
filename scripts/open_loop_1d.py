"""Section 2 of the paper: open-loop control of the 1D heat equation, and the low rank of its state and adjoint."""

from collections.abc import Sequence

import numpy as np

import dre_tt as dre
from dre_tt import models, plots
from dre_tt.base.arrays import Array

from paper.run import Run


def main(arguments: Sequence[str] | None = None) -> None:
    run = Run("open_loop_1d", __doc__, arguments)
    points, steps = (60, 40) if run.quick else (1000, 2000)
    model = models.heat_1d(points)

    def bump(centre: float, width: float) -> Array:
        return np.exp(-((model.axis - centre) ** 2) / width) / np.sqrt(width * np.pi)

    def desired(t: float) -> Array:
        return (2 - t) * bump(0.25, 0.05) + t * bump(0.75, 0.02)  # the paper prints t − 2

    with run.stage("open loop"):
        result = dre.open_loop(model.problem, bump(0.25, 0.05), state=desired, steps=steps, rtol=1e-8)
    run.record("cost", result.cost)
    for name, part in (("state", result.states), ("adjoint", result.adjoint)):
        assert isinstance(part, dre.LowRank)
        values = part.singular_values()
        run.record("singular_value", *(values / values[0]), case=name)

    with run.figure(1, 3) as axes:
        axes[0].figure.set_figheight(3.2)
        shown = slice(None, None, max(steps // 200, 1))
        times = result.times[shown]
        fields = {"desired state": np.array([desired(t) for t in times]), "controlled state": result.states[shown]}
        low, high = np.min(list(fields.values())), np.max(list(fields.values()))
        for ax, (title, field) in zip(axes, fields.items(), strict=False):
            image = ax.pcolormesh(model.axis, times, field, vmin=low, vmax=high)
            ax.set(xlabel="position ξ", ylabel="time t", title=title)
        axes[1].figure.colorbar(image, ax=axes[1], label="state")
        plots.singular_values(result, axes[2])
    run.finish()


if __name__ == "__main__":
    main()
