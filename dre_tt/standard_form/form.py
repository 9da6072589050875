"""The problem in the form that the methods work on: balanced, with unit weights and no cross term."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ..base.accuracy import floor_of_rows
from ..base.arrays import Array, dense, largest, row_norms
from ..base.clock import Clock
from ..problem.problem import Problem
from ..sparse.automatic import Automatic
from ..sparse.basis import Basis
from ..sparse.descriptor import pencil_of
from ..sparse.half_size import is_second_order
from ..sparse.pencil import Pencil
from ..sparse.second_order import SecondOrderBasis, second_order_pencil
from ..sparse.solvers import SparseSolver
from ..sparse.units import Units, balanced_units
from ..tensor.tucker import SymmetricTucker
from .nominal import EVEN_TIMES, nominal, peak_times
from .plant import Plant

LONG = 1e4  # an infinite horizon counts as so many of the fastest time scale, or so many steps
FEW_STATES = 100  # Up to so many states the dense path is taken, which keeps any structure.


@dataclass(frozen=True, eq=False)
class StandardForm:
    """E x' = (A − BF) x + B v with the cost ½ ∫ (|Cx|² + |v|²) dt + ½ |Cf x(t_final)|², in the pencil's scaling.

    The user's input is u = input_map · (v − F x), so the user's gain is input_map · (BᵀPE + F) / states. The squares
    have signs if the cost is indefinite. If the `plant` varies, all these are those of the `nominal` one.
    """

    problem: Problem
    plant: Plant
    solver: SparseSolver = field(default_factory=Automatic, kw_only=True)  # for the one solve that balancing may need

    @classmethod
    def of(cls, problem: Problem, solver: SparseSolver | None = None) -> "StandardForm":
        return cls(problem, Plant.of(problem), solver=solver or Automatic())

    @cached_property
    def nominal(self) -> Plant:
        """The constant plant that gives the scaling and the shifted systems. It is the plant, unless that varies."""
        problem = self.problem
        return nominal(self.plant, problem.t_final, bool(problem.constraints)) if self.plant.varying else self.plant

    @property
    def clock(self) -> Clock:
        return Clock(self.problem.dt or 0.0)

    @cached_property
    def horizon(self) -> float:
        """t_final, or for an infinite horizon a time that is long beside the plant's fastest."""
        problem = self.problem
        if not problem.steady:
            return problem.t_final
        return LONG * (problem.dt or (largest(self.plant.E) or 1.0) / (largest(self.plant.A) or 1.0))

    @property
    def rate(self) -> float:
        """The slowest rate that matters over the horizon. In discrete time it is a rate for each step."""
        return (self.problem.dt or 1.0) / self.horizon

    @property
    def free(self) -> int:
        """The number of states that no constraint fixes."""
        return self.problem.constraints.free if self.problem.constraints else self.problem.n

    @property
    def has_cost(self) -> bool:
        """Whether the cost sees anything of the state."""
        if self.problem.steady:  # an unstable mode must be stabilised even so
            return bool(self.free)
        if callable(self.plant.C) or self.plant.weights.varying:
            return bool(self.plant.C.shape[0] and self.free) or bool(self.observed.size)
        return any(matrix.any() for matrix in whitened_parts(self.plant)[1:])

    @property
    def round_off(self) -> float:
        """The relative error that inverting R, and cutting off penalised nodes, leave in the gain."""
        t_final, weights = self.horizon, self.plant.weights
        times = np.append(EVEN_TIMES * t_final, peak_times(self.plant) if callable(weights.R) else [])
        return weights.at(t_final - times[:100]).round_off + self.plant.error

    @cached_property
    def units(self) -> Units:
        """The balanced units, in which the gain must be accurate as it must in the user's."""
        (B, C, F, Cf), A = self._unscaled, self.plant.A
        magnitudes = sum(abs(A(t)) for t in EVEN_TIMES * self.horizon) / len(EVEN_TIMES) if callable(A) else A
        A, E, magnitudes = (sp.csc_array(matrix) for matrix in (self.nominal.A, self.nominal.E, magnitudes))
        outputs = np.vstack([C, F, np.sqrt(self.rate) * Cf])
        return balanced_units(A, E, magnitudes, B, outputs, self.clock, self.horizon, self.solver, self.problem.steady)

    def balanced(self, P: SymmetricTucker) -> SymmetricTucker:
        """P in the units of this form, from the user's. The conversion is exact, since the scales are powers of two."""
        return P.mapped(P.basis / self.pencil.equations[:, None])

    def in_users_units(self, P: SymmetricTucker) -> SymmetricTucker:
        """The inverse of `balanced`."""
        return P.mapped(P.basis * self.pencil.equations[:, None])

    def gain_norms(self, gains: Array) -> Array:
        """The norm of each row of gains in the user's units, and of its block for each part in the balanced ones.

        The last two axes are those measures and the rows.
        """
        parts = [np.einsum("...i,...i,i->...", gains, gains, weights**2) for weights in self.units.weights]
        return np.sqrt(np.stack([np.einsum("...i,...i->...", gains, gains), *parts], axis=-2))

    def gain_floor(self, norms: Array, rtol: float) -> Array:
        """The contract's floor for each of those norms, from their values at some times."""
        return floor_of_rows(norms, self.plant.weights.input_units, len(self.units.weights), rtol)

    @cached_property
    def pencil(self) -> Pencil:
        """The nominal A and E, scaled, as the operator that both methods use."""
        (B, C, F, Cf), problem = self._unscaled, self.problem
        A, E = sp.csc_array(self.nominal.A), sp.csc_array(self.nominal.E)
        sizes = row_norms(B), row_norms(np.vstack([C, F, np.sqrt(self.rate) * Cf]).T), self.rate
        if self._keeps_second_order:
            return second_order_pencil(A, E)
        return pencil_of(A, E, problem.definite, problem.constraints, *sizes, self.units)

    def new_basis(self) -> Basis:
        """An empty basis, whose projection will keep the structure that this problem needs kept."""
        return (SecondOrderBasis if self._keeps_second_order else Basis)(self.pencil, self.units.parts_of_equations)

    @cached_property
    def _keeps_second_order(self) -> bool:
        """Whether the projection must keep the form of a second-order system.

        Another projection of a damped structure may have unstable modes, which matters only on an infinite horizon.
        """
        problem = self.problem
        plain = problem.steady and problem.definite and not (problem.dt or problem.constraints)
        return bool(plain and problem.n > FEW_STATES and is_second_order(problem.A, problem.E))

    @property
    def input_map(self) -> Array:
        """The factor of R⁻¹ that takes this form's input to the user's."""
        return self.nominal.weights.at(np.zeros(1)).inputs.columns

    @cached_property
    def B(self) -> Array:
        return self._unscaled[0] * self.pencil.equations[:, None]

    @cached_property
    def C(self) -> Array:
        return self._unscaled[1] * self.pencil.states

    @cached_property
    def F(self) -> Array:
        return self._unscaled[2] * self.pencil.states

    @cached_property
    def Cf(self) -> Array:
        return self._unscaled[3] * self.pencil.states

    @cached_property
    def observed(self) -> Array:
        """Independent columns that span all that the cost sees of the state."""
        columns = np.vstack(self._unscaled[1:]) * self.pencil.states
        lengths = row_norms(columns)
        columns = (columns[lengths > 0] / lengths[lengths > 0, None]).T
        if not columns.size:
            return columns
        orthonormal, factor, _ = la.qr(columns, mode="economic", pivoting=True, check_finite=False)
        return orthonormal[:, np.abs(factor.diagonal()) > 1e-13]

    @property
    def _unscaled(self) -> tuple[Array, ...]:
        return whitened_parts(self.nominal)


def whitened_parts(plant: Plant) -> tuple[Array, ...]:
    """B, C, F and Cf in the user's units. B is left out where it varies."""
    inputs, cross, outputs, _ = plant.weights.at(np.zeros(1))
    B = np.zeros(0) if callable(plant.B) else dense(plant.B @ inputs.columns)
    return B, outputs.columns.T @ plant.C, cross @ plant.C, plant.weights.terminal.columns.T @ plant.Cf
