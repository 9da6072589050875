"""Gains for MATLAB, Simulink and spreadsheets."""

import io
import math
import os
from typing import IO, Any

import numpy as np
import scipy.io

from ..base import convert
from ..base.arrays import Array
from ..base.atomic import as_path, replacing
from ..base.errors import InputError
from ..base.limits import require_memory
from ..solution.solution import Solution

LARGEST_MAT = 2**31 - 1024  # bytes of one variable in a version 5 file


def export_gains(solution: Solution, path: str | os.PathLike[str], t: Any = None) -> None:
    """Write K at all grid times, or at the one time `t`, to a `.mat` or `.csv` file.

    A `.mat` file holds `t` and the m x n x times array `K`. A CSV file for one time is the plain m x n matrix. For all
    times it has a header, and then rows t, K_1_1, K_1_2, … with K row by row.
    """
    convert.instance("solution", solution, Solution, "pass the result of solve")
    suffix = as_path(path).suffix.lower()
    if suffix not in (".mat", ".csv"):
        raise InputError(f"Cannot tell the format of {path}; end its name with .mat or .csv.")
    with replacing(path) as file:
        if suffix == ".mat":
            scipy.io.savemat(file, _matlab_variables(solution, t))
        else:
            text = io.TextIOWrapper(file, "ascii", newline="\n")
            write_csv(solution, text, t)
            text.detach()


def write_csv(solution: Solution, file: IO[str], t: Any = None) -> None:
    def write(values: Array) -> None:
        file.write(",".join(map(repr, values.tolist())) + "\n")

    if t is not None:
        for row in solution.gain(t):
            write(row)
        return
    names = (f"K_{i + 1}_{j + 1}" for i, j in np.ndindex(solution.problem.m, solution.problem.n))
    file.write(",".join(["t", *names]) + "\n")
    for time in solution.times:
        write(np.append(time, solution.gain(time)))


def _matlab_variables(solution: Solution, t: Any) -> dict[str, Array]:
    if t is not None:
        return {"K": solution.gain(t), "t": np.array(float(t))}
    shape = solution.problem.m, solution.problem.n, len(solution.times)
    remedy = "export one time, or solve on fewer steps"
    if 8 * math.prod(shape) > LARGEST_MAT:
        raise InputError(f"K at all times has the shape {shape}, over the 2 GB that a .mat file holds; {remedy}.")
    require_memory(2 * math.prod(shape), "K at all times", remedy)
    K = np.empty(shape, order="F")
    for j, time in enumerate(solution.times):
        K[:, :, j] = solution.gain(time)
    return {"K": K, "t": solution.times[:, None]}
