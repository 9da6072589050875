"""The block rational Krylov basis of a constant plant, grown against the residual of the Riccati equation.

See Druskin and Simoncini (Systems Control Lett. 60, 2011) for the space, and Kirsten and Simoncini (SIAM J. Sci.
Comput. 42, 2020) for its use on differential Riccati equations.
"""

from functools import partial

import numpy as np

from ..base.arrays import TINY, Array, norm, row_norms
from ..riccati.iterate import Iterate
from ..sparse.basis import AT_ONCE, Basis
from ..sparse.shifted import MASS, ShiftedSystems, Solve
from .enrichment import Enrichment, round_size
from .galerkin import Subspace
from .growing import growing_modes, hidden, states_apart
from .poles import DETUNE, Chain, plan
from .standard import StandardForm

FLEETING = 0.1  # a discrete mode counts as no faster than one that shrinks to this in a step
MOST_PROBES = 40  # times at which the residual is measured
GUIDING_PROBES = 6  # times at which the residual guides the choice of poles
BLOCKS_PER_ROUND = 5
WIDE = 100  # vectors; a round of wide blocks takes fewer, down to two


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

    def norms(self, gauge: Array, slices: Array) -> Array:
        """Frobenius norms in the user's units, but for the overlap of the two halves, which can add 41 %."""
        directions = self.directions / self.basis.pencil.states[:, None]
        halves = self.weights @ slices @ gauge
        return np.sqrt(2 * np.einsum("ab,jak,jbk->j", directions.T @ directions, halves, halves).clip(0))


class RationalKrylov(Enrichment):
    """Starts from E⁻ᵀ times all that the cost of the nominal plant observes."""

    space: Subspace

    def __init__(self, form: StandardForm, systems: ShiftedSystems) -> None:
        self.form, self.systems, self.horizon = form, systems, form.horizon
        self.basis = Basis(form.pencil)
        super().__init__(Subspace(form, self.basis, form.nominal))
        if len(apart := states_apart(form, self.horizon)):
            self.basis.set_apart(apart)
        self._scouted = False
        self._rates: dict[complex, complex] = {}  # of the poles; they differ in discrete time
        observed = form.observed if form.observed.size else form.pencil.Et @ form.pencil.kept(form.B)
        self.block_size = observed.shape[1]
        fastest = 1 / form.clock.step if form.clock.discrete else form.pencil.fastest + 1 / self.horizon
        middle = Chain(DETUNE * float(np.sqrt(fastest / self.horizon)), np.eye(self.block_size), [self.block_size])
        self._add([Chain(MASS, middle.directions, middle.widths), middle], observed)

    def residual(self, iterate: Iterate | None) -> float:
        self._to_go = iterate.to_go[iterate.first :] if iterate else np.array([self.horizon])
        if len(self._to_go) > MOST_PROBES:
            self._to_go = self._to_go[np.unique(np.geomspace(1, len(self._to_go), MOST_PROBES).round().astype(int) - 1)]
        self._slices = iterate.slices_at(self._to_go) if iterate else np.eye(len(self.basis))[None]
        self._residual = Residual(self.basis, self._slices, self.block_size)
        if iterate is None:
            return np.inf
        if iterate.accuracy.steady:
            self._to_go = np.array([1e12 * self.horizon])
        norms = self._residual.norms(iterate.equation.gauge, self._slices)
        return float(norms.max() / iterate.equation.size_of_terms(self._slices[0]))

    def finds_hidden_modes(self) -> bool:
        size, scouted, self._scouted = len(self.basis), self._scouted, True
        if scouted or size == self.form.free:
            return False
        modes = hidden(growing_modes(self.form, self.systems, self.horizon), self.basis, self.form.problem.steady)
        if not (modes.size and self.basis.extend(modes).size):
            return False
        self._slices = np.pad(self._slices, ((0, 0), *[(0, len(self.basis) - size)] * 2))
        self._residual = Residual(self.basis, self._slices, self.block_size)
        return True

    def release(self) -> None:
        self.systems.clear()

    def extend(self, room: int, enough: float = np.inf) -> int:
        blocks = min(BLOCKS_PER_ROUND * self.block_size, max(WIDE, 2 * self.block_size))
        columns = round_size(len(self.basis), blocks, enough)
        columns = min(columns, max(room, columns // 2))
        residual, to_go, slices = self._residual, self._to_go, self._slices
        clock, at = self.form.clock, self.space.equation().constant
        gain = at.pull @ slices[-1]
        if clock.discrete:
            gain = np.linalg.lstsq(np.eye(len(gain)) + gain @ at.G.columns, gain @ at.A, rcond=None)[0]
        values, modes = np.linalg.eig(at.A - at.G.columns @ gain)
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
        return sum(len(chain.widths) for chain in chains)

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
        while any(blocks):  # the memory of each block is freed as the basis takes it
            taken: list[Array] = []
            for solved in blocks:
                while solved and sum(block.size for block in taken) < AT_ONCE:
                    taken.append(solved.pop(0))
            taken = [np.hstack(taken)]
            self.basis.extend(taken.pop())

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
