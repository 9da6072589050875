"""Galerkin projection of a plant: on a basis, or on all that is free."""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from ..base.arrays import Array, Matrix, dense, is_diagonal, row_norms, transposed
from ..base.threads import product
from ..dense.equation import Equation
from ..dense.iterate import gain_floor, gain_measure
from ..problem.folding import FreePart
from ..sparse.balance import balancing_scales, power_of_two
from ..sparse.basis import AT_ONCE, Basis
from ..sparse.units import small_balanced_units
from ..tensor.truncate import GainMeasure
from ..tensor.tucker import SymmetricTucker
from ..time.expansion import Expansion, mapped, value_at
from .form import StandardForm
from .nominal import EVEN_TIMES
from .plant import Plant

EACH_STATE_A_PART = 40  # states, up to which the dense path needs no sparse algebra to find the balanced units


class Space(Protocol):
    """What the equation is projected on: columns V for the adjoint and U for the state, with VᵀEU = I at t_final."""

    def equation(self) -> Equation:
        """The projected equation."""

    def lifted(self, columns: Array) -> Array:
        """V · columns, in the user's units. There may be rows for a leading part of V only."""


class Subspace:
    """The space of a basis. Each projection reuses the work on the columns that the last one had."""

    def __init__(self, form: StandardForm, basis: Basis, plant: Plant | None = None) -> None:
        self.form, self.basis, self.plant = form, basis, plant or form.plant
        self._known: Any = None

    def equation(self) -> Equation:
        """The Galerkin projection of the equation. Only the rows and columns of new vectors are computed."""
        basis, plant, pencil, known = self.basis, self.plant, self.form.pencil, self._known
        if known and len(known) == len(basis):
            return known
        old, equations, states = len(known) if known else 0, pencil.equations[:, None], pencil.states[:, None]
        weights = [1.0, *self.form.units.weights]
        earlier = [known.metric, *known.part_metrics] if known else [np.zeros((0, 0))] * len(weights)
        metric, *part_metrics = (self._metric(M, w / pencil.states) for M, w in zip(earlier, weights, strict=True))
        A = self._projected(plant.A, known and known.A) if callable(plant.A) else basis.A.copy()
        E = self._projected(plant.E, known and known.E) if callable(plant.E) else None
        B = _appended(known and known.B, mapped(plant.B, lambda B: basis.coordinates(equations * dense(B), old)), -2)
        C, Cf = (mapped(M, lambda rows: basis.observed(dense(rows) * states.T, old)) for M in (plant.C, plant.Cf))
        C, Cf = _appended(known and known.C, C, -1), _appended(known and known.Cf, Cf, -1)
        self._known = Equation(
            A,
            B,
            C,
            Cf,
            plant.weights,
            metric,
            E,
            self.form.problem.filtering,
            len(basis) < self.form.free,
            part_metrics=tuple(part_metrics),
            rounding=basis.rounding(),
        )
        return self._known

    def restrict(self, columns: Array) -> None:
        """Replace V by V · columns, for orthonormal `columns`."""
        self._known = self.equation().restricted(columns)
        self.basis.restrict(columns)

    def lifted(self, columns: Array) -> Array:
        """V · columns, in the user's units."""
        vectors = product(self.basis.V[:, : len(columns)], columns)
        vectors *= self.form.pencil.equations[:, None]
        return vectors

    def dual_columns(self) -> tuple[Array, Array]:
        """U and V in the user's units. The transposed system tests its equations with U, and has its state in V."""
        pencil, V = self.form.pencil, self.basis.V
        return pencil.states[:, None] * self.basis.trial(V), pencil.equations[:, None] * V

    def _metric(self, known: Array, weights: Array) -> Array:
        """The Gram matrix of diag(weights) EᵀV. That of its leading columns is `known`."""
        basis, pencil, old = self.basis, self.form.pencil, len(known)
        metric = np.pad(known, (0, len(basis) - old))
        for start in range(old, len(basis), width := 1 + AT_ONCE // pencil.n):
            new = slice(start, start + width)
            rows = pencil.Et @ np.ascontiguousarray(basis.V[:, new])
            rows *= weights[:, None]
            metric[new, new] = rows.T @ rows
            if start:
                rows *= weights[:, None]
                metric[:start, new] = product(basis.V[:, :start].T, pencil.E @ rows)
                metric[new, :start] = metric[:start, new].T
        return metric

    def _projected(self, matrix: Expansion, known: Expansion | None) -> Expansion:
        """VᵀMU for each matrix M of an expansion. Those for the leading columns of the basis are `known`."""
        pencil, V, old = self.form.pencil, self.basis.V, known.shape[0] if known else 0
        equations, states, U = pencil.equations[:, None], pencil.states[:, None], self.basis.trial(V)
        if self.form.problem.constraints:
            U = _free_columns(self.form, states * U) / states
        left, right = np.multiply(equations, V[:, old:], order="C"), np.multiply(states, U[:, old:], order="C")
        table = matrix.table
        result = np.empty((len(table), V.shape[1], V.shape[1]))
        for small, large in zip(result, table, strict=True):
            small[:, old:] = product(V.T, equations * (large @ right))
            if old:
                small[old:, :old] = product(U[:, :old].T, states * (large.T @ left)).T
        if known:
            result[:, :old, :old] = known.table
        return matrix.with_table(result)


class WholeSpace:
    """No projection at all: the dense equation for EᵀPE, balanced (Osborne, J. ACM 7, 1960)."""

    def __init__(self, form: StandardForm) -> None:
        problem, plant = form.problem, form.plant
        if problem.constraints:
            V, chosen = form.pencil.coordinates()
            U: Array = np.zeros(V.shape)
            U[chosen, np.arange(len(chosen))] = form.pencil.states[chosen]
            V = form.pencil.equations[:, None] * V
            U = _free_columns(form, U) if callable(plant.A) else U
            rows = problem.E.T @ V
        else:
            E = dense(value_at(plant.E, problem.t_final))
            scales = power_of_two(1 / np.abs(E).max(axis=1))
            V = (np.linalg.inv(scales[:, None] * E) * scales).T
            U = rows = np.eye(len(E))
            chosen = np.arange(len(E))
        small = len(V.T) <= EACH_STATE_A_PART
        if not small and np.ptp(form.units.states):  # Osborne's iteration would not move a whole part
            units = form.units.states[chosen]
            V, U, rows = V / units, U * units, rows / units
        equation = self._on(form, V, U, rows)
        at = equation.at(EVEN_TIMES * form.horizon)
        outputs = np.hstack([_columns_of(at.H.columns), np.sqrt(form.rate) * equation.terminal.columns])
        magnitudes = _mean(at.A, 2)
        scales = balancing_scales(magnitudes, _mean(at.G.columns, 1), row_norms(outputs), form.rate)
        self.V, rows = V / scales, rows / scales
        equation = equation if (scales == 1).all() else self._on(form, self.V, U * scales, rows)
        if small:
            A, similar = at.A.mean(axis=0) if at.A.ndim > 2 else at.A, scales / scales[:, None]
            units = small_balanced_units(
                A * similar, magnitudes * similar, outputs.T * scales, form.clock, form.horizon
            )
            blocks = [np.diag(units)] if np.ptp(units * scales) else []
        else:
            blocks = [weights[weights > 0, None] * rows[weights > 0] for weights in form.units.weights]
        exact_A = (
            not (problem.constraints or at.F.any()) and is_diagonal(V) and (np.frexp(V.diagonal())[0] == 0.5).all()
        )
        self._equation = replace(equation, part_metrics=tuple(block.T @ block for block in blocks), exact_A=exact_A)

    def equation(self) -> Equation:
        return self._equation

    def lifted(self, columns: Array) -> Array:
        return self.V @ columns

    @staticmethod
    def _on(form: StandardForm, V: Array, U: Array, rows: Array) -> Equation:
        """The equation in the coordinates with the columns V and U, where `rows` is EᵀV."""
        plant, plain = form.plant, V.shape[0] == V.shape[1] and (U == V).all() and np.trace(V) == V.sum() == len(V)

        def projected(matrix: Any, left: bool, right: bool) -> Any:
            def image(M: Matrix) -> Array:
                M = M @ U if right and not plain else dense(M)
                return V.T @ M if left and not plain else M

            return mapped(matrix, image, stacks=True)

        A, B = projected(plant.A, True, True), projected(plant.B, True, False)
        C, Cf = projected(plant.C, False, True), projected(plant.Cf, False, True)
        E = projected(plant.E, True, True) if callable(plant.E) else None
        return Equation(A, B, C, Cf, plant.weights, transposed(rows) @ rows, E, form.problem.filtering, projected=False)


def _appended(known: Any, new: Any, axis: int) -> Any:
    """A projected matrix or expansion, with the rows or the columns of new vectors."""
    if known is None:
        return new
    if isinstance(new, Expansion):
        return new.with_table(np.concatenate([known.table, new.table], axis))
    return np.concatenate([known, new], axis)


def _columns_of(factors: Array) -> Array:
    """Columns whose square is the mean of the squares of a stack of factors."""
    return np.hstack([*factors]) / np.sqrt(len(factors)) if factors.ndim > 2 else factors


def _mean(matrices: Array, axes: int) -> Array:
    """The root mean square over the times: of each entry, or for one axis of each row's norm."""
    squares = matrices**2 if axes == 2 else (matrices**2).sum(axis=-1)
    return np.sqrt(squares.mean(axis=0) if squares.ndim > axes else squares)


def _free_columns(form: StandardForm, U: Array) -> Array:
    """The part of A that varies can tell a state from its free part."""
    return FreePart(None, form.problem.E, form.problem.constraints).kept(U.T).T


def nominal_measure(form: StandardForm, basis: Basis, slices: Array, rtol: float) -> GainMeasure:
    """The gain of the nominal plant with the floor of the contract, given X in the basis at some times."""
    equation = Subspace(form, basis, form.nominal).equation()
    at = equation.constant
    norms = equation.norms(at, at.input_map @ at.signed_Bt @ slices, whole=True)
    return gain_measure(equation, at, gain_floor(equation, at, norms, slices, rtol), norms)


def absorbed(basis: Basis, tensor: SymmetricTucker) -> SymmetricTucker:
    """Extend a basis to hold a tensor, and return the tensor in that basis."""
    basis.extend(tensor.basis)
    coordinates = basis.coordinates(basis.weighted(tensor.basis))
    return SymmetricTucker(tensor.time, coordinates @ tensor.core @ coordinates.T, basis.V)
