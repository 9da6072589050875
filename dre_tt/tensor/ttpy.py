"""The bridge to ttpy, which is an optional extra."""

import importlib
import warnings
from types import ModuleType
from typing import Any

from ..base.arrays import Array
from ..base.errors import InputError


def library() -> ModuleType:
    """The module `tt`, with its `amen` solver loaded."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # it dates from 2017, and trips deprecation warnings
            importlib.import_module("tt.amen")
        return importlib.import_module("tt")
    except ImportError as error:
        raise InputError(
            f"ttpy cannot be imported ({error}). Build it with scripts/install_ttpy.sh from dre_tt's checkout; "
            "or use SparseAmen() and to_tt(), which do not need it."
        ) from None


def as_vector(cores: list[Array]) -> Any:
    """A `tt.vector` from cores of shape (rank, size, rank)."""
    return library().vector.from_list(cores)


def as_matrix(cores: list[Array]) -> Any:
    """A `tt.matrix` from cores of shape (rank, rows, columns, rank)."""
    return library().matrix.from_list(cores)
