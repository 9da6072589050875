"""The parts of a system: groups of states that are so strongly coupled that the coupling fixes their relative units.

A part is typically one field on one mesh. A change of units multiplies the entry aᵢⱼ by dⱼ/dᵢ, so it leaves the
diagonal and the products aᵢⱼ aⱼᵢ as they are. Those tell which links are strong, as in algebraic multigrid (Ruge and
Stüben, 1987), and whether an entry is too large for its two states to be in the same units.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..base.arrays import TINY, Array, Sparse
from .scaling import scaled

MOST_PARTS = 16
STRONG = 1 / 16  # a link is strong if it has this share of the strongest link of each of its ends
TOO_LARGE = 2.0  # an entry of over this many times the local rate joins states in different units
MOST_LEVELS = 8  # Parts are merged on at most so many levels, each of which takes in links that are 16 times weaker.
SWEEPS = 200  # Osborne's iteration takes so many sweeps.


def local_rates(links: Sparse, slowest: float) -> Array:
    """About the fastest rate at each state, whatever the units. `links` holds the magnitudes of A."""
    return np.maximum(np.sqrt(_row_maxima(links * links.T)), slowest)


def find_parts(links: Sparse, rates: Array) -> tuple[Array, Array]:
    """The number of each state's part, and units in which the states of one part are alike.

    Groups merge along their strongest links, level by level, until few are left or no link joins them.
    """
    labels, units = np.arange(len(rates)), np.ones(len(rates))
    for _ in range(MOST_LEVELS):
        if (count := labels.max() + 1) <= MOST_PARTS:
            break
        between, fastest = between_groups(scaled(links, 1 / units, units), labels), group_maxima(rates, labels)
        strong = _strong_links(between, fastest)
        merged, groups = connected_components(_within_rates(strong, fastest), directed=False)
        if merged > MOST_PARTS and (unlike := between_groups(strong * (strong.T > 0), groups)).nnz:
            units *= osborne_scales(unlike)[groups][labels]
        elif merged == count:
            break
        labels = groups[labels]
    return labels, units


def osborne_scales(links: Sparse, inputs: Array | float = 0.0, outputs: Array | float = 0.0) -> Array:
    """Scales d with which each row of D⁻¹[links, inputs] has the norm of the same column of [links; outputs] D.

    This is Osborne's iteration (J. ACM 7, 1960), on all states at once. A state whose row or column is empty keeps
    its scale, since no scale would balance it.
    """
    unit = max(links.max(), np.max(inputs * outputs), TINY)
    squares, scales = sp.csr_array(links / unit) ** 2, np.ones(links.shape[0])  # the scales are squared too
    transposed, inputs, outputs = sp.csr_array(squares.T), np.square(inputs) / unit, np.square(outputs) / unit
    for _ in range(SWEEPS):
        driven, seen = inputs / scales, outputs * scales
        rows = squares @ scales / scales + driven * seen.sum()
        columns = transposed @ (1 / scales) * scales + seen * driven.sum()
        ratios = np.divide(rows, columns, out=np.ones(len(rows)), where=(rows > TINY) & (columns > TINY))
        if np.abs(np.log(ratios)).max() < 0.01:
            break
        scales = (scales * ratios**0.25).clip(1e-60, 1e60)  # half of the step that would suit a state on its own
    return np.sqrt(scales)


def between_groups(links: Sparse, labels: Array) -> Sparse:
    """The largest entry that leads from each group to each other one."""
    entries, count = sp.coo_array(links), labels.max() + 1
    rows, columns = labels[entries.row].astype(np.int64), labels[entries.col]
    outer = (rows != columns) & (entries.data > 0)
    places, where = np.unique(rows[outer] * count + columns[outer], return_inverse=True)
    return sp.csr_array((group_maxima(entries.data[outer], where), np.divmod(places, count)), shape=(count, count))


def group_maxima(values: Array, labels: Array) -> Array:
    """The largest of some nonnegative values in each group."""
    maxima = np.zeros(labels.max(initial=-1) + 1)
    np.maximum.at(maxima, labels, values)
    return maxima


def group_norms(rows: Array, labels: Array) -> Array:
    """The Frobenius norm of each group of rows."""
    return np.sqrt(np.bincount(labels, np.square(rows).reshape(len(labels), -1).sum(axis=1)))


def _strong_links(between: Sparse, rates: Array) -> Sparse:
    """The entries of the strong links.

    The size of a link that leads one way only depends on the units. It counts just where one end has no two-way link,
    as in pure transport, and if it has about the size of the local rate.
    """
    two_way = (between * between.T).sqrt()
    strongest, entries = _row_maxima(two_way), sp.coo_array(between)
    rows, columns = entries.row, entries.col
    if not len(rows):
        return between
    products, rate = np.ravel(sp.csr_matrix(two_way)[rows, columns]), np.maximum(rates[rows], rates[columns])
    transport = (np.minimum(strongest[rows], strongest[columns]) == 0) & (entries.data >= STRONG * rate)
    strong = np.where(products > 0, products >= STRONG * np.maximum(strongest[rows], strongest[columns]), transport)
    return sp.csr_array((entries.data[strong], (rows[strong], columns[strong])), shape=between.shape)


def _within_rates(strong: Sparse, rates: Array) -> Sparse:
    """The links of which neither direction is too large."""
    entries = sp.coo_array(strong.maximum(strong.T))
    kept = entries.data <= TOO_LARGE * np.maximum(rates[entries.row], rates[entries.col])
    return sp.csr_array((entries.data[kept], (entries.row[kept], entries.col[kept])), shape=strong.shape)


def _row_maxima(matrix: Sparse) -> Array:
    """The largest entry of each row."""
    return sp.csr_array(matrix).max(axis=1).toarray().ravel()
