"""Where the variables are: in one file, or in a folder or archive of files that are named after their matrices."""

import re
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from ..base.errors import InputError
from ..base.npz import reading
from .formats import containers, text
from .formats.entry import Entry, members
from .formats.numerals import decoded
from .formats.variables import Variables, notice
from .names import CANONICAL

COPY = re.compile(r"( ?\(\d+\)|[ _-]+copy( ?\(?\d+\)?)?)+$", re.IGNORECASE)  # as browsers and desktops name them
MEMBER = re.compile(rf"(?:(.+?)[._ -])??({'|'.join(CANONICAL)})(?:[_ -]?mat(?:rix)?)?", re.IGNORECASE)

Found = tuple[Variables, dict[str, str]]  # with the file of each variable that has one of its own


def variables_at(path: Path, files: ExitStack) -> Found:
    """The variables of the model at a path, and the file of each. What stays open for them is entered in `files`."""
    if path.is_dir():
        return _among(_listed(path), files)
    if path.is_file():
        if (entries := members(Entry(path), files)) is not None:
            return _among(entries, files)
        variables, member = containers.variables_in(Entry(path), files), _member(Entry(path))
        if variables is not None and (len(variables) > 1 or not member):
            return variables, {}
        if member:
            return _matrix_set(_listed(path.parent), member[0])
        raise InputError(
            "this is not a file of named variables, nor named after a matrix like A.csv or model.A; "
            "for matrices in text files, pass their folder."
        )
    if path.parent.is_dir() and any((_member(entry) or [None])[0] == path.name for entry in _listed(path.parent)):
        return _matrix_set(_listed(path.parent), path.name)
    raise FileNotFoundError


def _listed(folder: Path) -> list[Entry]:
    """The files in a folder, in the order of their names."""
    return [Entry(file) for file in sorted(folder.iterdir()) if file.is_file()]


def _member(entry: Entry) -> tuple[str, str, bool] | None:
    """The stem and the matrix in A.csv, model.A, model_A.mtx.gz and the like, and whether it is named as a copy."""
    stem = entry.name.rsplit(".", 1)[0]
    code = entry.name.endswith(".m") and MEMBER.fullmatch(stem) and re.search(rb"= *\[", entry.start())  # as in A.m
    name = stem if code or entry.suffix in containers.MATRIX_SUFFIXES else entry.name
    match = MEMBER.fullmatch(COPY.sub("", name))
    if not match or name.startswith((".", "~")) or (entry.suffix == ".m" and not containers.is_numeric(entry)):
        return None
    return match[1] or "", CANONICAL[match[2].lower()], bool(COPY.search(name))


def _models(entries: list[Entry]) -> list[tuple[Path, str]]:
    """The folder and stem of each set that has a system matrix."""
    found = ((entry.path.parent, member) for entry in entries if (member := _member(entry)))
    return list(dict.fromkeys((folder, member[0]) for folder, member in found if member[1] in ("A", "K")))


def _among(entries: list[Entry], files: ExitStack) -> Found:
    """The variables in the files of a folder or an archive, which must hold exactly one model."""
    entries = [entry for entry in entries if not entry.name.startswith((".", "~"))]
    if len(models := _models(entries)) > 1:
        names = ", ".join(repr(stem or folder.name) for folder, stem in models)
        raise InputError(f"it holds the models {names}; pass the file of one model.")
    whole = [entry for entry in entries if entry.suffix in containers.CONTAINER_SUFFIXES]
    if not models and len(whole) == 1:
        with reading(whole[0].path, "a file of matrices that dre_tt reads"):
            variables = containers.variables_in(whole[0], files) or {}
        if len(variables) > 1:
            others, origins = _matrix_set([entry for entry in entries if entry not in whole], None)
            return others | variables, origins
    return _matrix_set(entries, models[0][1] if models else "", models[0][0] if models else None)


def _matrix_set(entries: list[Entry], stem: str | None, folder: Path | None = None) -> Found:
    """The files of one model, as loaders by the names of their matrices, and the file's name for each.

    Other numeric files come under their own names, so that a notice can list them. Those of other models are left out.
    """
    # Each candidate for a name gets a rank. One with the model's own stem beats a plain name, and an original a copy.
    stems, ranked = {stem for _, stem in _models(entries)} - {stem}, {}
    for entry in entries:
        # Weights may lie beside a named model under plain names.
        member = _member(entry) if stem is not None and folder in (None, entry.path.parent) else None
        if member and member[0] in {stem, ""} - stems:
            ranked[entry] = member[1], (member[0] != stem, member[2])
    chosen: dict[str, Entry] = {}
    for entry, (name, rank) in sorted(ranked.items(), key=lambda item: item[1]):
        if name in chosen and ranked[chosen[name]][1] == rank:
            raise InputError(f"{name} is in both {chosen[name].path.name} and {entry.path.name}; remove one.")
        if chosen.setdefault(name, entry) is entry and rank[1]:
            notice(f"{entry.path} is named like a copy, and is taken as {name}.")
    for entry in entries:
        elsewhere = (_member(entry) or [None])[0] in stems or entry.name.startswith((".", "~"))
        if entry not in chosen.values() and not elsewhere and containers.is_numeric(entry):
            chosen[entry.path.name if entry.path.name not in {*chosen, *CANONICAL.values()} else str(entry.path)] = (
                entry
            )

    def load(entry: Entry) -> Any:
        """The matrix in one file. If its separator is unclear, that of the file of A decides."""
        like = chosen.get("A")
        alike = like is not None and like.suffix == entry.suffix
        return containers.matrix_in(
            entry, lambda: text.separator_of(decoded(like.content())) if like and alike else None
        )

    return {key: partial(load, entry) for key, entry in chosen.items()}, {k: e.path.name for k, e in chosen.items()}
