"""One sweep of AMEn over the three factors of P (the paper's section 4)."""

from dataclasses import replace

import numpy as np

from ...base.accuracy import SMALL_GAIN, slice_sizes
from ...base.arrays import EPS, TINY, Array, flattened, norm, row_norms, symmetrised
from ...base.limits import require_memory
from ...sparse.basis import Basis
from ...standard_form.galerkin import absorbed, nominal_measure
from ...tensor.lowrank import appended
from ...tensor.svd import triangular_factor
from ...tensor.truncate import SLICE_FACTOR, GainMeasure, row_errors, sampled_rows, truncate
from ...tensor.tucker import SymmetricTucker, rough_combination_norms
from ..lyapunov import LyapunovSystem
from .block_jacobi import Preconditioner, block_jacobi
from .local_systems import LocalSystems
from .time_system import TimeSystem

TRUNCATION_SHARE = 0.1  # Truncation gets this share of the stopping tolerance. Sweeps stagnate if the two are close.
CANDIDATE_SHARE = 0.03  # A correction below this share of the truncation tolerance is not worth a new direction.
CANDIDATE_RANGE = 1e-2  # Nor is one below this share of the largest, since no single sweep gains that much.
TIGHTEST = 1e-13  # The tightest tolerance of a truncation.
DIRECT_SHARE = 0.1  # A direct solve meets this share of the truncation tolerance in P, and all of it in the gain.
CHEAP = 1e8  # steps · space_rank³ up to which careful sweeps solve directly, in about a second
CHECKING_ITERATIONS = 10  # The most iterations of GMRES in a sweep that measures the error of another solver.
COMMON_SCALE = 100.0  # slices within this factor of the largest share one scale


class AmenIterate:
    """The factors `time`, `core` and `basis` of P in the standard form, of which the first and last are orthonormal.

    Where P grows by orders of magnitude, the small slices near t_final decide the later ones and must keep their
    digits. So the time factor is orthonormal only once its rows are divided by `scales`.
    """

    time: Array
    core: Array

    def __init__(
        self,
        system: LyapunovSystem,
        guess: SymmetricTucker,
        rtol: float,
        preconditioner: Preconditioner | None = block_jacobi,
        max_iterations: int = CHECKING_ITERATIONS,
    ) -> None:
        self.system, self.scheme, self.rtol = system, system.coefficients.scheme, rtol
        self.preconditioner, self.max_iterations = preconditioner, max_iterations
        self.whole_change = 1.0  # the last sweep's relative change of the whole tensor
        self.floor_factor = 1.0  # by which truncation may raise the floor of the gain, where only P needs more digits
        self.random = np.random.default_rng(0)
        self.basis = Basis(system.form.pencil)
        self.basis.extend(system.factorisations.observed)
        guess = absorbed(self.basis, system.form.balanced(guess))
        self._orthonormalise(guess.time, guess.core)

    def tensor(self) -> SymmetricTucker:
        """P in the user's units."""
        return self.system.form.in_users_units(SymmetricTucker(self.time, self.core, self.basis.V))

    def sweep(self, truncation: float, enrichment: int, careful: bool = False, seeds: Array | None = None) -> float:
        """Solve the three local systems and truncate. Returns the largest relative change, in the gain or in P.

        A factor is extended by its correction and by `enrichment` directions of the residual. It is not replaced, so
        the core's system can choose the best of old and new. `seeds` take the place of the space factor's correction.
        """
        in_time = TimeSystem(self.system, self.basis)
        if self.scheme.stages == 1:
            self._extend_time(in_time, truncation, enrichment)
        if seeds is None and self.core.any() and len(self.basis) < self.basis.pencil.n:
            seeds = self._space_directions(LocalSystems(in_time, self.time, self.scales), truncation, enrichment)
        if seeds is not None:
            added = self.basis.extend(seeds).shape[1]
            self.core = np.pad(self.core, ((0, 0), (0, added), (0, added)))
            in_time = TimeSystem(self.system, self.basis)
        correction = self._core_correction(in_time, truncation, enrichment, careful)
        return self._update(correction, truncation)

    def _extend_time(self, in_time: TimeSystem, truncation: float, enrichment: int) -> None:
        """Add functions to the time factor: the correction from its local system, and directions of the residual."""
        scheme, size, scales = self.scheme, len(self.basis), self.scales[:, None]
        tests = symmetrised(self.random.standard_normal((enrichment, size, size)))
        residual = in_time.residual(self.time, self.core, tests)
        candidates = [scales * _leading(_outside(self.time / scales, residual / scales), 0.0)]
        if self.core.any():
            sizes = (self._slice_sizes() * self._relaxation(truncation))[:, None]  # small slices count as large ones do
            correction = _outside(np.linalg.qr(self.time / sizes)[0], in_time.correction(self.time, self.core) / sizes)
            candidates.append(sizes * _leading(correction, CANDIDATE_SHARE * truncation))
        else:  # functions that decay from t_final, at all rates that the grid resolves
            rates = np.geomspace(0.1 / scheme.to_go[0], 3 / scheme.edges[1], 8)
            candidates.append(np.exp(np.outer(scheme.to_go[-1] - scheme.to_go, rates)))
        self._append_time(np.hstack(candidates))

    def _space_directions(self, local: LocalSystems, truncation: float, enrichment: int) -> Array:
        """New vectors for the basis: the correction from its local system, and directions of the residual."""
        basis, size = self.basis, len(self.basis)
        rows = self.time / (self.scales * self._relaxation(truncation))[:, None]
        correction = local.space_correction(self.core, rows.T @ rows, self.preconditioner, self.max_iterations)
        correction -= basis.combine(basis.coordinates(basis.weighted(correction)))
        residual = local.space_residual(self.core, self.random.standard_normal((len(self.core), size, enrichment)))
        negligible = CANDIDATE_SHARE * truncation * (self._slice_sizes() / self.scales).min()
        return np.hstack([_leading(correction, negligible), residual])

    def _core_correction(self, in_time: TimeSystem, truncation: float, enrichment: int, careful: bool) -> Array:
        """The correction of the core, by GMRES or by a direct solve. Each stands in where the other fails."""
        if self.scheme.stages > 1:
            # Panels are few, and span so many time scales that a projection in time would converge slowly.
            rtol = truncation * min(DIRECT_SHARE, 1 / self._gain_sensitivity(truncation))
            if (direct := self._direct_correction(in_time, rtol)) is not None:
                return direct
            self._extend_time(in_time, truncation, enrichment)
        correction, converged = LocalSystems(in_time, self.time, self.scales).core_correction(self.core)
        cheap = len(self.time) * len(self.basis) ** 3 <= CHEAP
        if self.scheme.stages == 1 and (not converged or (careful and cheap)):
            return correction if (direct := self._direct_correction(in_time, EPS)) is None else direct
        return correction

    def _direct_correction(self, in_time: TimeSystem, rtol: float) -> Array | None:
        """Solve for the time factor and the core at once, by one dense Lyapunov equation after another."""
        numbers, scales = 3 * len(self.time) * len(self.basis) ** 2, self.scales[:, None]
        require_memory(numbers, "This Newton step", "use Projection(), or fewer steps")
        if (slices := in_time.all_slices(np.tensordot(self.time, self.core, 1), max(rtol, TIGHTEST))) is None:
            return None
        slices /= scales[:, None]
        sizes = slice_sizes(row_norms(slices))[:, None]
        vectors, values, _ = np.linalg.svd(triangular_factor(flattened(slices).T).T / sizes, full_matrices=False)
        self._append_time(scales * sizes * vectors[:, values > max(rtol, EPS * values[0])])
        return np.tensordot((self.time / scales).T, slices, 1) - self.core

    def _update(self, correction: Array, truncation: float) -> float:
        """Add the correction of the core, truncate, and return the largest relative change."""
        core, relaxation = self.core + correction, self._relaxation(truncation)
        gain = self._gain_measure(core)
        in_gain = row_errors(self.time, gain.linear(correction), gain.sizes(self.time, gain.linear(core)))
        changes, norms = rough_combination_norms(self.time, correction), rough_combination_norms(self.time, core)
        self.whole_change = norm(changes) / (norm(norms) + TINY)
        gain = replace(gain, floor=self.floor_factor * gain.floor)
        truncated, _ = truncate(self.time, core, truncation, gain, relaxation=relaxation)
        self.basis.restrict(truncated.basis)
        self._orthonormalise(truncated.time, truncated.core)
        return float((np.maximum(in_gain, changes / slice_sizes(norms) / SLICE_FACTOR) / relaxation).max())

    def _gain_measure(self, core: Array) -> GainMeasure:
        slices = np.tensordot(self.time[sampled_rows(len(self.time))], core, 1)
        return nominal_measure(self.system.form, self.basis, slices, self.rtol)

    def _gain_sensitivity(self, truncation: float) -> float:
        """About the largest factor by which a relative error of a slice of P grows in a row of its gain."""
        if not self.core.any():
            return 1.0
        gain = self._gain_measure(self.core)
        sizes = gain.sizes(self.time, gain.linear(self.core)) * self._relaxation(truncation)[:, None]
        responses = np.outer(self._slice_sizes(), np.tile(row_norms(gain.reach), len(gain.scales)))
        return float((responses / sizes).max(initial=1))

    def _orthonormalise(self, time: Array, core: Array) -> None:
        """Store these factors, with the time factor made orthonormal in the new `scales`."""
        largest = np.maximum.accumulate(rough_combination_norms(time, core)[::-1])[::-1]  # from t_final up to each node
        self.scales = (COMMON_SCALE * largest / largest[0]).clip(1e-100, 1) if largest[0] else np.ones(len(time))
        time, factor = np.linalg.qr(time / self.scales[:, None])
        self.time, self.core = time * self.scales[:, None], np.tensordot(factor, core, 1)

    def _append_time(self, functions: Array) -> None:
        """Extend the time factor so that it spans these functions too. The core gets slices of zeros."""
        self.time = self.scales[:, None] * appended(self.time / self.scales[:, None], functions / self.scales[:, None])
        self.core = np.pad(self.core, ((0, self.time.shape[1] - len(self.core)), (0, 0), (0, 0)))

    def _relaxation(self, truncation: float) -> Array:
        """The factor by which the error at each node may be larger, as it may in the layer at t_final."""
        return self.scheme.relaxation(truncation / TRUNCATION_SHARE)

    def _slice_sizes(self) -> Array:
        return slice_sizes(rough_combination_norms(self.time, self.core))


def change_by_a_sweep(system: LyapunovSystem, P: SymmetricTucker, rtol: float) -> float:
    """What one more sweep would change, which estimates the error of a P that another solver gave.

    A sweep measures the gain of the nominal plant. Where the plant varies, its own gain may be far smaller at some
    times, so that is compared too, after a truncation that is fine enough to leave it alone.
    """
    at = system.coefficients
    with system.factorisations:
        iterate = AmenIterate(system, P, rtol)
        change = iterate.sweep(max(TRUNCATION_SHARE * rtol * (SMALL_GAIN if at.varying else 1), TIGHTEST), 1)
    if not at.varying:
        return change
    after, before = (at.feedback(system.form.balanced(tensor)) for tensor in (iterate.tensor(), P))
    return max(change, at.gain_distance(after, before, rtol))


def _outside(basis: Array, vectors: Array) -> Array:
    """The part of the vectors that is orthogonal to an orthonormal basis."""
    return vectors - basis @ (basis.T @ vectors)


def _leading(vectors: Array, threshold: float) -> Array:
    """The left singular vectors whose values are above the threshold, and within CANDIDATE_RANGE of the largest."""
    scale = norm(vectors) + TINY
    if not np.isfinite(scale):
        raise OverflowError("the iterate overflows")
    vectors = vectors / scale
    squares, directions = np.linalg.eigh(vectors.T @ vectors)
    kept = np.sqrt(squares.clip(0)) > max(threshold / scale, CANDIDATE_RANGE * np.sqrt(squares[-1]))
    return (vectors @ (directions[:, kept] / np.sqrt(squares[kept])))[:, ::-1]
