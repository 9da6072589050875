"""The block rational Krylov basis, grown against the residual of the Riccati equation."""

from functools import partial

import numpy as np

from ..base.arrays import TINY, Array, norm, row_norms
from ..sparse.basis import Basis
from ..sparse.shifted import MASS, ShiftedSystems, Solve
from .hidden import growing_modes, states_apart
from .poles import DETUNE, Chain, plan
from .reduced import Reduced
from .standard import StandardForm

FLEETING = 0.1  # a discrete mode counts as no faster than one that shrinks to this in a step
GUIDING_PROBES = 4  # times at which the residual guides the choice of poles


class Residual:
    """The part of the Riccati residual outside the basis, which is directions · weights · X · VᵀE plus its transpose.

    For a rational Krylov basis AᵀV − EᵀV Aᵣᵀ has the rank of the first block, so a thin sketch finds all of it.
    """

    def __init__(self, basis: Basis, slices: Array, rank: int) -> None:
        pencil, self.basis = basis.pencil, basis
        noise = np.random.default_rng(len(basis)).standard_normal((len(slices), len(basis), rank + 1))
        sketch = np.linalg.qr((slices @ noise / row_norms(slices).clip(TINY)[:, None, None]).sum(axis=0))[0]
        plain, projected = np.split(basis.combine(np.hstack([sketch, basis.A.T @ sketch])), 2, axis=1)
        self.directions = _orthonormal(pencil.At @ plain - pencil.Et @ projected)  # (n, rank)
        plain, projected = np.split(
            basis.coordinates(np.hstack([pencil.A @ self.directions, pencil.E @ self.directions])).T, 2
        )
        self.weights = plain - projected @ basis.A.T  # (rank, basis size)

    def norms(self, reduced: Reduced, slices: Array) -> Array:
        """Frobenius norms in the user's units, but for the overlap of the two halves, which can add 41 %."""
        directions = self.directions / self.basis.pencil.states[:, None]
        halves = self.weights @ slices @ reduced.gain.right
        return np.sqrt(2 * np.einsum("ab,jak,jbk->j", directions.T @ directions, halves, halves).clip(0))


class KrylovSpace:
    """Starts from E⁻ᵀ times all that the cost observes. `reduced` is the equation on the current basis."""

    def __init__(self, form: StandardForm, systems: ShiftedSystems, horizon: float) -> None:
        self.form, self.systems, self.horizon = form, systems, horizon
        self.basis = Basis(form.pencil)
        if len(idle := states_apart(form, horizon)):
            self.basis.set_apart(idle)
        self._scouted = False
        self._rates: dict[complex, complex] = {}  # of the poles; they differ in discrete time
        self.block_size = form.observed.shape[1]
        fastest = 1 / form.clock.step if form.clock.discrete else form.pencil.fastest + 1 / horizon
        middle = Chain(DETUNE * float(np.sqrt(fastest / horizon)), np.eye(self.block_size), [self.block_size])
        self._add([Chain(MASS, middle.directions, middle.widths), middle], form.observed)
        self.reduced = Reduced.on(form, self.basis)

    def grow(self, residual: Residual, to_go: Array, slices: Array, columns: int) -> int:
        """Add about `columns` vectors against the error of X = slices at the times `to_go`; count the solves."""
        reduced = self.reduced
        clock, gain = self.form.clock, reduced.pull @ slices[-1]
        if clock.discrete:
            gain = np.linalg.lstsq(np.eye(len(gain)) + gain @ reduced.B, gain @ reduced.A, rcond=None)[0]
        values, modes = np.linalg.eig(reduced.A - reduced.B @ gain)
        values, modes = values[values.imag <= 0], modes[:, values.imag <= 0]
        rates = clock.rate(values)
        shifts, errors = [], []
        for j in np.unique(np.linspace(len(to_go) - 1, 0, GUIDING_PROBES).round().astype(int)):
            # Over a finite time no mode acts as slower than the inverse of that time.
            shifts.append(np.abs(rates.real) + 2 / to_go[j] - 1j * rates.imag)
            damping = shifts[-1].real
            if clock.discrete:
                damping = (np.abs(1 - np.abs(values) ** 2) + 4 * clock.step / to_go[j]) / (np.abs(values) + FLEETING)
            errors.append((residual.weights @ slices[j] @ modes / damping).T / (norm(slices[j]) + TINY))
        poles = [self._rates.setdefault(shift, clock.rate(shift)) for shift in self.systems.shifts if shift != MASS]
        chains = plan(np.concatenate(shifts), np.vstack(errors), poles, columns)
        if chains:
            self._add(chains, residual.directions)
            self.reduced = Reduced.on(self.form, self.basis, reduced)
        return sum(len(chain.widths) for chain in chains)

    def add_growing_modes(self) -> bool:
        """Look for them, once, and say whether the basis has grown."""
        if self._scouted or len(self.basis) == self.form.pencil.free:
            return False
        self._scouted = True
        modes = growing_modes(self.form, self.systems, self.horizon)
        if not (modes.size and self.basis.extend(modes).size):
            return False
        self.reduced = Reduced.on(self.form, self.basis, self.reduced)
        return True

    def _add(self, chains: list[Chain], start: Array) -> None:
        while True:
            try:
                blocks = self.systems.run(
                    [(self._pole(chain), partial(self._follow, chain, start)) for chain in chains]
                )
                break
            except RuntimeError:  # a pole hit an eigenvalue
                new = [chain for chain in chains if self._pole(chain) not in (MASS, *self.systems.shifts)]
                if not new or any(chain.detuned for chain in new):
                    raise
                for chain in new:
                    chain.pole, chain.detuned = chain.pole * DETUNE, True
        self.systems.release(MASS)
        self.basis.extend(np.hstack([block for chain in blocks for block in chain]))

    def _pole(self, chain: Chain) -> complex:
        if chain.pole == MASS:
            return MASS
        known = {rate: pole for pole, rate in self._rates.items()}
        pole = known.get(chain.pole, self.form.clock.pole(chain.pole))
        self._rates[pole] = chain.pole
        return pole

    def _follow(self, chain: Chain, start: Array, solve: Solve) -> list[Array]:
        pencil = self.form.pencil
        # Either matrix gives the same space, but far from the spectrum E gives little that is new.
        far = self.form.clock.discrete and chain.pole != MASS and abs(self.form.clock.pole(chain.pole)) > 2
        blocks = [solve(start @ chain.directions[:, : chain.widths[0]])]
        for width in chain.widths[1:]:
            blocks.append(solve((pencil.At if far else pencil.Et) @ blocks[-1][:, :width]))
        return [part for block in blocks for part in ((block.real, block.imag) if chain.pole.imag else (block,))]


def _orthonormal(columns: Array) -> Array:
    """Nearly orthonormal columns that span all but the noise of the given ones."""
    columns = columns / (np.abs(columns).max() or 1.0)
    values, vectors = np.linalg.eigh(columns.T @ columns)
    kept = values > 1e-14 * values[-1]
    return columns @ (vectors[:, kept] / np.sqrt(values[kept]))
