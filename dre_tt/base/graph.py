"""What the zeros of a system say about it."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from .arrays import Array, Matrix


def reached(links: Matrix, columns: Array) -> Array:
    """Marks the states to which a path leads from a nonzero row of `columns`. links[i, j] ≠ 0 leads j to i."""
    start = np.count_nonzero(columns, axis=1) > 0
    if start.all():
        return start
    n = len(start)
    graph = sp.hstack([sp.vstack([sp.csr_array(links != 0).T, sp.csr_array(start[None])]), sp.csr_array((n + 1, 1))])
    return np.isin(np.arange(n), breadth_first_order(graph.tocsr(), n, return_predecessors=False))
