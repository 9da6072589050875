"""What all Newton steps on one mesh share, and the linearisation around an iterate (the paper's section 3.2)."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base import convert
from ..base.accuracy import Accuracy
from ..base.arrays import Array, dense, norm
from ..base.errors import ConvergenceError, InputError
from ..problem.problem import Problem
from ..sparse.solvers import require_solver
from ..standard_form.form import StandardForm
from ..standard_form.plant import NotLowRank
from ..tensor.tucker import SymmetricTucker
from ..time import grid
from ..time.expansion import value_at
from ..time.quadrature import stages_for
from .coefficients import NodeCoefficients
from .factorisations import Factorisations
from .lyapunov import LyapunovSystem
from .matrix_sequence import LOSSLESS, MatrixSequence
from .time_scheme import TimeScheme
from .trains import as_tucker

FIRST_PANEL = 30.0  # The first panel is so many times the fastest time scale. What is faster is seldom 1 % of the gain.


class Discretisation:
    """The scaling, the time scheme and the sparse factorisations. In a `with` block the factorisations are reused.

    Parameters
    ----------
    problem : Problem
        In continuous time, on a finite horizon, with a regular E and a cost that is not indefinite.
    times : array
        The grid, from 0 to t_final.
    scheme : {"euler", "exact"}
        Implicit Euler on the grid, as in the paper, or collocation of high order on panels that are graded towards
        t_final. A train has a slice for each of the `nodes`.
    solver : SparseSolver, optional
    rtol : float
        The accuracy for which functions of t are fitted, and the order of the collocation is chosen.
    """

    def __init__(
        self, problem: Problem, times: Any, *, scheme: str = "euler", solver: Any = None, rtol: float = 1e-6
    ) -> None:
        convert.instance("problem", problem, Problem, "build one with Problem(A, B, C, t_final=...)")
        convert.choice("scheme", scheme, "euler", "exact")
        if solver is not None:
            require_solver(solver)
        require_supported(problem, "The space-time method")
        self.times, self.kind = grid.time_grid(problem.t_final, None, times), scheme
        self.accuracy = Accuracy(convert.tolerance("rtol", rtol), self.times[-1] - self.times[::-1])
        self.problem = problem.resolved(self.times, self.accuracy.rtol)
        try:
            self.form = StandardForm.of(self.problem, solver)
        except NotLowRank as error:
            raise ConvergenceError(str(error)) from None
        self.factorisations = Factorisations(self.form)

    def __enter__(self) -> "Discretisation":
        self.factorisations.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self.factorisations.__exit__()

    def linearise(
        self, iterate: Any = None, *, gain: Any = None, truncation_tol: float | None = None
    ) -> LyapunovSystem:
        """The system whose solution is the next Newton iterate.

        Parameters
        ----------
        iterate : tensor train, optional
            The last P. None is zero.
        gain : array, optional
            In its place, a constant m x n gain that stabilises the system.
        truncation_tol : float, optional
            The relative error with which the gain is compressed in time. The operator has two terms for each rank
            that is left. By default only round-off is dropped.
        """
        if gain is not None and iterate is not None:
            raise InputError("iterate and gain are both given; Newton's method linearises around one of them.")
        feedback = self.feedback(iterate) if gain is None else self.feedback_of_gain(gain)
        tolerance = LOSSLESS if truncation_tol is None else convert.tolerance("truncation_tol", truncation_tol, 0.0)
        return LyapunovSystem(self.coefficients, self.factorisations, feedback.truncated(tolerance))

    @property
    def nodes(self) -> Array:
        """The times at which a train holds P. For implicit Euler they are all times of the grid but the last."""
        return self.times[:-1] if self.kind == "euler" else self.times[-1] - self.scheme.to_go

    @property
    def scheme(self) -> TimeScheme:
        return self.coefficients.scheme

    @cached_property
    def coefficients(self) -> NodeCoefficients:
        return NodeCoefficients.of(self.form, self.first_scheme())

    def first_scheme(self, edges: Array | None = None) -> TimeScheme:
        """The grid, or for collocation panels that are graded down to the fastest time scale and keep the `edges`."""
        if self.kind == "euler":
            return TimeScheme(self.accuracy.to_go)
        form, accuracy, own = self.form, self.accuracy, self.problem.edges
        rate = form.pencil.fastest / FIRST_PANEL + norm(form.B.T @ self.factorisations.terminal_factor) ** 2
        scheme = TimeScheme(own if edges is None else np.union1d(edges, own), stages_for(accuracy.rtol), accuracy)
        jumps = tuple(form.plant.E.jumps) if callable(form.plant.E) else ()
        return replace(scheme.graded(1 / (rate + 8 / accuracy.horizon)), jumps=jumps)

    def with_scheme(self, scheme: TimeScheme) -> "Discretisation":
        """The same discretisation on other panels. It shares the factorisations."""
        other = copy.copy(self)
        other.coefficients = NodeCoefficients.of(self.form, scheme)
        return other

    def feedback(self, iterate: Any) -> MatrixSequence:
        """BᵀPE in the standard form, for a train in the user's units."""
        P = as_tucker("iterate", iterate, len(self.scheme.steps), self.problem.n)
        return self.coefficients.feedback(self.form.balanced(P))

    def feedback_of_gain(self, gain: Any) -> MatrixSequence:
        """The feedback in the standard form for a user's constant gain. A `MatrixSequence` is in that form already."""
        if isinstance(gain, MatrixSequence):
            return gain
        K, at, (m, n) = dense(convert.real_array("gain", gain)), self.coefficients, (self.problem.m, self.problem.n)
        if np.atleast_2d(K).shape != (m, n):
            raise InputError(f"gain is {convert.shape_of(K)}; it must be {m} x {n}, with a row for each input.")
        inverses = np.broadcast_to(np.linalg.inv(at.input_map), (len(at.scheme.steps), m, m))
        return MatrixSequence.of_products(inverses, K.reshape(m, n) * self.form.pencil.states) - at.F

    def completed(self, P: SymmetricTucker) -> SymmetricTucker:
        """An iterate in the user's units, with a further row for the known P(t_final)."""
        Z, last = self.factorisations.terminal_factor, np.eye(1, len(P.time) + 1, len(P.time)).T
        terminal = self.form.in_users_units(SymmetricTucker(last, np.eye(Z.shape[1])[None], Z))
        return SymmetricTucker(np.pad(P.time, ((0, 1), (0, 0))), P.core, P.basis) + terminal


def lyapunov_system(problem: Problem, times: Any, iterate: Any = None) -> LyapunovSystem:
    """The system A p = f of one Newton step around `iterate`, by implicit Euler on the grid `times`. None is zero."""
    return Discretisation(problem, times).linearise(iterate)


def require_supported(problem: Problem, user: str) -> None:
    """Raise an InputError, in the name of `user`, for a kind of problem that this method does not take."""
    remedy = "Projection(), the default"
    if problem.constraints and _only_fixes_nodes(problem):
        remedy += ", or remove the nodes that its equations fix, as scikit-fem's condense does in place of enforce"
    problem.require_ordinary(user, remedy)
    if problem.filtering and callable(problem.E):
        raise InputError(f"{user} cannot solve for a filter whose E varies; use Projection(), the default.")


def _only_fixes_nodes(problem: Problem) -> bool:
    """Whether each equation without a derivative holds a single state."""
    A, E = (sp.csr_array(value_at(matrix, problem.t_final)) != 0 for matrix in (problem.A, problem.E))
    entries = A.sum(axis=1)[E.sum(axis=1) == 0]
    return bool(len(entries) and (entries == 1).all())
