"""Where a small change of Newton's iterate does not prove that it is right."""

from contextlib import closing, suppress

import numpy as np

from ..base.accuracy import CONTRACT, LAYER, RESOLVED
from ..base.arrays import norm
from ..base.report import Report
from ..dense.column_selection import narrowed
from ..dense.euler.stepping import ConstantEuler
from ..dense.failures import BREAKDOWNS
from ..projection.basis_loop import SMALL, Stalled
from ..projection.method import Projection
from ..projection.stability.dissipation import is_plainly_bounded
from ..projection.stability.mode_search import GROWING, has_growing_mode
from ..solution.history import History
from ..solution.solution import Solution
from ..solution.sources import OutOfReach
from ..spacetime.discretisation import Discretisation
from ..standard_form.form import StandardForm
from ..standard_form.plant import NotLowRank
from ..time.piecewise import Piecewise

FEW_STATES = 30  # Up to so many states a check costs little, and is always made.
NARROWING = 1e-5  # The cheap check leaves out the vectors along which P is below this times rtol.
BETWEEN = 500  # A scheme of high order is compared at so many times off the grid too.
HEAVY = 1e6  # A terminal weight is heavy if the rate of its feedback, times the horizon, exceeds this.


def needs_verification(discretisation: Discretisation) -> bool:
    """Whether the check is cheap, or one of the known causes of a wrong result may be present.

    A growing mode allows a root that does not stabilise it. A heavy terminal weight hides the rest of P, and one part
    of a model may hide another.
    """
    form, factorisations, horizon = discretisation.form, discretisation.factorisations, discretisation.form.horizon
    if form.plant.varying or form.pencil.n <= FEW_STATES or form.units.parts is not None:
        return True
    if norm(form.B.T @ factorisations.terminal_factor) ** 2 * horizon > HEAVY:
        return True
    return not is_plainly_bounded(form, GROWING / horizon) and has_growing_mode(form, factorisations.shifted, horizon)


def euler_gains_by_projection(discretisation: Discretisation) -> Solution | None:
    """A cheap solution to compare with: the gain alone, by implicit Euler on the part of a Krylov basis that P needs.

    It has no check of its own, since its agreement with Newton's result shows that both are right. There is none for
    other schemes and for matrices that vary, or if anything goes wrong.
    """
    form, accuracy, times = discretisation.form, discretisation.accuracy, discretisation.times
    if discretisation.kind != "euler" or form.plant.varying or form.pencil.n <= SMALL:
        return None
    loop = Projection("euler", solver=form.solver).search(form, accuracy.to_go, accuracy.rtol, lambda _: None)
    with closing(loop.candidates()) as candidates, suppress(Stalled, NotLowRank, *BREAKDOWNS):
        space, stepper, iterate = next(candidates)
        if part := narrowed(stepper, iterate, NARROWING * accuracy.rtol, accuracy.accepted):
            assert isinstance(part.stepper, ConstantEuler)
            gains = Piecewise.linear(accuracy.to_go, part.stepper.gains(accuracy.rtol))
            report = Report("Projection", "euler", accuracy.rtol, iterate.error + part.error, iterate.residual, ())
            history = History(times, space.lifted(part.columns), gains, OutOfReach())
            return Solution(form.problem, times, None, report, history)
    return None


def agree(form: StandardForm, solution: Solution, other: Solution) -> bool:
    """Whether the gains of the other prove that those of the first meet the contract."""
    times = solution.times
    if solution.kind == "exact":
        times = np.append((np.arange(BETWEEN) + 0.382) / BETWEEN * (1 - LAYER) * times[-1], times)
    pairs = zip(solution.gains(times), other.gains(times), strict=True)
    errors, sizes = np.array([(form.gain_norms(K - L), form.gain_norms(L)) for K, L in pairs]).swapaxes(0, 1)
    # A faint part of the gain is measured against its peak, since it may pass through zero between the solvers' nodes.
    lowest, highest = (form.gain_floor(sizes[:-1], rtol) for rtol in (other.report.rtol, RESOLVED))
    distance = (errors / np.maximum(sizes, sizes[:-1].max(axis=0).clip(lowest, highest))).max()
    return bool(distance + other.report.error_estimate <= CONTRACT * other.report.rtol)
