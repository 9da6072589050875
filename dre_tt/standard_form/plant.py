"""The matrices of a problem that count, with its weights ready to be factored."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, dense, is_diagonal
from ..base.limits import memory, require_memory
from ..dense.weights import Weights, weight_factor
from ..problem.problem import Problem, free_matrices
from ..time.expansion import mapped, random_combination
from .penalty import without_penalty

LARGEST_WEIGHT = 6000  # a full weight on more outputs than this takes over a minute to factor
MANY_OUTPUTS = 2500  # P has at least this rank then, which no method here can handle
FEW_OUTPUTS = 50  # never too many


class NotLowRank(Exception):
    """P is too large to store in full, and has no low-rank form either."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"P is not of low rank, or not low enough: {cause}. Weigh fewer outputs (C = I weighs every state), "
            "use a larger rtol or max_rank, or reduce the model. Projection() takes any weight if the matrices are "
            "constant, E is regular and the cost is not indefinite."
        )


@dataclass(frozen=True, eq=False)
class Plant:
    """The matrices of a problem in the user's units, without the outputs that have no weight.

    C and Cf have only the rows `outputs` and `terminal_outputs`.
    """

    A: Any
    E: Any
    B: Any
    C: Any
    Cf: Any
    weights: Weights
    outputs: Array | slice
    terminal_outputs: Array | slice
    error: float = 0.0  # relative, from taking a penalty for a constraint

    @classmethod
    def of(cls, problem: Problem) -> "Plant":
        """Keep the outputs that have a weight. Raises NotLowRank if they are too many for any basis."""
        n, m, given = problem.n, problem.m, free_matrices(problem)
        given, error = (given, 0.0) if problem.dt or problem.constraints else without_penalty(given)
        require_memory(3 * m * (n + m), f"The gain for {m} inputs", "use fewer inputs, or open_loop")
        outputs, Q = _weighted("Q", given["Q"], given["N"], n)
        Qf = 0 * given["Qf"] if problem.steady else given["Qf"]
        terminal_outputs, Qf = _weighted("Qf", Qf, np.zeros((Qf.shape[0], 0)), n)
        R, N = (matrix if callable(matrix) else dense(matrix) for matrix in (given["R"], _rows(given["N"], outputs)))
        weights = Weights(Q, R, N, weight_factor(Qf, problem.indefinite), problem.indefinite)
        _require_few("Qf", weights.terminal.columns.shape[1], len(Qf), n)
        if Q.shape[0] > FEW_OUTPUTS:
            _require_few("Q", weights.at(np.zeros(1)).outputs.columns.shape[-1], Q.shape[0], n)
        C, Cf = _rows(given["C"], outputs), _rows(given["Cf"], terminal_outputs)
        return cls(given["A"], given["E"], given["B"], C, Cf, weights, outputs, terminal_outputs, error)

    @property
    def varying(self) -> bool:
        return self.weights.varying or any(map(callable, (self.A, self.E, self.B, self.C)))


def _weighted(name: str, weight: Any, cross: Any, n: int) -> tuple[Array | slice, Any]:
    """The outputs that count, and the weight on them alone."""
    pattern = random_combination(weight, 0)
    used = np.flatnonzero(abs(pattern).sum(axis=1) + abs(random_combination(cross, 0)).sum(axis=1))
    if len(used) > FEW_OUTPUTS:
        _require_few(name, len(used) * (len(used) > LARGEST_WEIGHT or is_diagonal(pattern)), len(used), n)
    if len(used) == weight.shape[0]:
        return slice(None), weight if callable(weight) else dense(weight)
    return used, mapped(weight, lambda matrix: dense(matrix[used][:, used]))


def _rows(matrix: Any, used: Array | slice) -> Any:
    """The `used` rows of a matrix that may be sparse or vary."""
    if isinstance(used, slice):
        return matrix
    return mapped(matrix, lambda whole: (sp.csr_array(whole) if sp.issparse(whole) else whole)[used])


def _require_few(name: str, rank: int, outputs: int, n: int) -> None:
    """Raise NotLowRank if the weight `name` has a rank that no basis could hold."""
    if rank > FEW_OUTPUTS and rank > min(MANY_OUTPUTS, memory() / (200 * n)):
        raise NotLowRank(f"{name} weighs {outputs} outputs of a system with {n} states")
