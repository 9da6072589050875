"""Feedback from four forces calms the disturbance of a vortex in a box: incompressible flow, with a singular E."""

from collections.abc import Sequence

import numpy as np

import dre_tt as dre
from dre_tt import models

from paper.run import Run


def main(arguments: Sequence[str] | None = None) -> None:
    run = Run("controlled_flow", __doc__, arguments)
    flow = models.oseen(6 if run.quick else 33, viscosity=0.005)
    x, y = np.pi * flow.nodes
    x0 = flow.state([np.sin(x) ** 2 * np.sin(2 * y), -np.sin(2 * x) * np.sin(y) ** 2])
    idle = dre.Problem(flow.problem.A, flow.problem.B, flow.problem.C, E=flow.problem.E, Q=0, t_final=4)
    with run.stage("solve and simulate"):
        problems = {"without control": idle, "with control": flow.problem}
        results = {
            name: dre.simulate(dre.solve(problem, steps=100, rtol=1e-4), x0) for name, problem in problems.items()
        }
    run.record("cost", results["with control"].cost)

    with run.figure(1, 3) as axes:
        axes[0].figure.set_figheight(3.1)
        for ax, (name, result) in zip(axes, results.items(), strict=False):
            velocity = flow.velocity(result.states[25])
            image = ax.tripcolor(*flow.nodes, np.hypot(*velocity), vmin=0, vmax=1, shading="gouraud")
            some = np.flatnonzero((np.abs(16 * flow.nodes - (16 * flow.nodes).round()) < 1e-9).all(axis=0))
            ax.quiver(*flow.nodes[:, some], *velocity[:, some], color="white", scale=12)
            ax.set(title=f"t = {result.times[25]:g}, {name}", aspect="equal", xlabel="ξ₁", ylabel="ξ₂")
            energy = np.einsum("ij,ij->i", result.states @ flow.problem.E, result.states) / 2
            axes[2].semilogy(result.times, energy, label=name)
            run.record("final_energy", energy[-1], case=name)
        axes[1].figure.colorbar(image, ax=axes[1], label="speed")
        axes[2].set(xlabel="time t", ylabel="kinetic energy")
        axes[2].legend()
    run.finish()


if __name__ == "__main__":
    main()
