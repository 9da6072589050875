"""The part of a basis that P and the gain need."""

import numpy as np

from ..base.arrays import TINY, Array, norm, row_norms
from ..reduction.stage import Stage
from ..tensor.svd import right_singular
from ..tensor.truncate import SLACK

WORTH_TRUNCATING = 32  # on a smaller basis, P keeps all its digits
SHARE = 0.5  # of rtol
SKETCH = 12  # random combinations of the rows of each P, at least
MOST_ROWS = 8  # for each vector of the basis, that order the directions


class Sketches:
    """Of P at both ends, and wherever it is shown outside the layer."""

    def __init__(self, stage: Stage) -> None:
        self.flow, self.random, self.width = stage.flow, np.random.default_rng(0), max(SKETCH, len(stage.reduced) // 16)
        self.layer = stage.to_go[stage.layer] / 2
        self.taken: list[Array] = []
        for state in (stage.flow.start(stage.reduced.Cf.T), stage.states[-1]) * 2:
            self.take(np.inf, state)

    def take(self, to_go: float, state: Array) -> None:
        if to_go < self.layer:
            return
        sketch = self.flow.rows(self.random.standard_normal((self.width, len(state))), state)
        self.taken.append(sketch / (SLACK * norm(sketch) + TINY))


def narrowed(stage: Stage, rows: Array, slack: Array, sketches: Sketches, rtol: float) -> tuple[Array, float]:
    """As few orthonormal columns as hold P and the gains `rows`, and the relative error that they leave in those."""
    size, gain = len(stage.reduced), stage.gain
    if size <= WORTH_TRUNCATING:
        return np.eye(size), 0.0
    sizes = gain.image_sizes(np.tensordot(rows, gain.right, 1)) * slack
    weighted, inputs = (
        rows * (norm(gain.right) / np.sqrt(size) / sizes)[:, None, None],
        gain.left / row_norms(gain.left).clip(TINY)[:, None],
    )
    some = weighted[:: 1 + weighted[..., 0].size // (MOST_ROWS * size)]
    probes = stage.slices[stage.layer :]
    probes = sketches.random.standard_normal((len(probes), 4 * sketches.width, size)) @ probes
    probes /= SLACK * row_norms(probes).clip(TINY)[:, None, None]
    samples = np.vstack([inputs, *sketches.taken, *probes, *some, *weighted[:20], *weighted[-1:]])
    vectors = right_singular(np.pad(samples, ((0, max(size - len(samples), 0)), (0, 0))))[1]
    parts = np.array(sketches.taken), probes, weighted
    tails = [np.cumsum((np.tensordot(part, vectors, 1) ** 2).sum(axis=1)[:, ::-1], axis=1) for part in parts]
    count = np.count_nonzero(np.vstack(tails).max(axis=0) > (SHARE * rtol) ** 2)
    while count < size:
        rest = vectors[:, count:]
        if (lost := float((row_norms(np.tensordot(rows, rest @ (rest.T @ gain.right), 1)) / sizes).max())) <= rtol:
            return vectors[:, :count], lost
        count += 1 + size // 20
    return np.eye(size), 0.0
