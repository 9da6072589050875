"""The gain of a constant discrete problem from products with its large A alone, with no basis.

Over a moderate number of steps that is quicker than any projection, and P need not have low rank, as in transport.
"""

import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from ..base.accuracy import ROUND_OFF_CAUTION, Accuracy
from ..base.arrays import EPS, Array, is_diagonal
from ..base.limits import memory
from ..base.report import Level, Report, Step
from ..dense.discrete.chandrasekhar import Map, chandrasekhar_steps, feedback_of_steps, with_cross_term
from ..dense.failures import BREAKDOWNS
from ..dense.square_roots import Factor
from ..problem.problem import Problem
from ..solution.history import GainFirst, History
from ..solution.solution import Solution
from ..sparse.solvers import SparseSolver
from ..standard_form.form import StandardForm, whitened_parts
from ..standard_form.plant import NotLowRank, Plant
from ..time.piecewise import Piecewise
from .basis_loop import SMALL

QUICK_STEPS = 1500
QUICK_PRODUCTS = 8000  # So many products of A with a vector take about as long as a projection.
QUICK_NUMBERS = 2.5e7  # The gains of all steps may hold so many numbers.
COARSER = 100.0  # The second run has rounding errors that are this many times the true ones.
WINDOWS = 4096  # places in one table of random numbers, at which those for a matrix may start


def applies(problem: Problem) -> bool:
    """Whether the recursion can solve the problem: a large, constant and discrete one with a diagonal E."""
    plain = not (problem.steady or problem.varying or problem.indefinite or problem.constraints)
    return bool(problem.dt) and plain and problem.n > SMALL and is_diagonal(problem.E)


def is_quick(problem: Problem, steps: int) -> bool:
    """Whether the recursion is expected to be faster than a projection."""
    rank = int(np.count_nonzero(problem.Q.diagonal()) + 2 * np.count_nonzero(problem.Qf.diagonal()))
    small = steps * problem.m * problem.n <= QUICK_NUMBERS and 0 < 4 * rank <= problem.n
    return small and steps <= QUICK_STEPS and steps * rank <= QUICK_PRODUCTS


def solve_without_basis(
    problem: Problem, times: Array, rtol: float, solver: SparseSolver, find_P: Callable[[], History]
) -> Solution | None:
    """The solution by the Chandrasekhar recursion, or None where memory or round-off does not allow it.

    Round-off is measured by a second run with larger rounding errors. With errors of the usual size the two runs would
    often agree by chance, where a single rounding decides.
    """
    began, accuracy = time.perf_counter(), Accuracy(rtol, times[-1] - times[::-1], between=False)
    if 40 * len(times) * problem.m * problem.n > memory():
        return None
    with np.errstate(all="ignore"), suppress(NotLowRank, *BREAKDOWNS):
        form = StandardForm.of(problem, solver)
        plant = form.plant
        if plant.weights.singular:
            return None
        gains, coarse = (_gains(plant, len(times) - 1, rounded) for rounded in (np.asarray, _coarse()))
        whole = gains + problem.at(0.0).cross_gain if plant.weights.N.any() else gains
        errors, sizes = form.gain_norms(np.subtract(coarse, gains, out=coarse)) / COARSER, form.gain_norms(whole)
        error = ROUND_OFF_CAUTION * float((errors / np.maximum(sizes, form.gain_floor(sizes, rtol))).max())
        error += plant.weights.at(np.zeros(1)).round_off
        if error <= accuracy.negligible:
            seconds = time.perf_counter() - began
            step = Step(problem.n, error, error, 0.0, (len(gains), problem.n), 0, seconds, "Chandrasekhar")
            report = Report(
                "Projection", "discrete", rtol, error, 0.0, (Level(problem.n, (step,), "converged", seconds),)
            )
            history = GainFirst(times, Piecewise.constant(accuracy.to_go, gains), find_P)
            return Solution(problem, times, None, report, history, "discrete")
    return None


def _gains(plant: Plant, count: int, rounded: Map) -> Array:
    """K − R⁻¹NᵀC of each step, by time to go."""
    B, C, F, Cf = whitened_parts(plant)
    masses = plant.E.diagonal()
    B, At = B / masses[:, None], plant.A.T @ sp.diags_array(1 / masses)
    steps = chandrasekhar_steps(with_cross_term(At, B, F), Factor(B), Factor(C.T), Factor(Cf.T), rounded=rounded)
    return plant.weights.at(np.zeros(1)).inputs.columns @ feedback_of_steps(steps, count, None)


def _coarse() -> Map:
    """A function that adds random errors to a matrix, which are COARSER times its rounding errors."""
    random, factors = np.random.default_rng(0), np.zeros(0)

    def rounded(matrix: Array) -> Array:
        nonlocal factors
        if len(factors) < matrix.size + WINDOWS:
            factors = 1 + COARSER * EPS * random.standard_normal(matrix.size + WINDOWS)
        return matrix * factors[random.integers(WINDOWS) :][: matrix.size].reshape(matrix.shape)

    return rounded
