"""A constant plant with a positive cost that stands for one that varies.

It gives the scaling, the inner product, the shifted systems and the first basis. No result depends on it.
"""

import numpy as np

from ..base.arrays import Array, dense, row_norms
from ..dense.square_roots import Factor
from ..dense.weights import Weights
from ..time.expansion import Expansion, value_at
from .plant import Plant

EVEN_TIMES = (np.arange(8) + 0.5) / 8
MOST_TIMES = 32
LEADING = 0.03  # The nominal B and C keep the directions whose singular values exceed this share of the largest.


def peak_times(plant: Plant) -> Array:
    """Times at which each term of each expansion shows, the most important first."""
    parts = plant.A, plant.B, plant.C, plant.E, plant.weights.Q, plant.weights.R, plant.weights.N
    peaks = [(rank, t) for part in parts if isinstance(part, Expansion) for rank, t in enumerate(part.peaks)]
    return np.array([*dict.fromkeys(t for _, t in sorted(peaks))])


def nominal(plant: Plant, t_final: float, constrained: bool) -> Plant:
    """The constant plant that stands for one that varies.

    Its A is the mean over the horizon, or under constraints that of t_final. Its B and C span the leading directions of
    all times.
    """
    times, A = np.append(EVEN_TIMES * t_final, peak_times(plant))[:MOST_TIMES], plant.A
    if isinstance(A, Expansion):
        A = A(t_final) if constrained else A.combined(A.weights.each(EVEN_TIMES * t_final).mean(axis=0))
    inputs, outputs = [], []
    for t in times:
        on_inputs, cross, on_outputs, _ = plant.weights.at(np.array([t_final - t]))
        B, C = value_at(plant.B, t), value_at(plant.C, t)
        inputs.append((B @ _single(on_inputs.columns)).T)
        outputs.append(np.vstack([_single(on_outputs.columns).T, _single(cross)]) @ C)
    B, C = _leading(inputs).T, _leading(outputs)
    units = np.eye(len(C)), np.eye(B.shape[1]), np.zeros((len(C), B.shape[1]))
    weights = Weights(*units, Factor(plant.weights.terminal.columns), indefinite=False)
    return Plant(A, value_at(plant.E, t_final), B, C, plant.Cf, weights, slice(None), plant.terminal_outputs)


def _single(matrix: Array) -> Array:
    """The matrix itself, or the only one of a stack."""
    return matrix[0] if matrix.ndim > 2 else matrix


def _leading(blocks: list[Array]) -> Array:
    """A few rows whose square is about the mean of the blocks' squares. Faint rows count as much as strong ones."""
    rows = np.vstack([*map(dense, blocks)]) / np.sqrt(len(blocks))
    if not rows.any():
        return np.zeros((1, rows.shape[1]))
    rows = rows[row_norms(rows) > 0]
    _, values, vectors = np.linalg.svd(rows / row_norms(rows)[:, None], full_matrices=False)
    vectors = vectors[values > LEADING * values[0]]
    return np.linalg.qr(rows @ vectors.T, mode="r") @ vectors
