"""What the readers of all formats have in common."""

import math
import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from ...base.arrays import Array, Sparse
from ...base.errors import InputError, Notice
from ...base.limits import MAX_STATES, require_memory

# Each variable is loaded only if it is wanted. The field f of a struct s is called "s.f".
Variables: TypeAlias = dict[str, Callable[[], Any]]


def text_variable() -> Array:
    """Stands for a string, which nobody need be told was left aside."""
    return np.array("text")


def refusal(name: str, kind: str = "object") -> Callable[[], Any]:
    """A loader for a variable that cannot be read. It raises only if that variable is needed."""

    def refuse() -> None:
        raise InputError(f"{name} is a MATLAB {kind}, which only MATLAB can read; save it as a plain matrix.")

    return refuse


def require_shape(name: str, shape: tuple[int, ...], sparse: bool) -> None:
    """Raise an InputError if the shape that a file declares is too large, before anything is allocated."""
    shape = tuple(map(int, shape))
    if not 0 <= min(shape, default=0) <= max(shape, default=0) <= MAX_STATES:
        raise InputError(f"{name} declares the shape {shape}; the limit is {MAX_STATES:,} a side.")
    if not sparse:
        require_memory(math.prod(shape), f"{name}, of declared shape {shape},", "save it as a sparse matrix")


def checked(value: Any) -> Any:
    """Damaged indices must not reach compiled code."""
    if hasattr(value, "check_format"):
        value.check_format(full_check=True)
    return value


def from_triplets(rows: Array, columns: Array, values: Array, shape: tuple[int, int], symmetry: int = 0) -> Sparse:
    """The sparse matrix with these entries, whose indices count from one and are checked.

    With `symmetry` 1 or −1, a triangle stands for the symmetric or the skew-symmetric matrix.
    """
    require_shape("its header", shape, sparse=True)
    for indices, count, line in ((rows, shape[0], "row"), (columns, shape[1], "column")):
        if (wrong := ~((indices >= 1) & (indices <= count) & (indices == np.round(indices)))).any():
            raise InputError(f"it has an entry in {line} {indices[wrong][0]:g}, but its {line}s are 1 to {count}.")
    matrix = sp.coo_array((values, (rows.astype(int) - 1, columns.astype(int) - 1)), shape=shape)
    if not symmetry:
        return matrix
    if shape[0] != shape[1] or (symmetry < 0 and values[rows == columns].any()):
        raise InputError("its header calls it symmetric or skew, which its shape or diagonal is not; mend the header.")
    if not (values[rows > columns].any() and values[rows < columns].any()):
        return matrix + symmetry * (sp.tril(matrix, -1) + sp.triu(matrix, 1)).T
    if abs(matrix - symmetry * matrix.T).max() > 1e-10 * np.abs(values).max():
        raise InputError("its header calls it symmetric or skew, but it holds two triangles that differ; mend either.")
    return matrix


def notice(message: str) -> None:
    """Warn the caller of `read_problem` with a Notice."""
    warnings.warn(message, Notice, stacklevel=5)
