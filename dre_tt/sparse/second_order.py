"""A projection that keeps the form Mq'' + Dq' + Kq of a second-order system, whose state is [q; q'].

Positions and velocities share one basis, as in the second-order Arnoldi method (Bai and Su, SIAM J. Sci. Comput. 26,
2005). Definite M, D and K then project to definite ones, so that a stable structure stays stable.
"""

import numpy as np

from ..base.arrays import Array, Sparse, largest
from .balance import common_if_close, power_of_two
from .basis import Basis
from .matrices import MatrixPencil
from .scaling import scaled


def second_order_pencil(A: Sparse, E: Sparse) -> MatrixPencil:
    """The scaled pencil. Both halves of the state are scaled by the masses, and the positions by one more factor."""
    half = A.shape[0] // 2
    masses = power_of_two(common_if_close(E.diagonal()[half:] ** -0.5))
    common = np.append(power_of_two(E.diagonal()[:half] ** -0.5), masses)
    natural = scaled(A, common, common)
    # The geometric mean of the fastest frequency and the lowest that a mesh of this size suggests.
    upper, lower = largest(natural[:half, half:]) or 1.0, largest(natural[half:, :half]) or 1.0
    factor = power_of_two(np.sqrt(upper / lower) * half ** (0.25 * np.sign(np.log(lower / upper))))
    extra = np.repeat([factor, 1.0], half)
    equations, states = common / extra, common * extra
    return MatrixPencil(scaled(A, equations, states), scaled(E, equations, states), equations, states, True)


class SecondOrderBasis(Basis):
    """A basis in which each half of a new vector joins both the positions and the velocities."""

    @property
    def structured(self) -> bool:
        return True

    def _append(self, vectors: Array, lengths: Array | None = None) -> Array:
        """Add the two halves of the vectors as velocities, and what is new of those as positions too."""
        half, states = self.pencil.n // 2, self.pencil.states[:, None]
        to_velocity = states[:half] / states[half:]
        halves = np.hstack([to_velocity * vectors[:half], vectors[half:]])
        velocities = super()._append(np.vstack([0 * halves, halves]))
        return np.hstack([velocities, super()._append(np.vstack([velocities[half:] / to_velocity, velocities[:half]]))])
