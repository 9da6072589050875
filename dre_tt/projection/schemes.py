"""The two time schemes for a projected equation."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array, norm, row_norms
from ..dense.equation import walk
from ..dense.euler import EulerSteps
from ..reduction.reduced import Reduced
from ..reduction.search import Stage
from ..tensor.collect import collect, collect_slices
from ..tensor.truncate import truncate
from ..tensor.tucker import SymmetricTucker
from .march import March

INTERPOLATION_SHARE = 0.3  # of rtol
TRUNCATION_SHARE = 1.0
COMPRESSION_SHARES = (0.1, 0.01, 0.001)  # tried in turn: projection errs more than truncation on the same columns
WORTH_COMPRESSING = 300  # on a smaller basis, the march is too cheap to risk a failed attempt
EULER_SHARE = 1e-2  # for the algebraic equation of each step
EULER_PROBES = 100


@dataclass(frozen=True, eq=False)
class Integrated:
    """X on the grid, with the relative gain error and residual that the time scheme and the truncation add."""

    tensor: SymmetricTucker
    error: float
    residual: float


def exact(stage: Stage, to_go: Array, rtol: float) -> Integrated:
    small, columns, compression = _compressed(stage, to_go, rtol)
    march = March(small.flow, small.reduced, to_go, small.gain, INTERPOLATION_SHARE * rtol)
    tensor, truncation = collect(march, TRUNCATION_SHARE * rtol, small.gain)
    tensor = tensor.mapped(columns @ tensor.basis)
    # The probes reached t = 0 by other steps than the march, so the difference shows round-off too.
    first = tensor.basis @ np.tensordot(tensor.time[0], tensor.core, 1) @ tensor.basis.T
    drift = norm(stage.gain.linear(first - stage.slices[-1])) / stage.gain.sizes(stage.slices[-1:])[0]
    return Integrated(tensor, max(compression + march.error + truncation, drift), _flow_residual(small))


def _compressed(stage: Stage, to_go: Array, rtol: float) -> tuple[Stage, Array, float]:
    """The equation on the part of the basis that P uses: its stage, its columns, and its error at the probes."""
    size = len(stage.reduced)
    if size >= WORTH_COMPRESSING:
        slices = np.concatenate([stage.slices[::-1], stage.reduced.terminal[None]])
        for share in COMPRESSION_SHARES:
            columns = truncate(np.eye(len(slices)), slices, share * rtol, stage.gain)[0].basis
            if not 0 < columns.shape[1] <= 0.6 * size:
                break
            with suppress(OverflowError):
                small = Stage.probed(stage.reduced.restricted(columns), to_go)
                if (error := stage.distance(columns @ small.slices @ columns.T)) <= rtol:
                    return small, columns, error
    return stage, np.eye(size), 0.0


def _flow_residual(stage: Stage) -> float:
    """The equation's residual in the first step, where X' comes from differentiating the flow."""
    reduced, duration = stage.reduced, stage.flow.unit
    while (step := stage.flow.step(duration)) is None:
        duration /= 2
    transition, X = step.transition(reduced.terminal), step(reduced.terminal)
    derivative = transition.T @ reduced.derivative(reduced.terminal) @ transition
    return reduced.size(derivative - reduced.derivative(X)) / reduced.size_of_terms(X)


def euler(stage: Stage, to_go: Array, rtol: float) -> Integrated:
    """The probes of the search follow the exact flow, so this scheme is checked anew, against a rougher run."""
    reduced, steps = stage.reduced, len(to_go) - 1
    probes = {*np.geomspace(1, steps, EULER_PROBES).round(), *np.linspace(1, steps, EULER_PROBES).round()}
    rough = _euler_steps(stage.previous or reduced, to_go, 3 * EULER_SHARE * rtol)
    known = {j: np.pad(X, (0, len(reduced) - len(X))) for j, (X, _) in enumerate(rough, 1) if j in probes}
    gain = reduced.gain_over(np.array(list(known.values())))
    worst = Integrated(SymmetricTucker.zero(0, 0), 0.0, 0.0)

    def slices() -> Iterator[Array]:
        nonlocal worst
        yield reduced.terminal
        for j, (X, residual) in enumerate(_euler_steps(reduced, to_go, EULER_SHARE * rtol), 1):
            if j in known:
                change = row_norms(gain.linear((X - known[j])[None])) / gain.sizes(X[None])
                worst = replace(worst, error=max(worst.error, change[0] / 3), residual=max(worst.residual, residual()))
            yield X

    tensor, truncation = collect_slices(slices(), TRUNCATION_SHARE * rtol, gain)
    return Integrated(tensor, worst.error + truncation, worst.residual)


def _euler_steps(reduced: Reduced, to_go: Array, tolerance: float) -> Iterator[tuple[Array, Callable[[], float]]]:
    """X after each step, and a function that gives that step's relative residual."""
    stepper, previous, spans = EulerSteps(reduced.A, reduced.B, reduced.Q, tolerance), reduced.terminal, np.diff(to_go)
    for tau, X in zip(spans, walk(stepper, previous, spans), strict=True):

        def residual(X: Array = X, previous: Array = previous, tau: float = tau) -> float:
            return reduced.size(stepper.residual(X, previous, tau)) / (tau * reduced.size_of_terms(X) + reduced.size(X))

        yield X, residual
        previous = X


SCHEMES = {"exact": exact, "euler": euler}
