"""Balanced units of the states: those in which every part of a system has a P of about the same size.

They do not depend on the units in which the parts were given. The gain must be accurate in them too, and they keep a
part with a huge P from hiding the others. The size of a part's P is judged from the costates (σE − A)⁻ᵀCᵀ at the
slowest rate σ that matters.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from ..base.arrays import TINY, Array, Sparse, dense, diagonal, is_diagonal, is_symmetric, row_norms
from ..base.clock import Clock
from .balance import common_if_close, power_of_two
from .parts import MOST_PARTS, between_groups, find_parts, group_maxima, group_norms, local_rates, osborne_scales
from .scaling import scaled
from .shifted import ShiftedSystems
from .solvers import SparseSolver

OFF_ROUND = 1.0137  # keeps the pole off a round eigenvalue
ALIKE = 3.0  # parts whose sizes are within this factor keep the user's units
MOST_GROUPS = 4
FAINTEST = 1e-12  # a part whose costate is a smaller share of the largest counts as this share
LEAST_DRIVEN = 1e-2  # a part that may grow stays at least this strongly driven, beside the most important part
DENSE_BLOCK = 100  # states of a part, up to which its eigenvalues are computed
MOST_COSTATES = 8  # more outputs than this are mixed at random
ENDLESS = 1e8  # An infinite horizon counts as so many times its nominal length, since any growth matters there.
SMALL_RANGE = 1e3  # by which a small system's units may leave its coordinates, whose round-off they magnify


class Units(NamedTuple):
    """The user's state is `states` times the balanced one, and the balanced equations are the user's times `equations`.

    Both hold the scaling that evens out the diagonal of E. `of_parts` is the further factor in `states`.
    `parts` has the number of each state's part, if there are several.
    """

    equations: Array
    states: Array
    of_parts: Array
    parts: Array | None
    parts_of_equations: Array | None

    @property
    def weights(self) -> list[Array]:
        """For each part, the factors that take a row of the user's gain to that part's block of the balanced one.

        There are none if the user's units say all: those of a single part, which are even.
        """
        if self.parts is None:
            return [self.states] if np.ptp(self.states) else []
        return [self.states * (self.parts == part) for part in range(self.parts.max() + 1)]


def balanced_units(
    A: Sparse,
    E: Sparse,
    magnitudes: Sparse,
    B: Array,
    C: Array,
    clock: Clock,
    horizon: float,
    solver: SparseSolver,
    steady: bool = False,
) -> Units:
    """The balanced units of a large system with the inputs B and the outputs C.

    If A varies, it is passed as its mean, and `magnitudes` is the mean of its absolute values. Otherwise that is A too.
    """
    order = _equation_of_each_state(E)
    A, E, magnitudes, B = (M if order is None else M[order] for M in (A, E, magnitudes, B))
    masses = np.abs(E.diagonal())
    common = power_of_two(common_if_close(np.where(masses > 0, masses, np.median(masses[masses > 0])) ** -0.5))
    units, labels = np.ones(len(common)), np.zeros(len(common), int)
    if not _is_one_mesh(E):
        A, E, magnitudes = (scaled(M, common, common) for M in (A, E, magnitudes))
        units, labels = _of_parts(A, E, magnitudes, common[:, None] * B, C * common, clock, horizon, solver, steady)
    back = slice(None) if order is None else np.argsort(order)
    parts = _grouped(labels, units) if labels.any() else None
    return Units((common / units)[back], common * units, units, parts, None if parts is None else parts[back])


def small_balanced_units(A: Array, magnitudes: Array, C: Array, clock: Clock, horizon: float) -> Array:
    """The balanced unit of each state of a small dense system with E = I, in which each state is a part."""
    unit, slowest = np.eye(len(A)), (clock.step or 1.0) / horizon
    links = np.abs(magnitudes - clock.discrete * unit)
    rates = np.maximum(np.sqrt((links * links.T).max(axis=1)), slowest)
    sizes = row_norms(C.T) / (rates + slowest)
    with suppress(np.linalg.LinAlgError):
        sizes = np.fmax(sizes, row_norms(np.linalg.solve(_slow_pole(clock, horizon) * unit - A.T, C.T)))
    sizes = _passed_on(sizes, (links * (1 - unit) / np.maximum.outer(rates, rates)).T)
    if not 0 < sizes.max() < np.inf:
        return np.ones(len(A))
    return power_of_two(sizes.max() / np.where(sizes > 0, sizes, sizes.max()).clip(sizes.max() / SMALL_RANGE))


def _of_parts(
    A: Sparse,
    E: Sparse,
    magnitudes: Sparse,
    B: Array,
    C: Array,
    clock: Clock,
    horizon: float,
    solver: SparseSolver,
    steady: bool,
) -> tuple[Array, Array]:
    """The units of the states and the numbers of their parts, for an E whose diagonal is even."""
    mass = float(np.abs(E.diagonal()).max())
    links = abs(abs(magnitudes) - clock.discrete * abs(E))  # a discrete system moves by A − E
    rates = local_rates(links, mass * (clock.step or 1.0) / horizon)
    links = sp.csr_array(links + scaled(abs(E) / mass, np.sqrt(rates), np.sqrt(rates)))  # E acts at the fastest rate
    labels, units = find_parts(links, rates)
    if labels.max() >= MOST_PARTS:  # uncoupled modes, for instance
        ports = group_norms(B / units[:, None], labels), group_norms((C * units).T, labels)
        units = units * osborne_scales(between_groups(scaled(links, 1 / units, units), labels), *ports)[labels]
        labels = _with_small_parts_lumped(labels)
    if labels.any():
        A, E, links = (scaled(M, 1 / units, units) for M in (A, E, links))
        costates = _costates(A, E, C * units, _slow_pole(clock, horizon), solver)
        fastest = group_maxima(rates, labels)
        couplings = dense(between_groups(links, labels)) / np.maximum.outer(fastest, fastest)

        def may_grow(part: int) -> bool:
            """Whether the part with this number, on its own, may grow noticeably over the horizon."""
            states = np.flatnonzero(labels == part)
            return _may_grow(
                sp.csr_array(A)[states][:, states],
                sp.csr_array(E)[states][:, states],
                clock,
                horizon * (ENDLESS if steady else 1),
            )

        seen, driven = group_norms(costates, labels), group_norms(B / units[:, None], labels)
        units = units / _sizes_of_parts(seen, driven, couplings, may_grow)[labels]
    units = units / np.median(units)
    return power_of_two(units) if units.max() > ALIKE * units.min() else np.ones(len(units)), labels


def _grouped(labels: Array, units: Array) -> Array:
    """The number of each state's group of parts. There are at most MOST_GROUPS, so parts with close units share one."""
    sizes = np.bincount(labels, np.log(units)) / np.bincount(labels)
    rising = np.argsort(sizes)
    cuts = np.sort(np.argsort(-np.diff(sizes[rising]))[: MOST_GROUPS - 1])
    return cuts.searchsorted(np.argsort(rising))[labels]


def _sizes_of_parts(seen: Array, driven: Array, couplings: Array, may_grow: Callable[[int], bool]) -> Array:
    """About the square root of each part's P, from the sizes of its costate and of its inputs.

    couplings[i, j] is the largest entry of A that leads from part j to part i, over the local rate.
    """
    if not 0 < seen.max() < np.inf:
        return np.ones(len(seen))
    seen, driven = _passed_on(seen / seen.max(), couplings.T), _passed_on(driven, couplings)
    importance = seen * driven
    leading = np.argmax(importance if importance.any() else seen)
    sizes = seen.clip(FAINTEST * seen.max())
    for part in np.flatnonzero(seen < seen[leading]):
        # The P of a growing mode is not small where the cost barely sees it, but about 2λ/b².
        if not seen[part] or (driven[part] and may_grow(int(part))):
            least = (LEAST_DRIVEN if seen[part] else 1.0) * importance[leading] / (driven[part] + TINY)
            sizes[part] = max(sizes[part], min(seen[leading], least or np.inf))
    return _passed_on(sizes, couplings.T)


def _passed_on(sizes: Array, couplings: Array) -> Array:
    """The least sizes, from the given ones up, with sizes[i] ≥ couplings[i, j] · sizes[j].

    In units that follow them, no coupling exceeds the local rate. They also fill in where a costate has cancelled.
    """
    if not couplings.any():
        return sizes
    couplings = couplings / max(np.abs(np.linalg.eigvals(couplings)).max(), 1.0)  # no cycle may amplify
    for _ in sizes:
        if (passed := (couplings * sizes).max(axis=1) / 1.01).max() == 0 or (passed <= sizes).all():
            break
        sizes = np.maximum(sizes, passed)
    return sizes


def _costates(A: Sparse, E: Sparse, C: Array, pole: float, solver: SparseSolver) -> Array:
    """(σE − A)⁻ᵀCᵀ for the pole σ. Many outputs are first mixed at random into a few."""
    if len(C) > MOST_COSTATES:
        C = np.random.default_rng(0).standard_normal((MOST_COSTATES, len(C))) @ C
    with ShiftedSystems(A.T, E.T, solver) as systems, suppress(RuntimeError):  # the pole may hit an eigenvalue
        return systems.solve(pole, C.T)
    return C.T


def _may_grow(A: Sparse, E: Sparse, clock: Clock, horizon: float) -> bool:
    """Whether a part may grow noticeably over the horizon: by its eigenvalues, or by Gershgorin's theorem."""
    if A.shape[0] <= DENSE_BLOCK:
        values = la.eigvals(dense(A), dense(E))
        return bool((clock.growth(values[np.isfinite(values)]) * horizon > 1).any())
    masses = E.diagonal()
    if not (is_symmetric(E) and (masses > 0).all()):
        return True
    if clock.discrete:
        margins = 2 * masses - abs(E).sum(axis=0)  # |Ex| is at least these times |x|, in the largest entry
        bounds = [(abs(A).sum(axis=axis) / margins.clip(TINY)).max() for axis in (0, 1)]
        return bool(clock.growth(min(bounds)) * horizon > 1)
    symmetric = (A + A.T) / 2
    bounds = abs(symmetric - diagonal(symmetric.diagonal())).sum(axis=0) + symmetric.diagonal()
    return bool((bounds / masses).max() * horizon > 1)


def _slow_pole(clock: Clock, horizon: float) -> float:
    """The pole for the slowest rate that matters over the horizon."""
    return clock.pole(OFF_ROUND / horizon)


def _equation_of_each_state(E: Sparse) -> Array | None:
    """An order of the equations that puts entries of E on the diagonal, or None if they are there."""
    if np.count_nonzero(E.diagonal()) == np.count_nonzero(abs(E).sum(axis=1)):
        return None
    order = maximum_bipartite_matching(sp.csr_matrix(E != 0), "row")
    order[order < 0] = np.setdiff1d(np.arange(len(order)), order)
    return order


def _is_one_mesh(E: Sparse) -> bool:
    """Whether E is a mass matrix that joins all states. Its diagonal then tells their units."""
    return not is_diagonal(E) and is_symmetric(E) and connected_components(E != 0, directed=False)[0] == 1


def _with_small_parts_lumped(labels: Array) -> Array:
    """The numbers of the parts, after all that hold under a MOST_PARTS-th of the states have become one."""
    counts = np.bincount(labels)
    return np.unique(np.where(counts[labels] * MOST_PARTS > len(labels), labels, -1), return_inverse=True)[1]
