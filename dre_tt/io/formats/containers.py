"""Which reader a file needs, judged by its content before its name."""

import re
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from ...base.errors import InputError
from ...base.npz import Arrays, read_array, reading
from ...solution.archive import problem_variables
from . import abaqus, matlab, numpy_files, octave, text, workbook
from . import harwell_boeing as harwell
from . import matrix_market as market
from .entry import ZIP, Entry
from .numerals import decoded
from .variables import Variables, text_variable

HDF5, NPY, OLD_EXCEL = b"\x89HDF", b"\x93NUMPY", b"\xd0\xcf\x11\xe0"
HARWELL_SUFFIXES = (".hb", ".rb", ".rua", ".rsa", ".rra", ".rza", ".matrix")
CONTAINER_SUFFIXES = (".mat", ".npz", ".xlsx", ".xlsm")
MATRIX_SUFFIXES = (
    ".csv",
    ".tsv",
    ".txt",
    ".dat",
    ".asc",
    ".mtx",
    ".mm",
    ".npy",
    *HARWELL_SUFFIXES,
    *CONTAINER_SUFFIXES,
)


def variables_in(entry: Entry, files: ExitStack, tabulate: text.Tabulate = text.table) -> Variables | None:
    """The named variables of a file, or None if it has none. What stays open for them is entered in `files`."""
    start = entry.start()
    if start.startswith(ZIP) or entry.suffix in (".npz", ".xlsx", ".xlsm"):
        file = files.enter_context(entry.open())
        archive = files.enter_context(zipfile.ZipFile(file))
        if "[Content_Types].xml" in archive.namelist():
            return workbook.variables(file, files, tabulate)
        arrays = Arrays(archive)
        return problem_variables(arrays) if "format_version" in arrays else numpy_files.variables(arrays, entry.name)
    if start.startswith((HDF5, b"MATLAB 7.3")) or start[512:].startswith(HDF5):
        import h5py

        group = files.enter_context(h5py.File(files.enter_context(entry.open()), "r"))
        if not start.startswith(b"MATLAB") and not any("MATLAB_class" in item.attrs for item in group.values()):
            raise InputError("this HDF5 file is not MATLAB's, so the order of its axes is unknown; save a .mat file.")
        return matlab.hdf5_variables(group)
    if start.startswith((b"Octave-1-", OLD_EXCEL)):
        raise InputError("this is the binary format of Octave or of Excel 2003; save it with -v7, or as .xlsx.")
    if start[124:128] in (b"\0\1IM", b"\1\0MI") or start.startswith(b"MATLAB 5"):
        return matlab.classic_variables(files.enter_context(entry.open()))
    if entry.suffix == ".mat" and b"\0\0" in start[:4]:  # version 4
        return matlab.classic_variables(files.enter_context(entry.open()))
    return octave.variables(decoded(entry.content())) if octave.START.search(decoded(start)) else None


def matrix_in(
    entry: Entry, usual_separator: Callable[[], str | None] = lambda: None, tabulate: text.Tabulate = text.table
) -> Any:
    """What a file of one matrix holds. `usual_separator` tells that of the files that it came with."""
    with reading(entry.path, "a matrix that dre_tt reads"), ExitStack() as files:
        if (variables := variables_in(entry, files, tabulate)) is not None:
            loaders = [load for load in variables.values() if load is not text_variable]
            if len(loaders) != 1:
                raise InputError(f"it holds {len(loaders)} variables; a file for one matrix must hold one.")
            return loaders[0]()
        if entry.start().startswith(NPY) or entry.suffix == ".npy":
            return read_array(files.enter_context(entry.open()), entry.name)
        content = decoded(entry.content())
        if entry.suffix == ".mtx" and abaqus.ENTRY.match(content[:4000]):
            return abaqus.parse(content)
        if market.BANNER.match(content) or entry.suffix in (".mtx", ".mm"):
            return market.parse(content, str(entry.path))
        if harwell.HEADER.match(content[:1000]) or entry.suffix in HARWELL_SUFFIXES:
            return harwell.parse(content)
        return text.parse(content, usual_separator, tabulate)


def is_numeric(entry: Entry) -> bool:
    """Whether a file may hold a matrix."""
    try:
        start = entry.start(4096)
    except Exception:
        return True
    if start.startswith((NPY, HDF5, OLD_EXCEL, b"MATLAB")) or entry.suffix in (*CONTAINER_SUFFIXES, ".zip", ".ods"):
        return True
    lines = [line for line in decoded(start).split("\n") if line.strip() and line.lstrip()[0] not in "%#"]
    digits = sum(2 * len(re.findall(r"[\d.,;+-]", line)) > len("".join(line.split())) for line in lines)
    return entry.suffix in (".mtx", ".csv", *HARWELL_SUFFIXES) or (2 * digits >= len(lines) > 0 and bool(digits))
