"""The optimal feedback with a feed-forward, for following a target.

In the standard form the optimal cost is ½ xᵀEᵀPE x + xᵀEᵀr + const, so the input gains the term f − Bᵀr, where

    −Eᵀr' = (A − BK)ᵀr + EᵀPB f − Cᵀc,    Eᵀr(t_final) = −Cfᵀz,

and c, f and z are the target as the running, cross and terminal weights see it.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from itertools import islice, takewhile
from typing import Any

import numpy as np
import scipy.linalg as la

from ..base import convert, grid
from ..base.arrays import TINY, Array, row_norms
from ..base.errors import ConvergenceError, InputError
from ..base.threads import cores, serial_blas
from ..dense.probes import flow_on
from ..reduction.reduced import SMALL_GAIN, Reduced
from ..reduction.search import ACCEPTED, ATTEMPTS, Search, Stalled
from ..reduction.standard import NotLowRank, StandardForm
from ..solution.solution import Solution
from ..sparse.solvers import SparseSolver, SuperLU
from ..tensor.lowrank import LowRank
from .target import Target

PARALLEL_RANK = 100  # on smaller bases the steps are so short that two threads only wait for each other


@dataclass(frozen=True, eq=False, repr=False)
class Controller:
    """u = −K(t) x + feedforward(t), with both parts linear between grid points."""

    solution: Solution
    target: Target
    feedforward: LowRank  # (times, m)

    @classmethod
    def regulating(cls, solution: Solution, target: Target) -> "Controller":
        """The feedback alone, which is optimal if the target is zero or has no weight."""
        return cls(solution, target, LowRank(np.zeros((len(solution.times), 0)), np.zeros((solution.problem.m, 0))))

    def input(self, t: float, x: Any) -> Array:
        """The optimal input at time t in state x."""
        return self.solution.input(t, x) + self.ahead(t)

    def ahead(self, t: float) -> Array:
        """The feed-forward at time t."""
        return self.feedforward.space @ grid.interpolate(self.solution.times, self.feedforward.time, t)

    def __repr__(self) -> str:
        return f"Controller({self.solution}, feed-forward of rank {self.feedforward.rank})"


def track(
    solution: Solution, *, state: Any = None, output: Any = None, solver: SparseSolver | None = None
) -> Controller:
    """The optimal controller for the cost with y − y_desired in place of y, and likewise at t_final.

    The target is a desired `state` or `output`: a constant, samples with one row for each of `solution.times`
    (linear in between), or a function of t (cubic within each step). The feed-forward follows the solution's time
    scheme, and aims at its rtol.
    """
    convert.instance("solution", solution, Solution, "pass the result of solve")
    if state is None and output is None:
        raise InputError("track needs a target; give state or output.")
    problem, times, rtol = solution.problem, solution.times, solution.report.rtol
    target = Target.of(problem, times, state, output)
    with serial_blas(), np.errstate(all="ignore"):
        form = StandardForm.of(problem)
        equation = _FeedForward(form, solution, target)
        if not form.observed.size:
            return Controller.regulating(solution, target)
        # The solution's own basis was cut down to what K needs, which is too little for r.
        search = Search(form, times[-1] - times[::-1], rtol, solver or SuperLU())
        cause = "a larger basis does not help"
        known: dict[Reduced | None, Array] = {}
        try:
            with closing(search.stages()) as stages:
                for stage in islice(stages, 2 * ATTEMPTS):
                    if stage.previous and stage.previous not in known:
                        inputs, rough = equation.solve_both(stage.reduced, stage.previous)
                    else:
                        inputs = equation.solve(stage.reduced)
                        rough = known.get(stage.previous, inputs)
                    known, sizes = {stage.reduced: inputs}, row_norms(inputs)
                    error = row_norms(inputs - rough) / sizes.clip(SMALL_GAIN * sizes.max() + TINY)
                    if error.max() <= 3 * ACCEPTED * rtol:  # this is the error of the rougher of the two
                        whole = LowRank(inputs, np.eye(problem.m))
                        return Controller(solution, target, whole.truncated(SMALL_GAIN * rtol / np.sqrt(len(times))))
        except (Stalled, NotLowRank, OverflowError) as failure:
            cause = str(failure)
    raise ConvergenceError(f"The feed-forward misses rtol = {rtol:g} ({cause}); use a larger rtol.", solution.report)


class _FeedForward:
    """The equation for r, ready to be solved on any basis."""

    def __init__(self, form: StandardForm, solution: Solution, target: Target) -> None:
        self.form, self.solution, self.times = form, solution, solution.times
        self.terminal, self.abandoned = form.terminal_root @ target.terminal, False
        on_grid = target.output.sampled(self.times)
        cross = form.input_map.T @ solution.problem.N.T
        self.direct = on_grid.time @ (cross @ on_grid.space).T  # f on the grid

        # Within a step the target is a polynomial, known by its derivatives at the step's start.
        self.exact = solution.report.scheme == "exact"
        degree, steps = target.output.degree if self.exact else 0, np.diff(self.times)
        nodes = (np.polynomial.legendre.leggauss(degree + 1)[0] + 1) / 2 if self.exact else np.zeros(1)
        samples = target.output.sampled((self.times[:-1, None] + np.outer(steps, nodes)).ravel()).truncated(1e-13)
        taylor = np.vander(nodes, increasing=True) / np.cumprod(np.arange(degree + 1).clip(1))
        derivatives = np.linalg.solve(taylor, samples.time.reshape(len(steps), degree + 1, samples.rank))
        self.unit = steps.mean()  # the time unit of the derivatives, which keeps them of one size
        self.derivatives = derivatives * ((self.unit / steps)[:, None] ** np.arange(degree + 1))[:, :, None]
        self.running, self.cross = form.output_root @ samples.space, cross @ samples.space

    def solve(self, reduced: Reduced) -> Array:
        """The feed-forward at all grid times."""
        r = np.zeros((len(self.times), len(reduced)))
        r[-1] = -reduced.Cf.T @ self.terminal
        if self.derivatives.size or r[-1].any():
            with np.errstate(all="ignore"):  # each thread has its own setting
                (self._exact if self.exact else self._euler)(reduced, r)
        return (self.direct - r @ reduced.B) @ self.form.input_map.T

    def solve_both(self, first: Reduced, second: Reduced) -> tuple[Array, Array]:
        """As `solve`, side by side."""
        if len(second) < PARALLEL_RANK or cores() == 1:
            return self.solve(first), self.solve(second)
        with ThreadPoolExecutor(1) as pool:
            beside = pool.submit(self.solve, second)
            try:
                return self.solve(first), beside.result()
            finally:
                self.abandoned = not beside.done()  # after an error or Ctrl-C, the other thread stops too

    def _backwards(self) -> Iterator[int]:
        return takewhile(lambda _: not self.abandoned, reversed(range(len(self.times) - 1)))

    def _exact(self, reduced: Reduced, r: Array) -> None:
        """Add the target's derivatives and a constant to the state: r is then part of one larger Riccati flow."""
        k, (_, orders, rank) = len(reduced), self.derivatives.shape
        scale = max(np.abs(self.running).max(initial=0), np.abs(self.cross).max(initial=0)) or 1.0
        A = la.block_diag(reduced.A, np.kron(np.eye(orders, k=1) / self.unit, np.eye(rank)), 0)
        A[:k, k : k + rank] = reduced.B @ self.cross / scale
        C = np.pad(np.hstack([reduced.C, -self.running / scale]), ((0, 0), (0, len(A) - k - rank)))
        flow = flow_on(self.times[-1] - self.times[::-1], A, np.pad(reduced.B, ((0, len(A) - k), (0, 0))), C.T @ C)
        X = reduced.terminal
        for j in self._backwards():
            end = np.pad(X, (0, len(A) - k))
            end[:k, -1] = end[-1, :k] = r[j + 1] / scale
            start = flow.advance(end, self.times[j + 1] - self.times[j])
            X, r[j] = start[:k, :k], scale * start[:k, k:] @ np.append(self.derivatives[j], 1.0)

    def _euler(self, reduced: Reduced, r: Array) -> None:
        """Implicit Euler with the solution's own P, so that feedback and feed-forward fit together."""
        tensor, pencil = self.solution.tensor, self.form.pencil
        own = tensor.basis / pencil.equations[:, None]
        weighted = pencil.E @ (reduced.V if pencil.definite else pencil.Et @ reduced.V)
        coordinates = np.linalg.solve(weighted.T @ reduced.V, weighted.T @ own)
        gains = (self.form.B.T @ own) @ tensor.core @ coordinates.T
        for j in self._backwards():
            tau, target = self.times[j + 1] - self.times[j], self.derivatives[j, 0]
            gain = np.tensordot(tensor.time[j], gains, 1)
            source = gain.T @ (self.cross @ target) - reduced.C.T @ (self.running @ target)
            r[j] = np.linalg.solve(
                np.eye(len(reduced)) - tau * (reduced.A - reduced.B @ gain).T, r[j + 1] + tau * source
            )
