"""Growing modes that a Krylov basis would find too late, or would mix with the others."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ..base.arrays import Array, dense
from ..base.graph import reached
from ..sparse.basis import Basis
from ..sparse.shifted import MASS, ShiftedSystems
from ..standard_form.form import StandardForm
from .poles import DETUNE

MOST_APART = 200  # states that are given a basis vector each
GROWING = 1.0  # Re λ · t_final, from which a mode counts as growing
DECAYING = 0.02  # of the slowest pole
HELD = 1e-5  # the distance from the basis below which a mode counts as in it
MOST_POLES = 12
SOLVES_PER_POLE = 4
ROUNDS = 4  # of inverse iteration at the growing Ritz values
POLES_PER_ROUND = 4
FOUND = 1e-11  # the residual of a mode, relative to the fastest rate


def states_apart(form: StandardForm, horizon: float) -> Array:
    """The numbers of the states that no input reaches, if they are few and some of them grow."""
    pencil, none = form.pencil, np.zeros(0, int)
    if not sp.issparse(pencil.A) or pencil.free < pencil.n or not pencil.E.diagonal().all():
        return none
    if not form.clock.discrete and pencil.growth * horizon < GROWING:
        return none
    apart = np.flatnonzero(~reached(abs(pencil.A) + abs(pencil.E) + abs(pencil.Et), form.B))
    if not 0 < len(apart) <= min(MOST_APART, pencil.n - 1):
        return none
    rates = la.eigvals(*(dense(sp.csr_array(matrix)[apart][:, apart]) for matrix in (pencil.A, pencil.E)))
    return apart if form.clock.growth(rates).max() * horizon > GROWING else none


def growing_modes(form: StandardForm, systems: ShiftedSystems, horizon: float) -> Array:
    """Columns that span the left eigenvectors of the growing modes, however little the cost sees of them.

    They come from a rational Krylov space of a random vector, with the poles that are factorised already.
    """
    pencil, scout, steady = form.pencil, Basis(form.pencil), form.problem.steady
    if not (form.clock.discrete or steady) and pencil.growth * horizon < GROWING:
        return np.zeros((pencil.n, 0))
    start = np.random.default_rng(0).standard_normal((pencil.n, 1))
    if pencil.free < pencil.n:
        start = pencil.Et @ pencil.kept(start)
    elif sp.issparse(pencil.A) and not steady:  # a state with no path to the cost plays no part
        start[~reached(abs(pencil.At) + abs(pencil.E) + abs(pencil.Et), form.observed)] = 0
    poles, slow = sorted((pole for pole in systems.shifts if pole != MASS), key=abs), form.clock.pole(DETUNE / horizon)
    if len(poles) < 3:  # the others have been freed
        poles = [*dict.fromkeys([slow, *(poles or [pencil.fastest + 2 / horizon])])]
    least = GROWING / horizon
    if steady:  # a mode counts unless it plainly decays
        least = -DECAYING * min(abs(form.clock.rate(pole)) for pole in poles)
        poles = poles[:1] if pencil.symmetric and not form.clock.discrete and pencil.growth < -least else poles
    jobs = [(pole, start) for pole in poles[:: 1 + len(poles) // MOST_POLES]]
    for _ in range(ROUNDS + 1):
        for _ in range(SOLVES_PER_POLE * (3 if steady and len(scout) == 0 else 1)):
            blocks = systems.solve_each(jobs)
            scout.extend(
                np.hstack([part(block) for block in blocks for part in (np.real, np.imag) if part(block).any()])
            )
            jobs = [(pole, pencil.Et @ block / la.norm(block)) for (pole, _), block in zip(jobs, blocks, strict=True)]
        rates, vectors = la.eig(scout.A.T)
        growing = (form.clock.growth(rates) > least) & (rates.imag >= 0)
        rates, modes = rates[growing], scout.combine(vectors[:, growing])
        images = pencil.Et @ modes
        misses = la.norm(pencil.At @ modes - images * rates, axis=0) / la.norm(images, axis=0)
        unsettled = [j for j in np.argsort(-form.clock.growth(rates)) if misses[j] > FOUND * pencil.fastest][
            :POLES_PER_ROUND
        ]
        if not unsettled:
            break
        near = DETUNE**0.01 * rates + 1e-3 * steady * abs(least) * (form.clock.step or 1.0)
        jobs = [(near[j] if near[j].imag else near[j].real, images[:, [j]]) for j in unsettled]
        jobs = [(pole, rhs if pole.imag else rhs.real) for pole, rhs in jobs]
    return np.hstack([modes.real, modes.imag[:, rates.imag > 0]])


def hidden(modes: Array, basis: Basis, steady: bool) -> Array:
    """On an infinite horizon, a mode that the basis nearly holds is in the small equation, and converges with it."""
    if not (steady and modes.size):
        return modes
    rest = modes - basis.combine(basis.coordinates(basis.weighted(modes)))
    return modes[:, la.norm(rest, axis=0) > HELD * la.norm(modes, axis=0)]
