"""NumPy's archives, in which a sparse matrix is several arrays."""

import re
from functools import partial

import scipy.sparse as sp

from ...base.arrays import Sparse, is_symmetric
from ...base.npz import Arrays
from .variables import Variables, checked, from_triplets, notice, require_shape

PART = re.compile(r"(?:(.+)[_.])?(data|indices|indptr|row|col|coords|offsets|shape|format|_is_array)")


def variables(arrays: Arrays, source: str) -> Variables:
    """The arrays of an archive, where those that are the parts of one sparse matrix count as that matrix."""
    groups: dict[str, dict[str, str]] = {}
    for key in arrays:
        if part := PART.fullmatch(key):
            groups.setdefault(part[1] or "matrix", {})[part[2]] = key
    found: Variables = {key: partial(arrays.__getitem__, key) for key in arrays}
    for name, keys in groups.items():
        if "data" in keys and keys.keys() & {"indptr", "row", "coords", "offsets"} and name not in arrays:
            found = {key: load for key, load in found.items() if key not in keys.values()}
            found[name] = partial(_sparse, arrays, keys, source)
    return found


def _sparse(arrays: Arrays, keys: dict[str, str], source: str) -> Sparse:
    """The sparse matrix whose parts are stored under these `keys`, in any format of SciPy."""
    parts = {part: arrays[key] for part, key in keys.items()}
    data, (rows, columns) = parts["data"], map(int, parts["shape"])
    require_shape(keys["shape"], shape := (rows, columns), sparse=True)
    if "offsets" in parts:
        return sp.dia_array((data, parts["offsets"]), shape=shape)
    if "indptr" not in parts:
        i, j = parts["coords"] if "coords" in parts else (parts["row"], parts["col"])
        return from_triplets(i + 1.0, j + 1.0, data, shape)
    layout = parts["format"].astype(str).item() if "format" in parts else ""
    kinds = {"csr": sp.csr_array, "csc": sp.csc_array, "bsr": sp.bsr_array}
    kind = kinds[layout or ("csc" if len(parts["indptr"]) == columns + 1 else "csr")]
    matrix = checked(kind((data, parts["indices"], parts["indptr"]), shape=shape))
    if not layout and rows == columns and not is_symmetric(matrix):
        notice(
            f"{source}: {keys['indptr']} is taken to run over columns; if it runs over rows, the matrix is read "
            f"transposed. Settle it with an array {keys['indptr'].removesuffix('indptr')}format, 'csr' or 'csc'."
        )
    return matrix
