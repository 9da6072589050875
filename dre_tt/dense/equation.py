"""What all kinds of small Riccati equation have in common."""

from collections.abc import Iterable, Iterator
from typing import Protocol

import numpy as np

from ..base.arrays import Array

LARGEST = 1e140  # the square of an entry must not overflow
LARGEST_ROOT = LARGEST**0.5


class SmallEquation(Protocol):
    def advance(self, X: Array, span: float, /) -> Array:
        """X, or a factor of it, after `span` more time to go, to its own tolerance. May raise OverflowError."""


def walk(equation: SmallEquation, X: Array, spans: Iterable[float], most: float = LARGEST) -> Iterator[Array]:
    """X after each of the spans in turn."""
    for span in spans:
        X = equation.advance(X, span)
        if not np.abs(X).max(initial=0) < most:
            raise OverflowError("P overflows")
        yield X
