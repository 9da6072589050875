"""The result of a simulation or of the open-loop problem."""

from dataclasses import dataclass

from ..base.arrays import Array
from ..tensor.lowrank import LowRank


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """The states, inputs and outputs of a run, with one row for each of `times`, and its cost.

    `cost` includes the terminal term, and is measured from the target if there is one.

    `open_loop` also gives the `adjoint`. It keeps all that has many columns as a `LowRank`.
    """

    times: Array
    states: Array | LowRank
    inputs: Array | LowRank
    outputs: Array | LowRank
    cost: float
    adjoint: LowRank | None = None
    estimates: Array | None = None  # of the states, if there is an estimator
    desired: LowRank | None = None  # outputs, unless they are zero

    def __repr__(self) -> str:
        return f"Trajectory(n={self.states.shape[1]}, steps={len(self.times) - 1}, cost={self.cost:.6g})"
