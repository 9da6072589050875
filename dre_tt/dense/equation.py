"""What all kinds of small Riccati equation have in common."""

from collections.abc import Iterable, Iterator
from typing import Protocol

import numpy as np

from ..base.arrays import Array

LARGEST = 1e140  # the square of an entry must not overflow


class SmallEquation(Protocol):
    def advance(self, X: Array, span: float, /) -> Array:
        """X at a time to go that is longer by `span`, to the equation's own tolerance. May raise OverflowError."""


def walk(equation: SmallEquation, X: Array, spans: Iterable[float]) -> Iterator[Array]:
    """X after each of the spans in turn."""
    for span in spans:
        X = equation.advance(X, span)
        if not np.abs(X).max(initial=0) < LARGEST:
            raise OverflowError("P overflows")
        yield X
