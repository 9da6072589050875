"""The alternating minimal energy method (Dolgov and Savostyanov) on sparse matrices."""

from dataclasses import dataclass, replace

import numpy as np

from ..base import convert
from ..base.accuracy import slice_sizes
from ..base.arrays import EPS, TINY, Array, flattened, norm, row_norms, symmetrised
from ..base.limits import require_memory
from ..standard_form.galerkin import absorbed, nominal_view
from ..standard_form.plant import NotLowRank
from ..sparse.basis import Basis
from ..tensor.lowrank import appended
from ..tensor.svd import triangular_factor
from ..tensor.truncate import SLACK, row_errors, sampled_rows, truncate
from ..tensor.tucker import SymmetricTucker
from .core import InTime
from .local import InSpace
from .system import InnerResult, LyapunovSystem, Workspace

TRUNCATION_SHARE = 0.1  # of the stopping tolerance; sweeps stagnate if the two are close
CANDIDATE_SHARE = 0.03  # of the truncation tolerance: a smaller correction is not worth a new direction
CANDIDATE_RANGE = 1e-2  # nor is one this far below the largest: no single sweep gains that much
SLOW = 0.5  # a sweep that shrinks the change by less than this makes the next ones more careful
TIGHTEST = 1e-13  # truncation
DIRECT_SHARE = 0.1  # of the truncation tolerance, for each panel of a direct solve
ROUGHLY_SOLVED = 0.25
CHEAP = 1e8  # steps · space_rank³ up to which careful sweeps solve directly, in about a second
STEADY = 100.0  # slices within this factor of the largest so far share one scale
PATIENCE = 4  # sweeps without progress that count as stagnation


@dataclass(frozen=True)
class SparseAmen:
    """AMEn with sparse block-Jacobi preconditioning: the default inner solver.

    Parameters
    ----------
    enrichment : int
        Directions of the residual that each sweep adds in time and in space.
    max_sweeps : int
        For each Newton step.
    max_rank : int
        In space.

    References
    ----------
    Dolgov and Savostyanov, SIAM J. Sci. Comput. 36 (2014).
    """

    enrichment: int = 4
    max_sweeps: int = 30
    max_rank: int = 500

    def __post_init__(self) -> None:
        for name in ("enrichment", "max_sweeps", "max_rank"):
            convert.count(name, getattr(self, name))

    def check(self, n: int, steps: int) -> None:
        require_memory(500 * steps, f"SparseAmen with {steps} steps", "use fewer steps, or Projection()")

    def solve(self, system: LyapunovSystem, guess: SymmetricTucker, rtol: float, workspace: Workspace) -> InnerResult:
        if workspace.observed.shape[1] > self.max_rank:
            raise NotLowRank(f"the cost observes {workspace.observed.shape[1]} independent outputs")
        iterate, changes, reason = Iterate(system, guess, workspace), [], "sweep limit"
        # The error of the whole tensor gathers in a few slices, so each may have nearly all of it.
        whole = min(workspace.whole_tol, rtol) if workspace.whole_tol else np.inf
        in_slices = min(rtol, whole * max(np.sqrt(len(system.steps)) / SLACK, 1))
        truncation, slow, iterate.looser = TRUNCATION_SHARE * in_slices, False, rtol / in_slices
        seeds = workspace.seeds(system, rtol)
        for _ in range(int(self.max_sweeps)):
            rank = len(iterate.basis)
            error, seeds = iterate.sweep(truncation, int(self.enrichment), slow, seeds), None
            changes.append(max(error, iterate.moved / whole * rtol))
            if len(iterate.basis) > self.max_rank:
                raise NotLowRank(f"the space rank passed max_rank = {self.max_rank}")
            if changes[-1] <= rtol:
                reason = "converged"
                break
            if system.nodal.axis.stages > 1 and error < ROUGHLY_SOLVED and not workspace.whole_tol:
                reason = "one sweep"  # which solves for time exactly, so that the next is better spent on a new gain
                break
            settled = error < 0.5 or len(iterate.basis) <= rank
            if settled and len(changes) > 1 and changes[-1] > SLOW * changes[-2]:
                # A stiff system can magnify what truncation drops by more than the usual margin.
                truncation, slow = max(truncation / 10, min(truncation, TIGHTEST)), True
            # While the ranks are still far too low, every sweep changes everything.
            patience = PATIENCE if min(changes) < 0.1 else 2 * PATIENCE
            if len(changes) > patience and min(changes[-patience:]) > 0.7 * min(changes[:-patience]):
                reason = "stagnated"
                break
        return InnerResult(iterate.tensor, error, system.residual(iterate.tensor), len(changes), reason)


class Iterate:
    """A tensor with orthonormal time and space factors, improved sweep by sweep.

    Where P grows by orders of magnitude, the early slices decide the later ones and must keep their digits. So the
    time factor is orthonormal only once its rows are divided by `scales`.
    """

    def __init__(self, system: LyapunovSystem, guess: SymmetricTucker, workspace: Workspace) -> None:
        self.system, self.workspace = system, workspace
        self.moved = 1.0  # the last sweep's relative change of the whole tensor
        self.looser = 1.0  # by which truncation may treat the gain more roughly than the slices
        self.random = np.random.default_rng(0)
        self.basis = Basis(system.form.pencil)
        self.basis.extend(workspace.observed)
        guess = absorbed(self.basis, guess)
        self._set(guess.time, guess.core)

    @property
    def tensor(self) -> SymmetricTucker:
        return SymmetricTucker(self.time, self.core, self.basis.V.copy())

    def sweep(self, truncation: float, enrichment: int, careful: bool = False, seeds: Array | None = None) -> float:
        """Solve the three local systems and truncate. Returns the largest relative change, in the gain or in P.

        A factor is extended by its correction, not replaced, so the core's system chooses the best of both.
        `seeds` take the place of the space factor's correction.
        """
        space, panels = InSpace(self.system, self.basis), self.system.nodal.axis.stages > 1
        if not panels:
            self._extend_time(space, truncation, enrichment)
        if seeds is not None or (self.core.any() and len(self.basis) < self.basis.pencil.n):
            self._extend(
                self._in_space(InTime(space, self.time, self.scales), truncation, enrichment)
                if seeds is None
                else seeds
            )
            space = InSpace(self.system, self.basis)
        # Panels are few, and span so many time scales that a projection in time would converge slowly.
        if (correction := self._correct_directly(space, DIRECT_SHARE * truncation) if panels else None) is None:
            if panels:
                self._extend_time(space, truncation, enrichment)
            correction, converged = InTime(space, self.time, self.scales).correct_core(self.core)
            if not panels and (not converged or (careful and len(self.time) * len(self.basis) ** 3 <= CHEAP)):
                correction = correction if (better := self._correct_directly(space, EPS)) is None else better
        core = self.core + correction

        rows = sampled_rows(len(self.time))
        gain = nominal_view(self.system.form, self.basis, np.tensordot(self.time[rows], core, 1))
        in_gain = row_errors(self.time, gain.linear(correction), gain.sizes(self.time, gain.linear(core)))
        in_P = _norms(self.time, correction) / slice_sizes(_norms(self.time, core)) / SLACK

        slack = self._slack(truncation)
        self.moved = norm(_norms(self.time, correction)) / (norm(_norms(self.time, core)) + TINY)
        gain = replace(gain, floor=self.looser * gain.floor)
        truncated, _ = truncate(self.time, core, truncation, gain, slack=slack)
        self.basis.restrict(truncated.basis)
        self._set(truncated.time, truncated.core)
        return float((np.maximum(in_gain, in_P) / slack).max())

    def _set(self, time: Array, core: Array) -> None:
        reached = np.maximum.accumulate(_norms(time, core)[::-1])[::-1]
        self.scales = (STEADY * reached / reached[0]).clip(1e-100, 1) if reached[0] else np.ones(len(time))
        time, factor = np.linalg.qr(time / self.scales[:, None])
        self.time, self.core = time * self.scales[:, None], np.tensordot(factor, core, 1)

    def _slack(self, truncation: float) -> Array:
        return self.system.nodal.axis.slack(truncation / TRUNCATION_SHARE)

    def _correct_directly(self, space: InSpace, rtol: float) -> Array | None:
        """Solve for the time factor and the core at once, with no preconditioner that holds the gain constant."""
        require_memory(
            3 * len(self.time) * len(self.basis) ** 2, "This Newton step", "use Projection(), or fewer steps"
        )
        scales = self.scales[:, None]
        if (slices := space.solve_slices(np.tensordot(self.time, self.core, 1), max(rtol, TIGHTEST))) is None:
            return None
        slices /= scales[:, None]
        sizes = slice_sizes(row_norms(slices))[:, None]
        vectors, values, _ = np.linalg.svd(triangular_factor(flattened(slices).T).T / sizes, full_matrices=False)
        self._append_time(scales * sizes * vectors[:, values > max(rtol, EPS * values[0])])
        return np.tensordot((self.time / scales).T, slices, 1) - self.core

    def _sizes(self) -> Array:
        return slice_sizes(_norms(self.time, self.core))

    def _append_time(self, functions: Array) -> None:
        self.time = self.scales[:, None] * appended(self.time / self.scales[:, None], functions / self.scales[:, None])
        self.core = np.pad(self.core, ((0, self.time.shape[1] - len(self.core)), (0, 0), (0, 0)))

    def _extend_time(self, space: InSpace, truncation: float, enrichment: int) -> None:
        axis, size, scales = self.system.nodal.axis, len(self.basis), self.scales[:, None]
        tests = symmetrised(self.random.standard_normal((enrichment, size, size)))
        residual = space.time_residual(self.time, self.core, tests)
        candidates = [scales * _leading(_outside(self.time / scales, residual / scales), 0.0)]
        if self.core.any():
            sizes = (self._sizes() * self._slack(truncation))[:, None]  # small slices count as much as large ones
            correction = _outside(np.linalg.qr(self.time / sizes)[0], space.correct_time(self.time, self.core) / sizes)
            candidates.append(sizes * _leading(correction, CANDIDATE_SHARE * truncation))
        else:  # decays from t_final at all rates
            candidates.append(
                np.exp(np.outer(axis.to_go[-1] - axis.to_go, np.geomspace(0.1 / axis.to_go[0], 3 / axis.edges[1], 8)))
            )
        self._append_time(np.hstack(candidates))

    def _in_space(self, local: InTime, truncation: float, enrichment: int) -> Array:
        basis, size = self.basis, len(self.basis)
        rows = self.time / (self.scales * self._slack(truncation))[:, None]
        correction = local.correct_space(self.core, self.workspace.shifted, rows.T @ rows)
        correction -= basis.combine(basis.coordinates(basis.weighted(correction)))
        residual = local.space_residual(self.core, self.random.standard_normal((len(self.core), size, enrichment)))
        negligible = CANDIDATE_SHARE * truncation * (self._sizes() / self.scales).min()
        return np.hstack([_leading(correction, negligible), residual])

    def _extend(self, vectors: Array) -> None:
        added = self.basis.extend(vectors).shape[1]
        self.core = np.pad(self.core, ((0, 0), (0, added), (0, added)))


def _norms(time: Array, core: Array) -> Array:
    rows = flattened(core)
    return np.sqrt(np.abs(np.einsum("js,js->j", time @ (rows @ rows.T), time)))


def _outside(basis: Array, vectors: Array) -> Array:
    return vectors - basis @ (basis.T @ vectors)


def _leading(vectors: Array, threshold: float) -> Array:
    """The left singular vectors above the threshold, and within CANDIDATE_RANGE of the largest."""
    scale = norm(vectors) + TINY
    if not np.isfinite(scale):
        raise OverflowError("the iterate overflows")
    vectors = vectors / scale
    squares, directions = np.linalg.eigh(vectors.T @ vectors)
    kept = np.sqrt(squares.clip(0)) > max(threshold / scale, CANDIDATE_RANGE * np.sqrt(squares[-1]))
    return (vectors @ (directions[:, kept] / np.sqrt(squares[kept])))[:, ::-1]
