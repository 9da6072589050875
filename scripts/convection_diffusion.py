"""Section 5.3 of the paper: the unstable convection-diffusion equation."""

from collections.abc import Sequence

import numpy as np

from dre_tt import models

from paper.nested import experiment
from paper.run import Run


def main(arguments: Sequence[str] | None = None) -> None:
    run = Run("convection_diffusion", __doc__, arguments, newton=True)
    experiment(
        run, models.convection_diffusion, lambda x, y: np.sin(np.pi * x) * np.sin(np.pi * y) * np.exp(2 * (y - x))
    )


if __name__ == "__main__":
    main()
