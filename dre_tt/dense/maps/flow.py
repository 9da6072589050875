"""The maps of a constant equation over any duration, by doubling (Anderson, Int. J. Control 28, 1978).

The exponential of the Hamiltonian over a long time would overflow, where these maps stay bounded.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from ...base.arrays import Array, largest, norm, row_norms
from ..equation import LARGEST
from ..failures import ExcessiveGrowth, FiniteEscape
from ..square_roots import Factor, compressed_columns, damped, factor_of
from .gauss import gauss_map
from .growing_modes import downdated, uncontrollable_states, without_growing_modes
from .riccati_map import SAFE_GROWTH, SquareRootMap

MAX_PARTS = 500  # The flow gives up if it must cut a duration into more parts. A small system may have more.
FEW_PARTS = 16  # With more parts than this, it pays to take the growing modes out of the equation.
LEAST_DOUBLINGS = 4  # a step alone steers in few directions, and a large X magnifies the lack of the others
LOW_RANK = 0.25  # A factor with at most this many columns for each state is far cheaper to map than its matrix.
OTHER_MAPS = 8  # So many maps are cached besides those over a power of two of units.


class Flow:
    """The solution operator of X' = AᵀX + XA − XGX + H. A state is X, or with `square_roots` a factor of X.

    Durations that are multiples of `unit` are the cheapest. Two that differ by under `resolution` count as one.
    """

    discrete = False

    def __init__(
        self, A: Array, G: Factor, H: Factor, unit: float, resolution: float = 0.0, square_roots: bool = True
    ) -> None:
        self.A, self.G, self.H = A, G, H
        self.definite = G.signs is None and H.signs is None
        self.unit, self.resolution, self.square_roots = unit, resolution, square_roots
        self.rate = max(spectral_bound(A), norm(G.columns) * norm(H.columns), 1e-3 / unit)
        if not math.isfinite(self.rate):
            raise OverflowError("the rates overflow")
        self.uncontrollable = uncontrollable_states(A, G.columns, self.discrete)
        if self.uncontrollable is not None and not square_roots:
            raise ExcessiveGrowth("a state that no input reaches grows")
        self._centred: dict[int, tuple[Array, Flow] | None] = {}  # by the number of parts that it saves
        self.maps_applied = 0  # so far, by which a caller may bound its work
        self._power_maps: dict[float, Any] = {}
        self._other_maps: dict[float, Any] = {}

    @property
    def nbytes(self) -> int:
        """The memory that the cached maps take."""
        return sum(step.nbytes for step in [*self._power_maps.values(), *self._other_maps.values()] if step)

    def forget(self) -> None:
        """Free the cached maps."""
        self._other_maps, self._power_maps = {}, {}

    def start(self, X: Factor) -> Any:
        """The state for X."""
        return X if self.square_roots else X.matrix()

    def factor(self, state: Any, indefinite: bool) -> Factor:
        """A factor of the X that the state stands for."""
        return state if self.square_roots else factor_of(state, indefinite)

    def rows(self, left: Array, state: Any) -> Array:
        """left · X."""
        return state.rows(left) if self.square_roots else left @ state

    def matrix(self, state: Any, columns: Array | None = None) -> Array:
        """X, or columnsᵀ · X · columns."""
        if self.square_roots:
            return (state if columns is None else state.mapped(columns.T)).matrix()
        return state if columns is None else columns.T @ state @ columns

    def walk(self, state: Any, spans: Iterable[float]) -> Iterator[Any]:
        """The state after each of the spans in turn."""
        for span in spans:
            state = self.advance(state, span)
            if not (largest(state.columns) ** 2 if self.square_roots else largest(state)) < LARGEST:
                raise OverflowError("P overflows")
            yield state

    def advance(self, state: Any, duration: float) -> Any:
        """The state after the duration.

        A growing mode makes a long map inaccurate, and the duration is then taken in equal parts. Raises
        ExcessiveGrowth if that needs too many, and FiniteEscape if X escapes to infinity.
        """
        parts = 1
        while (step := self.step(duration / parts)) is None:
            parts *= 2
        if parts > 1 and self.definite and not self.square_roots:
            raise ExcessiveGrowth("the system grows too fast for matrices")
        most = max(MAX_PARTS, int(MAX_PARTS * (40 / (len(self.A) + 10)) ** 2))
        for done in range(min(parts, most)):
            worth = parts - done > FEW_PARTS and done.bit_count() < 2 and self.definite and state.signs is None
            if worth and (centred := self._centre(duration, parts)):
                U, flow = centred
                if (rest := downdated(state.columns, U)) is not None:
                    rest = flow.advance(Factor(rest), duration * (1 - done / parts))
                    self.maps_applied, flow.maps_applied = self.maps_applied + flow.maps_applied, 0
                    return compressed_columns(Factor(U).plus(rest), self.uncontrollable)
            state, previous = step(state), state
            self.maps_applied += 1
        # By then any mode that could still grow out of nothing has done so.
        if parts > most and not norm((X := self.matrix(state)) - self.matrix(previous)) <= 1e-14 * norm(X.diagonal()):
            raise ExcessiveGrowth("the system grows too fast for the horizon")
        return state

    def from_low_rank(self, X: Factor, duration: float) -> Array | None:
        """The matrix that a semidefinite X of low rank becomes after the duration, with no product of full matrices.

        It is None where that gains nothing, or where no single map is accurate over the duration.
        """
        if self.square_roots or not (self.definite and X.signs is None) or X.columns.shape[1] > LOW_RANK * len(self.A):
            return None
        with suppress(OverflowError):
            if step := self.step(duration):
                columns = damped(X, step.G.columns.T @ X.columns, None)[0].columns
                state = step.H + Factor(columns + step.D.T @ columns).matrix()
                return state if largest(state) < LARGEST else None
        return None

    def step(self, duration: float) -> Any:
        """The map over `duration`, or None if unstable modes make one that long inaccurate."""
        multiple = round(duration / self.unit)
        if multiple and abs(duration - multiple * self.unit) <= self.resolution:
            duration = multiple * self.unit
        power = self.unit * 2.0 ** math.floor(math.log2(duration / self.unit) + 1e-12)
        if duration - power <= min(self.resolution, 1e-3 * power) + 1e-12 * power:
            return self._power_of_two_map(power)
        for known, step in [*self._other_maps.items()]:
            if abs(known - duration) <= min(self.resolution, 1e-9 * duration):
                return step
        if self._is_short(duration):
            step = self._short_step(duration)
        else:
            step = joined(self._power_of_two_map(power), self.step(duration - power))
        self._other_maps = dict([*self._other_maps.items(), (duration, step)][-OTHER_MAPS:])
        return step

    def _centre(self, duration: float, parts: int) -> "tuple[Array, Flow] | None":
        """U and the flow of X − UUᵀ, in which no mode grows fast, or None if there is no such U."""
        level = parts.bit_length() // 4
        if level not in self._centred:
            self._centred[level] = None
            if found := without_growing_modes(self.A, self.G.columns, self.H.columns.T, 1 / duration):
                U, A, C = found
                self._centred[level] = U, Flow(A, self.G, Factor(C.T), self.unit, self.resolution)
        return self._centred[level]

    def _is_short(self, duration: float) -> bool:
        """Whether a few doublings of one Gauss step reach the duration."""
        return duration * self.rate <= 2**LEAST_DOUBLINGS

    def _power_of_two_map(self, duration: float) -> Any:
        """The map over a power of two of units, as the square of that over half as long. It is cached."""
        power_maps = self._power_maps
        if duration not in power_maps:
            if self._is_short(duration) and duration / 2 not in power_maps:
                power_maps[duration] = self._short_step(duration)
            else:
                half = self._power_of_two_map(duration / 2)
                power_maps[duration] = joined(half, half)
        return power_maps[duration]

    def _short_step(self, duration: float) -> Any:
        """The map over a short duration, by LEAST_DOUBLINGS doublings of one Gauss step."""
        first = gauss_map(self.A, self.G, self.H, duration / 2**LEAST_DOUBLINGS, self.uncontrollable)
        step: Any = first if self.square_roots else first.in_matrices()
        for _ in range(LEAST_DOUBLINGS):
            step = joined(step, step)
        return step


class DiscreteFlow(Flow):
    """The solution operator of X ← H + AᵀX(I + GX)⁻¹A. Its durations are whole multiples of `unit`, the step."""

    discrete = True

    def advance(self, state: Any, duration: float) -> Any:
        """The state after the duration, by one map for each binary digit of the number of steps."""
        count = round(duration / self.unit)
        for level in reversed(range(count.bit_length())):
            while count >> level and (step := self._power_of_two_map(self.unit * 2**level)):
                state, previous = step(state), state
                count -= 2**level
                if count >> level > 100 and self._alike(state, previous):  # only growing modes keep the steps short
                    count %= 2**level
        return state

    def _is_short(self, duration: float) -> bool:
        return duration < 1.5 * self.unit

    def _short_step(self, duration: float) -> Any:
        """The map of one step."""
        step = SquareRootMap(self.A - np.eye(len(self.A)), self.G, self.H, self.uncontrollable)
        vars(step)["F"] = self.A  # entries far below one would not survive in D
        return step if self.square_roots else step.in_matrices()

    def _alike(self, state: Any, other: Any) -> bool:
        """Whether two states are equal to round-off, with each variable in its own scale."""
        X = self.matrix(state)
        sizes = (row_norms(state.columns) if self.square_roots else np.sqrt(np.abs(X.diagonal()))).clip(1e-150)
        return not largest((X - self.matrix(other)) / sizes / sizes[:, None]) > 1e-15


def joined(first: Any, second: Any) -> Any:
    """The map `first` followed by `second`. It is None if either is, or if it grows too much or escapes from zero."""
    if first and second:
        with suppress(FiniteEscape):
            step = second.after(first)
            return step if largest(step.D) <= SAFE_GROWTH else None
    return None


def spectral_bound(A: Array) -> float:
    """An upper bound of the 2-norm. The 1-norm is up to five times larger, which would cost two doublings."""
    unit = largest(A) or 1.0
    square = (A.T / unit) @ (A / unit)
    return unit * float(np.linalg.norm(square @ square, 1)) ** 0.25
