"""The file format of a saved solution, which docs/formats.md describes."""

import dataclasses
import json
import os
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base import convert, grid
from ..base.arrays import Array, Matrix
from ..base.atomic import as_path, replacing
from ..base.errors import InputError
from ..base.npz import Arrays, reading
from ..base.report import Report
from ..problem.problem import Problem
from ..tensor.tucker import SymmetricTucker

FORMAT_VERSION = 1
MATRICES = ("A", "B", "C", "E", "Q", "R", "N", "Qf", "Cf")
SPARSE_PARTS = ("data", "indices", "indptr", "shape")


def write(
    path: str | os.PathLike[str], problem: Problem, times: Array, tensor: SymmetricTucker, report: Report
) -> None:
    arrays: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "t_final": problem.t_final,
        "times": times,
        "time_factor": tensor.time,
        "core": tensor.core,
        "basis": tensor.basis,
        "report": json.dumps(dataclasses.asdict(report)),
    }
    for name in MATRICES:
        matrix = getattr(problem, name)
        if sp.issparse(matrix):
            arrays |= {f"{name}_{part}": getattr(matrix, part) for part in SPARSE_PARTS}
        else:
            arrays[name] = matrix
    with replacing(path) as file:
        np.savez(file, **arrays)


def read(path: str | os.PathLike[str]) -> tuple[Problem, Array, SymmetricTucker, Report]:
    path = as_path(path)
    with reading(path, "a saved solution"), zipfile.ZipFile(path) as archive:
        arrays = Arrays(archive)
        version = convert.count("format_version", arrays["format_version"])
        if version > FORMAT_VERSION:
            raise InputError(
                f"its format version is {version}, newer than version {FORMAT_VERSION}, "
                "which this release reads; upgrade dre_tt."
            )
        problem = Problem(**{name: matrix_in(arrays, name) for name in MATRICES}, t_final=arrays["t_final"])
        times = grid.time_grid(problem.t_final, None, arrays["times"])
        time, core, basis = (convert.real_array(name, arrays[name]) for name in ("time_factor", "core", "basis"))
        time_rank, space_rank, _ = core.shape
        if (time.shape, core.shape[2], basis.shape) != ((len(times), time_rank), space_rank, (problem.n, space_rank)):
            raise ValueError(f"factors of shapes {time.shape}, {core.shape} and {basis.shape} do not fit together")
        return problem, times, SymmetricTucker(time, core, basis), Report.from_dict(json.loads(str(arrays["report"])))


def matrix_in(arrays: Mapping[str, Array], name: str) -> Matrix:
    """The dense array `name`, or the CSC array that is stored in parts under that name."""
    if name in arrays:
        return arrays[name]
    data, indices, indptr, shape = (arrays[f"{name}_{part}"] for part in SPARSE_PARTS)
    matrix = sp.csc_array((data, indices, indptr), shape=tuple(shape))
    matrix.check_format(full_check=True)
    return matrix
