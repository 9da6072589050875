"""Dirichlet conditions that a finite-element code has imposed by a huge diagonal (Babuška, Math. Comp. 27, 1973)."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, dense, diagonal
from ..time.expansion import mapped, random_combination

FEWEST_STATES = 100  # On a mesh with no more states than this, a penalty costs little and is left as it is.
LEAST_PENALTY = 1e9  # A penalty is at least this many times the largest other entry of A.


def without_penalty(given: dict[str, Any]) -> tuple[dict[str, Any], float]:
    """The matrices with the penalised nodes cut off, and about the relative error of that.

    Such a node decays at once, so it is a constraint. It stays in the state, as a mode that nothing drives or sees.
    Nodes that pass a signal on, as in boundary control, are left as they are.
    """
    A, E = given["A"], given["E"]
    if callable(A) or callable(E) or A.shape[0] <= FEWEST_STATES:
        return given, 0.0
    decay = -A.diagonal() * np.sign(E.diagonal())
    held = decay > np.sqrt(LEAST_PENALTY) * np.quantile(np.abs(decay), 0.1)
    if not held.any():
        return given, 0.0
    others = abs(A - diagonal(A.diagonal() * held)).max()
    ports = [random_combination(given["B"], 0), random_combination(given["C"], 0).T, given["Cf"].T, E]
    error = others / decay[held].min() * max(_share(port, held) for port in ports)
    if not 0 < error <= 1 / LEAST_PENALTY:
        return given, 0.0
    inner = diagonal(1.0 * ~held)
    return given | {
        "A": sp.csc_array(inner @ A @ inner - diagonal(held * others * np.sign(E.diagonal()))),
        "E": sp.csc_array(inner @ E @ inner + diagonal(held * E.diagonal())),
        "B": mapped(given["B"], lambda B: inner @ B),
        "C": mapped(given["C"], lambda C: C @ inner),
        "Cf": given["Cf"] @ inner,
    }, float(error)


def _share(columns: Any, held: Array) -> float:
    """The largest entry at a held node over that at the other nodes, in the worst column, and at least one."""
    sizes = [np.ravel(dense(abs(sp.csr_array(columns)[np.flatnonzero(rows)]).max(axis=0))) for rows in (held, ~held)]
    if columns.shape[0] == columns.shape[1]:  # a matrix with a column for each node counts as a whole
        sizes = [size.max(keepdims=True) for size in sizes]
    return float(np.max(sizes[0] / sizes[1].clip(1e-300), initial=1.0))
