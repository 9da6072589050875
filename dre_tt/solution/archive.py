"""The file format of a saved solution, which docs/formats.md describes."""

import dataclasses
import json
import os
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base import convert
from ..base.accuracy import Accuracy
from ..base.arrays import Array, Matrix
from ..base.atomic import as_path, replacing
from ..base.errors import ConvergenceError, InputError
from ..base.npz import Arrays, reading
from ..base.report import Report
from ..dense.equation import Equation
from ..dense.routes import KINDS, STEPWISE
from ..dense.square_roots import Factor
from ..dense.weights import Weights
from ..problem.at_one_time import MATRICES
from ..problem.problem import DualProblem, Problem
from ..tensor.truncate import GainMeasure
from ..tensor.tucker import SymmetricTucker
from ..time import grid
from ..time.expansion import Expansion
from ..time.piecewise import Piecewise
from .history import GainFirst, History
from .sources import Checkpoints, Interpolant, OutOfReach
from .upgrade import upgraded

FORMAT_VERSION = 4
OPTIONS = ("breaks", "dt", "indefinite")
SPARSE_PARTS = ("data", "indices", "indptr", "shape")

Stored = Mapping[str, Any]


def write(path: str | os.PathLike[str], solution: Any, compact: bool, known: tuple[Any, Any] | None = None) -> None:
    """Write a solution to one file. For an estimator, `known` has the B and D of its known input."""
    problem, history = solution.problem, solution.history
    arrays = {"format_version": FORMAT_VERSION, "kind": solution.kind}
    arrays |= {"t_final": problem.t_final, "times": solution.times}
    arrays["report"] = json.dumps(dataclasses.asdict(solution.report))
    arrays |= {name: value for name in (*OPTIONS, "filtering") if (value := getattr(problem, name))}
    for name in MATRICES:
        arrays |= _parts(name, getattr(problem, name))
    if known is not None:
        arrays |= _parts("known_B", known[0]) | ({} if known[1] is None else _parts("known_D", known[1]))
    if isinstance(problem.D, np.ndarray):
        arrays["feed_through"] = problem.D
    if isinstance(history, GainFirst) and not compact:
        with suppress(ConvergenceError):  # a file has the tensor wherever that is of a reasonable size
            history = history if history.of_P.large else history.of_P
    arrays |= _parts("gains", history.gains) if history.gains else {}
    if isinstance(history, GainFirst):
        arrays |= {"gain_first": True} | ({} if history.gain_basis is None else {"gain_basis": history.gain_basis})
    else:
        arrays |= _parts_of_P(history, compact)
    with replacing(path) as file:
        np.savez(file, **arrays)


def _parts_of_P(history: History, compact: bool) -> dict[str, Any]:
    """The arrays that store the basis and the source of P. docs/formats.md lists them."""
    source = history.source
    arrays: dict[str, Any] = {"basis": history.basis}
    if not (compact or history.gain_alone) or history.gains is None:
        arrays |= {"time_factor": history.tensor.time, "core": history.tensor.core}
    if isinstance(source, Checkpoints):
        equation, weights = source.equation, source.equation.weights
        small = {name: getattr(equation, name) for name in ("A", "B", "C", "Cf")}
        small |= {
            "Q": weights.Q,
            "R": weights.R,
            "N": weights.N,
            "Qf": weights.terminal,
            "first": source.state(history.times[-1]),
        }
        small |= {"columns": source.columns, "kind": source.kind, "original": source.original}
        for name, value in small.items():
            arrays |= _parts(f"small_{name}", value)
        arrays |= {
            f"view_{field.name}": getattr(source.measure, field.name) for field in dataclasses.fields(GainMeasure)
        }
    elif isinstance(source, OutOfReach):
        arrays["gain_only"] = True
    elif history.gains and isinstance(source, Interpolant):
        arrays |= _parts("functions", source.slices.weights) | {"last_factor": source.last}
        arrays |= {} if source.core is None else {"functions_core": source.core}
        if source.core is not None and "core" in arrays:
            arrays["functions_core"] = np.zeros(0)  # it is the tensor's
    return arrays


def _parts(name: str, value: Any) -> dict[str, Any]:
    """The arrays that store one matrix, factor or function of time, under names that begin with `name`."""
    parts: dict[str, Any]
    if isinstance(value, Piecewise):
        parts = {"edges": value.edges, "nodes": value.nodes, "values": value.rows}
    elif isinstance(value, Expansion):
        parts = {"frames": value.core_slices, "shape": value.shape} | dict(
            zip(SPARSE_PARTS[1:], value.pattern or (), strict=False)
        )
        return _parts(name, value.weights) | {f"{name}_{key}": part for key, part in parts.items() if part is not None}
    elif isinstance(value, Factor):
        parts = {"root": value.columns, "signs": value.all_signs}
    elif sp.issparse(value):
        parts = {part: getattr(value, part) for part in SPARSE_PARTS}
    else:
        return {name: value}
    return {f"{name}_{key}": part for key, part in parts.items()}


def is_solution(path: Path) -> bool:
    """Whether the file is one that `write` made."""
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return "format_version.npy" in archive.namelist()
    return False


def read(path: str | os.PathLike[str], find_P: Callable[[Problem, Array, float], History]) -> tuple[Any, ...]:
    """The fields of a `Solution`, and `known`. `find_P` takes a problem, its grid and rtol."""
    path = as_path(path)
    with reading(path, "a saved solution"), zipfile.ZipFile(path) as archive:
        if "format_version" not in (stored := Arrays(archive)):
            raise InputError("it is not a saved solution, but perhaps a model; solve it first, as by 'dre-tt solve'.")
        arrays = _current(stored)
        arguments = {name: load() for name, load in problem_variables(arrays).items()}
        problem = (DualProblem if "filtering" in arrays else Problem)(**arguments)
        if "feed_through" in arrays:
            vars(problem)["D"] = _checked(arrays, "feed_through", problem.p, problem.m)
        known = [
            _matrix(arrays, name) for name in ("known_B", "known_D") if name in arrays or f"{name}_shape" in arrays
        ]
        if problem.filtering and not known:
            raise KeyError("known_B")
        times = grid.time_grid((problem.dt or 1.0) if problem.steady else problem.t_final, None, arrays["times"])
        report, kind = Report.from_dict(json.loads(str(arrays["report"]))), str(arrays["kind"])
        history: History | GainFirst
        if "gain_first" in arrays:
            basis = _checked(arrays, "gain_basis", problem.n, None) if "gain_basis" in arrays else None
            gains = _piecewise(arrays, "gains", problem.m, problem.n if basis is None else basis.shape[1])
            history = GainFirst(times, gains, partial(find_P, problem, times, report.rtol), basis)
        else:
            history = _history(arrays, problem, times, report.rtol)
        return problem, times, None, report, history, kind, known


def problem_variables(arrays: Stored) -> dict[str, Callable[[], Any]]:
    """What loads each argument of the problem."""
    arrays = _current(arrays)
    names = [*MATRICES, "t_final", *(name for name in OPTIONS if name in arrays)]
    return {name: partial(_matrix, arrays, name) for name in names} | {"t_final": lambda: arrays["t_final"][()]}


def _current(arrays: Stored) -> Stored:
    """The arrays of a file in the present format, upgraded if they are of an earlier one."""
    version = convert.count("format_version", arrays["format_version"])
    if version > FORMAT_VERSION:
        raise InputError(
            f"its format version is {version}, newer than version {FORMAT_VERSION}, "
            "which this release reads; upgrade dre_tt."
        )
    return arrays if version == FORMAT_VERSION else upgraded(arrays, version)


def _history(arrays: Stored, problem: Problem, times: Array, rtol: float) -> History:
    """The gain and the source of P from a file's arrays, with every shape checked."""
    basis, tensor = _checked(arrays, "basis", problem.n, None), None
    rank = basis.shape[1]
    if "time_factor" in arrays or "gains_edges" not in arrays:
        core = _checked(arrays, "core", None, rank, rank)
        tensor = SymmetricTucker(_checked(arrays, "time_factor", len(times), len(core)), core, basis)
        if "gains_edges" not in arrays:
            return History.of(times, tensor)
    source: Checkpoints | Interpolant | OutOfReach
    if "gain_only" in arrays:
        source = OutOfReach()
    elif "small_A" in arrays:
        source = _checkpoints(arrays, problem, times, rank, rtol)
    else:
        core_slices = None
        if "functions_core" in arrays:
            core_slices = _checked(
                arrays, "core" if arrays["functions_core"].ndim == 1 else "functions_core", None, rank, rank
            )
            core_slices = core_slices.reshape(len(core_slices), rank**2)
        count = rank**2 if core_slices is None else len(core_slices)
        slices = Expansion(_piecewise(arrays, "functions", count), core_slices, (rank, rank))
        source = Interpolant(slices, _checked(arrays, "last_factor", count), rtol)
    history = History(times, basis, _piecewise(arrays, "gains", problem.m, rank), source)
    return history.holding(tensor) if tensor and source.core is None else history


def _checkpoints(arrays: Stored, problem: Problem, times: Array, rank: int, rtol: float) -> Checkpoints:
    """The stored small equation, from which P at any time can be computed again."""
    checked, m, kind = partial(_checked, arrays), problem.m, str(arrays["small_kind"])
    convert.choice("small_kind", kind, *(name for name in KINDS if name != "euler"))
    columns = checked("small_columns", None, rank)
    k = len(columns)
    C, Cf = checked("small_C", None, k), checked("small_Cf", None, k)

    def factor(name: str, size: int) -> Factor:
        root = checked(f"{name}_root", size, None)
        signs = np.sign(checked(f"{name}_signs", root.shape[1]))
        return Factor(root, signs if (signs < 0).any() else None)

    running = checked("small_Q", len(C), len(C)), checked("small_R", m, m), checked("small_N", len(C), m)
    weights = Weights(*running, factor("small_Qf", len(Cf)), problem.indefinite)
    equation = Equation(checked("small_A", k, k), checked("small_B", k, m), C, Cf, weights, np.zeros((0, 0)))
    right = checked("view_right", rank, None)
    offset, scales = checked("view_offset", m, right.shape[1]), checked("view_scales", None, m)
    if not (len(scales) and right.shape[1] % len(scales) == 0 and (scales > 0).all()):
        raise ValueError("view_scales and view_right do not fit together")
    measure = GainMeasure(checked("view_left", m, rank), right, offset, checked("view_floor", *scales.shape), scales)
    accuracy = Accuracy(rtol, times[-1] - times[::-1], between=kind not in STEPWISE)
    return Checkpoints(
        equation, kind, accuracy, columns, measure, factor("small_first", k), bool(arrays["small_original"])
    )


def _checked(arrays: Stored, name: str, *shape: int | None) -> Array:
    """The stored array `name`, which must be finite and have this shape. None stands for any length."""
    array = convert.real_array(name, arrays[name])
    if array.ndim != len(shape) or any(size not in (None, own) for size, own in zip(shape, array.shape, strict=True)):
        raise ValueError(f"{name} of shape {array.shape} and the other arrays do not fit together")
    return array


def _piecewise(arrays: Stored, name: str, *shape: int | None) -> Piecewise:
    """The piecewise polynomial that is stored under `name`, whose values must have this shape."""
    edges, nodes = _checked(arrays, f"{name}_edges", None), _checked(arrays, f"{name}_nodes", None)
    if len(edges) < 2 or edges[0] or edges[-1] != arrays["times"][-1] or not (np.diff(edges) > 0).all():
        raise ValueError(f"{name}_edges does not increase from 0 to t_final")
    rows, pieces = _checked(arrays, f"{name}_values", None, *shape), len(edges) - 1
    if not (np.diff(nodes) > 0).all() or len(rows) not in (pieces * len(nodes), pieces * (len(nodes) - 1) + 1):
        raise ValueError(f"{name}_nodes and {name}_values do not fit together")
    return Piecewise.from_rows(edges, nodes, rows)


def _matrix(arrays: Stored, name: str) -> Matrix:
    """The dense array `name`, or the CSC array or expansion that is stored in parts under that name."""
    if name in arrays:
        return arrays[name]
    rows, columns = map(int, arrays[f"{name}_shape"])
    pattern = (arrays[f"{name}_indices"], arrays[f"{name}_indptr"]) if f"{name}_indptr" in arrays else None
    count = len(pattern[0]) if pattern else rows * columns
    if pattern:
        sp.csc_array((np.ones(count), *pattern), shape=(rows, columns)).check_format(full_check=True)
    if f"{name}_edges" not in arrays:
        return sp.csc_array((arrays[f"{name}_data"], *(pattern or ())), shape=(rows, columns))
    core_slices = _checked(arrays, f"{name}_frames", None, count) if f"{name}_frames" in arrays else None
    return Expansion(
        _piecewise(arrays, name, count if core_slices is None else len(core_slices)),
        core_slices,
        (rows, columns),
        pattern,
    )
