"""The matrices of the system, checked for their shapes."""

from typing import Any

import scipy.sparse as sp

from ..base import convert
from ..base.arrays import Matrix
from ..base.errors import InputError
from .weights import LARGEST_DENSE, stored


def square(name: str, value: Any, like: tuple[str, int] | None = None) -> Matrix:
    """Sparse unless it is small and came dense. `like` is the name and size of another."""
    matrix = convert.real_array(name, value)
    if matrix.shape in ((), (1,)):
        matrix = matrix.reshape(1, 1)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise InputError(f"{name} is {convert.shape_of(matrix)}; it must be a square matrix with one row per state.")
    if like and matrix.shape[0] != (n := like[1]):
        raise InputError(f"{name} is {convert.shape_of(matrix)} but {like[0]} is {n} x {n}; they must be of one size.")
    return sp.csc_array(matrix) if matrix.shape[0] > LARGEST_DENSE else matrix


def port(name: str, value: Any, n: int, axis: int, other: str = "A") -> Matrix:
    """An input or output matrix, whose given axis runs over the states."""
    given = matrix = convert.real_array(name, value)
    if matrix.ndim < 2:
        along_states = (matrix.size, 1) if n > 1 else (1, matrix.size)
        matrix = matrix.reshape(along_states[::-1] if axis else along_states)
    if matrix.ndim != 2 or matrix.shape[axis] != n or 0 in matrix.shape:
        line, across = ("column", "row") if axis else ("row", "column")
        hint = " Is it transposed?" if given.ndim == 2 and given.shape[1 - axis] == n else ""
        raise InputError(
            f"{name} is {convert.shape_of(given)} but {other} is {n} x {n}; "
            f"{name} needs one {line} per state, and at least one {across}.{hint}"
        )
    return stored(matrix)
