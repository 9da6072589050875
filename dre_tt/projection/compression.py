"""From an iterate to what is stored: the part of its basis that P and the gain need, and few functions of time."""

from dataclasses import replace

import numpy as np

from ..base.arrays import Array, flattened
from ..dense.column_selection import needed_columns
from ..dense.constant.doubling import Doubling
from ..dense.iterate import Iterate, gain_measure
from ..dense.stepper import Stepper
from ..dense.varying.prefix_scan import PrefixScan
from ..solution.history import History
from ..solution.sources import Checkpoints, Interpolant, OutOfReach
from ..tensor.collect import Piece, collect, collect_slices
from ..tensor.truncate import GainMeasure
from ..tensor.tucker import SymmetricTucker
from ..time.expansion import Expansion
from ..time.piecewise import Piecewise
from .basis_loop import Candidate

WORTH_TRUNCATING = 32  # On a basis with no more vectors, P keeps all its digits.
SMALL_HISTORY = 2e6  # numbers of P, up to which the dense path keeps them all


def history_of(candidate: Candidate, kind: str, times: Array) -> tuple[History, float]:
    """What a solution keeps of a completed iterate, and the relative error that compressing it adds to the gain.

    The basis is cut to the columns that P and the gain need. A constant equation is kept itself, and gives P at any
    time. Otherwise P is kept as a function of time.
    """
    space, stepper, iterate = candidate
    equation, accuracy, gains = iterate.equation, iterate.accuracy, iterate.dense or iterate.gains
    allowed = accuracy.rtol if iterate.flow else accuracy.truncation
    if equation.compression:
        columns, lost = needed_columns(iterate, accuracy.truncation, allowed, gains)
        gains = gains.with_rows(np.tensordot(gains.rows, columns, 1))
        return History(times, space.lifted(columns), gains, OutOfReach()), lost
    if kind == "euler" and not (equation.varying or iterate.square_roots):  # its gain came from P, and can again
        measure = gain_measure(equation, equation.constant, iterate.floor, iterate.sizes)
        tensor, lost = _tensor(iterate.slices, accuracy.rtol, measure)
        return History.of(times, tensor.mapped(space.lifted(tensor.basis))), lost
    small = (
        not equation.projected and iterate.slices and iterate.slices.nbytes <= 8 * SMALL_HISTORY and not iterate.flow
    )
    columns, lost = np.eye(len(iterate)), 0.0
    if not small and len(iterate) > WORTH_TRUNCATING:
        columns, lost = needed_columns(iterate, accuracy.truncation, allowed, gains)
    if columns.shape[1] < len(iterate):
        gains = gains.with_rows(np.tensordot(gains.rows, columns, 1))
    source: Checkpoints | Interpolant
    if isinstance(stepper, Doubling | PrefixScan) and not equation.varying:
        source = _checkpoints(stepper, iterate, kind, columns)
    else:
        source = _interpolant(iterate, columns, bool(small))
        if small and kind == "discrete" and not accuracy.steady:
            source = replace(source, equation=equation)
    return History(times, space.lifted(columns), gains, source), lost


def _checkpoints(stepper: Stepper, iterate: Iterate, kind: str, columns: Array) -> Checkpoints:
    """A constant equation as the source of its own P, which is kept on the `columns`."""
    equation, flow = iterate.equation, iterate.flow
    at = stepper.coefficients if isinstance(stepper, Doubling) else equation.constant
    measure = gain_measure(equation, at, iterate.floor, iterate.sizes)
    measure = replace(measure, left=measure.left @ columns, right=columns.T @ measure.right)
    # On the whole space, P has small entries that only square roots resolve.
    is_exact = iterate.square_roots or equation.projected
    first = flow.factor(iterate.states[-1], equation.weights.signed) if flow and is_exact else None
    without_norms = replace(equation, metric=np.zeros((0, 0)), part_metrics=())
    return Checkpoints(without_norms, kind, iterate.accuracy, columns, measure, first)


def _tensor(slices: Expansion | None, rtol: float, measure: GainMeasure) -> tuple[SymmetricTucker, float]:
    """The values of P at all nodes as a truncated tensor, and the relative error of its gain."""
    assert slices
    if slices.core_slices is None:
        return collect_slices(iter(slices.weights.rows.reshape(-1, *slices.shape)), rtol, measure)
    return collect([Piece(slices.weights.rows, slices.table, smooth=False)], rtol, measure)


def _interpolant(iterate: Iterate, columns: Array, whole: bool) -> Interpolant:
    """P on the `columns`, as a function of time. Unless it is kept `whole`, its time rank is truncated."""
    slices, rtol, last = iterate.slices, iterate.accuracy.rtol, columns.T @ iterate.equation.terminal.matrix() @ columns
    assert slices
    if iterate.accuracy.steady:
        last = columns.T @ iterate.slices_at(iterate.to_go) @ columns
        return Interpolant(Expansion.through(Piecewise.constant(iterate.accuracy.to_go, last)), last.ravel(), rtol)
    if whole:
        return Interpolant(slices, last.ravel(), rtol)
    if slices.core_slices is not None:
        table = np.concatenate([columns.T @ slices.table @ columns, last[None]])
        weights = slices.weights.with_rows(np.pad(slices.weights.rows, ((0, 0), (0, 1))))
        return Interpolant(Expansion(weights, flattened(table), last.shape), np.eye(len(table))[-1], rtol)
    values = (columns.T @ row.reshape(slices.shape) @ columns for row in slices.weights.rows)
    tensor = collect_slices(iter([last, *values]), rtol, GainMeasure.blind(len(last)), space=False)[0]
    functions = slices.weights.with_rows(tensor.time[-2::-1].copy())
    return Interpolant(Expansion(functions, flattened(tensor.core), last.shape), tensor.time[-1], rtol)
