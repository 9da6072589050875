"""The weights of the cost: their shapes, symmetry and definiteness."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base import convert
from ..base.arrays import EPS, Matrix, dense, diagonal, identity, is_diagonal, largest
from ..base.errors import InputError
from ..base.limits import require_memory
from ..sparse.definite import condition_number, is_positive_definite
from ..time.expansion import value_at

ROUND_OFF = 1e-10  # the relative asymmetry or negativity that is put down to round-off in double precision
SINGLE_ROUND_OFF = 1e-5  # That margin for a weight that arrives in single precision.
FLAG = ", or for a game pass indefinite=True"
LARGEST_DENSE = 100  # a sparse matrix with no more rows or columns than this is stored dense


def stored(matrix: Matrix) -> Matrix:
    """The matrix as a problem keeps it: dense, unless it came sparse and is large in both directions."""
    if not sp.issparse(matrix) or min(matrix.shape) > LARGEST_DENSE:
        return matrix
    require_memory(matrix.shape[0] * matrix.shape[1], f"A {convert.shape_of(matrix)} matrix", "use a smaller model")
    return matrix.toarray()


def round_off(*values: Any) -> float:
    """The relative error to be expected in weights that came as these values, by their precision."""
    single = any(getattr(value, "dtype", None) == np.float32 for value in values)
    return SINGLE_ROUND_OFF if single else ROUND_OFF


def square_weight(
    name: str, value: Any, size: int, item: str, *, definite: bool = False, signed: bool = False
) -> Matrix:
    """A symmetric matrix from a scalar, a diagonal or a matrix: (semi)definite, or if `signed` just regular."""
    weight = convert.real_array(name, value)
    if weight.shape in ((), (1,), (1, 1), (size,), (1, size), (size, 1)):
        values = np.full(size, dense(weight).ravel())
        weight = np.diag(values) if size <= LARGEST_DENSE else diagonal(values)
        if size <= LARGEST_DENSE and (values > 0).all():
            return weight
    elif weight.shape != (size, size):
        raise InputError(
            f"{name} is {convert.shape_of(weight)} but the number of {item} is {size}; "
            f"give a scalar, a diagonal of length {size} or a {size} x {size} matrix."
        )
    asymmetry = largest(weight - weight.T)
    if asymmetry > round_off(value) * largest(weight):
        raise InputError(
            f"{name} is not symmetric: it differs from its transpose by {asymmetry:.3g}. "
            f"If only its symmetric part is meant, pass ({name} + {name}.T) / 2."
        )
    weight = stored((weight + weight.T) / 2)
    hint = FLAG if name in ("Q", "R", "Qf") else ""
    if signed and definite and not _is_regular(weight):
        raise InputError(f"{name} is singular; give every input a weight, of either sign.")
    if not signed and definite and not _is_definite(weight, margin=size * EPS):
        raise InputError(
            f"{name} is not positive definite ({_lowest(weight)}); give all {item} a positive weight{hint}."
        )
    if not signed and not definite and not _is_semidefinite(weight, round_off(value)):
        raise InputError(f"{name} is indefinite ({_lowest(weight)}); make it positive semidefinite{hint}.")
    return sp.csc_array(weight) if sp.issparse(weight) else weight


def cross_weight(value: Any, p: int, m: int, name: str = "N", items: str = "outputs by inputs") -> Matrix:
    """The checked p x m weight. A vector is its one row or column, or for p = m its diagonal."""
    shape = p, m
    N = convert.real_array(name, 0.0 if value is None else value)
    if not largest(N) and N.shape in ((), (1,), (1, 1)):
        return np.zeros(shape) if min(shape) <= LARGEST_DENSE else sp.csc_array(shape)
    if N.shape != shape:
        if N.ndim == 1 and min(shape) == 1 and len(N) == p * m:
            N = N.reshape(shape)
        elif p == m and N.shape in ((), (1,), (1, 1), (p,)):
            N = diagonal(np.broadcast_to(dense(N).ravel(), p).copy())
        else:
            raise InputError(f"{name} is {convert.shape_of(N)}; it must be {p} x {m}, {items}.")
    return stored(N)


def require_bounded(Q: Matrix, N: Matrix, R: Matrix, margin: float) -> None:
    """The cost must not be able to turn negative."""
    if not largest(N):
        return
    # Inputs have their own units: scale them so that R is of the size of Q.
    scale = np.sqrt((largest(Q) or 1.0) / np.where(R.diagonal() > 0, R.diagonal(), 1.0))
    blocks = [[Q, N * scale], [(N * scale).T, (R * scale).T * scale]]
    if any(map(sp.issparse, (Q, N, R))):
        joint = stored(sp.block_array([[sp.csc_array(block) for block in row] for row in blocks], format="csc"))
    else:
        joint = np.block(blocks)
    if not largest(Q) or not _is_semidefinite(joint, margin):
        raise InputError(
            f"N, with entries up to {largest(N):.3g}, is too large for Q and R: the cost is indefinite. "
            f"Q - N inv(R) N.T must be positive semidefinite; reduce N, increase Q or R{FLAG}."
        )


def with_feed_through(D: Any, Q: Any, R: Any, N: Any, signed: bool) -> dict[str, Any]:
    """The weights on (C x, u) that equal the given ones on (C x + D u, u)."""
    if any(map(callable, (D, Q, R, N))):
        return {name: partial(_fed_through, name, D, (Q, R, N), signed) for name in "QRN"}
    D, margin = np.atleast_2d(dense(convert.real_array("D", D))), round_off(Q, R, N)
    Q = square_weight("Q", 1.0 if Q is None else Q, D.shape[0], "outputs", signed=signed)
    R = square_weight(
        "R", 1.0 if R is None else R, D.shape[1], "inputs", signed=signed
    )  # D may make up for a singular R
    N = dense(cross_weight(N, *D.shape))
    if not signed:
        require_bounded(Q, N, R, margin)
    return {"Q": Q, "N": N + Q @ D, "R": R + D.T @ Q @ D + D.T @ N + N.T @ D}


def _fed_through(name: str, D: Any, weights: tuple[Any, ...], signed: bool, t: float) -> Matrix:
    """The weight `name` of `with_feed_through` at the time t, for matrices that may vary."""
    Q, R, N = (value_at(weight, t) for weight in weights)
    return with_feed_through(value_at(D, t), Q, R, N, signed)[name]


def _is_definite(weight: Matrix, margin: float) -> bool:
    """Whether the eigenvalues of the weight exceed the `margin`, once it is scaled to a unit diagonal."""
    if weight.diagonal().min() <= 0:
        return False
    if is_diagonal(weight):
        return True
    scale = weight.diagonal() ** -0.5
    return is_positive_definite((weight * scale).T * scale - margin * _unit(weight))


def _is_regular(weight: Matrix) -> bool:
    """Whether the weight can be inverted in double precision."""
    if is_diagonal(weight):
        return bool(weight.diagonal().all())
    if not sp.issparse(weight) and np.linalg.cond(weight) < 1e12:
        return True
    return condition_number(sp.csc_array(weight)) * weight.shape[0] * EPS < 1


def _is_semidefinite(weight: Matrix, margin: float) -> bool:
    """Whether no eigenvalue is below −margin times the largest entry."""
    shift = margin * largest(weight)
    if is_diagonal(weight):
        return bool(weight.diagonal().min() >= -shift)
    return is_positive_definite(weight + shift * _unit(weight))


def _unit(like: Matrix) -> Matrix:
    """The identity matrix of the same size, dense or sparse alike."""
    return identity(like.shape[0]) if sp.issparse(like) else np.eye(len(like))


def _lowest(weight: Matrix) -> str:
    """Words for an error message, on why the weight is not positive definite."""
    if is_diagonal(weight):
        return f"its smallest eigenvalue is {weight.diagonal().min():.3g}"
    if sp.issparse(weight):
        return "a pivot of its factorisation is not positive"
    return f"its smallest eigenvalue is {np.linalg.eigvalsh(weight)[0]:.3g}"
