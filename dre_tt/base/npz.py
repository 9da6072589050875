"""Reading `.npz` files without trusting them."""

import io
import math
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from .arrays import Array
from .errors import InputError
from .limits import OutOfMemory, require_memory


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a bad file into an InputError that names the file."""
    try:
        yield
    except InputError as error:
        if str(path) in str(error):
            raise
        raise InputError(f"{path}: {error}") from None
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror or 'no such file'}; check the path.") from None
    except MemoryError as error:
        raise OutOfMemory(f"reading {path}", "use a sparse or binary format") from error
    except Warning:  # a filter has made it an error
        raise
    except Exception as error:  # parsers fail on damaged bytes in every imaginable way
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error) or type(error).__name__
        raise InputError(f"{path} is damaged, or is not {kind} ({cause}); copy or write it again.") from error


class Arrays(Mapping[str, Array]):
    """The arrays of an open archive. Unlike `numpy.load`, it checks each header before it allocates."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._members = {item.filename[:-4]: item for item in archive.infolist() if item.filename.endswith(".npy")}

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    def __contains__(self, name: object) -> bool:
        return name in self._members

    def __getitem__(self, name: str) -> Array:
        with self._archive.open(self._members[name]) as file:
            return read_array(file, name, self._members[name].file_size)


def read_array(file: IO[bytes], name: str, length: int | None = None) -> Array:
    """The array in a `.npy` file of `length` bytes. Its header must fit that length, and it must not be pickled."""
    npy, length = np.lib.format, file.seek(0, io.SEEK_END) if length is None else length
    file.seek(0)
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError(
            f"{name} is a pickled object, which is unsafe to load; save it as a plain array, "
            f"or a sparse matrix with scipy.sparse.save_npz as {name}.npz in a folder of matrices."
        )
    size = math.prod(shape) * dtype.itemsize
    require_memory(size / 8, f"{name}, of declared shape {shape},", "check that the file is whole")
    if size != length - file.tell():
        raise ValueError(f"{name} declares the shape {shape} but holds {length} bytes")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)
