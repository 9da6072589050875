"""Section 5.1 of the paper: the heat equation with five heated discs."""

from collections.abc import Sequence

import numpy as np

from dre_tt import models

from paper.nested import experiment
from paper.run import Run


def main(arguments: Sequence[str] | None = None) -> None:
    run = Run("distributed_heat", __doc__, arguments, newton=True)
    experiment(run, models.heat, lambda x, y: np.sin(np.pi * x) * np.sin(np.pi * y))


if __name__ == "__main__":
    main()
