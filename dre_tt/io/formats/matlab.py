"""MATLAB files of every version."""

import inspect
import math
import warnings
from functools import partial
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from ...base.errors import InputError
from .matlab_framing import objects_in
from .variables import Variables, checked, refusal, require_shape, text_variable

# SciPy warns from 1.18 on unless it is told which sparse type to give, and before 1.15 it cannot be told.
AS_ARRAYS = {"spmatrix": False} if "spmatrix" in inspect.signature(scipy.io.loadmat).parameters else {}
OBJECT_HINT = (
    "it holds a MATLAB object such as ss, which only MATLAB can read; save [A,B,C,D,E] = dssdata(sys) instead."
)


def classic_variables(file: IO[bytes]) -> Variables:
    """The variables of a MATLAB file of the versions 4 to 7."""

    def load(name: str, shape: tuple[int, ...], kind: str) -> Any:
        require_shape(name, shape, kind == "sparse")
        file.seek(0)
        return checked(scipy.io.loadmat(file, variable_names=[name], **AS_ARRAYS)[name])

    objects, found = objects_in(file), Variables()
    file.seek(0)
    if objects:  # SciPy cannot list such a file
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # it calls every object None
            contents = scipy.io.loadmat(file, **AS_ARRAYS)
        for name in contents.keys() - {"None", *objects}:
            found |= {} if name.startswith("__") else _loaded(name, contents[name])
    for name, shape, kind in () if objects else scipy.io.whosmat(file):
        if kind in ("struct", "object") and math.prod(shape) == 1:
            found |= _loaded(name, load(name, shape, kind))
        elif not name.startswith("__"):
            found[name] = text_variable if kind == "char" else partial(load, name, shape, kind)
    return _with_objects(found, objects)


def _loaded(name: str, value: Any) -> Variables:
    """The variables that a loaded value holds: itself, or each field of a struct under a name with a dot."""
    if isinstance(value, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabFunction):
        return {name: refusal(name)}
    if value.dtype.names and value.size == 1:
        parts = (_loaded(f"{name}.{field}", value[field].item()) for field in value.dtype.names)
        return {key: load for part in parts for key, load in part.items()}
    return {name: text_variable if value.dtype.kind in "US" else partial(checked, value)}


def hdf5_variables(group: Any, prefix: str = "") -> Variables:
    """The variables of a MATLAB file of version 7.3, which is an HDF5 file."""
    found, objects = Variables(), []
    for name, item in group.items():
        kind = item.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if "MATLAB_object_decode" in item.attrs:
            objects.append(prefix + name)
        elif kind == "struct" and hasattr(item, "items"):
            found |= hdf5_variables(item, f"{prefix}{name}.")
        elif kind in ("char", "cell", "struct"):
            found[prefix + name] = text_variable if kind == "char" else refusal(name, kind)
        elif not name.startswith("#"):
            found[prefix + name] = partial(_hdf5_matrix, item)
    return found | {name: refusal(name) for name in objects} if prefix else _with_objects(found, objects)


def _with_objects(found: Variables, objects: list[str]) -> Variables:
    """The variables with a refusal for each MATLAB object. If the model can only be an object, it raises at once."""
    if objects and not any(key[-1] in "AaKk" for key in [*found, *objects]):
        raise InputError(OBJECT_HINT)
    return found | {name: refusal(name) for name in objects}


def _hdf5_matrix(item: Any) -> Any:
    """Dense arrays are stored transposed, and sparse ones by columns, in datasets data, ir and jc."""

    def values(dataset: Any) -> Any:
        require_shape(item.name[1:], dataset.shape[::-1], sparse=False)
        array = dataset[()]
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    if "MATLAB_sparse" in item.attrs:
        pointers = values(item["jc"]).astype(np.int64)
        shape = int(item.attrs["MATLAB_sparse"]), len(pointers) - 1
        require_shape(item.name[1:], shape, sparse=True)
        if "data" not in item:
            return sp.csc_array(shape)
        return checked(sp.csc_array((values(item["data"]), values(item["ir"]).astype(np.int64), pointers), shape))
    return np.zeros((0, 0)) if item.attrs.get("MATLAB_empty") else np.transpose(values(item))
