"""Sparse solves that are spread over the ranks of an MPI job."""

import atexit
import functools
import itertools
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base import mpi as ranks
from ..base.arrays import Array, Sparse
from ..base.errors import InputError
from .solvers import Factorization, extra, narrow

DIRECT = "-ksp_type preonly -pc_type lu -pc_factor_mat_solver_type mumps -mat_mumps_icntl_14 100"
RTOL = 1e-11  # The tolerance of an iterative solver, unless the options set another.

_prefixes = (f"dre_tt_{number}_" for number in itertools.count())


class Petsc:
    """PETSc's solvers on the communicator `comm`, by default all ranks. Every rank must run the same solve.

    `options` are PETSc's own, as a string such as "-ksp_type cg -pc_type hypre" or as a mapping. The default is
    MUMPS, which also takes over where an iteration fails. Once this object exists, an uncaught error on any rank ends
    them all, and only the first rank of `comm` writes files and progress.
    """

    concurrent = False

    def __init__(self, comm: Any = None, options: str | Mapping[str, Any] | None = None) -> None:
        self._petsc, mpi = extra("petsc4py.PETSc", "petsc"), extra("mpi4py.MPI", "petsc")
        comm = mpi.COMM_WORLD if comm is None else comm.tompi4py() if hasattr(comm, "tompi4py") else comm
        if not isinstance(comm, mpi.Intracomm):
            raise InputError(f"comm is {comm!r:.60}; pass a communicator of mpi4py or petsc4py, or None.")
        if isinstance(options, Mapping):
            options = " ".join(
                f"-{name.lstrip('-')} {'' if value is None else value}" for name, value in options.items()
            )
        if not isinstance(options, str | None):
            raise InputError(f"options is {options!r:.60}; pass a string such as '-pc_type hypre', or a mapping.")
        self.options, self._comm = options or DIRECT, _private_communicator(comm.py2f())
        self._prefixes = [self._registered(words) for words in dict.fromkeys([self.options, DIRECT])]
        ranks.become(comm.rank)

    def __repr__(self) -> str:
        return f"Petsc({self._comm.size} ranks, {self.options!r})"

    def factorize(self, matrix: Sparse) -> Factorization:
        """Distribute the matrix over the ranks, and set up PETSc's solver for it."""
        _agree(self._comm, f"factorises a {matrix.dtype} matrix of size {matrix.shape[0]}")
        self._petsc.garbage_cleanup(self._comm)
        return _DistributedMatrix(self._petsc, self._comm, self._prefixes, matrix)

    def _registered(self, words: str) -> str:
        """Enter these options in PETSc's database under a new prefix, and return that prefix."""
        options = self._petsc.Options()
        options.prefixPush(prefix := next(_prefixes))
        try:
            options.insertString(words)
        finally:
            options.prefixPop()
        return prefix


class _DistributedMatrix:
    """A matrix whose rows are distributed over the ranks. Each rank gets the whole of every solution."""

    def __init__(self, petsc: Any, comm: Any, prefixes: list[str], matrix: Sparse) -> None:
        self.petsc, self.comm, self.prefixes = petsc, comm, [*prefixes]
        self.nnz = 10 * matrix.nnz / comm.size  # the same on each rank, so that all free the same factors
        self.paired = matrix.dtype == complex and petsc.ScalarType == np.float64
        if self.paired:  # each unknown becomes its real and its imaginary part
            matrix = sp.kron(matrix.real, np.eye(2)) + sp.kron(matrix.imag, [[0, -1], [1, 0]])
        size, unit = matrix.shape[0], 1 + self.paired
        self.edges = unit * (np.arange(comm.size + 1) * (size // unit) // comm.size)
        self.own = slice(*self.edges[comm.rank : comm.rank + 2])
        rows, count = narrow(sp.csc_array(sp.csr_array(matrix)[self.own].T)), self.own.stop - self.own.start
        parts = rows.indptr, rows.indices, rows.data.astype(petsc.ScalarType)
        self.matrix = petsc.Mat().createAIJ(((count, size), (count, size)), csr=parts, comm=comm)
        self._prepare()

    def _prepare(self) -> None:
        """Set up PETSc's solver with the next set of options that has not failed yet."""
        self.ksp = ksp = self.petsc.KSP().create(self.comm)
        ksp.setOptionsPrefix(self.prefixes.pop(0))
        ksp.setOperators(self.matrix)
        ksp.setTolerances(rtol=RTOL, atol=0.0, max_it=300)
        try:
            ksp.setFromOptions()
        except self.petsc.Error as error:
            raise InputError(f"PETSc refuses the options: {error}") from None
        self.name = f"PETSc {ksp.getType()} with {ksp.getPC().getType()} on {self.comm.size} ranks"

    def solve(self, rhs: Array) -> Array:
        """Solve column by column across the ranks, and give each rank the whole result."""
        _agree(self.comm, f"solves for {rhs.shape[1]} columns of size {len(rhs)}")
        columns = np.ascontiguousarray(rhs.T).view(float) if self.paired else rhs.T
        x, b = self.matrix.createVecs()
        found = np.empty(columns.shape, self.petsc.ScalarType)
        for column, whole in zip(columns, found, strict=True):
            b.array[:] = column[self.own]
            self.ksp.solve(b, x)
            while self.ksp.getConvergedReason() <= 0:
                if not self.prefixes:
                    raise RuntimeError("The matrix is singular, or MUMPS ran out of memory.")
                self._prepare()
                self.ksp.solve(b, x)
            self.comm.Allgatherv(x.array, (whole, np.diff(self.edges)))
        return (found.view(complex) if self.paired else found if rhs.dtype == complex else found.real).T


@functools.cache
def _private_communicator(handle: int) -> Any:
    """A private copy of a communicator, with the guards that keep its ranks from waiting for one that has gone."""
    comm, shown = extra("mpi4py.MPI", "petsc").Comm.f2py(handle).Dup(), sys.excepthook

    def ending(*error: Any) -> None:
        shown(*error)
        _abort(comm, f"rank {comm.rank} failed")

    if comm.size > 1:
        sys.excepthook = ending
        atexit.register(_agree, comm, "has ended")
    return comm


def _agree(comm: Any, action: str) -> None:
    """Abort the job unless all ranks are about to do the same thing. Otherwise some would wait for ever."""
    if len(set(actions := comm.allgather(action))) > 1:
        _abort(comm, "; ".join(f"rank {rank} {action}" for rank, action in enumerate(actions)))


def _abort(comm: Any, cause: str) -> None:
    """Print the cause, and end all ranks."""
    print(f"dre_tt ends all ranks: {cause}.", file=sys.stderr, flush=True)
    comm.Abort(1)
