"""The part of a basis that an iterate needs: the leading singular vectors of its gains and of random rows of P."""

from typing import NamedTuple

import numpy as np

from ..base.arrays import EPS, TINY, Array, norm, row_norms
from ..base.threads import product
from ..tensor.svd import right_singular
from ..tensor.truncate import SLICE_FACTOR
from ..time.piecewise import Piecewise
from .iterate import Iterate
from .stepper import Stepper

SKETCH = 12  # At least so many random combinations of the rows of each P are taken.
MOST_ROWS = 8  # At most so many rows of gains, for each vector of the basis, decide the order of the directions.
NARROWER = 0.8  # a part of a basis is worth a solve of its own if it has at most this share of the vectors
FEW_TIMES = 32  # Where P is sampled at no more times than this, each sample gets more random rows.


def needed_columns(iterate: Iterate, tolerance: float, allowed: float, gains: Piecewise) -> tuple[Array, float]:
    """The fewest orthonormal columns that hold P and the `gains` to about the `tolerance`.

    Also returns the relative error that the gains have on those columns, which is at most the `allowed`.
    """
    size, accuracy, rows, to_go = len(iterate), iterate.accuracy, gains.rows, gains.points
    relaxation = np.where(to_go < 0.99 * accuracy.layer, max(iterate.in_layer / accuracy.rtol, 1.0), 1.0)
    sizes = np.maximum(iterate.norms(to_go, rows, whole=True), iterate.floor) * relaxation[:, None, None]
    weighted = rows * iterate.equation.row_weights(sizes)[:, :, None]
    inputs = iterate.equation.at(to_go[-1:]).some(0).signed_Bt
    sketches = [] if iterate.equation.compression else _sketches(iterate)
    some = weighted[:: 1 + weighted[..., 0].size // (MOST_ROWS * size)]
    samples = np.vstack(
        [inputs / row_norms(inputs).clip(TINY)[:, None], *sketches, *some, *weighted[:20], weighted[-1]]
    )
    if tolerance > np.sqrt(EPS) * norm(samples):  # half of the digits are enough
        vectors = np.linalg.eigh(samples.T @ samples)[1][:, ::-1].copy()
    else:
        vectors = right_singular(np.pad(samples, ((0, max(size - len(samples), 0)), (0, 0))))[1]
    sketched = [(product(sketch, vectors) ** 2).sum(axis=0) for sketch in sketches]
    squares = np.vstack([*sketched, (np.tensordot(weighted, vectors, 1) ** 2).reshape(-1, size)])
    count = int(np.count_nonzero(np.cumsum(squares[:, ::-1], axis=1).max(axis=0) > tolerance**2))
    while count < size:
        rest = vectors[:, count:]
        lost = float((iterate.norms(to_go, np.tensordot(rows, rest @ rest.T, 1)) / sizes).max())
        if lost <= allowed:
            return vectors[:, :count], lost
        count += 1 + size // 20
    return np.eye(size), 0.0


class Narrowed(NamedTuple):
    """The equation on the part `columns` of its basis, with its solution there and the relative error of that."""

    columns: Array
    stepper: Stepper
    iterate: Iterate
    error: float


def narrowed(stepper: Stepper, iterate: Iterate, tolerance: float, allowed: float) -> Narrowed | None:
    """Solve again on the columns that hold the iterate to the `tolerance`.

    There is no result unless they are markedly fewer than the basis has, and the solution on them differs by no
    more than the `allowed`.
    """
    columns = needed_columns(iterate, tolerance, tolerance, iterate.gains)[0]
    if columns.shape[1] > NARROWER * len(iterate):
        return None
    part = stepper.on(stepper.equation.perturbed(0, entrywise=False).restricted(columns))
    again = part.solve(stepper.accuracy.rtol)
    error = iterate.distance(again.moved(stepper.equation, columns.T))
    return Narrowed(columns, part, again, error) if error <= allowed else None


def sketch_rows(size: int) -> int:
    """The number of random rows that stand for a P of this size."""
    return max(SKETCH, size // 16)


def _sketches(iterate: Iterate) -> list[Array]:
    """Random combinations of the rows of P, at t_final and at many times outside the layer, over their allowed size."""
    random, to_go = np.random.default_rng(0), iterate.to_go[np.unique(iterate.compared.clip(iterate.first))]
    shape = sketch_rows(len(iterate)) * (4 if len(to_go) <= FEW_TIMES else 1), len(iterate)
    # Fewer random rows than P has rank would all lie in the span of their own singular vectors, and show no loss.
    whole = len(to_go) * shape[0] < 2 * len(iterate)
    slices = (iterate.slices_at(s)[0] for s in to_go[:, None])
    sketches = [X if whole else product(random.standard_normal(shape), X) for X in slices]
    sketches += [iterate.equation.terminal.rows(random.standard_normal(shape)), *iterate.sketches]
    return [sketch / (SLICE_FACTOR * norm(sketch) + TINY) for sketch in sketches]
