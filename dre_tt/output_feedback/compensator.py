"""An observer and a state feedback in one (Åström and Wittenmark, Computer-Controlled Systems, chapters 4 and 9).

Its state ξ holds the estimate x̂, and then the integrators z, if there are any. With the innovation e = y − Cx̂ − Du,

    u = clip(−Kξ + offset + Nr − K M e),    x̂₊ = F x̂ + G u + drift + L e,    z₊ = z + S y − T r + J (u − unclipped u).

M is zero unless the current reading is used. The last term keeps the integrators from winding up at the limits. In a
continuous design the same equations give the derivatives.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..base import convert
from ..base.arrays import Array
from ..base.errors import InputError
from ..problem.problem import Problem
from ..problem.systems import is_system
from .poles import LinearController, closed_loop_poles


class Coefficients(NamedTuple):
    """The matrices of the module's equations at one time, arranged so that a step needs few products."""

    K: Array  # (inputs, states)
    offset: Array
    N: Array  # (inputs, set points)
    KM: Array | None  # (inputs, outputs)
    C: Array  # (outputs, states), with zeros for the integrators
    D: Array | None
    update: Array  # [F, G, L], with rows for the integrators too, whose S y is written as S (Cx̂ + Du + e)
    update_with_gaps: Array  # the same where a reading is missing: F and G are then the model's own
    drift: Array
    S: Array  # (integrators, outputs)
    T: Array  # (integrators, set points)
    J: Array  # (integrators, inputs)


@dataclass(eq=False, repr=False)
class Compensator:
    """Sensors in, actuators out. `dre_tt.compensator` builds it.

    Attributes
    ----------
    dt : float or None
        Its period. A continuous design without one has no `step`.
    limits : array
        The lowest and the highest value of each input, as two rows.
    model : Problem
        The plant for which it was designed, with the measured outputs.
    """

    model: Problem
    dt: float | None
    limits: Array
    coefficients_at: Callable[[float], Coefficients]
    t_final: float  # after which the coefficients stay as they are; zero if they are constant
    state: Array = field(init=False)  # the estimate, and then the integrators
    steps: int = field(init=False)  # since the last reset

    def __post_init__(self) -> None:
        self._first, self._limited = self.coefficients_at(0.0), bool(np.isfinite(self.limits).any())
        self.reset()

    @property
    def estimate(self) -> Array:
        """The estimate of the state at the next sample."""
        return self.state[: self.model.n].copy()

    def reset(self, x0: Any = None) -> None:
        """Start again at t = 0, with the estimate x0, by default zero, and with empty integrators."""
        x0 = np.zeros(self.model.n) if x0 is None else convert.vector("x0", x0, self.model.n, "state")
        self.state, self.steps = np.append(x0, np.zeros(len(self._first.S))), 0

    def step(self, y: Any, r: Any = None) -> Array:
        """The input for one sample, which also advances the estimate.

        Parameters
        ----------
        y : array
            The measured outputs. NaN is a missing reading, which corrects nothing.
        r : array, optional
            The set point of the outputs that are integrated, or without integral action of all measured outputs.
        """
        if not self.dt:
            raise InputError("dt is missing, so this continuous design has no steps; pass dt to compensator.")
        at = self.coefficients(self.steps * self.dt)
        y, r = _checked("y", y, len(at.C), gaps=True), r if r is None else self.set_point(r)
        u, self.state = self.advance(at, self.state, y, r)
        self.steps += 1
        return u

    def coefficients(self, t: float) -> Coefficients:
        return self.coefficients_at(min(t, self.t_final)) if self.t_final and t else self._first

    def set_point(self, r: Any) -> Array:
        """The argument `r` as a checked set point."""
        return _checked("r", r, self._first.N.shape[1], gaps=False)

    def advance(self, at: Coefficients, state: Array, y: Array, r: Array | None) -> tuple[Array, Array]:
        """The input, and the next state or in continuous time its derivative. This changes nothing in the object."""
        innovation, update = y - at.C.dot(state), at.update
        if gaps := np.isnan(innovation.dot(innovation)):
            missing, update = np.isnan(y), at.update_with_gaps
            innovation[missing] = 0.0
        wanted = at.offset - at.K.dot(state)
        if r is not None:
            wanted += at.N.dot(r)
        if at.KM is not None:
            wanted -= at.KM.dot(innovation)
        u = np.minimum(np.maximum(wanted, self.limits[0]), self.limits[1]) if self._limited else wanted
        if at.D is not None:
            innovation -= at.D.dot(u) * (~missing if gaps else 1)
        following = update.dot(np.concatenate([state, u, innovation])) + at.drift
        if len(at.S):
            integrators = following[self.model.n :]
            integrators += at.J.dot(u - wanted) - (0.0 if r is None else at.T.dot(r))
            if gaps:  # an integrator waits while one of its outputs is missing
                waiting = at.S[:, missing].any(axis=1)
                integrators[waiting] = state[self.model.n :][waiting] * bool(self.dt)
        return u, following

    @property
    def A(self) -> Array:
        """The state matrix of the compensator as a linear system, which `B`, `C` and `D` complete.

        Its inputs are y, and with integral action then r. Its output is u, so the sign of the feedback is in it.
        """
        return self.linear().A

    @property
    def B(self) -> Array:
        return self.linear().B

    @property
    def C(self) -> Array:
        return self.linear().C

    @property
    def D(self) -> Array:
        return self.linear().D

    def linear(self, at: Coefficients | None = None) -> LinearController:
        """The compensator without its limits and offsets. On a finite horizon it needs the coefficients of one time."""
        if at is None and self.t_final:
            raise InputError("The compensator varies over its finite horizon; design it with t_final = inf for this.")
        at, (m, size) = at or self._first, self._first.K.shape
        (F, G, L), p = np.hsplit(at.update, [size, size + m]), len(at.C)
        D = np.zeros((m, p)) if at.KM is None else -at.KM
        C, G = -at.K - D @ at.C, G if at.D is None else G - L @ at.D
        from_r = np.pad(-at.T, ((self.model.n, 0), (0, 0)))[:, : len(at.S)]
        B = np.hstack([L + G @ D, from_r])
        return LinearController(F - L @ at.C + G @ C, B, C, np.pad(D, ((0, 0), (0, len(at.S)))), self.dt)

    def poles(self, plant: Any = None) -> Array:
        """The poles of the closed loop, the least stable first. For a large plant they are only the first few.

        Parameters
        ----------
        plant : Problem or a model of another library, optional
            By default the compensator's own model. Another needs the same inputs, and the measured outputs as its C.
        """
        return closed_loop_poles(self.linear(), self.fitting(plant))

    def fitting(self, plant: Any) -> Problem:
        """The plant as a `Problem`, checked. None is the compensator's own model."""
        if plant is None:
            return self.model
        plant, model = as_plant(plant), self.model
        if (plant.m, plant.p) != (model.m, model.p):
            raise InputError(
                f"plant has {plant.m} inputs and {plant.p} outputs, but the compensator drives {model.m} and reads "
                f"{model.p}; give the plant the measured outputs as its C."
            )
        require_period(plant, self.dt)
        return plant

    def __repr__(self) -> str:
        period = f", dt={self.dt:g}" if self.dt else ""
        return f"Compensator(order {len(self.state)}, {self.model.p} outputs, {self.model.m} inputs{period})"


def as_plant(plant: Any) -> Problem:
    """A plant as a `Problem`. A model of another library gets an infinite horizon."""
    if isinstance(plant, Problem) or not is_system(plant):
        convert.instance("plant", plant, Problem, "build one with Problem(A, B, C, t_final=...)")
        return plant
    return Problem.from_system(plant, t_final=np.inf)


def require_period(plant: Problem, dt: float | None) -> None:
    """A sampled controller may run on a continuous plant, but a discrete plant needs a controller of its own period."""
    if plant.dt and not (dt and np.isclose(plant.dt, dt, rtol=1e-9, atol=0)):
        raise InputError(f"plant has dt = {plant.dt:g}, but the controller has dt = {dt}; give them one period.")


def checked_limits(limits: Any, m: int) -> Array:
    """The lowest and the highest value of each input, as two rows."""
    try:
        low, high = (-np.inf, np.inf) if limits is None else limits
        bounds = np.array([np.broadcast_to(np.asarray(side, float), m) for side in (low, high)])
    except (TypeError, ValueError):
        bounds = np.full((2, m), np.nan)
    if not (bounds[0] <= bounds[1]).all():
        raise InputError(f"limits is {limits!r:.60}; give (low, high), each a number or one for each of {m} inputs.")
    return bounds


def _checked(name: str, value: Any, size: int, gaps: bool) -> Array:
    """The usual argument, a vector of finite numbers, passes in a microsecond."""
    if type(value) is np.ndarray and value.shape == (size,) and value.dtype == float and value.dot(value) < np.inf:
        return value
    array = convert.with_gaps(name, value)
    missing = np.isnan(array) & gaps
    return np.where(missing.ravel(), np.nan, convert.vector(name, np.where(missing, 0.0, array), size, "output"))
