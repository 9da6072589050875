"""What a singular E hides: the expansion (σE − A)⁻¹ = … + E⁺/σ + M₀ + M₁σ + … at infinity.

E⁺E is the projector Π on the free part of the state, and the rest of the state is M₀Bu + M₁Bu' + ….
"""

from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_bipartite_matching

from ..base.arrays import Array, Sparse, largest
from ..base.errors import InputError
from ..base.graph import reached
from .definite import condition_number
from .direct import lu
from .scaling import equilibrated, scaled
from .solvers import Factorization, narrow
from .staircase import Staircase

NEARLY_SINGULAR = 1e14
LARGEST_DENSE = 2000  # states, for which the staircase takes about a minute
SLOWER = 1e3  # A rate that is estimated from unscaled entries is divided by this, for safety.
KINDS = {1: "index 1", 2: "index 2, as of incompressible flow", 3: "index 3, as of constrained mechanics"}


class Constraints(Protocol):
    """The algebraic constraints of a pencil with a singular E."""

    free: int  # the number of finite eigenvalues
    index: int
    units: Array  # of the states, in which round-off is alike in all
    rate: float  # of the pencil in these units, by which each term of the expansion is smaller than the last

    def terms(self, rhs: Array, transposed: bool = False, count: int | None = None) -> list[Array]:
        """E⁺ rhs, M₀ rhs, M₁ rhs and so on: all, or the first `count`."""


def constraints_of(A: Sparse, E: Sparse) -> Constraints:
    """The constraints of the pencil: from its pattern of zeros if that shows them, and otherwise by dense algebra."""
    if (maximum_bipartite_matching(narrow(sp.csc_array(abs(A) + abs(E))).tocsr()) >= 0).all():
        if condition_number((structured := Structured(A, E)).levels[0]) < NEARLY_SINGULAR:
            return structured
        rate = (largest(A) or 1.0) / (largest(E) or 1.0)
        if any(
            condition_number(sp.csc_array(factor * rate * E - A)) < NEARLY_SINGULAR for factor in (0.713, 1.3e-4, 2.9e3)
        ):
            if A.shape[0] <= LARGEST_DENSE:
                return Staircase(A, E)
            raise InputError(
                f"E is singular, with a structure that its zeros do not show, and {A.shape[0]} states are too many for "
                "dense algebra. Change variables so that each constraint is a zero row of E."
            )
    raise InputError(
        "E and A form a singular pencil: sE − A is singular for every s, so the equations do not fix the state. "
        "Remove redundant equations, and pin down free unknowns such as a constant pressure or potential."
    )


class Structured:
    """Pryce's structural analysis (BIT 41, 2001), which covers index 1, 2 and 3 in any order of rows and columns.

    With equation i differentiated rows[i] times, state j appears up to its derivative columns[j]. So in the scaling
    σ^rows (σE − A) σ^−columns the pencil is Σ levels[l] σ⁻ˡ, and if levels[0] is regular it inverts term by term.
    """

    def __init__(self, A: Sparse, E: Sparse) -> None:
        parts, n = [sp.coo_array(E), sp.coo_array(-A)], A.shape[0]
        i, j, values = (np.concatenate([getattr(part, name) for part in parts]) for name in ("row", "col", "data"))
        orders, self.rows = np.repeat([1, 0], [parts[0].nnz, parts[1].nnz]), np.zeros(n, int)
        while True:
            self.columns = np.zeros(n, int)
            np.maximum.at(self.columns, j, self.rows[i] + orders)
            level = self.columns[j] - self.rows[i] - orders
            leading = sp.csr_array((np.ones(len(i))[level == 0], (i[level == 0], j[level == 0])), shape=A.shape)
            owners = maximum_bipartite_matching(narrow(leading.tocsc()).tocsr(), "row")
            unmatched = ~np.isin(np.arange(n), owners)
            if not unmatched.any():
                break
            # Differentiate the equations that compete for too few of the highest derivatives.
            taken = np.flatnonzero(owners >= 0)
            holders = sp.csr_array((np.ones(len(taken)), (owners[taken], taken)), shape=A.shape)
            self.rows += reached(holders @ leading.T, unmatched[:, None])
        levels = [
            sp.csc_array((values[on], (i[on], j[on])), shape=A.shape)
            for on in np.equal.outer(range(level.max() + 1), level)
        ]
        self.equations, self.units = equilibrated(levels[0])
        self.levels = [scaled(matrix, self.equations, self.units) for matrix in levels]
        self.free, self.index = (
            int(self.columns.sum() - self.rows.sum()),
            int(self.rows.max() + (self.columns == 0).any()),
        )
        self.rate = largest(A) / (largest(E) or 1.0) / SLOWER
        entries = np.bincount(i, minlength=n)[self.rows > 0]
        self.pinned = bool(len(entries) and (entries == 1).all())  # whether each constraint holds one state alone
        self._factors: Factorization | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_factors": None}

    def terms(self, rhs: Array, transposed: bool = False, count: int | None = None) -> list[Array]:
        """E⁺ rhs, M₀ rhs, M₁ rhs and so on, by inverting the scaled pencil as a power series in 1/σ."""
        factors: Any = self._factors or lu(self.levels[0])
        self._factors = factors
        rows, columns = (-self.columns, -self.rows) if transposed else (self.rows, self.columns)
        before, after = (self.units, self.equations) if transposed else (self.equations, self.units)
        levels = [matrix.T for matrix in self.levels] if transposed else self.levels
        series: list[Array] = []
        for k in range(rows.max() - columns.min() + 2):
            known = rhs * (before * (rows == rows.max() - k))[:, None]
            for matrix, earlier in zip(levels[1:], reversed(series), strict=False):
                known -= matrix @ earlier
            series.append(factors.solve(known, "NT"[transposed]) if known.any() else known)
        places, found = rows.max() - columns + 1, np.array([*series, 0 * rhs])
        states = np.arange(len(rhs))
        return [after[:, None] * found[(places - power).clip(-1), states] for power in range(places.max() + 1)[:count]]


def described(constraints: Constraints) -> str:
    """Words for a report: the index, what it is typical of, and the number of free states."""
    kind = KINDS.get(constraints.index) if isinstance(constraints, Structured) else None
    if isinstance(constraints, Structured) and constraints.pinned:
        kind = f"index {constraints.index}, from equations that each fix one state"
    return f"{kind or f'index {constraints.index}'}, with {constraints.free} of {len(constraints.units)} states free"
