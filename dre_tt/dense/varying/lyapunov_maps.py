"""The maps of an equation without inputs, a Lyapunov equation, over many spans at once."""

import math

import numpy as np

from ...base.arrays import TINY, Array, row_norms
from ...time.piecewise import LazyStack, Piecewise, chebyshev_nodes, interpolation_error
from ..equation import Equation
from ..failures import ExcessiveGrowth
from ..maps.gauss import gauss_map, gauss_maps
from ..maps.riccati_map import SCANNED, MatrixMap
from .doubling import DIRECT, flows
from .prefix_scan import fastest

STAGES = 6
NODES = chebyshev_nodes(18)  # The nodes of the polynomial on each octave of durations.
EXACT = 1e-12  # The relative error up to which those polynomials are used.
BATCH = 2_000_000  # numbers of the collocation systems that are solved at once


def maps_over(equation: Equation, starts: Array, durations: Array) -> tuple[LazyStack, LazyStack]:
    """D and H of the map over each span, which starts at a time to go. A span may have the duration zero."""
    if not equation.varying and (interpolated := _interpolated(equation, durations)):
        return interpolated
    if equation.varying:
        numbers = np.arange(len(durations))
    else:
        durations, numbers = np.unique(durations, return_inverse=True)
    moving, (D, H) = durations > 0, np.zeros((2, len(durations), len(equation), len(equation)))
    if moving.any() and equation.varying:
        found = _varying(equation, starts[moving], durations[moving])
        D[moving], H[moving] = found.D, found.H
    elif moving.any():
        found = _doubled(equation, durations[moving])
        D[moving], H[moving] = found.D, found.H
    return LazyStack.of_table(D, numbers), LazyStack.of_table(H, numbers)


def _of(D: Array, H: Array) -> MatrixMap:
    """The map X ↦ H + FᵀXF, with F = I + D."""
    return MatrixMap(D, np.zeros(D.shape[1:]), H)


def _interpolated(equation: Equation, durations: Array) -> tuple[LazyStack, LazyStack] | None:
    """The maps of a constant equation as polynomials in the duration, one for each octave of durations.

    Doubling leads from the nodes of one octave to those of the next. There is no result where the durations are too few
    for that to pay, or the polynomials are not exact.
    """
    distinct = np.unique(durations[durations > 0])
    if len(distinct) <= len(NODES):
        return None
    shortest = 0.999 * distinct[0]  # the polynomial below this is zero, and serves the duration zero
    octaves = math.ceil(math.log2(distinct[-1] / shortest))
    D, H = (np.zeros((1 + octaves, len(NODES), len(equation), len(equation))) for _ in range(2))
    steps = _doubled(equation, shortest * (1 + NODES))
    for octave in range(1, 1 + octaves):
        steps = steps.after(steps) if octave > 1 else steps
        D[octave], H[octave] = steps.D, steps.H
        if not all(
            interpolation_error(NODES, M) <= EXACT * (row_norms(M).max() + TINY) for M in (D[octave], H[octave])
        ):
            return None
    edges = np.append(0.0, shortest * 2.0 ** np.arange(octaves + 1))
    return LazyStack(Piecewise(edges, NODES, D), durations), LazyStack(Piecewise(edges, NODES, H), durations)


def _doubled(equation: Equation, durations: Array) -> MatrixMap:
    """The maps of a constant equation over each duration, by doubling a step that is short beside the fastest rate."""
    at, zeros = equation.constant, np.zeros(len(durations))
    rate = max(np.linalg.norm(at.A, 1), np.linalg.norm(at.A, np.inf))
    doublings = max(math.ceil(math.log2(rate * durations.max() + TINY)), 0)
    if len(equation) <= SCANNED:
        steps = _short(equation, zeros, durations / 2**doublings)
    else:
        roots = [gauss_map(at.A, at.G, at.H, duration / 2**doublings, None) for duration in durations]
        steps = _of(np.array([step.D for step in roots]), np.array([step.H.matrix() for step in roots]))
    for _ in range(doublings):
        steps = steps.after(steps)
    return steps


def _short(equation: Equation, starts: Array, durations: Array) -> MatrixMap:
    """The maps of single Gauss steps, computed in batches that fit into memory."""
    count = 1 + len(starts) * (STAGES * len(equation)) ** 2 // BATCH
    blocks = [block for block in np.array_split(np.arange(len(starts)), count) if len(block)]
    parts = [gauss_maps(equation, starts[block], durations[block], STAGES) for block in blocks]
    return _of(np.concatenate([part.D for part in parts]), np.concatenate([part.H for part in parts]))


def _varying(equation: Equation, starts: Array, durations: Array) -> MatrixMap:
    """The spans are cut at the equation's edges, and the maps of the pieces are composed."""
    edges = equation.edges(0.0)
    cuts = np.union1d(
        np.append(starts, starts[-1] + durations[-1]), edges[(edges > starts[0]) & (edges < starts[-1] + durations[-1])]
    )
    lengths, middles = np.diff(cuts), (cuts[1:] + cuts[:-1]) / 2
    smooth = np.diff(edges)[edges[1:-1].searchsorted(middles)]
    rates = np.maximum(
        np.max([fastest(equation, middles + side * lengths) for side in (-0.4, 0, 0.4)], axis=0), 4 / smooth
    )
    levels = np.ceil(np.log2(rates * lengths)).clip(0).astype(int)
    D, H = np.empty((2, len(lengths), len(equation), len(equation)))
    for level in np.unique(levels[levels <= DIRECT]):
        some, count = levels == level, 2**level
        steps = _short(
            equation,
            (cuts[:-1][some, None] + np.outer(lengths[some], np.arange(count) / count)).ravel(),
            np.repeat(lengths[some] / count, count),
        )
        for _ in range(level):
            steps = steps[1::2].after(steps[::2])
        D[some], H[some] = steps.D, steps.H
    for j in np.flatnonzero(levels > DIRECT).tolist():  # stiff
        flow = next(flows(equation, edges, cuts[j], cuts[j + 1], EXACT))
        if not (step := flow.maps(np.zeros(1), 0)[0]):
            raise ExcessiveGrowth("the system grows too much between two stamps")
        D[j], H[j] = step.D, step.H.matrix()
    firsts = cuts.searchsorted(starts)
    counts, pieces = np.diff(firsts, append=len(lengths)), _of(D, H)
    total = pieces[firsts]
    for j in range(1, counts.max()):
        longer = np.flatnonzero(counts > j)
        joined = pieces[firsts[longer] + j].after(total[longer])
        total.D[longer], total.H[longer] = joined.D, joined.H
    return total
