"""The finite-horizon linear-quadratic control problem."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from ..base import convert
from ..base.arrays import Array, Matrix, Sparse, by_columns, dense, identity, is_diagonal, largest
from ..base.errors import InputError, Notice
from ..sparse.constraints import Constraints, constraints_of, described
from ..sparse.definite import condition_number, is_mass_matrix
from ..sparse.half_size import is_second_order
from ..time import grid
from ..time.expansion import Expansion, block, edges_of, mapped, simplified, stack_of, value_at
from . import shapes, weights
from .at_one_time import MATRICES, RUNNING, MatricesAtTime
from .folding import folded
from .functions import expanded, on_steps, require_regular
from .stacks import at_time, is_stack, of_steps, refuse_stack, time_first
from .systems import first_order, matrices_of

SINGULAR = 1e15  # a condition number, after scaling rows and columns, at which no digit of a solve is left
JOINT_TEST_TIMES = 2000  # Large weights that vary are checked together at about so many times.


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem:
    """Minimise ½ ∫ (yᵀQy + 2 yᵀNu + uᵀRu) dt + ½ zᵀQf z over 0 ≤ t ≤ t_final, subject to

        E x' = A x + B u,    y = C x,    z = Cf x(t_final).

    The problem keeps read-only copies in double precision. A and E are sparse. The others are dense, unless they
    came sparse, or by default, with over 100 rows and columns.

    Parameters
    ----------
    A, B, C, E : matrix
        Dense or sparse. C and E are by default the identity, and a constant E may be singular. These and the next
        three may be functions of t, `Sampled`, or for a discrete problem a stack with a matrix for each step.
    Q, R, N : weight
        A scalar (times the identity), a vector (the diagonal) or a matrix; by default 1, 1 and 0. [[Q, N], [Nᵀ, R]]
        must be positive semidefinite, and in continuous time R definite.
    Qf, Cf : weight and matrix
        By default 0 and C(t_final).
    t_final : float
        The horizon, or `numpy.inf` for the algebraic equation. Stacks make it optional.
    breaks : array, optional
        Times at which functions jump.
    dt : float, optional
        Makes the system E x₊ = A x + B u and the integral a sum. Functions are taken at k · dt.
    indefinite : bool
        Whether the weights need only be symmetric, and R regular, as in a game.

    Examples
    --------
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

    D: Any  # of a model's y = C x + D u, or None. The weights hold it already; a filter needs it.
    constraints: Constraints | None  # of a singular E
    _last: dict[str, Matrix]  # the matrices at t_final
    _round_off: float

    outputs_left_out: ClassVar[bool] = False  # set on a problem for which `lqr` has ignored the C of a model
    filtering: ClassVar[bool] = False  # whether P, and not EᵀPE, is what an E that varies leaves continuous

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any = None,
        *,
        t_final: Any = None,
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
        dt = None if isinstance(dt, int | float) and dt == 0 else dt  # as in python-control
        if isinstance(indefinite, np.ndarray) and indefinite.size != 1 or indefinite not in (True, False):
            raise InputError(f"indefinite is {indefinite!r}; give True or False.")
        given = {"A": A, "E": E, "B": B, "C": C, "Cf": Cf, "R": R, "Q": Q, "Qf": Qf, "N": N}
        stacks = [name for name in RUNNING if is_stack(given[name])]
        t_final = _horizon(given, stacks, t_final, dt)

        # The class is frozen, so its fields are set through its dictionary.
        own = vars(self)
        own.update(t_final=t_final, dt=grid.period(dt, t_final), breaks=grid.breaks(breaks, t_final))
        own.update(D=None, indefinite=bool(indefinite), _round_off=weights.round_off(Q, R, N), _last={})
        times = (
            grid.time_grid(t_final, round(t_final / own["dt"]))
            if dt and (stacks or any(map(callable, given.values())))
            else None
        )
        for name, value in given.items():
            self._store(name, value, times, name in stacks)

        self._require_bounded(*(self._last[name] for name in "QNR"))
        if Qf is None and "Q" in stacks and times is not None and len(given["Q"]) == len(times):
            _notice_unused_weight(len(times), self._last["Q"])
        if stacks and all(self._fits(own[name]) for name in RUNNING if callable(own[name])):
            self._require_sound()

        E = by_columns(self._last["E"])
        own.update(definite=is_mass_matrix(E), constraints=None)
        if not self.definite and condition_number(E) >= SINGULAR:
            own["constraints"] = self._constraints(E)
            self.at(t_final)  # folds a constant problem, which may prove impossible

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
        return with_feed_through(cls(**matrices, t_final=t_final, Qf=Qf, Cf=Cf, **given, **options), D)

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

    @property
    def steady(self) -> bool:
        """Whether the horizon is infinite."""
        return self.t_final == np.inf

    @cached_property
    def structure(self) -> str:
        """What sets the problem apart from one with constant matrices, a regular E and a positive cost."""
        kinds = [f"discrete, with dt = {self.dt:g}" if self.dt else "", "indefinite" * self.indefinite]
        kinds += ["time-varying" if self.varying else "second order" * is_second_order(self.A, self.E)]
        return "; ".join(filter(None, [*kinds, described(self.constraints) if self.constraints else ""]))

    def require_ordinary(self, user: str, remedy: str) -> None:
        """Raise an InputError for `user`, with its `remedy`, if the problem is discrete, indefinite or constrained."""
        kinds = {"is discrete": self.dt, "is indefinite": self.indefinite, "has a singular E": self.constraints}
        kinds["has t_final = inf"] = self.steady
        for kind in filter(kinds.get, kinds):
            raise InputError(f"{user} cannot solve a problem that {kind}; use {remedy}.")

    def arguments(self) -> dict[str, Any]:
        """The arguments that build this problem again."""
        options = {name: value for name in ("breaks", "dt", "indefinite") if (value := getattr(self, name))}
        return {name: getattr(self, name) for name in (*MATRICES, "t_final")} | options

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some arguments changed.

        An E, a weight or a Cf that is as by default, or a multiple of the identity, follows a change of size or of C.

        >>> Problem([[0, 1], [0, 0]], [0, 1], t_final=2).replace(C=[1, 0], t_final=5)
        Problem(n=2, m=1, p=1, t_final=5)
        """
        if unknown := changes.keys() - {*MATRICES, "t_final", "breaks", "dt", "indefinite"}:
            raise InputError(f"{min(unknown)} is no argument of Problem; change one of {', '.join(self.arguments())}.")
        given = self.arguments() | {name: _as_scalar(getattr(self, name)) for name in ("Q", "R", "N", "Qf")}
        given["E"] = None if isinstance(unit := _as_scalar(self.E), float) and unit == 1 else self.E
        if self.Cf.shape == self._last["C"].shape and not largest(self.Cf - self._last["C"]):
            given["Cf"] = None
        other = type(self)(**given | changes)
        return with_feed_through(other, self.D if (other.p, other.m) == (self.p, self.m) else None)

    def at(self, t: float) -> MatricesAtTime:
        """The matrices at time t, as attributes."""
        return MatricesAtTime(self._folded, t, self.indefinite)

    def resolved(self, times: Array, rtol: float) -> "Problem":
        """The problem with each function replaced by an `Expansion`, which fits it far better than `rtol`."""
        functions = {name: value for name in RUNNING if callable(value := getattr(self, name))}
        if all(self._fits(value) for value in functions.values()):
            return self
        other, breaks = copy.copy(self), None if self.dt else np.array(self.breaks)
        vars(other).pop("_folded", None)
        for name, value in functions.items():
            checked = partial(self._checked, name)
            vars(other)[name] = value if self._fits(value) else expanded(name, value, checked, times, breaks, rtol)
        other._require_sound()
        return other

    def _store(self, name: str, value: Any, steps: Array | None, stacked: bool) -> None:
        """Check one matrix at t_final, and set its field. `steps` is the grid of a discrete problem that varies."""
        if callable(value) and name not in RUNNING:
            raise InputError(f"{name} is a function, but it acts at t_final only; pass its value there.")
        if steps is not None:
            value = of_steps(name, value, steps, partial(self._checked, name)) if stacked else on_steps(value, steps)
        if callable(value):
            with at_time(name, self.t_final):
                self._last[name] = self._checked(name, value(self.t_final))
        else:
            matrix = self._checked(name, value)
            self._last[name] = convert.frozen(by_columns(matrix) if name in "AE" else matrix)
        vars(self)[name] = value if callable(value) else self._last[name]

    def _require_sound(self) -> None:
        """Check what no single value shows: that E and R stay regular, and that the cost stays bounded below."""
        if isinstance(self.E, Expansion):
            require_regular(self.E)
        if isinstance(self.R, Expansion) and self.indefinite:
            require_regular(self.R, "R")
        if callable(self.N) or largest(self.N):
            varying = [weight for weight in (self.Q, self.N, self.R) if callable(weight)]
            test_times = np.unique(np.concatenate([[], *(weight.samples[0] for weight in varying)]))
            for t in self._unproven(test_times):
                with at_time("N", t):
                    self._require_bounded(*(value_at(getattr(self, name), t) for name in "QNR"))

    def _unproven(self, times: Array) -> Array:
        """Those of the times at which the running cost is not plainly positive. For large weights, a sample of all."""
        if self.p + self.m > weights.LARGEST_DENSE:
            return times[:: 1 + len(times) // JOINT_TEST_TIMES]
        joint = stack_of(block([[self.Q, self.N], [self.N.T, self.R]]), self.t_final - times)
        scales = np.sqrt(np.abs(np.diagonal(joint, axis1=-2, axis2=-1)).clip(1e-300))
        lowest = np.linalg.eigvalsh(joint / scales[..., None] / scales[..., None, :])[..., 0]
        return times[np.broadcast_to(lowest < -1e-12, times.shape)] if not self.indefinite else times[:0]

    @property
    def expansions(self) -> list[Expansion]:
        """Those of its matrices that vary, once they have been fitted."""
        return [value for name in RUNNING if isinstance(value := getattr(self, name), Expansion)]

    @property
    def edges(self) -> Array:
        """The times to go between which all expansions are smooth."""
        return edges_of(self.t_final, *self.expansions)

    def inputs_on(self, basis: Array) -> Callable[[float], Array]:
        """R⁻¹Bᵀ · basis, as a function of t."""
        rows = mapped(self._folded["B"], lambda B: B.T @ basis)
        return lambda t: np.linalg.solve(dense(self.at(t).R), value_at(rows, t))

    def __repr__(self) -> str:
        step = f", dt={self.dt:g}" if self.dt else ""
        return f"Problem(n={self.n}, m={self.m}, p={self.p}, t_final={self.t_final:g}{step})"

    @cached_property
    def _folded(self) -> dict[str, Any]:
        """The matrices that act on the free part of the state. Functions are folded once they are expansions."""
        matrices = {name: getattr(self, name) for name in MATRICES}
        if self.constraints and all(self._fits(value) for value in matrices.values() if callable(value)):
            return matrices | folded(matrices, self.constraints, self.indefinite or not self.dt)
        return matrices

    def _constraints(self, E: Sparse) -> Constraints:
        """The algebraic constraints of a singular E, unless they are of a kind that cannot be solved."""
        if callable(self.E):
            raise InputError(
                f"E is singular at t = {self.t_final:g}, and a singular E must be constant; eliminate the constraints."
            )
        constraints = constraints_of(sp.csc_array(self._last["A"]), E)
        if self.dt and constraints.index > 1:
            raise InputError(
                f"E is singular, of index {constraints.index}, so in discrete time the state would depend on later "
                "inputs; eliminate the constraints."
            )
        return constraints

    def _fits(self, value: Any) -> bool:
        """Whether the value is an expansion for this problem's horizon and kind of time."""
        return isinstance(value, Expansion) and value.t_final == self.t_final and value.stepwise == bool(self.dt)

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
                return (
                    (np.eye if self.n <= weights.LARGEST_DENSE else identity)(self.n)
                    if name == "C"
                    else self._last["C"].copy()
                )
            return shapes.port(name, value, self.n, axis=int(name != "B"))
        size, item = {"R": (self.m, "inputs"), "Q": (self.p, "outputs")}.get(
            name, (self._last["Cf"].shape[0], "terminal outputs")
        )
        value = float(name != "Qf") if value is None else value
        return weights.square_weight(
            name, value, size, item, definite=name == "R" and (self.indefinite or not self.dt), signed=self.indefinite
        )

    def _require_bounded(self, Q: Matrix, N: Matrix, R: Matrix) -> None:
        """Raise an InputError if these weights let a cost that must be positive turn negative."""
        if not self.indefinite:
            weights.require_bounded(Q, N, R, max(self._round_off, 1e-8 * self.varying))


def _horizon(given: dict[str, Any], stacks: list[str], t_final: Any, dt: Any) -> float:
    """The checked t_final, which the `stacks` among the given matrices may decide. They are turned time first."""
    for name, value in given.items():
        if isinstance(value, np.ndarray) and value.ndim > 3:
            raise InputError(f"{name} has {value.ndim} axes; give a matrix, or a stack of them with three axes.")
    steady = isinstance(t_final, float | np.floating) and t_final == np.inf
    if steady and (varying := [name for name in RUNNING if name in stacks or callable(given[name])]):
        raise InputError(f"t_final is inf, but {varying[0]} varies; give a finite horizon, or constant matrices.")
    if stacks and dt is None:
        raise refuse_stack(stacks[0])
    if stacks:
        t_final = _turned(given, stacks, t_final, convert.positive("dt", dt))
    if t_final is None:
        raise InputError("t_final is missing; give the horizon, or for a discrete problem a matrix for each step.")
    return np.inf if steady else convert.positive("t_final", t_final)


def _turned(given: dict[str, Any], stacks: list[str], t_final: Any, dt: float) -> Any:
    """Put time first in each of the stacks, and return t_final, which by default they decide."""
    steps = None if t_final is None else round(convert.positive("t_final", t_final) / dt)
    for name in stacks:
        first = given["A"][0] if "A" in stacks else value_at(given["A"], 0.0)
        n = 0 if name == "A" else shapes.square("A", first).shape[0]
        given[name] = time_first(name, given[name], n, steps)
        steps = len(given[name]) if steps is None else steps
    return dt * min(len(given[name]) for name in stacks) if t_final is None else t_final


class DualProblem(Problem):
    """The control problem whose solution is a Kalman filter: that of the transposed system, backwards in time."""

    filtering = True


def with_feed_through(problem: Problem, D: Any) -> Problem:
    """Tell a new problem the D of its model, which its weights hold already. None is zero."""
    if D is not None:
        vars(problem)["D"] = D if callable(D) else convert.frozen(np.atleast_2d(dense(convert.real_array("D", D))))
    return problem


def with_outputs_left_out(problem: Problem, C: Any) -> Problem:
    """Tell a new problem, whose outputs are its states, the C of the model that it came from."""
    is_identity = not callable(C) and np.shape(C) == (problem.n,) * 2 and not largest(sp.csc_array(C) - problem.C)
    vars(problem)["outputs_left_out"] = not is_identity
    return problem


def _notice_unused_weight(count: int, last: Matrix) -> None:
    """Warn that the last of `count` state weights plays no part, unless it is zero."""
    if largest(last):
        message = (
            f"Q has {count} matrices for {count - 1} steps, and the last plays no part. If it weighs the final state, "
            "pass it as Qf; otherwise pass Qf=0."
        )
        warnings.warn(message, Notice, stacklevel=3)


def _as_scalar(weight: Any) -> Any:
    """The number c if the weight is c times the identity, and otherwise the weight. A number fits any size."""
    if callable(weight) or not is_diagonal(weight) or np.ptp(values := weight.diagonal()) or not len(values):
        return weight
    return float(values[0]) if weight.shape[0] == weight.shape[1] or not values[0] else weight


def free_matrices(problem: Problem) -> dict[str, Any]:
    """The problem's matrices by name, on the free part of the state. One that does not vary comes as an array."""
    return {name: simplified(matrix) for name, matrix in problem._folded.items()}


def over(problem: Problem, t_final: float) -> Problem:
    """A constant problem on another horizon. An infinite one has no terminal cost to hand on."""
    other = copy.copy(problem)
    vars(other).update(t_final=t_final, dt=grid.period(problem.dt, t_final))
    if problem.steady:
        vars(other).update(Qf=0 * problem.Qf, _folded=problem._folded | {"Qf": 0 * problem.Qf})
    return other
