"""What a basis lacks, where the problem varies or is indefinite.

To first order, the error along a closed-loop mode of rate −σ is (σE − A)⁻ᵀ times the residual along it. The residual is
a sum over the terms of the expansions, so a random sketch of all times is added up before anything has size n.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ..base.arrays import Array, dense, norm
from ..base.clock import Clock
from ..base.expansion import terms_of, value_at
from ..dense.probes import slack_at
from .krylov import KrylovSpace
from .poles import DETUNE
from .stage import P_SHARE
from .trace import Trace
from .typical import telling_times

PROBES = 8  # times of each kind: spread over the nodes, spread over the horizon, and where an expansion peaks
POLE_RATIO = 8.0
MOST_BANDS = 7
IN_P = 0.3 * P_SHARE  # the gain is the harder to get right

Parts = dict[str, Array]  # for A, E and C: what each term's transpose is applied to


def misfit(trace: Trace, space: KrylovSpace, width: int, seed: int) -> Array:
    """Columns whose square is about that of the relative error outside the basis: `width` for each pole."""
    random, basis, probes = np.random.default_rng(seed), space.basis, _probes(trace, seed)
    sums: dict[complex, Parts] = defaultdict(dict)
    for j in probes:
        for pole, parts in _residuals(
            trace, space.form.clock, j, random.standard_normal((len(basis) + trace.reduced.problem.m, width))
        ):
            sums[pole] = {name: sums[pole].get(name, 0) + part for name, part in parts.items()}
    errors = np.hstack(space.systems.solve_each([(pole, _lifted(trace, space, sums[pole])) for pole in sums]))
    errors -= basis.combine(basis.coordinates(basis.weighted(errors)))
    return errors / np.sqrt(len(probes) * width)


def _probes(trace: Trace, seed: int) -> Array:
    """Numbers of nodes, which differ from round to round."""
    problem, nodes = trace.reduced.problem, trace.to_go
    first = min(int(nodes.searchsorted(trace.layer)), len(nodes) - 1)
    spread = (np.arange(PROBES) + 0.618 * seed % 1) / PROBES
    peaks = np.roll(telling_times(problem), -PROBES * seed)[:PROBES]
    wanted = nodes.searchsorted(
        np.append((1 - spread) * nodes[-1], problem.t_final - peaks)[: 2 * PROBES * problem.varying or 1]
    )
    return np.union1d((spread * len(nodes)).astype(int), wanted.clip(first, len(nodes) - 1))


def _residuals(trace: Trace, clock: Clock, j: int, noise: Array) -> Iterator[tuple[complex, Parts]]:
    """At one node, for each pole: the residual on random directions whose rates are near it."""
    varied, s, size = trace.reduced, trace.to_go[j], len(trace.reduced)
    problem, at, Y, G = varied.problem, varied.at(np.array([s])), trace.slices(s), trace.gains(s)
    t, mass = problem.t_final - s, np.eye(size) if at.mass is None else at.mass[0]
    now, A, C = problem.at(t), value_at(varied.A, t), value_at(varied.C, t)
    loop = at.A[0] - at.B[0] @ np.linalg.solve(at.mix[0], G if problem.filtering else G @ mass)
    later = Y
    if problem.dt:
        later = trace.slices(s - problem.dt) if s > 1.5 * problem.dt else varied.terminal

    driven = at.B[0] @ at.mix[0].T * norm(varied.root) / np.sqrt(size) / trace.sizes[j]
    directions = driven @ noise[size:] + IN_P * noise[:size] / max(norm(varied.state(at, Y[None])), trace.faintest)
    directions /= slack_at(np.array([s]), trace.layer, 1e-6)[0]
    weights = {name: terms_of(getattr(varied, name), np.array([s]))[0][0] for name in "AEC"}
    for pole, band in _bands(clock, loop, directions, s, problem.t_final):
        own, moved = band, loop @ band if problem.dt else band
        if at.inverse is not None and problem.filtering:  # these are in the coordinates of U
            own = at.inverse[0] @ band
        adjoint = later @ (moved if problem.filtering else mass @ moved)
        outputs = C @ own
        inputs = G @ (mass @ own) + np.linalg.solve(dense(now.R), now.N.T @ outputs)
        seen, slope = now.Q @ outputs - now.N @ inputs, 0 * weights["E"]
        if at.inverse is not None and not (problem.dt or problem.filtering):
            slope = varied.E.weights.slope(s)
        # What Eᵀ times a combination of the basis can match is no residual.
        matched = A.T @ adjoint + C.T @ seen
        if at.inverse is not None:
            matched = at.inverse[0].T @ (matched - varied.E.combined(slope).T @ adjoint)
        scale, outer = abs(pole) if clock.discrete else 1.0, np.multiply.outer
        parts = (
            outer(weights["A"], adjoint),
            -outer(weights["E"], matched) - outer(slope, adjoint),
            outer(weights["C"], seen),
        )
        yield pole, {name: scale * part for name, part in zip("AEC", parts, strict=True)}


def _bands(
    clock: Clock, loop: Array, directions: Array, to_go: float, horizon: float
) -> Iterator[tuple[complex, Array]]:
    """The directions, split by their rates in the closed loop."""
    slowest, unit = 2 * DETUNE / horizon, np.eye(len(loop))
    fastest = 2 / clock.step * POLE_RATIO**2 if clock.discrete else min(float(np.linalg.norm(loop, 1)), 1e4 / to_go)
    rate = slowest * POLE_RATIO ** int(np.log(1 + 2 / to_go / slowest) / np.log(POLE_RATIO) + 0.3)
    for _ in range(MOST_BANDS):
        if rate * POLE_RATIO > fastest:
            break
        edge = clock.pole(rate * np.sqrt(POLE_RATIO))
        passed = (unit + loop) @ directions * (edge - 1) / 2 if clock.discrete else edge * directions
        slow = np.linalg.solve(edge * unit - loop, passed)
        yield clock.pole(rate), slow
        rate, directions = rate * POLE_RATIO, directions - slow
    yield clock.pole(rate), directions


def _lifted(trace: Trace, space: KrylovSpace, parts: Parts) -> Array:
    pencil, total = space.form.pencil, 0
    lifted = {
        name: np.split(
            pencil.equations[:, None] * space.basis.combine(np.hstack([*parts[name]])), len(parts[name]), axis=1
        )
        for name in "AE"
    }
    for name, stack in (parts | lifted).items():
        for matrix, part in zip(terms_of(getattr(trace.reduced.problem, name), np.zeros(0))[1], stack, strict=True):
            total += matrix.T @ part
    return pencil.states[:, None] * total
