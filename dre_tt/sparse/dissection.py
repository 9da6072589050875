"""A nested-dissection ordering from METIS, and the fill that it predicts."""

import bisect
import ctypes
import hashlib
import importlib
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..base.arrays import Array, Sparse
from ..base.limits import OutOfMemory
from .solvers import narrow

METIS_OK = 1
RESTORING = 1e-3  # METIS may hold the signal SIGTERM for so many seconds before it is taken back.
REMEMBERED = 4  # The orderings of so many patterns are cached. All shifts of a pencil share one.

_lock = threading.Lock()  # METIS keeps its random numbers in a global
_known: dict[bytes, "Dissection"] = {}


@dataclass(frozen=True, eq=False)
class Dissection:
    """An ordering of the unknowns, and the size of the first separator, which predicts the fill."""

    order: Array
    separator: int  # the vertices that cut the graph in two, counted as √n at least

    @property
    def entries(self) -> float:
        """The predicted entries of both triangular factors: a fit to 2D and 3D meshes, good to a factor of two."""
        return 13 * self.separator**2 + 1.15 * len(self.order) * np.log2(self.separator + 2) ** 2

    @property
    def three_dimensional(self) -> bool:
        """Whether the graph is like a 3D mesh."""
        return self.separator**2 > 10 * len(self.order)


def dissection(matrix: Sparse) -> Dissection:
    """The cached nested dissection of a CSC array with a nearly symmetric pattern."""
    key = hashlib.sha1(matrix.indptr.tobytes() + matrix.indices.tobytes()).digest()
    with _lock:
        if key not in _known:
            if len(_known) == REMEMBERED:
                del _known[next(iter(_known))]
            _known[key] = _dissected(matrix)
        return _known[key]


def _ordered(graph: Sparse) -> Array:
    """The ordering of a graph by METIS. It is called through ctypes, since PyMetis would keep Ctrl-C waiting."""
    import pymetis

    parts = [np.array(part, pymetis.zero_copy_dtype()) for part in ([graph.shape[0]], graph.indptr, graph.indices)]
    metis = getattr(ctypes.CDLL(importlib.import_module("pymetis._internal").__file__), "METIS_NodeND", None)
    if metis is None:
        return np.asarray(pymetis.nested_dissection(pymetis.CSRAdjacency(*parts[1:]))[0])
    order, inverse = np.empty((2, graph.shape[0]), parts[0].dtype)
    with _keeping_sigterm():
        status = metis(*(part.ctypes for part in parts), None, None, order.ctypes, inverse.ctypes)
    if status != METIS_OK:
        raise OutOfMemory(f"ordering {graph.shape[0]:,} unknowns", "allow more memory")
    return order


@contextmanager
def _keeping_sigterm() -> Iterator[None]:
    """Keep the handler of SIGTERM in place. METIS installs one of its own, which crashes in other threads."""
    if os.name != "posix":
        yield
        return
    sigaction, usual, done = ctypes.CDLL(None).sigaction, ctypes.create_string_buffer(256), threading.Event()
    sigaction(int(signal.SIGTERM), None, usual)

    def restore() -> None:
        while not done.wait(RESTORING):
            sigaction(int(signal.SIGTERM), usual, None)

    watcher = threading.Thread(target=restore, daemon=True)
    with suppress(RuntimeError):  # no thread starts while the interpreter shuts down
        watcher.start()
    try:
        yield
    finally:
        done.set()
        sigaction(int(signal.SIGTERM), usual, None)


def _dissected(matrix: Sparse) -> Dissection:
    """A nested dissection ordering of the matrix's graph, with the size of its top separator."""
    n, upper = (
        matrix.shape[0],
        sp.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), shape=matrix.shape),
    )
    upper = sp.triu(upper + upper.T, 1, format="csr")
    if not upper.nnz:
        return Dissection(np.arange(n), 0)
    graph = sp.csr_array(upper + upper.T)
    order = _ordered(graph)

    def is_cut(count: int) -> bool:
        """Whether the graph falls apart without its last vertices."""
        rest = order[: n - count]
        return bool(np.bincount(connected_components(narrow(graph[rest][:, rest]), directed=False)[1]).max() <= 0.8 * n)

    counts = np.unique(np.geomspace(np.sqrt(n), n / 5 + 1, 32).astype(int))
    return Dissection(order, int(counts[min(bisect.bisect_left(counts, True, key=is_cut), len(counts) - 1)]))
