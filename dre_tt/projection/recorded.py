"""From a trace to what is stored."""

import bisect

import numpy as np

from ..base.arrays import TINY, Array, norm, row_norms
from ..base.pieces import Pieces, chebyshev, fit
from ..dense.collocation import radau
from ..dense.probes import slack_at
from ..reduction.reduced import Lift
from ..reduction.trace import Trace
from ..solution.record import Record
from ..tensor.collect import collect_slices
from ..tensor.svd import right_singular
from ..tensor.truncate import SLACK, View, typical_rows
from .narrowing import WORTH_TRUNCATING

GAIN_SHARE = 0.5  # of rtol, for the truncation of the gain
P_SHARE = 1.0


def recorded(trace: Trace, times: Array, lifted: Lift, rtol: float) -> tuple[Record, float, float]:
    """The solution, with the relative gain error and the residual that this adds."""
    columns, lost = (
        _columns(trace, rtol) if len(trace.reduced) > WORTH_TRUNCATING else (np.eye(len(trace.reduced)), 0.0)
    )
    edges, series, size = trace.slices.edges, trace.slices.series, columns.shape[1]
    nodes = np.append(0.0, radau(count - 1)[0]) if (count := series.shape[1]) > 1 else np.ones(1)
    values = (Y for panel in series for Y in np.tensordot(chebyshev(nodes, count), columns.T @ panel @ columns, 1))
    unseen = View(np.zeros((0, size)), np.zeros((size, 0)), np.zeros((0, 0)), 1.0)
    last = columns.T @ trace.reduced.terminal @ columns
    tensor = collect_slices(iter([last, *values]), P_SHARE * rtol, unseen, space=False)[0]
    functions = Pieces(edges, fit(nodes) @ tensor.time[-2::-1].reshape(len(series), count, -1))
    gains = Pieces(edges, np.tensordot(trace.gains.series, columns, 1))
    return Record(times, lifted(columns), gains, functions, tensor.core, tensor.time[-1]), lost, 0.0


def _columns(trace: Trace, rtol: float) -> tuple[Array, float]:
    """As few orthonormal columns as hold the gain and P, and the gain's error with them."""
    slack, gains = slack_at(trace.to_go, trace.layer, rtol), trace.gains.each(trace.to_go)
    some = np.union1d(typical_rows(len(slack)), len(slack) - 1 - typical_rows(len(slack)))
    slices = np.concatenate([trace.slices.each(trace.to_go[some]), trace.reduced.terminal[None]])
    slices /= (SLACK * P_SHARE * row_norms(slices).clip(TINY) * np.append(slack[some], 1))[:, None, None]
    weights = norm(trace.reduced.root) / np.sqrt(len(trace.reduced)) / (GAIN_SHARE * trace.sizes * slack)
    vectors = right_singular(np.vstack([*slices, *(gains * weights[:, None, None])]))[1]
    tails = np.cumsum(((slices @ vectors) ** 2).sum(axis=1)[:, ::-1], axis=1).max(axis=0)

    def lost(count: int) -> float:
        return float((trace.misses(np.tensordot(gains, vectors[:, count:] @ vectors[:, count:].T, 1)) / slack).max())

    least = int(np.count_nonzero(2 * tails > rtol**2))
    count = bisect.bisect_left(range(len(vectors)), True, least, key=lambda count: lost(count) <= GAIN_SHARE * rtol)
    return vectors[:, :count], lost(count)
