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

from ..base import convert, grid
from ..base.arrays import Array, Matrix
from ..base.atomic import as_path, replacing
from ..base.errors import InputError
from ..base.expansion import Expansion
from ..base.npz import Arrays, reading
from ..base.panels import DEGREE, Panels
from ..base.pieces import Pieces
from ..base.report import Report
from ..dense.matrixflow import Signs
from ..problem.frozen import MATRICES
from ..problem.problem import DualProblem, Problem
from ..tensor.truncate import View
from ..tensor.tucker import SymmetricTucker
from .history import History, SignedHistory, StepHistory
from .record import Record

FORMAT_VERSION = 2
OPTIONS = ("breaks", "dt", "indefinite", "filtering")
SMALL = ("A", "B", "C", "first", "last", "columns")
VIEW = ("left", "right", "offset", "floor")
PIECES, PIECE_PARTS = ("gains", "functions"), ("edges", "series")
SPARSE_PARTS = ("data", "indices", "indptr", "shape")


def write(
    path: str | os.PathLike[str],
    problem: Problem,
    times: Array,
    tensor: SymmetricTucker | None,
    report: Report,
    history: History | Record | None,
    known: Matrix | None = None,
) -> None:
    """`known` is the B of an estimator."""
    arrays: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "t_final": problem.t_final,
        "times": times,
        "report": json.dumps(dataclasses.asdict(report)),
    }
    if tensor:
        arrays |= {"time_factor": tensor.time, "core": tensor.core, "basis": tensor.basis}
    if isinstance(history, Record):
        arrays |= {"basis": history.basis, "core": history.core, "last_factor": history.last}
        arrays |= {f"{name}_{part}": getattr(getattr(history, name), part) for name in PIECES for part in PIECE_PARTS}
    elif history:
        arrays |= {"basis": history.basis, "panel_edges": history.gains.edges}
        arrays |= (
            {"panel_gains": history.gains.values}
            if isinstance(history.gains, Panels)
            else {"step_gains": history.gains.series[:, 0]}
        )
        arrays |= {f"small_{name}": getattr(history, name) for name in SMALL}
        arrays |= {f"view_{name}": getattr(history.view, name) for name in VIEW}
        arrays |= {f"signs_{name}": signs for name, signs in (history.signs._asdict() if history.signs else {}).items()}
    arrays |= {name: value for name in OPTIONS if (value := getattr(problem, name))}
    matrices = {name: getattr(problem, name) for name in MATRICES} | ({} if known is None else {"known_B": known})
    for name, matrix in matrices.items():
        if isinstance(matrix, Expansion):
            arrays |= {f"{name}_{part}": getattr(matrix.weights, part) for part in PIECE_PARTS}
            arrays |= {f"{name}_frames": matrix.frames, f"{name}_shape": matrix.shape}
            arrays |= dict(zip((f"{name}_indices", f"{name}_indptr"), matrix.pattern or (), strict=False))
        elif sp.issparse(matrix):
            arrays |= {f"{name}_{part}": getattr(matrix, part) for part in SPARSE_PARTS}
        else:
            arrays[name] = matrix
    with replacing(path) as file:
        np.savez(file, **arrays)


def is_solution(path: Path) -> bool:
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return "format_version.npy" in archive.namelist()
    return False


def read(path: str | os.PathLike[str]) -> tuple[Any, ...]:
    """The fields of a `Solution`, and `known`."""
    path = as_path(path)
    with reading(path, "a saved solution"), zipfile.ZipFile(path) as archive:
        arrays = Arrays(archive)
        version = convert.count("format_version", arrays["format_version"])
        if version > FORMAT_VERSION:
            raise InputError(
                f"its format version is {version}, newer than version {FORMAT_VERSION}, "
                "which this release reads; upgrade dre_tt."
            )
        problem = (DualProblem if "filtering" in arrays else Problem)(
            **{name: load() for name, load in problem_variables(arrays).items()}
        )
        known = _matrix(arrays, "known_B") if problem.filtering else None
        times = grid.time_grid(problem.t_final, None, arrays["times"])
        report, basis = (
            Report.from_dict(json.loads(str(arrays["report"]))),
            convert.real_array("basis", arrays["basis"]),
        )
        history: History | Record | None = _record(arrays, problem, times, basis) if "gains_edges" in arrays else None
        if "panel_edges" in arrays:
            history = _history(arrays, problem, times, basis, report.rtol)
        if isinstance(history, Record) or (history and "core" not in arrays and "time_factor" not in arrays):
            return problem, times, None, report, history, known
        time, core = (convert.real_array(name, arrays[name]) for name in ("time_factor", "core"))
        time_rank, space_rank, _ = core.shape
        if (time.shape, core.shape[2], basis.shape) != ((len(times), time_rank), space_rank, (problem.n, space_rank)):
            raise ValueError(f"factors of shapes {time.shape}, {core.shape} and {basis.shape} do not fit together")
        tensor = SymmetricTucker(convert.frozen(time), convert.frozen(core), basis)
        if history:
            vars(history)["tensor"] = tensor
        return problem, times, tensor, report, history, known


def _checked(arrays: Mapping[str, Array], name: str, *shape: int | None) -> Array:
    array = convert.real_array(name, arrays[name])
    if array.ndim != len(shape) or any(size not in (None, own) for size, own in zip(shape, array.shape, strict=True)):
        raise ValueError(f"{name} of shape {array.shape} does not fit the other arrays")
    return array


def _edges(arrays: Mapping[str, Array], name: str, t_final: float) -> Array:
    edges = _checked(arrays, name, None)
    if len(edges) < 2 or edges[0] or edges[-1] != t_final or not (np.diff(edges) > 0).all():
        raise ValueError(f"{name} does not increase from 0 to t_final")
    return edges


def _pieces(arrays: Mapping[str, Array], name: str, t_final: float, *shape: int | None) -> Pieces:
    edges = _edges(arrays, f"{name}_edges", t_final)
    return Pieces(edges, _checked(arrays, f"{name}_series", len(edges) - 1, None, *shape))


def _record(arrays: Mapping[str, Array], problem: Problem, times: Array, basis: Array) -> Record:
    rank = _checked({"basis": basis}, "basis", problem.n, None).shape[1]
    core = _checked(arrays, "core", None, rank, rank)
    gains, functions = (
        _pieces(arrays, "gains", times[-1], problem.m, rank),
        _pieces(arrays, "functions", times[-1], len(core)),
    )
    return Record(times, basis, gains, functions, core, _checked(arrays, "last_factor", len(core)))


def _history(arrays: Mapping[str, Array], problem: Problem, times: Array, basis: Array, rtol: float) -> History:
    (k, rank), m, edges = arrays["small_columns"].shape, problem.m, _edges(arrays, "panel_edges", times[-1])
    checked = partial(_checked, arrays)
    if basis.shape != (problem.n, rank):
        raise ValueError(f"basis of shape {basis.shape} and the other arrays do not fit together")
    kind = StepHistory if "step_gains" in arrays else History
    gains = (
        Pieces(edges, checked("step_gains", len(times) - 1, m, rank)[:, None])
        if kind is StepHistory
        else Panels(edges, checked("panel_gains", DEGREE * (len(edges) - 1) + 1, m, rank))
    )
    shapes = (k, k), (k, m), (None, k), (k, None), (k, None), (k, rank)
    A, B, C, first, last, columns = (
        checked(f"small_{name}", *shape) for name, shape in zip(SMALL, shapes, strict=True)
    )
    right = checked("view_right", rank, None)
    offset, floor = checked("view_offset", m, right.shape[1]), float(checked("view_floor"))
    view = View(checked("view_left", m, rank), right, offset, floor)
    if "signs_inputs" in arrays:
        signs = Signs(
            *(
                checked(f"signs_{name}", size)
                for name, size in zip(Signs._fields, (m, len(C), last.shape[1]), strict=True)
            )
        )
        return SignedHistory(times, rtol, basis, gains, A, B, C, first, last, columns, view, signs)
    return kind(times, rtol, basis, gains, A, B, C, first, last, columns, view)


def problem_variables(arrays: Mapping[str, Array]) -> dict[str, Callable[[], Any]]:
    """What loads each argument of the problem."""
    names = [*MATRICES, "t_final", *(name for name in OPTIONS[:-1] if name in arrays)]
    return {name: partial(_matrix, arrays, name) for name in names}


def _matrix(arrays: Mapping[str, Array], name: str) -> Matrix:
    """The dense array `name`, or the CSC array or expansion that is stored in parts under that name."""
    if name in arrays:
        return arrays[name]
    if f"{name}_frames" in arrays:
        frames, (rows, columns) = _checked(arrays, f"{name}_frames", None, None), map(int, arrays[f"{name}_shape"])
        pattern = (arrays[f"{name}_indices"], arrays[f"{name}_indptr"]) if f"{name}_indptr" in arrays else None
        if pattern:
            sp.csc_array((frames[0], *pattern), shape=(rows, columns)).check_format(full_check=True)
        return Expansion(_pieces(arrays, name, float(arrays["t_final"]), len(frames)), frames, (rows, columns), pattern)
    data, indices, indptr, shape = (arrays[f"{name}_{part}"] for part in SPARSE_PARTS)
    matrix = sp.csc_array((data, indices, indptr), shape=tuple(shape))
    matrix.check_format(full_check=True)
    return matrix
