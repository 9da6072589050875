"""The finite-horizon linear-quadratic control problem."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from ..base import convert, grid
from ..base.arrays import Array, Matrix, Sparse, dense, identity
from ..base.errors import InputError
from ..base.expansion import Expansion, mapped, value_at
from ..sparse.constraints import Constraints, constraints_of, described
from ..sparse.definite import condition_number, is_mass_matrix
from ..sparse.halved import is_second_order
from . import shapes, weights
from .folding import folded
from .frozen import MATRICES, RUNNING, Frozen
from .systems import first_order, matrices_of
from .varying import at_time, expanded, require_regular

SINGULAR = 1e15  # a condition number, after scaling rows and columns, at which no digit of a solve is left
JOINT_LOOKS = 2000  # times at which varying weights are checked together


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem:
    """Minimise ½ ∫ (yᵀQy + 2 yᵀNu + uᵀRu) dt + ½ zᵀQf z over 0 ≤ t ≤ t_final, subject to

        E x' = A x + B u,    y = C x,    z = Cf x(t_final).

    C, E, Q and R default to the identity, N and Qf to zero, and Cf to C(t_final). A weight may be a scalar (times the
    identity), a vector (the diagonal) or a matrix. All but Qf and Cf may be functions of t, which jump at `breaks`.
    A constant E may be singular. R must be positive definite, and Qf and [[Q, N], [Nᵀ, R]] positive semidefinite;
    with `indefinite` they need only be symmetric, and R regular.

    With `dt` the system is E x₊ = A x + B u, the integral is a sum, and functions are taken at k · dt.

    The problem keeps read-only copies in double precision. A and E are sparse. The others are dense, unless they
    came sparse, or by default, with over 100 rows and columns.

    >>> Problem([[0, 1], [-2, -3]], [0, 1], t_final=2, R=0.1)
    Problem(n=2, m=1, p=2, t_final=2)
    """

    A: Sparse
    B: Matrix
    C: Matrix
    t_final: float
    E: Sparse
    Q: Matrix
    R: Matrix
    N: Matrix
    Qf: Matrix
    Cf: Matrix
    definite: bool  # whether E is known to be symmetric positive definite
    breaks: tuple[float, ...]
    dt: float | None
    indefinite: bool

    constraints: Constraints | None  # of a singular E
    _folded: dict[str, Matrix]
    _last: dict[str, Matrix]  # the matrices at t_final
    _slack: float

    filtering: ClassVar[bool] = False  # whether P, and not EᵀPE, is what an E that varies leaves continuous

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any = None,
        *,
        t_final: Any,
        E: Any = None,
        Q: Any = None,
        R: Any = None,
        N: Any = None,
        Qf: Any = None,
        Cf: Any = None,
        breaks: Any = None,
        dt: Any = None,
        indefinite: bool = False,
    ) -> None:
        if isinstance(t_final, float) and t_final == np.inf:
            raise InputError("t_final is inf; give a finite horizon. On a long one, gain(0) is the steady gain.")
        if indefinite not in (True, False):
            raise InputError(f"indefinite is {indefinite!r}; give True or False.")
        own, t_final = vars(self), convert.positive("t_final", t_final)
        own.update(t_final=t_final, dt=grid.period(dt, t_final), breaks=grid.breaks(breaks, t_final))
        own.update(indefinite=bool(indefinite), _slack=weights.round_off(Q, R, N), _last={})
        given = {"A": A, "E": E, "B": B, "C": C, "Cf": Cf, "R": R, "Q": Q, "Qf": Qf, "N": N}
        for name, value in given.items():
            if callable(value) and name not in RUNNING:
                raise InputError(f"{name} is a function, but it acts at t_final only; pass its value there.")
            if callable(value):
                with at_time(name, t_final):
                    self._last[name] = self._checked(name, value(t_final))
            else:
                matrix = self._checked(name, value)
                self._last[name] = convert.frozen(sp.csc_array(matrix) if name in "AE" else matrix)
            own[name] = value if callable(value) else self._last[name]
        self._require_bounded(*(self._last[name] for name in "QNR"))

        E = sp.csc_array(self._last["E"])
        own.update(definite=is_mass_matrix(E), constraints=None, _folded={})
        if not self.definite and condition_number(E) >= SINGULAR:
            if kind := "discrete" * bool(dt) or "time-varying" * self.varying or "indefinite" * indefinite:
                when = f" at t = {t_final:g}" * callable(self.E)
                raise InputError(f"E is singular{when}, which a {kind} problem cannot be; eliminate the constraints.")
            own["constraints"] = constraints = constraints_of(self.A, E)
            own["_folded"] = folded(self, constraints)

    @classmethod
    def from_system(
        cls,
        system: Any,
        *,
        t_final: Any,
        Q: Any = None,
        R: Any = None,
        N: Any = None,
        Qf: Any = None,
        Cf: Any = None,
        **options: Any,
    ) -> "Problem":
        """The problem for a model of python-control, `scipy.signal` or pyMOR, continuous or discrete.

        Q and N weigh the model's output y = C x + D u. The feed-through D is folded into the weights, so the
        problem's own R and N differ from the given ones, and its outputs are C x. Qf weighs Cf x, by default C x.
        """
        matrices, D = matrices_of(system, options.pop("dt", None))
        signed = options.get("indefinite", False)
        given = {"Q": Q, "R": R, "N": N} if D is None else weights.with_feed_through(D, Q, R, N, signed)
        return cls(**matrices, t_final=t_final, Qf=Qf, Cf=Cf, **given, **options)

    @classmethod
    def second_order(
        cls, M: Any, D: Any, K: Any, B: Any, Cp: Any = None, Cv: Any = None, *, t_final: Any, **options: Any
    ) -> "Problem":
        """The problem for M q'' + D q' + K q = B u and y = Cp q + Cv q', with the state [q; q'].

        D may be None. Without Cp and Cv, the whole state is the output. The options are those of `Problem`.

        >>> Problem.second_order(2, 0.1, 5, 1, Cp=1, t_final=3)
        Problem(n=2, m=1, p=1, t_final=3)
        """
        if wrong := options.keys() & {"A", "C", "E", "dt"}:
            raise InputError(f"{min(wrong)} is no argument of a second-order problem; it has M, D, K, B, Cp and Cv.")
        return cls(**first_order(M, D, K, B, Cp, Cv), t_final=t_final, **options)

    @property
    def n(self) -> int:
        """The number of states."""
        return int(self._last["A"].shape[0])

    @property
    def m(self) -> int:
        """The number of inputs."""
        return int(self._last["B"].shape[1])

    @property
    def p(self) -> int:
        """The number of outputs."""
        return int(self._last["C"].shape[0])

    @property
    def varying(self) -> bool:
        """Whether any matrix is a function of t."""
        return any(callable(getattr(self, name)) for name in RUNNING)

    @cached_property
    def structure(self) -> str:
        """What sets the problem apart from one with constant matrices, a regular E and a positive cost."""
        kinds = [f"discrete, with dt = {self.dt:g}" if self.dt else "", "indefinite" * self.indefinite]
        kinds += ["time-varying" if self.varying else "second order" * is_second_order(self.A, self.E)]
        return "; ".join(filter(None, [*kinds, described(self.constraints) if self.constraints else ""]))

    def require_ordinary(self, user: str, remedy: str) -> None:
        """Refuse what only the projection can do."""
        kinds = {"is discrete": self.dt, "is indefinite": self.indefinite, "has a singular E": self.constraints}
        for kind in filter(kinds.get, kinds):
            raise InputError(f"{user} cannot solve a problem that {kind}; use {remedy}.")

    def arguments(self) -> dict[str, Any]:
        """The arguments that build this problem again: `Problem(**problem.arguments() | {"R": 2})` varies one."""
        options = {name: value for name in ("breaks", "dt", "indefinite") if (value := getattr(self, name))}
        return {name: getattr(self, name) for name in (*MATRICES, "t_final")} | options

    def at(self, t: float) -> Frozen:
        return Frozen(self, t, self._folded)

    def resolved(self, times: Array, rtol: float) -> "Problem":
        """With each function replaced by an `Expansion`, which fits it far better than `rtol` on the whole grid."""
        functions = {name: value for name in RUNNING if callable(value := getattr(self, name))}
        if all(self._fits(value) for value in functions.values()):
            return self
        other, breaks = copy.copy(self), None if self.dt else np.array(self.breaks)
        for name, value in functions.items():
            checked = partial(self._checked, name)
            vars(other)[name] = value if self._fits(value) else expanded(name, value, checked, times, breaks, rtol)
        if "E" in functions:
            require_regular(other.E)
        if "R" in functions and self.indefinite:
            require_regular(other.R, "R")
        looks = np.unique([t for name in functions.keys() & set("QNR") for t in getattr(other, name).samples[0]])
        for t in looks[:: 1 + len(looks) // JOINT_LOOKS]:
            with at_time("N", t):
                self._require_bounded(*(value_at(getattr(other, name), t) for name in "QNR"))
        return other

    @property
    def expansions(self) -> list[Expansion]:
        return [value for name in RUNNING if isinstance(value := getattr(self, name), Expansion)]

    @property
    def edges(self) -> Array:
        """The times to go between which all expansions are smooth."""
        return np.unique(np.concatenate([[0, self.t_final], *(part.weights.edges for part in self.expansions)]))

    def inputs_on(self, basis: Array) -> Callable[[float], Array]:
        """R⁻¹Bᵀ · basis, as a function of t."""
        rows = mapped(self.B, lambda B: B.T @ basis)
        return lambda t: np.linalg.solve(dense(self.at(t).R), value_at(rows, t))

    def __repr__(self) -> str:
        step = f", dt={self.dt:g}" if self.dt else ""
        return f"Problem(n={self.n}, m={self.m}, p={self.p}, t_final={self.t_final:g}{step})"

    def _fits(self, value: Any) -> bool:
        stepwise = isinstance(value, Expansion) and value.weights.series.shape[1] == 1
        return isinstance(value, Expansion) and value.t_final == self.t_final and stepwise == bool(self.dt)

    def _checked(self, name: str, value: Any) -> Matrix:
        """An argument as a matrix. It needs only those that `__init__` takes before it."""
        if name == "A":
            return shapes.square(name, value)
        if name == "E":
            return identity(self.n) if value is None else shapes.square(name, value, ("A", self.n))
        if name == "N":
            return weights.cross_weight(value, self.p, self.m)
        if name in ("B", "C", "Cf"):
            if value is None and name != "B":
                return weights.stored(identity(self.n)) if name == "C" else self._last["C"].copy()
            return shapes.port(name, value, self.n, axis=int(name != "B"))
        size, item = {"R": (self.m, "inputs"), "Q": (self.p, "outputs")}.get(
            name, (self._last["Cf"].shape[0], "terminal outputs")
        )
        value = float(name != "Qf") if value is None else value
        return weights.square_weight(name, value, size, item, definite=name == "R", signed=self.indefinite)

    def _require_bounded(self, Q: Matrix, N: Matrix, R: Matrix) -> None:
        if not self.indefinite:
            weights.require_bounded(Q, N, R, max(self._slack, 1e-8 * self.varying))


class DualProblem(Problem):
    """That of a Kalman filter: the transposed system, backwards in time."""

    filtering = True
