"""From whatever users pass to checked numbers and private double-precision arrays."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .arrays import Array, Matrix, entries
from .errors import InputError
from .limits import MAX_STATES, require_memory

TIGHTEST_RTOL = 1e-12  # double precision leaves no room below
FEW = 10_000  # Up to this many entries, an array of doubles takes a quick way through the checks.


def real_array(name: str, value: Any) -> Matrix:
    """A finite, real copy in double precision: a CSC array if `value` is a sparse matrix, else an ndarray."""
    if type(value) in (int, float) and abs(value) < 1e18:  # so it is finite, and an int fits into 64 bits
        return np.array(float(value))
    if (
        type(value) in (np.ndarray, np.float64)
        and value.dtype == float
        and value.size < FEW
        and np.isfinite(value).all()
    ):
        return np.array(value)  # the usual value of a function of t, which costs less than the checks below
    if sp.issparse(value):
        if max(value.shape) > MAX_STATES:
            raise InputError(f"{name} is {shape_of(value)}; the limit is {MAX_STATES:,} rows and columns.")
        array = value if value.ndim == 2 else value.toarray()
    else:
        if np.ma.is_masked(value):
            raise InputError(f"{name} has masked entries; fill them with numbers.")
        try:
            array = np.asarray(value)
            require_memory(array.size, f"{name}, of shape {shape_of(array)},", "pass a sparse matrix")
            if array.dtype == object and value is not None:
                array = array.astype(complex)
        except InputError:
            raise
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(
                f"{name} is not a rectangular array of numbers ({error}); pass an array or a sparse matrix."
            ) from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} is not numeric ({value!r:.60}); pass numbers.")

    # Convert before duplicates are summed, which could overflow a narrow integer type.
    dtype = complex if array.dtype.kind == "c" else float
    if sp.issparse(array) and array.format in ("csr", "csc") and array.dtype == float:
        array = sp.csc_array(array, copy=True)
        array.sum_duplicates()
        if not array.data.all():
            array.eliminate_zeros()
    elif sp.issparse(array):
        stored = sp.coo_array(array)
        array = sp.csc_array((stored.data.astype(dtype), (stored.row, stored.col)), shape=stored.shape)
        array.eliminate_zeros()
    else:
        array = array.astype(dtype)
    if sp.issparse(array) and array.nnz < 2**31:  # before 1.15, SciPy's compiled routines take no wider indices
        array.indices, array.indptr = (
            array.indices.astype(np.int32, copy=False),
            array.indptr.astype(np.int32, copy=False),
        )
    _refuse_entries(name, array, ~np.isfinite(entries(array)), "every entry must be finite")
    if dtype is complex:
        _refuse_entries(name, array, entries(array).imag != 0, "complex entries are not supported, so use a real form")
        array = array.real.copy()
    return array


def _refuse_entries(name: str, array: Matrix, wrong: Array, rule: str) -> None:
    """Raise an InputError that names the first of the `wrong` entries, its place, and the `rule` that it breaks."""
    if not wrong.any():
        return
    first = int(np.argmax(wrong))
    if sp.issparse(array):
        place = [int(array.indices[first]), int(np.searchsorted(array.indptr, first, side="right")) - 1]
    else:
        place = [int(index) for index in np.unravel_index(first, array.shape)]
    where = f" at {place}" if place else ""
    raise InputError(f"{name} holds {entries(array).flat[first]}{where}; {rule}.")


def with_gaps(name: str, value: Any) -> Array:
    """A table with NaN for what is masked or missing. Objects of pandas are read without importing it."""
    try:
        if hasattr(value, "to_numpy") and hasattr(value, "isna"):
            return value.to_numpy(float, na_value=np.nan)
        if np.iscomplexobj(value):
            raise TypeError("they are complex")
        return np.ma.filled(np.ma.asarray(value, float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is no table of real numbers ({error}); give one row for each time.") from None


def shape_of(array: Matrix) -> str:
    """The shape in the words of an error message, such as "3 x 2"."""
    if array.ndim < 2:
        return f"a vector of length {array.shape[0]}" if array.ndim else "a scalar"
    return " x ".join(map(str, array.shape))


def vector(name: str, value: Any, length: int, item: str) -> Array:
    """A vector with one entry for each `item`; a row or a column is accepted too."""
    array = real_array(name, value)
    if np.prod(array.shape) != length or max(array.shape, default=1) != length:
        raise InputError(f"{name} is {shape_of(array)}; it needs {length} entries, one per {item}.")
    return (array.toarray() if sp.issparse(array) else array).ravel()


def number(name: str, value: Any) -> float:
    """The argument `name` as one finite float, or an InputError."""
    if isinstance(value, bool):
        raise InputError(f"{name} is {value}; give a number.")
    if isinstance(value, int | float) and abs(value) < 1e300:
        return float(value)
    array = real_array(name, value)
    if np.prod(array.shape) != 1:
        raise InputError(f"{name} is {shape_of(array)}; give a single number.")
    return float(array.sum())


def positive(name: str, value: Any) -> float:
    """The argument `name` as a positive float, or an InputError."""
    result = number(name, value)
    if result <= 0:
        raise InputError(f"{name} is {result:g}; it must be positive.")
    return result


def count(name: str, value: Any, least: int = 1, most: float = np.inf) -> int:
    """The argument `name` as a whole number from `least` to `most`, or an InputError."""
    result = number(name, value)
    if result != int(result) or not least <= result <= most:
        bounds = f"from {least} to {most:,}" if most < np.inf else f"of at least {least}"
        raise InputError(f"{name} is {value}; give a whole number {bounds}.")
    return int(result)


def tolerance(name: str, value: Any, least: float = TIGHTEST_RTOL) -> float:
    """The argument `name` as a relative tolerance from `least` to below one, or an InputError."""
    result = number(name, value)
    if not least <= result < 1:
        raise InputError(f"{name} is {result:g}; give a relative tolerance from {least:g} to below 1, such as 1e-6.")
    return result


def choice(name: str, value: Any, *choices: str) -> None:
    """Raise an InputError unless the argument `name` is one of the `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}; choose {' or '.join(map(repr, choices))}.")


def flag(name: str, value: Any) -> None:
    """Raise an InputError unless the argument `name` is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r:.60}; give True or False.")


def instance(name: str, value: Any, kind: type, remedy: str) -> None:
    """Raise an InputError, with the `remedy`, unless the argument `name` is an instance of `kind`."""
    if isinstance(value, type) or not isinstance(value, kind):
        raise InputError(f"{name} is {value!r:.60}, not a {kind.__name__} object; {remedy}.")


def frozen(array: Matrix) -> Matrix:
    """Make an array that we own read-only."""
    if sp.issparse(array):
        array.sum_duplicates()  # SciPy would otherwise try this later, in place
    for part in (array.data, array.indices, array.indptr) if sp.issparse(array) else (array,):
        part.flags.writeable = False
    return array
