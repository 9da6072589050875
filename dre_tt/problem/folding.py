"""What the constraints of a singular E do to the system and to the cost.

The state is its free part Πx plus M₀w + M₁w' + …, where w is all that drives it (Kunkel and Mehrmann,
Differential-Algebraic Equations, 2006, section 2.1). The constraints are those at t_final. The change ΔA of A since
then is one more driver, and must not act on what it drives: otherwise the constraints would move.
"""

from typing import Any

import numpy as np

from ..base.arrays import Array, Matrix, dense, largest, row_norms, transposed
from ..base.errors import InputError
from ..base.limits import require_memory
from ..sparse.constraints import Constraints
from ..time.expansion import mapped, random_combination, simplified, stack_of, value_at

# A term of an output that is below this share of the largest response is round-off, and causes no refusal.
NOISE = 1e-9
ZERO = 1e-14  # A term that is below this share is set to zero.


class FreePart:
    """E x' = A x + w, restricted to the free part of the state. Without constraints that is all of it.

    A and the arguments of the methods are arrays or expansions.
    """

    def __init__(self, A: Any, E: Matrix, constraints: Constraints | None) -> None:
        self.A, self.E, self.constraints = A, E, constraints
        self.change = A.change() if constraints and callable(A := simplified(A)) else None
        if self.change:
            self._require_no_response(self._changes(), self._changes(1).T, 0, "A varies in its constraints")

    def driver(self, columns: Any, t: float | None = None) -> Any:
        """A right-hand side with what it adds through the constraints and ΔA: at all times, or at the time t."""
        if not self.change:
            return columns
        change = self.change if t is None else self.change(t)
        return simplified(columns + change @ self._term(columns, 1))

    def drivers_at(self, columns: Any, times: Array, t_final: float) -> Array:
        """A stack with the part of some columns that acts on the free part. They may be a stack themselves."""
        stack = stack_of(columns, t_final - times)
        if self.change or (self.constraints and stack.ndim > 2):
            stack = np.broadcast_to(stack, (len(times), *stack.shape[-2:]))
            return np.array(
                [self.E @ self._term(self.driver(part, t), 0) for part, t in zip(stack, times, strict=True)]
            )
        stack = self.E @ self._term(stack, 0) if self.constraints else stack
        return np.broadcast_to(stack, (len(times), *stack.shape[-2:]))

    def solved(self, columns: Array) -> Array:
        """The free x for which E x is the free part of the columns."""
        return self._term(columns, 0)

    def fixed(self, columns: Any) -> Any:
        """The part of the state that the constraints fix, under a right-hand side that does not change."""
        return self._term(columns, 1)

    def kept(self, states: Array) -> Array:
        """The free part of each row."""
        return self._term(self.E @ states.T, 0).T if self.constraints else states

    def outputs(self, C: Any) -> Any:
        """What C reads of the free part, also through the constraints."""
        if not (constraints := self.constraints):
            return C
        if self.change:
            self._require_no_response(
                random_combination(C, 0), self._changes(1).T, 1, "C holds a derivative of a part of A that varies"
            )
            C = simplified(C + self._passed(C) @ self.change)

        def free(rows: Matrix) -> Array:
            kept = (self.E.T @ self._term(rows.T, 0, transposed=True)).T
            sizes = (row_norms(dense(part) * constraints.units) for part in (kept, rows))
            return kept * (next(sizes) > ZERO * next(sizes))[:, None]

        return simplified(mapped(C, free))

    def feed_through(self, C: Any, drivers: Any, name: str) -> Any:
        """The D with which C x is outputs(C) · x + D w, where the system is driven by drivers · w."""
        if self.change:
            cause = f"the part of A that varies passes a derivative of the {name} to the state"
            self._require_no_response(self._changes(), random_combination(drivers, 0), 1, cause)
        drivers = self.driver(drivers)
        shares = self._shares(random_combination(C, 0), random_combination(drivers, 1))
        for order, share in enumerate(shares[1:], 1):
            if (share > NOISE).any():
                output, driver = np.argwhere(share > NOISE)[0]
                raise InputError(
                    f"Row {output} of C holds derivative {order} of {name} {driver}, through the constraints of E, so "
                    f"the cost has no minimum. Weigh other outputs, or make that {name} a state that a new input "
                    "drives."
                )
        passed = shares[0] > ZERO
        return simplified((C @ self._term(drivers, 1)) * passed) if passed.any() else np.zeros(passed.shape)

    def passing(self, C: Any) -> Any:
        """The matrix that takes a constant right-hand side, through the constraints, to the outputs C x."""
        passed = self._passed(C)
        return simplified(passed + self._passed(passed @ self.change)) if self.change else passed

    def _passed(self, C: Any) -> Any:
        """C M₀."""
        return mapped(C, lambda rows: self._term(rows.T, 1, transposed=True).T)

    def _term(self, columns: Any, number: int, transposed: bool = False) -> Any:
        """E⁺ times the columns for the number 0, and M₀ times them for 1."""
        constraints = self.constraints
        assert constraints
        return mapped(columns, lambda part: [*constraints.terms(dense(part), transposed), 0 * dense(part)][number])

    def _changes(self, seed: int = 0) -> Array:
        """Random rows of ΔA, or for the seed 1 random columns as rows."""
        change = random_combination(self.change, seed)
        return ((change if seed else change.T) @ np.random.default_rng(seed).standard_normal((change.shape[0], 2))).T

    def _shares(self, rows: Matrix, columns: Matrix) -> list[Array]:
        """The sizes of rows · Mⱼ · columns for j = 0, 1, …, over those that round-off could reach."""
        constraints = self.constraints
        assert constraints
        rate = max(constraints.rate, 1.0)
        responses = [response * rate**j for j, response in enumerate(constraints.terms(dense(columns)))]
        sizes = np.max([row_norms(response.T / constraints.units) for response in responses], axis=0)
        bounds = (row_norms(dense(rows) * constraints.units)[:, None] * sizes).clip(1e-300)
        return [np.abs(rows @ response) / bounds for response in responses[1:]] or [0 * bounds]

    def _require_no_response(self, rows: Matrix, columns: Matrix, first: int, cause: str) -> None:
        """Raise an InputError with the `cause` unless rows · Mⱼ · columns vanishes for all j from `first` on."""
        if any((share > NOISE).any() for share in self._shares(rows, columns)[first:]):
            raise InputError(f"E is singular and {cause}; keep the constraints constant, or eliminate them.")


def folded(given: dict[str, Any], constraints: Constraints, regular: bool) -> dict[str, Any]:
    """B, C and Cf for the free part of the state, and the weights with the feed-through D of the rest folded in.

    R may have to stay `regular`.
    """
    A, B, C, E, Q, R, N, Cf = (simplified(given[name]) for name in ("A", "B", "C", "E", "Q", "R", "N", "Cf"))
    sizes = C.shape[0] + Cf.shape[0] + B.shape[1]
    require_memory(8 * E.shape[0] * sizes, f"A singular E with {C.shape[0]} outputs", "weigh fewer outputs")
    free = FreePart(A, E, constraints)
    D = free.feed_through(C, B, "input")
    matrices = {"B": free.driver(B), "C": free.outputs(C), "Cf": FreePart(value_at(A, 0.0), E, constraints).outputs(Cf)}
    if callable(D) or largest(D):
        crossed = D.T @ N
        matrices["N"], whole = _plus(Q @ D, N), _plus(D.T @ (Q @ D) + crossed + crossed.T, R)
        matrices["R"] = (whole + whole.T) * 0.5
        if regular:
            _require_regular(matrices["R"], R)
    return matrices


def _plus(first: Any, second: Any) -> Any:
    """The sum of two matrices that may vary, as a constant one where the sum does not."""
    return simplified(first + (second if callable(second) else dense(second)))


def _require_regular(R: Any, given: Any) -> None:
    """Raise an InputError unless R is regular and has the inertia of the `given` R, which says who minimises."""
    to_go = R.weights.points if callable(R) else np.zeros(1)
    R, given = stack_of(R, to_go), stack_of(given, to_go)
    scales = np.sqrt(np.abs(given).max(axis=-1))[..., None]
    values, own = (np.linalg.eigvalsh(weight / scales / transposed(scales)) for weight in (R, given))
    if (values * np.sign(own)).min() <= 1e-12:
        raise InputError("N or Q cancels R through the feed-through of the constraints; increase R.")
