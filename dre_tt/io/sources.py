"""Where the variables are: in one file, or in a set of files named after their matrices."""

import re
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from ..base.errors import InputError
from ..base.npz import reading
from . import containers, market, text
from .containers import Variables
from .names import CANONICAL

MATRIX_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".mtx", ".mm", ".npy", ".npz", ".mat")


def read_matrix(path: Path, like: Path | None = None) -> Any:
    """A file that holds one matrix. The file `like`, from the same hand, settles what a comma means."""

    def usual_separator() -> str | None:
        return text.separator_of(like) if like and like.suffix == path.suffix else None

    with reading(path, "a matrix that dre_tt reads"):
        suffix = path.suffix.lower()
        if suffix in (".npy", ".npz", ".mat"):
            return containers.only_matrix(path)
        return (
            market.read(path)
            if market.has_banner(path) or suffix in (".mtx", ".mm")
            else text.read(path, usual_separator)
        )


def variables_at(path: Path, files: ExitStack) -> Variables:
    """What stays open for them is entered in `files`."""
    if path.is_dir():
        return _matrix_set(path, None)
    if path.is_file():
        if containers.is_container(path):
            return files.enter_context(containers.opened(path))
        if not (member := _member(path.name)):
            raise InputError(
                "this is not a MATLAB or .npz file, nor named after a matrix like A.csv or model.A; "
                "for matrices in text files, pass their folder."
            )
        return _matrix_set(path.parent, member[0])
    if path.parent.is_dir() and (found := _matrix_set(path.parent, path.name)):
        return found
    raise FileNotFoundError


def _member(filename: str) -> tuple[str, str] | None:
    """The stem and the matrix name in A.csv, model.A, model_A.mtx.gz and the like."""
    name = re.sub(r"\.gz$", "", filename, flags=re.IGNORECASE)
    if name.lower().endswith(MATRIX_SUFFIXES):
        name = name.rsplit(".", 1)[0]
    match = re.fullmatch(rf"(?:(.+?)[._ -])??({'|'.join(CANONICAL)})", name, flags=re.IGNORECASE)
    return (match[1] or "", match[2]) if match and not filename.startswith((".", "~")) else None


def _matrix_set(folder: Path, stem: str | None) -> Variables:
    sets: dict[str, dict[str, list[Path]]] = {}
    for file in sorted(folder.iterdir()):
        if file.is_file() and (member := _member(file.name)):
            sets.setdefault(member[0], {}).setdefault(CANONICAL[member[1].lower()], []).append(file)
    if stem is None:
        stems = [stem for stem, members in sets.items() if "A" in members or "K" in members] or list(sets)
        if len(stems) != 1:
            found = f"the models {', '.join(map(repr, stems))}" if stems else "no files named like A.csv or model.A"
            raise InputError(f"the folder holds {found}; pass the file of one model.")
        stem = stems[0]
        # Weights may lie beside a named model under plain names.
        sets[stem] = sets.get("", {}) | sets[stem]
    for name, candidates in sets.get(stem, {}).items():
        if len(candidates) > 1:
            raise InputError(f"{name} is in both {candidates[0].name} and {candidates[1].name}; remove one.")
    files = {name: file for name, (file,) in sets.get(stem, {}).items()}
    return {name: partial(read_matrix, file, files.get("A")) for name, file in files.items()}
