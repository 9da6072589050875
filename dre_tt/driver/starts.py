"""First iterates for Newton's method. It converges only from a gain that stabilises, which a projection can supply."""

from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from ..base.accuracy import SMALL_GAIN, Accuracy
from ..base.arrays import Array, norm
from ..dense.failures import BREAKDOWNS
from ..projection.basis_loop import BasisLoop, Stalled
from ..solution.solution import Solution
from ..spacetime.discretisation import Discretisation
from ..spacetime.kleinman import Start
from ..spacetime.matrix_sequence import MatrixSequence
from ..spacetime.panels import time_errors
from ..spacetime.safeguards import CAUTIOUS, LAST_RESORT, LOOSEST
from ..spacetime.time_scheme import TimeScheme
from ..standard_form.form import StandardForm
from ..tensor.truncate import GainMeasure, truncate
from ..tensor.tucker import SymmetricTucker
from ..time import grid

STARTING_RTOL = 1e-3  # a linear-quadratic gain has wide margins, so this accuracy keeps it stabilising
HARMLESS_GROWTH = 2.0  # rate times horizon; with more, the first iterate from zero is exponentially large
REFINEMENTS = 3  # The panels for a start near another solution are refined at most so many times.


def starts(
    discretisation: Discretisation, guess: SymmetricTucker | None, projected: Callable[[float], Solution], rough: bool
) -> Iterator[Start]:
    """The best start, and then safer ones in case it fails. `projected` solves by projection, to a given rtol.

    A guess is taken to be near the solution, and its first step is solved accurately, unless it is known to be `rough`.
    """
    if guess is not None:
        yield _from_guess(discretisation, guess, LOOSEST if rough else CAUTIOUS)
    with suppress(*BREAKDOWNS):
        if start := _from_constant_gain(discretisation):
            yield start
    yield _near(discretisation, projected(STARTING_RTOL))


def _from_guess(discretisation: Discretisation, guess: SymmetricTucker, tol: float) -> Start:
    """A start from the user's guess or a coarser mesh's solution, with its P taken to the nodes of the scheme."""
    rows = guess.time[:-1]
    if discretisation.kind == "exact":
        scheme = discretisation.first_scheme(guess.between.edges if guess.between else None)
        discretisation, tol = discretisation.with_scheme(scheme), discretisation.accuracy.rtol
        if guess.between:
            rows = guess.between.each(scheme.to_go)
        else:
            rows = np.array([grid.interpolate(discretisation.times, guess.time, t) for t in discretisation.nodes])
    P = SymmetricTucker(rows, guess.core, guess.basis)
    return Start(discretisation, P, discretisation.feedback(P), tol, "guess")


def _from_constant_gain(discretisation: Discretisation) -> Start | None:
    """A start from zero, as in the paper, if the plant hardly grows, and else from K(0) of a rough projection.

    The collocation scheme takes that gain in any case, which saves steps. No constant gain need stabilise a plant that
    varies, so if such a plant grows, there is no start of this kind.
    """
    form, nodes = discretisation.form, len(discretisation.scheme.steps)
    wants_gain, feedback = discretisation.kind == "exact" and not form.plant.varying, np.zeros((form.problem.m, 1))
    plainly_harmless = not form.F.any() and form.pencil.growth * form.horizon <= HARMLESS_GROWTH
    if wants_gain or not plainly_harmless:
        projected, growth = _projected_feedback(form)
        if growth > HARMLESS_GROWTH and form.plant.varying:
            return None
        feedback = projected if wants_gain or growth > HARMLESS_GROWTH else feedback
    zero = SymmetricTucker.zero(nodes, form.problem.n)
    if not feedback.any():
        return Start(discretisation, zero, discretisation.feedback(zero), LOOSEST, "zero")
    return Start(discretisation, zero, MatrixSequence.constant(feedback, nodes), LOOSEST, "projection")


def _projected_feedback(form: StandardForm) -> tuple[Array, float]:
    """BᵀP(0)E of the nominal plant on a small basis, and the fastest growth rate on that basis times the horizon."""
    nominal = replace(form, plant=form.nominal) if form.plant.varying else form
    loop = BasisLoop(nominal, "exact", Accuracy(STARTING_RTOL, np.linspace(0, form.horizon, 9)), form.solver)
    with closing(loop.candidates()) as candidates, suppress(Stalled):
        next(candidates)
    assert loop.latest
    space, _, iterate = loop.latest
    at = iterate.equation.constant
    columns = space.lifted(iterate.slices_at(iterate.to_go[-1:])[0] @ at.G.columns) / form.pencil.equations[:, None]
    return (form.pencil.Et @ columns).T, float(np.linalg.eigvals(at.A).real.max() * form.horizon)


def _near(discretisation: Discretisation, other: Solution) -> Start:
    """A start from the P of another solution. Collocation gets panels that resolve that P, and not only its gain."""
    if discretisation.kind == "euler":
        P = other.tensor.without_last()
        return Start(discretisation, P, discretisation.feedback(P), LAST_RESORT, "projection")
    scheme = discretisation.first_scheme(other.history.gains.edges if other.history.gains else None)
    for _ in range(REFINEMENTS):
        discretisation, P = discretisation.with_scheme(scheme), _at_nodes(other, scheme)
        if (error_ratios := time_errors(discretisation, P) / other.report.rtol).max() <= 1:
            break
        scheme = scheme.split(error_ratios)
    return Start(discretisation, P, discretisation.feedback(P), LAST_RESORT, "projection")


def _at_nodes(solution: Solution, scheme: TimeScheme) -> SymmetricTucker:
    """The P of a solution at the nodes of a scheme, compressed."""
    slices, basis = np.array([*map(solution.history.source, scheme.to_go)]), solution.history.basis
    inputs = solution.problem.inputs_on(basis)(0.0)
    gain = GainMeasure(inputs, np.eye(basis.shape[1]), 0 * inputs, SMALL_GAIN * norm(inputs @ slices[0]))
    P = truncate(np.eye(len(slices)), slices, solution.report.rtol / 10, gain)[0]
    return P.mapped(basis @ P.basis)
