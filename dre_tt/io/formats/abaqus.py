"""The matrices that Abaqus writes with *MATRIX OUTPUT. Their suffix is that of Matrix Market files."""

import re

import numpy as np

from ...base.arrays import Sparse
from .numerals import numbers
from .variables import from_triplets

ENTRY = re.compile(r"(\*.*\n|\s)*(-?\d+[ ,]+\d+[ ,]+){1,2}[+-]?\d*\.\d*[eEdD][+-]?\d+ *\n")


def parse(text: str) -> Sparse:
    """The matrix in the text, each line of which has a row, a column and a value.

    In the default form the row and the column are each a node and a degree of freedom, and the states are in the order
    of those. One triangle stands for a symmetric matrix.
    """
    text = re.sub(r"(?m)^\*.*$", "", text).replace(",", " ")
    table = numbers(text, 1, len(text.strip().partition("\n")[0].split()))
    places = table[:, :-1].reshape(2 * len(table), -1)
    if places.shape[1] == 2:
        places = np.unique(places, axis=0, return_inverse=True)[1] + 1
    (rows, columns), size = places.reshape(-1, 2).T, int(places.max())
    one_triangle = (rows >= columns).all() or (rows <= columns).all()
    return from_triplets(rows, columns, table[:, -1], (size, size), int(one_triangle))
