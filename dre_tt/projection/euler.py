"""Implicit Euler for a projected equation."""

from collections.abc import Callable, Iterator

import numpy as np

from ..base.arrays import Array, row_norms
from ..dense.equation import walk
from ..dense.euler import EulerSteps
from ..reduction.reduced import Lift, Reduced
from ..reduction.stage import Stage
from ..tensor.collect import collect_slices
from ..tensor.tucker import SymmetricTucker

TRUNCATION_SHARE = 1.0  # of rtol
EULER_SHARE = 1e-2  # for the algebraic equation of each step
EULER_PROBES = 100


def euler(stage: Stage, times: Array, lifted: Lift, rtol: float) -> tuple[SymmetricTucker, float, float]:
    """P on the grid, with the relative gain error and residual that the time scheme and the truncation add.

    The probes of the search follow the exact flow, so this scheme is checked anew, against a rougher run under
    other rounding errors.
    """
    to_go = times[-1] - times[::-1]
    reduced, steps = stage.reduced, len(to_go) - 1
    probes = {*np.geomspace(1, steps, EULER_PROBES).round(), *np.linspace(1, steps, EULER_PROBES).round()}
    rough = _euler_steps(stage.perturbed(stage.previous), to_go, 3 * EULER_SHARE * rtol)
    known = {j: np.pad(X, (0, len(reduced) - len(X))) for j, (X, _) in enumerate(rough, 1) if j in probes}
    gain = reduced.gain_over(np.array(list(known.values())))
    errors, residuals = [0.0], [0.0]

    def slices() -> Iterator[Array]:
        yield reduced.terminal
        for j, (X, residual) in enumerate(_euler_steps(reduced, to_go, EULER_SHARE * rtol), 1):
            if j in known:
                change = row_norms(gain.linear((X - known[j])[None])) / gain.sizes(X[None])
                errors.append(change[0] / 3 if stage.previous else change[0])
                residuals.append(residual())
            yield X

    tensor, truncation = collect_slices(slices(), TRUNCATION_SHARE * rtol, gain)
    return tensor.mapped(lifted(tensor.basis)), float(np.max(errors)) + truncation, max(residuals)


def _euler_steps(reduced: Reduced, to_go: Array, tolerance: float) -> Iterator[tuple[Array, Callable[[], float]]]:
    """X after each step, and a function that gives that step's relative residual."""
    stepper, previous, spans = EulerSteps(reduced.A, reduced.B, reduced.Q, tolerance), reduced.terminal, np.diff(to_go)
    for tau, X in zip(spans, walk(stepper, previous, spans), strict=True):

        def residual(X: Array = X, previous: Array = previous, tau: float = tau) -> float:
            return reduced.size(stepper.residual(X, previous, tau)) / (tau * reduced.size_of_terms(X) + reduced.size(X))

        yield X, residual
        previous = X
