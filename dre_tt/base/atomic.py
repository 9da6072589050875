"""Writing a file whole or not at all."""

import io
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from .errors import InputError
from .mpi import is_first_rank

_drafts: set[Path] = set()
_read: list[set[tuple[int, int]]] = []  # the device and inode of each file, for each open `sparing_inputs`


@contextmanager
def sparing_inputs() -> Iterator[None]:
    """Within this block, no file that `note_reading` was told of can be written over, under any of its names."""
    _read.append(set())
    try:
        yield
    finally:
        _read.pop()


def note_reading(path: Path) -> None:
    """Record that a command has read this file, so that `replacing` refuses to write over it."""
    with suppress(OSError):
        for files in _read:
            files.add(_identity(path))


def _identity(path: Path) -> tuple[int, int]:
    """The device and the inode of a file, which are the same under all its names."""
    status = path.stat()
    return status.st_dev, status.st_ino


def discard_drafts() -> None:
    """Delete all unfinished files. A process calls this if it must end without running its `finally` blocks."""
    for draft in [*_drafts]:
        with suppress(OSError):
            draft.unlink()


def as_path(path: Any) -> Path:
    """A user's file name as a path, with ~ expanded."""
    try:
        return Path(path).expanduser()
    except (TypeError, RuntimeError):
        raise InputError(f"path is {path!r:.60}; give a file name.") from None


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A binary file that takes the place of `path` once the block ends without error."""
    if not is_first_rank():
        yield io.BytesIO()
        return
    with _draft(path) as (file, draft, target):
        yield file
        file.flush()
        os.fsync(file.fileno())
        file.close()
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)


def require_writable(path: str | os.PathLike[str]) -> None:
    """Raise now what `replacing` would raise later, and change nothing."""
    with _draft(path):
        pass


@contextmanager
def _draft(path: str | os.PathLike[str]) -> Iterator[tuple[IO[bytes], Path, Path]]:
    """A new hidden file beside the target, which is removed at the end unless it has taken the target's place."""
    given = as_path(path)
    try:
        target = Path(os.path.realpath(given))  # write through a link, not over it
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {path}: there is no folder {given.parent}; create it first.")
        if os.fspath(path).endswith(os.sep) or (target.exists() and not target.is_file()):
            raise InputError(f"Cannot write {path}: it is a folder or a device; give a file name.")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"Cannot write {path}: the file is read-only; choose another name.")
        if target.exists() and any(_identity(target) in files for files in _read):
            raise InputError(f"Cannot write {path}: it is an input file of this command; choose another name.")
        draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
        _drafts.add(draft)
        try:
            with open(draft, "xb") as file:
                yield file, draft, target
        finally:
            if draft.exists():
                draft.unlink()
            _drafts.discard(draft)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}; choose another place.") from error
