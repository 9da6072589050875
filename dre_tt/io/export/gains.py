"""Gains for C, MATLAB, Simulink and spreadsheets."""

import io
import math
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from ...base import convert
from ...base.arrays import Array, dense
from ...base.atomic import as_path, replacing
from ...base.errors import InputError, Notice
from ...base.limits import require_memory
from ...output_feedback.compensator import Compensator
from .compensator_header import compensator_header
from .header import header_of
from .knots import GainSchedule, knots_of

LARGEST_MAT = 2**31 - 1024  # bytes of one variable in a version 5 file
MISLEADING = 1e-2  # the error of interpolating a table, above which there is a notice


def export_gains(
    solution: Any, path: str | os.PathLike[str], t: Any = None, *, rtol: float = 1e-3, dtype: str = "float64"
) -> None:
    """Write the gain for other programs, whole or not at all. docs/formats.md describes the files.

    Parameters
    ----------
    solution : Solution, Controller, Estimator or Compensator
        A controller brings its feed-forward. A compensator goes into a header, with the function `rig_step`.
    path : str or path
        A table ends in `.csv` or `.mat`. A path such as `rig.h` gives a C99 header with the function `rig_input`.
    t : float, array or "adaptive", optional
        The times of a table. By default they are the grid's, with a `Notice` if lines between those would be over
        1 % off. "adaptive" chooses times between which lines are within `rtol`, as a header always does.
    rtol : float
        The relative error of the gain between those times.
    dtype : {"float64", "float32"}
        The precision of a compensator's header. Single precision is refused where it would change the closed loop.
    """
    convert.choice("dtype", dtype, "float64", "float32")
    if isinstance(solution, Compensator):
        if as_path(path).suffix.lower() != ".h" or t is not None:
            raise InputError(f"A compensator is written as a C header, for all times; end {path} with .h, and omit t.")
        header = compensator_header(solution, as_path(path).stem, dtype)
        with writing(path) as text:
            text.write(header)
        return
    if dtype != "float64":
        raise InputError(f"dtype is {dtype!r}, but only a compensator can be written in single precision.")
    law, suffix, rtol = GainSchedule.of(solution), as_path(path).suffix.lower(), convert.tolerance("rtol", rtol, 1e-8)
    if suffix not in (".mat", ".csv", ".h"):
        raise InputError(f"Cannot tell the format of {path}; end its name with .mat or .csv, or for C with .h.")
    if suffix == ".h" and (law.name == "L" or not (t is None or isinstance(t, str))):
        raise InputError(f"{path} is a header, which holds a controller at all times; for a table, use .csv or .mat.")
    if suffix == ".mat":
        import scipy.io

        if t is None:  # before the check of the grid, which takes as long as the export would
            _require_room(law, len(law.grid))
        variables = _matlab_variables(law, _times(law, t, rtol))
        with replacing(path) as file:
            scipy.io.savemat(file, variables)
        return
    with writing(path) as text:
        if suffix == ".h":
            text.write(header_of(law, as_path(path).stem, rtol))
        else:
            write_csv(solution, text, t, rtol)


@contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[IO[str]]:
    """A text file, whole or not at all."""
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "ascii", newline="\n")
        try:
            yield text
        finally:
            text.detach()


def write_rows(file: IO[str], names: Iterable[str], rows: Iterable[Array]) -> None:
    """Write a CSV table with a header of these names, if there are any. Each number keeps all its digits."""
    if header := ",".join(names):
        file.write(header + "\n")
    for row in rows:
        file.write(",".join(map(repr, row.tolist())) + "\n")


def write_csv(source: Any, file: IO[str], t: Any = None, rtol: float = 1e-3) -> None:
    """Write the gain as CSV: the matrix itself for one time t, and otherwise a row for each time."""
    law = GainSchedule.of(source)
    times = _times(law, t, rtol)
    if not times.ndim:
        gain = law.gain(times)
        write_rows(file, [], np.hstack([gain, law.ahead(times[None]).T]) if law.ahead else gain)
        return
    names = ["t", *(f"{law.name}_{i + 1}_{j + 1}" for i, j in np.ndindex(law.shape))]
    names += [f"feedforward_{i + 1}" for i in range(law.shape[0]) if law.ahead]
    rows = (np.hstack([t, law.gain(t).ravel(), law.ahead(t[None])[0] if law.ahead else []]) for t in times)
    write_rows(file, names, rows)


def _times(law: GainSchedule, t: Any, rtol: float) -> Array:
    """The checked times of an export: those given, the grid, or for "adaptive" as few as `rtol` allows."""
    if isinstance(t, str):
        convert.choice("t", t, "adaptive")
        return law.grid if law.stepwise else knots_of(law, rtol)
    if t is not None:
        times = dense(convert.real_array("t", t))
        if not times.size:
            raise InputError("t is empty; give a time, several, or 'adaptive'.")
        return times.ravel() if times.ndim else times
    if len(law.grid) > 1 and not law.stepwise:
        errors = law.sampler.line_errors(
            law.grid[:-1], law.grid[1:], np.array([0.5, 0.97 if law.name == "K" else 0.03])
        )
        if errors.max() > MISLEADING:
            message = (
                f"Interpolating this table would be {errors.max():.0%} off after t = {law.grid[errors.argmax()]:g}"
            )
            warnings.warn(
                f"{message}; for one that may be interpolated, ask for the times 'adaptive'.", Notice, stacklevel=4
            )
    return law.grid


def _require_room(law: GainSchedule, count: int) -> None:
    """Raise an InputError if the gain at so many times does not fit into memory or into a .mat file."""
    shape, remedy = (*law.shape, count), "export fewer times"
    if 8 * math.prod(shape) > LARGEST_MAT:
        raise InputError(f"K at all times has the shape {shape}, over the 2 GB that a .mat file holds; {remedy}.")
    require_memory(2 * math.prod(shape), "K at all times", remedy)


def _matlab_variables(law: GainSchedule, times: Array) -> dict[str, Array]:
    """The variables of a .mat file, with time as the last axis of the gain."""
    ahead = {"feedforward": law.ahead(np.atleast_1d(times))} if law.ahead else {}
    if not times.ndim:
        return {law.name: law.gain(times), "t": times} | ahead
    _require_room(law, len(times))
    gains = np.empty((*law.shape, len(times)), order="F")
    for j, t in enumerate(times):
        gains[:, :, j] = law.gain(t)
    return {law.name: gains, "t": times[:, None]} | ahead
