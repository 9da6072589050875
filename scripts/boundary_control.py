"""Section 5.2 of the paper: the heat equation with the flux through each side as input."""

from collections.abc import Sequence

from dre_tt import models

from paper.nested import experiment
from paper.run import Run


def main(arguments: Sequence[str] | None = None) -> None:
    run = Run("boundary_control", __doc__, arguments, newton=True)
    experiment(run, models.boundary_control, lambda x, y: 1 + (x - 0.5) ** 2 - (y - 0.5) ** 2 + (x - y) / 2)


if __name__ == "__main__":
    main()
