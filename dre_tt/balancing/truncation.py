"""Balanced truncation (Moore, IEEE Trans. Autom. Control 26, 1981), by the square-root method.

With the two Gramians Zc Zcᵀ and Zo Zoᵀ, the singular value decomposition ZoᵀE Zc = U Σ Vᵀ gives the Hankel singular
values Σ. The reduced state z has x ≈ T z and z = WᵀE x, for the leading columns of T = Zc V/√Σ and W = Zo U/√Σ (Tombs
and Postlethwaite, Int. J. Control 46, 1987). LQG balancing takes the solutions of the regulator's and the filter's
Riccati equations in their place (Jonckheere and Silverman, IEEE Trans. Autom. Control 28, 1983).
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from ..base import convert
from ..base.arrays import Array, Sparse, dense, largest
from ..base.errors import ConvergenceError, InputError
from ..base.report import Listener
from ..estimation.noise import Noise
from ..problem.folding import FreePart
from ..problem.problem import Problem, free_matrices, with_feed_through
from ..solution.solution import Solution
from .gramians import constant_model, lyapunov_problem, projected, solved, square_root

# The tolerances of the Gramians, in turn. A value of 1e-6 times the largest needs about nine digits of them, and more
# where the two Gramians are large in different directions, as for a model of second order.
RTOLS = (1e-10, 1e-11, 1e-12, 1e-14)
SMALLEST_HELD = 1e-6  # the share of the largest singular value down to which each is checked
AGREEMENT = 5e-4  # the relative difference that this check allows
NOISE = 1e-11  # A state whose singular value is below this share of the largest is round-off.


@dataclass(frozen=True, eq=False, repr=False)
class ReducedModel:
    """A model of low order. Its `problem` is an ordinary one, with the large model's weights, horizon, `dt` and D.

    Each of the `singular_values` is within 1e-3 of itself, down to a millionth of the largest. For the kind "lyapunov"
    on an infinite horizon, the transfer function errs by at most `error_bound`, which is twice the sum of the values
    that were cut (Glover, Int. J. Control 39, 1984). On a finite one that is only an estimate. For "lqg" each value σ
    counts as σ/√(1 + σ²), and the bound is that of the normalised coprime factors (Meyer, 1990).
    """

    problem: Problem
    singular_values: Array
    error_bounds: Array  # for each order from zero on
    left: Array  # W, whose transpose takes a further input matrix of the model to one of the reduced model
    right: Array  # T
    mass: Sparse  # the E of the model

    @property
    def error_bound(self) -> float:
        return float(self.error_bounds[self.problem.n])

    def restrict(self, x: Any) -> Array:
        """The reduced state for a state of the model."""
        return self.left.T @ (self.mass @ convert.vector("x", x, len(self.right), "state of the model"))

    def lift(self, z: Any) -> Array:
        """The state of the model for a reduced one. Where E is singular, it is the free part."""
        return self.right @ convert.vector("z", z, self.problem.n, "reduced state")

    def __repr__(self) -> str:
        return f"ReducedModel(order {self.problem.n} of {len(self.right)}, error bound {self.error_bound:.3g})"


class Balancing(NamedTuple):
    """Σ, and the columns of W and T for each of its values."""

    values: Array
    W: Array
    T: Array

    def leading(self, order: int) -> "Balancing":
        return Balancing(self.values[:order], self.W[:, :order], self.T[:, :order])


def balanced_truncation(
    model: Any,
    order: int | None = None,
    *,
    tol: float | None = None,
    kind: str = "lyapunov",
    t_final: float = np.inf,
    G: Any = None,
    W: Any = None,
    V: Any = None,
    progress: bool | Listener | None = None,
) -> ReducedModel:
    """A model of few states with nearly the same response from the inputs to the outputs.

    Parameters
    ----------
    model : Problem, or a model of python-control, scipy.signal or pyMOR
        With constant matrices: continuous or discrete, with a regular or a singular E.
    order, tol : optional
        Give one: the number of states, or the largest `error_bound`, for which the least order is taken.
    kind : {"lyapunov", "lqg"}
        "lyapunov" balances the two Gramians of a stable model. "lqg" balances the regulator's P, for the model's
        weights, against the filter's covariance, and takes unstable models too.
    t_final : float
        A finite one balances the response up to that time.
    G, W, V : optional
        The noise of the filter for "lqg", as for `kalman`.
    progress : optional
        As for `solve`.

    Examples
    --------
    >>> balanced_truncation(Problem(np.diag([-1.0, -100]), [1, 1], [1, 1], t_final=1), 1).singular_values.round(4)
    array([0.5002, 0.0048])
    """
    convert.choice("kind", kind, "lyapunov", "lqg")
    problem, noise = constant_model(model), {"G": G, "W": W, "V": V}
    if (order is None) == (tol is None):
        raise InputError("Give one of order and tol: the number of states to keep, or the error that is allowed.")
    order = None if order is None else convert.count("order", order, most=problem.n)
    tol = None if tol is None else convert.positive("tol", tol)
    if kind == "lyapunov" and (given := [name for name, value in noise.items() if value is not None]):
        raise InputError(f"{given[0]} is the noise of a filter, which only kind='lqg' has; leave it out.")
    if kind == "lqg" and problem.indefinite:
        raise InputError("model has an indefinite cost, whose P cannot be balanced; use kind='lyapunov'.")
    balancing = _checked_balancing(problem, partial(_solutions, kind=kind, t_final=t_final, progress=progress), noise)
    values = balancing.values
    bounds = np.append(2 * np.cumsum((values / np.hypot(1, values) if kind == "lqg" else values)[::-1])[::-1], 0.0)
    order = order or max(int(np.argmax(bounds <= tol)), 1)
    if order > len(values):
        raise InputError(
            f"order is {order}, but only {len(values)} states are both reached by the inputs and seen by the outputs "
            "above round-off; use at most that order."
        )
    kept = balancing.leading(order)
    reduced = _projected(problem, kept)
    if kind == "lyapunov" and t_final == np.inf and not _is_stable(reduced):
        raise InputError(f"order is {order}, which parts two equal singular values or reaches round-off; use another.")
    return ReducedModel(reduced, convert.frozen(values), bounds, kept.W.copy(), kept.T.copy(), problem.E)


def _checked_balancing(problem: Problem, solutions: Callable[..., list[Solution]], noise: dict[str, Any]) -> Balancing:
    """Balance twice: the model, and then the balanced model itself, which is small and well scaled.

    The second pass mends what the Gramians lost in their small directions. If it changes the values by much, they must
    agree with those from more accurate Gramians.
    """
    last = np.zeros(0)
    for rtol in RTOLS:
        balancing, error = _balancing(problem, *solutions(problem, noise, rtol)), np.inf
        if not len(balancing.values):
            raise InputError("model has no state that both the inputs reach and the outputs see; check B and C.")
        own_noise = noise | ({} if noise["G"] is None else {"G": dense(_noise_of(problem, noise).G.T @ balancing.W).T})
        with suppress(InputError, ConvergenceError):  # the states near round-off may make that model unstable
            small = _projected(problem, balancing)
            values, W, T = _balancing(small, *solutions(small, own_noise, RTOLS[0]))
            balancing, error = (
                Balancing(values, balancing.W @ W, balancing.T @ T),
                _disagreement(balancing.values, values),
            )
        if (error := min(error, _disagreement(balancing.values, last))) <= AGREEMENT:
            return balancing
        last = balancing.values
    raise ConvergenceError(
        f"Round-off leaves the singular values uncertain by {error:.0e} of themselves. The model may be nearly "
        "unstable, or very stiff; use a finite t_final."
    )


def _solutions(
    problem: Problem, noise: dict[str, Any], rtol: float, kind: str, t_final: float, progress: bool | Listener | None
) -> list[Solution]:
    """The two solutions whose P(0) are balanced: that of the outputs, and that of the inputs or the noise."""
    if kind == "lyapunov":
        solver: Any = solved
        problems = [lyapunov_problem(problem, name, t_final) for name in ("observability", "controllability")]
    else:
        regulator, solver = problem.replace(t_final=t_final), projected
        problems = [regulator, _noise_of(regulator, noise).dual(regulator)]
    found = []
    for each in problems:
        try:
            found.append(solver(each, rtol=rtol, progress=progress))
        except ConvergenceError as error:
            if not (error.solution and error.report.reason == "stalled"):
                raise
            found.append(error.solution)  # it has all the digits that round-off allows, and the values are checked
    return found


def _noise_of(problem: Problem, noise: dict[str, Any]) -> Noise:
    """The checked noise for LQG balancing, which must be constant."""
    given = dict.fromkeys(["C", "D", "N", "P0", "Z0"]) | noise
    if any(map(callable, noise.values())):
        raise InputError("G, W and V must be constant for balancing; pass their values at one time.")
    return Noise.of(problem, np.array([0.0, problem.dt or 1.0]), RTOLS[0], bool(problem.dt), given)


def _balancing(problem: Problem, of_outputs: Solution, of_inputs: Solution) -> Balancing:
    """The singular values and the two balancing bases, from the SVD of ZoᵀE Zc for the factors of the Gramians."""
    Zo, Zc = square_root(of_outputs), square_root(of_inputs)
    if not (Zo.size and Zc.size):
        return Balancing(np.zeros(0), Zo[:, :0], Zc[:, :0])
    U, values, Vt = la.svd(Zo.T @ (problem.E @ Zc), full_matrices=False)
    kept = values > NOISE * values[0]
    return Balancing(values[kept], Zo @ (U[:, kept] / np.sqrt(values[kept])), Zc @ (Vt[kept].T / np.sqrt(values[kept])))


def _projected(problem: Problem, balancing: Balancing) -> Problem:
    """The matrices of the free part are taken, so that what the constraints pass to the outputs joins D."""
    (_, W, T), free, D = balancing, free_matrices(problem), problem.D
    if problem.constraints:
        passed = FreePart(problem.A, problem.E, problem.constraints).feed_through(problem.C, problem.B, "input")
        D = D if not largest(passed) else passed + (0 if D is None else D)
    matrices = {"A": W.T @ (problem.A @ T), "B": dense(free["B"].T @ W).T, "C": free["C"] @ T, "Cf": free["Cf"] @ T}
    return with_feed_through(problem.replace(**matrices, E=None, R=free["R"], N=free["N"]), D)


def _disagreement(values: Array, others: Array) -> float:
    """The largest relative difference between two sets of singular values, down to the smallest that is promised."""
    others = np.pad(others, (0, len(values)))[: len(values)]
    return float((np.abs(values - others) / values.clip(SMALLEST_HELD * values[0])).max())


def _is_stable(problem: Problem) -> bool:
    """Whether all eigenvalues of a small problem with E = I are stable."""
    poles = la.eigvals(dense(problem.A))
    return bool((np.abs(poles) - 1 if problem.dt else poles.real).max() < 0)
