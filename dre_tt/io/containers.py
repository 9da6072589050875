"""Files that hold many named variables: MATLAB's, of every version, and NumPy's."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import scipy.io
import scipy.sparse as sp

from ..base.errors import InputError
from ..base.limits import MAX_STATES, require_memory
from ..base.npz import Arrays
from ..solution.archive import matrix_in
from .mat5 import require_whole

# Each variable is loaded only if it is wanted. The field f of a struct s is called "s.f".
Variables: TypeAlias = dict[str, Callable[[], Any]]

ZIP, MATLAB, HDF5 = b"PK\x03\x04", b"MATLAB", b"\x89HDF"
OBJECT_HINT = (
    "it holds a MATLAB object such as ss, which only MATLAB can read; save [A,B,C,D,E] = dssdata(sys) instead."
)


def is_container(path: Path) -> bool:
    with open(path, "rb") as file:
        start = file.read(8)
    return path.suffix.lower() in (".mat", ".npz") or start.startswith((ZIP, MATLAB, HDF5))


@contextmanager
def opened(path: Path) -> Iterator[Variables]:
    with open(path, "rb") as file:
        start = file.read(520)
    if start.startswith(ZIP) or path.suffix.lower() == ".npz":
        with zipfile.ZipFile(path) as archive:
            arrays = Arrays(archive)
            sparse = [name.removesuffix("_indptr") for name in arrays if name.endswith("_indptr")]
            yield {name: partial(matrix_in, arrays, name) for name in [*arrays, *sparse]}
    elif start.startswith((HDF5, b"MATLAB 7.3")) or start[512:].startswith(HDF5):
        import h5py

        with h5py.File(path, "r") as file:
            if not start.startswith(MATLAB) and not any("MATLAB_class" in item.attrs for item in file.values()):
                raise InputError(
                    "this HDF5 file is not MATLAB's, so the order of its axes is unknown; save a .mat file."
                )
            yield _hdf5_variables(file)
    elif start.startswith(b"# Created by Octave"):
        raise InputError("this is Octave's text format; save it again with save -v7.")
    else:
        yield _classic_variables(path)


def only_matrix(path: Path) -> Any:
    """The matrix in a `.npy` file, a file from `scipy.sparse.save_npz`, or a container with one variable."""
    if path.suffix.lower() == ".npy":
        return np.load(path, mmap_mode="r")  # mapping checks the declared size against the file's
    with opened(path) as variables:
        if {"format", "shape", "data"} <= set(variables):
            for load in variables.values():  # checks the declared sizes
                load()
            return _checked(sp.load_npz(path))
        if len(variables) != 1:
            raise InputError(f"it holds {len(variables)} variables; a file in a folder of matrices must hold one.")
        return next(iter(variables.values()))()


def _classic_variables(path: Path) -> Variables:
    def load(name: str, shape: tuple[int, ...], kind: str) -> Any:
        _require_size(name, shape, kind == "sparse")
        return scipy.io.loadmat(path, variable_names=[name])[name]

    require_whole(path)
    variables: Variables = {}
    try:
        listing = scipy.io.whosmat(path)
    except TypeError:  # SciPy cannot list the newer kinds of object
        contents = {name: value for name, value in scipy.io.loadmat(path).items() if not name.startswith("__")}
        listing = [
            (name, value.shape, "opaque" if name == "None" else "struct" if value.dtype.names else "matrix")
            for name, value in contents.items()
        ]
    for name, shape, kind in listing:
        if kind in ("struct", "object") and math.prod(shape) == 1:
            struct = load(name, shape, kind)
            variables |= {
                f"{name}.{field}": partial(_checked, struct[field].item()) for field in struct.dtype.names or ()
            }
        elif kind not in ("opaque", "function"):
            variables[name] = partial(lambda *header: _checked(load(*header)), name, shape, kind)
    if any(kind == "opaque" for *_, kind in listing) and not any(key[-1] in "Aa" for key in variables):
        raise InputError(OBJECT_HINT)
    return variables


def _hdf5_variables(file: Any) -> Variables:
    variables: Variables = {}
    for name, item in file.items():
        if item.attrs.get("MATLAB_class") in (b"struct", "struct") and hasattr(item, "items"):
            variables |= {f"{name}.{field}": partial(_hdf5_matrix, value) for field, value in item.items()}
        elif "MATLAB_object_decode" not in item.attrs and not name.startswith("#"):
            variables[name] = partial(_hdf5_matrix, item)
    if "#subsystem#" in file and not any(key[-1] in "Aa" for key in variables):
        raise InputError(OBJECT_HINT)
    return variables


def _hdf5_matrix(item: Any) -> Any:
    """MATLAB 7.3 stores dense arrays transposed, and sparse ones by columns, in datasets data, ir and jc."""

    def values(dataset: Any) -> Any:
        _require_size(item.name[1:], dataset.shape[::-1], sparse=False)
        array = dataset[()]
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    if "MATLAB_sparse" in item.attrs:
        pointers = values(item["jc"]).astype(np.int64)
        shape = int(item.attrs["MATLAB_sparse"]), len(pointers) - 1
        _require_size(item.name[1:], shape, sparse=True)
        if "data" not in item:
            return sp.csc_array(shape)
        return _checked(sp.csc_array((values(item["data"]), values(item["ir"]).astype(np.int64), pointers), shape))
    if item.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    if item.attrs.get("MATLAB_class") in (b"char", b"cell", b"struct", "char", "cell", "struct"):
        return np.array("text or a container")
    return np.transpose(values(item))


def _require_size(name: str, shape: tuple[int, ...], sparse: bool) -> None:
    if max(shape, default=0) > MAX_STATES:
        raise InputError(f"{name} declares the shape {tuple(map(int, shape))}; the limit is {MAX_STATES:,} a side.")
    if not sparse:
        require_memory(math.prod(map(int, shape)), f"{name}, of declared shape {shape},", "save it as a sparse matrix")


def _checked(value: Any) -> Any:
    """Damaged indices must not reach compiled code."""
    if hasattr(value, "check_format"):
        value.check_format(full_check=True)
    return value
