"""What the constraints of a singular E do to the cost."""

from typing import Any

import numpy as np

from ..base.arrays import Array, Matrix, dense, largest, row_norms
from ..base.errors import InputError
from ..base.limits import require_memory
from ..sparse.constraints import Constraints

NOISE = 1e-9  # of the largest response to an input: a smaller term of an output is round-off


def folded(problem: Any, constraints: Constraints) -> dict[str, Matrix]:
    """The outputs of the free part of the state, and the weights with the feed-through D of the rest folded in."""
    sizes = problem.p + problem.Cf.shape[0] + problem.m
    require_memory(8 * problem.n * sizes, f"A singular E with {problem.p} outputs", "weigh fewer outputs")
    responses = constraints.terms(dense(problem.B))
    seen = row_norms(dense(problem.C) * constraints.units)[:, None]
    sizes = [row_norms(response.T / constraints.units) for response in responses]
    D, *derivatives = [problem.C @ response for response in responses[1:]] or [np.zeros((problem.p, problem.m))]
    for order, derivative in enumerate(derivatives, 1):
        if (found := np.abs(derivative) > NOISE * seen * np.max(sizes, axis=0)).any():
            output, driver = np.argwhere(found)[0]
            raise InputError(
                f"Row {output} of C holds derivative {order} of input {driver}, through the constraints of E, so the "
                "cost has no minimum. Weigh other outputs, or make that input a state that a new input drives."
            )
    D[np.abs(D) <= 1e-14 * seen * np.max(sizes, axis=0)] = 0

    def free(C: Matrix) -> Array:
        rows = (problem.E.T @ constraints.terms(dense(C.T), transposed=True)[0]).T
        return rows * (row_norms(rows * constraints.units) > 1e-14 * row_norms(dense(C) * constraints.units))[:, None]

    matrices = {"C": free(problem.C), "Cf": free(problem.Cf)}
    if largest(D):
        N = dense(problem.N)
        R = problem.R + D.T @ problem.Q @ D + D.T @ N + N.T @ D
        if np.linalg.eigvalsh(R / np.sqrt(np.outer(*[problem.R.diagonal()] * 2)))[0] <= 1e-12:
            raise InputError("N cancels R through the feed-through of the constraints; increase R.")
        matrices |= {"N": N + problem.Q @ D, "R": (R + R.T) / 2}
    return matrices
