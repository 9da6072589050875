"""Many values of one argument: checked all at once, and as the data of each step of a discrete problem."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base import convert
from ..base.arrays import Array, Matrix, dense, symmetrised, transposed
from ..base.errors import InputError
from ..time.expansion import Expansion
from ..time.piecewise import Piecewise
from .fitting import LAST_PIECE
from .weights import LARGEST_DENSE, ROUND_OFF, stored

WEIGHTS = ("Q", "R", "N", "W", "V")
STATE_AXES = {"B": 0, "G": 0, "C": 1}  # the others, but for D and N, are square


@contextmanager
def at_time(name: str, t: float) -> Iterator[None]:
    """Add the name of the argument and the time t to any error that is raised within the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name} at t = {t:.9g}: {error}") from None
    except Exception as error:
        error.__notes__ = [*getattr(error, "__notes__", ()), f"This happened in {name} at t = {t:.9g}."]  # type: ignore[attr-defined]
        raise


def checked_stack(
    name: str, values: Any, times: Array, checked: Callable[[Any], Matrix], shape: tuple[int, int], discrete: bool
) -> Any:
    """A dense stack if the matrix is small, and otherwise a list. Values in any doubt are `checked` one by one."""

    def one(t: float, value: Any) -> Matrix:
        """The checked value at one time, which must keep its shape."""
        with at_time(name, t):
            if (matrix := checked(value)).shape != shape:
                raise InputError(
                    f"it is {convert.shape_of(matrix)}, but {shape[0]} x {shape[1]} at t_final; keep one shape."
                )
        return matrix

    small = max(shape) <= LARGEST_DENSE
    if small and not (sp.issparse(values[0]) or np.ma.isMaskedArray(values[0])):
        one(times[0], values[0])
        with suppress(ValueError, TypeError):
            if (stack := _plain(name, np.asarray(values), shape, discrete)) is not None:
                return stack
    matrices = [*map(one, times, values)]
    return np.array([*map(dense, matrices)]) if small else matrices


def _plain(name: str, stack: Array, shape: tuple[int, int], discrete: bool) -> Array | None:
    """The stack if each value is plainly as good as the first. Raises a ValueError for a weight that may not be."""
    if stack.dtype.kind not in "biuf" or not np.isfinite(stack).all():
        return None
    rows = stack.reshape(len(stack), -1).astype(float, copy=False)
    stack = rows.reshape(-1, *shape) if rows.shape[1] == shape[0] * shape[1] else rows[:, :, None] * np.eye(*shape)
    if name in WEIGHTS and name != "N":
        sizes = np.abs(stack).max(axis=(1, 2), keepdims=True)
        if (np.abs(stack - transposed(stack)) > ROUND_OFF * sizes).any():
            return None
        definite = name in "RV" and not discrete
        shifts = -ROUND_OFF * np.abs(stack) if definite else ROUND_OFF * sizes + 1e-300
        np.linalg.cholesky((stack := symmetrised(stack)) + shifts * np.eye(shape[0]))
    return stack


def is_stack(value: Any) -> bool:
    """Whether it has three axes, or is a list of matrices."""
    if isinstance(value, list | tuple) and value:
        with suppress(ValueError):
            return sp.issparse(value[0]) or np.ndim(value[0]) == 2
    return isinstance(value, np.ndarray) and value.ndim == 3


def time_first(name: str, stack: Any, n: int, steps: int | None) -> Any:
    """An array with time last is turned, where the shapes or the number of steps leave no doubt."""
    if not isinstance(stack, np.ndarray):
        return stack

    def fits(count: int, *shape: int) -> tuple[bool, bool]:
        shaped = shape[STATE_AXES[name]] == n if name in STATE_AXES else name in "DN" or shape[0] == shape[1]
        return shaped, steps is None or count - steps in (0, 1)

    turned = np.moveaxis(stack, 2, 0)
    return turned if fits(*turned.shape) > fits(*stack.shape) else stack


def of_steps(name: str, stack: Any, times: Array, checked: Callable[[Any], Matrix]) -> Expansion:
    """The checked expansion in which entry k of a stack holds on step k of the grid. One more may serve at t_final."""
    steps = len(times) - 1
    if len(stack) not in (steps, steps + 1):
        raise InputError(f"{name} has {len(stack)} matrices, but there are {steps} steps; give one for each step.")
    with at_time(name, times[len(stack) - 1]):
        shape = checked(stack[-1]).shape
    values, pattern = checked_stack(name, stack, times[: len(stack)], checked, shape, discrete=True), None
    if isinstance(values, list):
        values = [*map(stored, values)]
        if any(map(sp.issparse, values)):
            union = sp.csc_array(sum(abs(sp.csc_array(matrix)) for matrix in values))
            places, pattern = union.tocoo(), (union.indices, union.indptr)
            values = [np.ravel(dense(sp.csr_array(matrix)[places.row, places.col])) for matrix in values]
    rows = np.asarray(values).reshape(len(stack), -1)
    to_go = times[-1] - times[::-1]
    edges = np.concatenate([[0, LAST_PIECE * to_go[1]], to_go[1:]])
    return Expansion(
        Piecewise.constant(edges, np.concatenate([rows[-1:], rows[steps - 1 :: -1]])), None, shape, pattern
    )


def refuse_stack(name: str) -> InputError:
    """The error for a stack of matrices in a continuous problem."""
    return InputError(
        f"{name} is a stack of matrices, whose times a continuous problem does not know; pass Sampled(times, {name}), "
        "or give dt for a discrete problem."
    )
