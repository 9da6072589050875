"""A file on disk or in an archive, packed or not. Nothing is unpacked to disk."""

import bz2
import gzip
import io
import lzma
import posixpath
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

from ...base.atomic import note_reading
from ...base.errors import InputError
from ...base.limits import memory

PACKERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
PACKED_SUFFIXES = (".gz", ".bz2", ".xz")
ZIP = b"PK\x03\x04"
MOST_BYTES = 1e9  # The limit on text and on unpacked data, unless a twenty-fifth of the memory is less.
MOST_MEMBERS = 100_000
MOST_LINKS = 8  # At most so many links in a row are followed.


@dataclass(frozen=True, eq=False)
class Entry:
    """One file, on disk or as a member of an archive. It may be compressed."""

    path: Path  # a member's is its archive's, followed by its own
    member: Callable[[], Any] | None = None  # opens a member

    @property
    def name(self) -> str:
        """Its name, without the suffix of its compression."""
        return self.path.stem if self.path.suffix.lower() in PACKED_SUFFIXES else self.path.name

    @property
    def suffix(self) -> str:
        return Path(self.name).suffix.lower()

    def start(self, count: int = 1024) -> bytes:
        with self._stream() as stream:
            return stream.read(count)

    def content(self) -> bytes:
        """All its bytes, decompressed. Raises an InputError as soon as they are too many."""
        note_reading(self.path)
        blocks, size = [], 0
        with self._stream() as stream:
            while block := stream.read(1 << 22):
                blocks.append(block)
                require_size(size := size + len(block))
        return b"".join(blocks)

    def open(self) -> IO[bytes]:
        """The file for random access. One that is compressed or in an archive is read into memory."""
        note_reading(self.path)
        with self._stream() as stream:
            plain = isinstance(stream, io.BufferedReader) and not self.member
        return open(self.path, "rb") if plain else io.BytesIO(self.content())

    @contextmanager
    def _stream(self) -> Iterator[IO[bytes]]:
        """The file for reading from the start, decompressed if its first bytes say that it is compressed."""
        with ExitStack() as stack:
            stream = stack.enter_context(self.member() if self.member else self.path.open("rb"))
            mark = stream.peek(6)
            unpack = next((unpack for start, unpack in PACKERS.items() if mark.startswith(start)), None)
            yield stack.enter_context(unpack(stream)) if unpack else stream


def require_size(size: float) -> None:
    """Raise an InputError if so many bytes of text or compressed data are more than can be parsed."""
    if size > (most := min(memory() / 25, MOST_BYTES)):
        raise InputError(f"it holds over {most / 1e6:.0f} MB of text or packed data; use a plain MATLAB file.")


def members(archive: Entry, files: ExitStack) -> list[Entry] | None:
    """The files in a zip or tar archive, or None if it is neither. NumPy's and spreadsheets' zips do not count."""
    start = archive.start()
    found: dict[str, Callable[[], Any]]
    if start.startswith(ZIP):
        zipped = files.enter_context(zipfile.ZipFile(files.enter_context(archive.open())))
        names = zipped.namelist()
        if "[Content_Types].xml" in names or all(name.endswith(".npy") and "/" not in name for name in names):
            return None
        if "mimetype" in names:
            raise InputError("this is an OpenDocument file; save it as .xlsx, or each sheet as .csv.")
        found = {item.filename.replace("\\", "/"): partial(zipped.open, item) for item in zipped.infolist()}
        found = {name: opener for name, opener in found.items() if not name.endswith("/")}
    elif start[257:262] == b"ustar":
        tarred = files.enter_context(tarfile.open(fileobj=files.enter_context(archive.open()), mode="r:"))  # noqa: SIM115
        items = {posixpath.normpath(item.name): item for item in tarred}
        found = {item.name: partial(_linked, tarred, items, item) for item in items.values() if _is_file(items, item)}
        tarred.fileobj.seek(tarred.offset)
        if tarred.fileobj.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):  # tarfile takes that for the end
            raise ValueError("it is cut short")
    else:
        return None
    if len(found) > MOST_MEMBERS:
        raise InputError(f"it holds over {MOST_MEMBERS:,} files; pack one model.")
    return [Entry(archive.path / name.lstrip("/"), opener) for name, opener in found.items() if "__MACOSX" not in name]


def _target(items: dict[str, tarfile.TarInfo], item: tarfile.TarInfo | None) -> tarfile.TarInfo | None:
    """What a link leads to within its archive."""
    for _ in range(MOST_LINKS):
        if item is None or not (item.islnk() or item.issym()):
            return item
        item = items.get(posixpath.normpath(posixpath.join(posixpath.dirname(item.name) * item.issym(), item.linkname)))
    return None


def _is_file(items: dict[str, tarfile.TarInfo], item: tarfile.TarInfo) -> bool:
    """Whether a member of a tar archive is a file, a link to one, or a broken link."""
    return (target := _target(items, item)) is None or target.isfile()


def _linked(archive: tarfile.TarFile, items: dict[str, tarfile.TarInfo], item: tarfile.TarInfo) -> Any:
    """Open a member of a tar archive, or the member that it links to."""
    if (target := _target(items, item)) is None:
        raise InputError(f"it is a link to {item.linkname}, which the archive lacks; pack it with tar -h.")
    return archive.extractfile(target)
