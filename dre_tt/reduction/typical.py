"""A constant problem with a positive cost that stands for one that varies or is indefinite.

It gives the scaling, the inner product, the shifted systems and the first basis. No result depends on it.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, Matrix, dense, diagonal, is_diagonal, row_norms
from ..base.expansion import Expansion
from ..problem.problem import Problem

EVEN_TIMES = (np.arange(8) + 0.5) / 8
MOST_TIMES = 32
LEADING = 0.03  # of the largest singular value


def telling_times(problem: Problem) -> Array:
    """Times at which each term of each expansion shows, the most important first."""
    peaks = [(rank, t) for part in problem.expansions for rank, t in enumerate(part.peaks[2:])]
    return np.array([*dict.fromkeys(t for _, t in sorted(peaks))])


def typical(problem: Problem, root_of: Callable[[str, Matrix, int], Matrix]) -> Any:
    times = np.append(EVEN_TIMES * problem.t_final, telling_times(problem))[: MOST_TIMES if problem.varying else 1]
    frozen, last, A = [problem.at(t) for t in times], problem.at(problem.t_final), problem.A
    if isinstance(A, Expansion):
        A = A.combined(np.mean([A.at(t) for t in times[: len(EVEN_TIMES)]], axis=0))
    inputs, outputs, maps = [], [], []
    for at in frozen:
        inverse = np.linalg.inv(np.linalg.cholesky(dense(_magnitude(at.R))))
        maps.append(inverse.T)
        inputs.append(inverse @ dense(at.B.T))
        outputs += [dense(root_of("Q", _magnitude(at.Q), problem.n) @ at.C), inverse @ dense(at.N.T @ at.C)]
    B, C = _leading(inputs, len(frozen)).T, _leading(outputs, len(frozen))
    return SimpleNamespace(
        A=sp.csc_array(A), E=sp.csc_array(last.E), B=B, C=C, Q=np.eye(len(C)), R=np.eye(B.shape[1]),
        N=np.zeros((len(C), B.shape[1])), Qf=_magnitude(problem.Qf), Cf=problem.Cf, input_maps=maps,
    )  # fmt: skip


def _leading(blocks: list[Array], count: int) -> Array:
    """A few rows whose square is about the mean of the blocks' squares. Faint rows count as much as strong ones."""
    rows = np.vstack(blocks) / np.sqrt(count)
    if not rows.any():
        return np.zeros((1, rows.shape[1]))
    rows = rows[row_norms(rows) > 0]
    if count == 1:
        return rows
    _, values, vectors = np.linalg.svd(rows / row_norms(rows)[:, None], full_matrices=False)
    vectors = vectors[values > LEADING * values[0]]
    return np.linalg.qr(rows @ vectors.T, mode="r") @ vectors


def _magnitude(weight: Matrix) -> Matrix:
    """With the signs of its eigenvalues dropped."""
    if is_diagonal(weight):
        return diagonal(np.abs(weight.diagonal()))
    if sp.issparse(weight) and weight.shape[0] > 3000:
        return abs(weight)
    values, vectors = np.linalg.eigh(dense(weight))
    return dense(weight) if values[0] >= 0 else vectors * np.abs(values) @ vectors.T
