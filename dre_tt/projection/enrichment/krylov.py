"""The block rational Krylov basis of a constant plant, grown against the residual of the Riccati equation.

See Druskin and Simoncini (Systems Control Lett. 60, 2011) for the space, and Kirsten and Simoncini (SIAM J. Sci.
Comput. 42, 2020) for its use on differential Riccati equations.
"""

from functools import partial

import numpy as np

from ...base.arrays import Array, norm
from ...base.threads import together
from ...dense.iterate import Iterate
from ...sparse.basis import AT_ONCE
from ...sparse.shifted import MASS, ShiftedSystems, Solve
from ...standard_form.form import StandardForm
from ...standard_form.galerkin import Subspace
from ..stability.hidden_modes import HiddenModes
from ..stability.mode_search import unreached_growing_states
from .base import Enrichment, round_size
from .poles import DETUNE, REUSE, WIDE_REUSE, Chain, plan
from .residual import ClosedLoopModes, Residual, Samples, modal_errors

MOST_CHECKPOINTS = 40  # The residual is measured at no more than so many times.
GUIDING_TIMES = 6  # The residual at so many of them guides the choice of poles.
BLOCKS_PER_ROUND = 5
WIDE = 100  # A round adds about so many vectors at most, but never fewer than two blocks.
# The sparse solves take most of the time where the states number so many times the square of the basis's size.
SPARSE_WORK_DOMINATES = 3.0
UNTESTED = 0.8  # a round that is expected to leave this share of the gain's error tells nothing about that error


class RationalKrylov(Enrichment):
    """Enrichment by shifted solves. The first block is E⁻ᵀ times all that the cost of the nominal plant observes."""

    space: Subspace
    hidden_modes: HiddenModes

    def __init__(self, form: StandardForm, systems: ShiftedSystems) -> None:
        self.form, self.systems, self.horizon = form, systems, form.horizon
        self.basis = form.new_basis()
        super().__init__(Subspace(form, self.basis, form.nominal))
        if len(unreached := unreached_growing_states(form, self.horizon)):
            self.basis.add_unit_vectors(unreached)
        self.hidden_modes = HiddenModes(form, systems, self.basis)
        self._rates: dict[complex, complex] = {}  # of the poles; they differ in discrete time
        observed = form.observed if form.observed.size else form.pencil.Et @ form.pencil.kept(form.B)
        self.block_size = observed.shape[1]
        fastest = 1 / form.clock.step if form.clock.discrete else form.pencil.fastest + 1 / self.horizon
        middle = Chain(DETUNE * float(np.sqrt(fastest / self.horizon)), np.eye(self.block_size), [self.block_size])
        self._add([Chain(MASS, middle.directions, middle.widths), middle], observed)

    def residual(self, iterate: Iterate | None) -> float:
        """The relative residual of the full equation at some checkpoints. `extend` chooses its poles from it."""
        if iterate is None:
            self._samples = Samples(np.array([self.horizon]), np.eye(len(self.basis))[None], None)
        else:
            some = np.arange(iterate.first, len(iterate.to_go))
            if len(some) > MOST_CHECKPOINTS:
                some = some[np.unique(np.geomspace(1, len(some), MOST_CHECKPOINTS).round().astype(int) - 1)]
            to_go = np.array([1e12 * self.horizon]) if iterate.accuracy.steady else iterate.to_go[some]
            weights = iterate.equation.row_weights(iterate.sizes[some])
            self._samples = Samples(to_go, iterate.slices_at(iterate.to_go[some]), weights)
        self._find_residual()
        if iterate is None:
            return np.inf
        norms = self._residual.norms(iterate.equation.norm_factor, self._samples.slices)
        return float(norms.max() / iterate.equation.size_of_terms(self._samples.slices[0]))

    def finds_hidden_modes(self, iterate: Iterate) -> bool:
        """Add the modes that do not decay and that the basis lacks, and say whether there were any."""
        size = len(self.basis)
        if not self.hidden_modes.added(iterate):
            return False
        slices = np.pad(self._samples.slices, ((0, 0), *[(0, len(self.basis) - size)] * 2))
        self._samples = self._samples._replace(slices=slices)
        self._find_residual()
        return True

    def release(self) -> None:
        self.systems.clear()

    def extend(self, room: int, enough: float = np.inf) -> int:
        """Add rational Krylov vectors at the poles that remove most of the modelled error.

        Returns the sparse solves.
        """
        blocks = min(BLOCKS_PER_ROUND * self.block_size, max(WIDE, 2 * self.block_size))
        if self.form.pencil.n > SPARSE_WORK_DOMINATES * len(self.basis) ** 2:
            enough = np.inf  # A round that falls short would cost a further one, with all its factorisations.
        columns = round_size(len(self.basis), blocks, enough)
        columns = min(columns, max(room, columns // 2))
        errors = self._errors
        poles = [
            self._rates.setdefault(shift, self.form.clock.rate(shift)) for shift in self.systems.shifts if shift != MASS
        ]
        # On a real spectrum a few poles do nearly as well as many.
        reuse = WIDE_REUSE if self.systems.scarce and self.form.pencil.symmetric else REUSE
        chains, left = plan(errors.shifts, errors.directions * errors.weights[:, None], poles, columns, reuse)
        before = norm(errors.gain_weights[:, None] * errors.directions)
        after = norm((errors.gain_weights / errors.weights)[:, None] * left)
        times = min(len(self._samples.to_go), GUIDING_TIMES)
        self.untested_error = after / np.sqrt(times) if after > UNTESTED * before else 0.0
        if chains:
            self._add(chains, self._residual.directions)
        return sum(len(chain.widths) for chain in chains)

    def _find_residual(self) -> None:
        """Find the residual at the sampled times, and the errors that it causes along the modes of the closed loop."""
        equation, clock, samples = self.space.equation(), self.form.clock, self._samples
        guiding = np.unique(np.linspace(len(samples.to_go) - 1, 0, GUIDING_TIMES).round().astype(int))
        self._residual, loop = together(
            partial(Residual, self.basis, equation, clock, samples, self.block_size),
            partial(ClosedLoopModes.of, equation, clock, samples.slices[-1]),
        )
        self._errors = modal_errors(self._residual, loop, equation, clock, samples, guiding)
        self.predicted_error = self._errors.predicted

    def _add(self, chains: list[Chain], start: Array) -> None:
        """Do the shifted solves of all chains, and add their results. A pole that hits an eigenvalue is moved once."""
        while True:
            try:
                blocks = self.systems.run(
                    [(self._pole(chain), partial(self._solved_chain, chain, start)) for chain in chains]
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
        """The shift of a chain's solves. In discrete time it is the Cayley transform of the chain's rate."""
        if chain.pole == MASS:
            return MASS
        known = {rate: pole for pole, rate in self._rates.items()}
        pole = known.get(chain.pole, self.form.clock.pole(chain.pole))
        self._rates[pole] = chain.pole
        return pole

    def _solved_chain(self, chain: Chain, start: Array, solve: Solve) -> list[Array]:
        """The blocks of real vectors that repeated solves with one pole give, from combinations of `start`."""
        pencil = self.form.pencil
        # Either matrix gives the same space, but far from the spectrum E gives little that is new.
        far = self.form.clock.discrete and chain.pole != MASS and abs(self.form.clock.pole(chain.pole)) > 2
        blocks = [solve(start @ chain.directions[:, : chain.widths[0]])]
        for width in chain.widths[1:]:
            blocks.append(solve((pencil.At if far else pencil.Et) @ blocks[-1][:, :width]))
        return [part for block in blocks for part in ((block.real, block.imag) if chain.pole.imag else (block,))]
