"""The Newton-Kleinman iteration of the paper's section 3.2 (after Kleinman, IEEE Trans. Autom. Control 13, 1968)."""

import time
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from ..base.arrays import TINY, norm
from ..base.report import Listener, Step
from ..tensor.tucker import SymmetricTucker
from .discretisation import Discretisation
from .inner import InnerResult, Workspace
from .matrix_sequence import MatrixSequence
from .panels import MOST_NODES, refined_panels
from .safeguards import USELESS, ForcingTerms, has_diverged, has_stagnated, hovers_at_round_off
from .settings import Settings


class Stop(Enum):
    """Why the iteration ended. The values are the reasons that a report gives."""

    CONVERGED = "converged"
    NO_COST = "no cost"
    NO_START = "no start"
    DIVERGED = "diverged"
    INNER_FAILED = "inner solver failed"
    STAGNATED = "stagnated"
    TOO_MANY_PANELS = "too many panels"
    STEP_LIMIT = "step limit"


class Start(NamedTuple):
    """The first linearisation is around `feedback`. `P` is the inner solver's first guess, and may be zero."""

    discretisation: Discretisation
    P: SymmetricTucker
    feedback: MatrixSequence
    loosest_tol: float  # of the inner solves
    origin: str  # for the report


class Change(NamedTuple):
    """What one Newton step did."""

    of_P: float  # the paper's measure: relative, in the Frobenius norm of the whole tensor
    of_gain: float  # relative, in the worst row at the worst time
    growth: float  # the factor by which the norm of P grew


@dataclass(eq=False)
class Progress:
    """The steps from all starts on one mesh, and the latest iterate that was sound."""

    listener: Listener
    steps: list[Step] = field(default_factory=list)
    latest: tuple[Discretisation, InnerResult] | None = None
    error: float = np.inf  # an estimate for the gain of that iterate

    def record(self, result: InnerResult, change: Change, seconds: float) -> None:
        """Add a step to the report, and tell the listener."""
        P = result.tensor
        step = Step(len(P.basis), *change[:2], result.residual, P.ranks, result.sweeps, seconds, result.reason)
        self.steps.append(step)
        self.listener(step)

    def accept(self, discretisation: Discretisation, result: InnerResult, change: Change) -> None:
        """Keep an iterate as the latest sound one. Its error includes the inner solver's, which can hide a change."""
        self.latest, self.error = (discretisation, result), change.of_gain + result.error


def newton_kleinman(start: Start, settings: Settings, progress: Progress) -> Stop:
    """Linearise around the gain, solve the Lyapunov system, and repeat until the gain has converged."""
    discretisation, P, feedback = start.discretisation, start.P, start.feedback
    forcing = ForcingTerms(settings, discretisation, start.loosest_tol)
    inner, workspace = settings.inner_solver, Workspace(settings.amen_tol, inexact=not settings.amen_tol)
    while len(progress.steps) < settings.max_steps:
        began, tol = time.perf_counter(), forcing.inner_tol()
        system = discretisation.linearise(gain=feedback, truncation_tol=forcing.truncation_tol(discretisation, P))
        try:
            result = inner.solve(system, P, tol, workspace)
        except (OverflowError, np.linalg.LinAlgError):
            return Stop.DIVERGED
        new_feedback = discretisation.feedback(result.tensor)
        change = _change(discretisation, P, feedback, result.tensor, new_feedback)
        progress.record(result, change, time.perf_counter() - began)
        if not result.error <= USELESS:
            return Stop.INNER_FAILED
        if has_diverged(discretisation, result.tensor, change.growth):
            return Stop.DIVERGED
        P, feedback = result.tensor, new_feedback
        progress.accept(discretisation, result, change)
        forcing.record(change.of_P, change.of_gain)
        if finer := refined_panels(discretisation, P, forcing.changes[-1], max(tol, forcing.noise)):
            (discretisation, P), forcing.changes = finer, forcing.changes[-1:]
            if len(P.time) > MOST_NODES:
                return Stop.TOO_MANY_PANELS
            feedback = discretisation.feedback(P)
        elif change.of_P <= forcing.newton_tol and max(progress.error, tol) <= discretisation.accuracy.accepted:
            return Stop.CONVERGED
        elif has_stagnated(forcing.changes, start.loosest_tol) or hovers_at_round_off(progress.steps):
            return Stop.STAGNATED
    return Stop.STEP_LIMIT


def _change(
    discretisation: Discretisation,
    P: SymmetricTucker,
    feedback: MatrixSequence,
    new_P: SymmetricTucker,
    new_feedback: MatrixSequence,
) -> Change:
    """How far a step has moved P and the gain, and how much P has grown.

    The two iterates and their difference share one basis, which is factorised once for all three norms.
    """
    rtol, difference = discretisation.accuracy.rtol, new_P - P
    is_new = np.arange(difference.ranks[0]) < new_P.ranks[0]
    all_three = replace(difference, time=np.vstack([difference.time * part for part in (~is_new, is_new, True)]))
    norms = all_three.slice_norms().reshape(3, -1) / discretisation.scheme.relaxation(rtol)
    size, new_size, moved = map(norm, norms)
    of_gain = discretisation.coefficients.gain_distance(new_feedback, feedback, rtol)
    return Change(moved / (new_size + TINY), of_gain, new_size / size if size else 0 * new_size)
