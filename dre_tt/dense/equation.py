"""The Riccati equation in the coordinates of a basis."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..base.accuracy import floor_of_rows
from ..base.arrays import EPS, TINY, Array, norm, transposed
from ..base.threads import product, stacked
from ..time.expansion import Expansion, edges_of, mapped, stack_of
from .square_roots import Factor, factor_of
from .weights import Weights

ULPS = 4  # by which the estimate of round-off changes each number
LARGEST = 1e140  # entry of X, whose square must not overflow


class Coefficients(NamedTuple):
    """X' = AᵀX + XA − XGX + H, or in discrete time X ← H + AᵀX(I + GX)⁻¹A. What varies has a leading axis of times.

    A includes the cross term. The user's gain is input_map · (the equation's feedback + F). X is massᵀ Y mass for
    P = V Y Vᵀ, but Y itself for a filter.
    """

    A: Array
    G: Factor
    H: Factor
    F: Array
    input_map: Array
    mass: Array | None = None  # VᵀEU, if E varies
    inverse: Array | None = None
    weighted: Array | None = None  # a column with zeros for the inputs that have no weight, if there are any

    @property
    def signed_Bt(self) -> Array:
        """Times X it is the feedback of the continuous equation."""
        return transposed(self.G.signed)

    def some(self, which: Any) -> "Coefficients":
        """The coefficients at some of their times, or at one. `which` is an index."""

        def picked(part: Any, own: int = 2) -> Any:
            if isinstance(part, Factor):
                return Factor(picked(part.columns), picked(part.signs, 1))
            return part[which] if part is not None and part.ndim > own else part

        return Coefficients._make(map(picked, self))

    def derivative(self, X: Array) -> Array:
        """The right-hand side AᵀX + XA − XGX + H of the continuous equation."""
        half = X @ self.A
        return half + transposed(half) - (X @ self.G.columns) @ (self.signed_Bt @ X) + self.H.matrix()


@dataclass(frozen=True, eq=False)
class Equation:
    """The problem for z = VᵀEx. Each of A, B and C is an array or an expansion, and so is E, unless it is the identity.

    Its solution is Y, with P = V Y Vᵀ, and the rows G of the gain K = G VᵀE + R⁻¹NᵀC.
    """

    A: Any
    B: Any
    C: Any
    Cf: Array
    weights: Weights
    metric: Array  # the Gram matrix of EᵀV in the user's units, which turns coordinates into the norm of a gain
    E: Expansion | None = None
    filtering: bool = False  # whether P, and not EᵀPE, is what an E that varies leaves continuous
    projected: bool = True  # or else it is the whole problem, in other units
    border: int = 0  # the last so many states are constant, and their gain is a feed-forward
    compression: Any = None  # of the outputs, if the weights have high rank. Only the gain is right then, and not P.
    part_metrics: tuple[Array, ...] = ()  # as `metric`, for each part of the state in balanced units
    rounding: tuple[float, float] = (0.0, 0.0)  # about the errors of the entries of VᵀAU and VᵀEU from projecting
    exact_A: bool = False  # whether A is the user's, but for a scaling by powers of two

    def __len__(self) -> int:
        return self.Cf.shape[1]

    @property
    def varying(self) -> bool:
        return self.weights.varying or any(map(callable, (self.A, self.B, self.C, self.E)))

    def edges(self, horizon: float) -> Array:
        """The times to go between which it is smooth."""
        return edges_of(horizon, self.A, self.B, self.C, self.E, self.weights.Q, self.weights.R, self.weights.N)

    @cached_property
    def terminal(self) -> Factor:
        """X at t_final."""
        return self.weights.terminal.mapped(self.Cf.T)

    @cached_property
    def constant(self) -> Coefficients:
        """The coefficients of an equation that does not vary."""
        return self._at(np.zeros(1), True)

    def at(self, to_go: Array, dynamics: bool = True) -> Coefficients:
        """The coefficients at these times to go. Without `dynamics`, only those that a gain's norm needs are right."""
        return self._at(to_go, dynamics) if self.varying else self.constant

    def restricted(self, columns: Array) -> "Equation":
        """The projection of this equation on the smaller basis V · columns, for orthonormal `columns`."""
        square = {name: congruent(getattr(self, name), columns) for name in ("A", "E", "metric")}
        square["part_metrics"] = tuple(congruent(metric, columns) for metric in self.part_metrics)
        B = mapped(self.B, lambda B: columns.T @ B, stacks=True)
        return replace(self, B=B, C=self.C @ columns, Cf=self.Cf @ columns, projected=True, **square)

    def perturbed(self, seed: int, entrywise: bool = True) -> "Equation":
        """The equation with random changes of the size of its rounding errors. Its zeros stay.

        A projection errs in each entry of B and C by the size of its column or row within the same part of the state,
        and the dense path `entrywise`. In A it errs by the size of the large matrix, which may be far more than that
        of a small entry.
        """
        rng = np.random.default_rng([seed, len(self)])
        together = np.ones((len(self), len(self)))  # whether two coordinates belong to the same part
        if len(self.part_metrics) > 1 and not self.border:
            members = np.array([metric.diagonal() > 0 for metric in self.part_metrics], float)
            together = np.sign(members.T @ members)

        def with_noise(matrix: Array, axis: int | None) -> Array:
            """The matrix with errors of a few ulps: of each entry, or of its part's size along the `axis`."""
            sizes = matrix
            if axis is not None and not entrywise:
                squares = np.square(matrix)
                sizes = np.sqrt((together @ squares if axis == -2 else squares @ together) / len(self)) * (matrix != 0)
            noise = rng.uniform(-0.5, 0.5, matrix.shape[-2:])
            return matrix + ULPS * EPS * (noise + np.copysign(0.5, noise)) * sizes

        parts = {"A": None, "B": -2, "C": -1, "Cf": -1}
        changed = {
            name: mapped(getattr(self, name), partial(with_noise, axis=axis), True) for name, axis in parts.items()
        }
        if any(self.rounding) and not callable(self.A):
            in_A, in_E = rng.standard_normal((2, *self.A.shape)) * together
            changed["A"] += self.rounding[0] * in_A + self.rounding[1] * in_E @ self.A
        return replace(self, **changed)

    def solution_of(self, at: Coefficients, X: Array) -> Array:
        """The Y of P = V Y Vᵀ, from the X that the steppers solve for. They differ only if E varies."""
        return X if at.inverse is None or self.filtering else transposed(at.inverse) @ X @ at.inverse

    def state_of(self, at: Coefficients, Y: Array) -> Array:
        """The X that the steppers solve for, from Y. It is the inverse of `solution_of`."""
        return Y if at.mass is None or self.filtering else transposed(at.mass) @ Y @ at.mass

    def gains_of(self, at: Coefficients, feedback: Array) -> Array:
        """The rows G, from the equation's feedback."""
        rows = at.input_map @ feedback
        return rows if at.inverse is None or self.filtering else rows @ at.inverse

    @cached_property
    def norm_factor(self) -> Array:
        """A matrix L for which |row · L| is the norm of a row of the gain in the user's units."""
        return _norm_factor(self.metric)

    @cached_property
    def norm_factors(self) -> list[Array]:
        """Such a matrix for each norm in which the gain must be accurate: the user's, and then that of each part."""
        return [self.norm_factor, *map(_norm_factor, self.part_metrics)]

    def norms(self, at: Coefficients | None, G: Array, whole: bool = False) -> Array:
        """The norm of each row of the gains with the rows G, with the cross term if `whole`.

        The last two axes are the `norm_factors` and the inputs. With a border, the feed-forward follows them, since it
        must be accurate in its own right.
        """
        if at and at.mass is not None:
            G = G @ at.mass
        if at and whole and at.F.any():
            G = G + at.input_map @ at.F
        states = len(self) - self.border
        rows, squares = G[..., :states].reshape(-1, states), []
        for norm_factor in self.norm_factors:
            images = rows @ norm_factor
            squares.append(np.einsum("ij,ij->i", images, images).reshape(G.shape[:-1]))
        if self.border:
            squares.append(np.broadcast_to(np.square(G[..., states:]).sum(axis=(-2, -1))[..., None], G.shape[:-1]))
        norms = np.sqrt(np.stack(squares, axis=-2))
        if whole and self.border:  # neither has digits far below the size of the other
            gain, ahead = norms[..., :1, :].max(axis=-1, keepdims=True), norms[..., -1:, :]
            return np.concatenate([np.maximum(norms[..., :-1, :], 1e-6 * ahead), np.maximum(ahead, 1e-6 * gain)], -2)
        return norms

    def floor(self, norms: Array, rtol: float) -> Array:
        """The contract's floor for each row, from the `norms` at some times."""
        return floor_of_rows(norms, self.weights.input_units, len(self.part_metrics), rtol)

    @cached_property
    def stretch(self) -> Array:
        """For each of the `norm_factors`, about the norm of a row whose coordinates have unit length."""
        return np.array(
            [norm(norm_factor) / np.sqrt(norm_factor.any(axis=1).sum() or 1) for norm_factor in self.norm_factors]
        )

    def row_weights(self, sizes: Array) -> Array:
        """About the relative error of each row of a gain with these `sizes`, for a unit error in its coordinates."""
        return (self.stretch[:, None] / sizes[..., : len(self.stretch), :]).max(axis=-2)

    def size(self, X: Array) -> float:
        """The Frobenius norm of EᵀV X VᵀE in the user's units."""
        return norm(product(product(self.norm_factor.T, X), self.norm_factor))

    def size_of_terms(self, X: Array) -> float:
        """What a residual is relative to: the sum of the norms of a constant equation's terms."""
        at = self.constant
        squares = at.G.mapped(X).mapped(self.norm_factor.T), at.H.mapped(self.norm_factor.T)
        return 2 * self.size(product(X, at.A)) + sum(norm(square.matrix()) for square in squares) + TINY

    def _at(self, to_go: Array, dynamics: bool) -> Coefficients:
        """The coefficients at these times to go, with E divided out and the cross term moved into A.

        Without `dynamics` only those that the gain needs are formed.
        """
        inputs, cross, outputs, weighted = self.weights.at(to_go)
        B, C = stack_of(self.B, to_go), stack_of(self.C, to_go)
        A = stack_of(self.A, to_go) if dynamics else np.zeros((0, 0))
        mass = None if self.E is None else stack_of(self.E, to_go)
        inverse = None
        if mass is not None and dynamics:
            inverse = stacked(np.linalg.inv, mass, 3 * len(self) ** 3)
            A, B, C = (A @ inverse, B, C @ inverse) if self.filtering else (inverse @ A, inverse @ B, C)
        G, F = inputs.mapped(B), cross @ C
        if dynamics and cross.any():
            A = A - G.columns @ F
        return Coefficients(
            A,
            G,
            outputs.mapped(transposed(C)),
            F,
            inputs.columns,
            mass,
            inverse,
            None if weighted is None else weighted[..., None],
        )


def _norm_factor(metric: Array) -> Array:
    """A square L with LLᵀ = metric. The coordinates that the metric ignores have rows of zeros."""
    used = metric.diagonal() > 0
    block = metric if used.all() else metric[np.ix_(used, used)]
    try:
        columns = np.linalg.cholesky(block)
    except np.linalg.LinAlgError:
        columns = factor_of(block).columns
    factor = np.zeros_like(metric)
    factor[used, : columns.shape[1]] = columns
    return factor


def congruent(matrix: Any, columns: Array) -> Any:
    """columnsᵀ · matrix · columns, for an array, an expansion or None."""

    def images(squares: Array) -> Array:
        return columns.T @ squares @ columns

    if isinstance(matrix, Expansion):
        return matrix.mapped(partial(stacked, images, operations=len(columns) * columns.size / 4), stacks=True)
    return None if matrix is None else images(matrix)
