"""A matrix as NumPy or MATLAB prints it, or as their code."""

import re

from ...base.errors import InputError

BRACKETED = re.compile(
    r"\s*(?:[%#].*\n\s*)*(?:[\w.]+\s*=\s*)?(?:(?:np\.|numpy\.)?(?:array|matrix)\()?(\[[^=]*\])[^\[\]]*"
)
SCALE = re.compile(r"^\s*(1\.0e[+-]\d+)\s*\*\s*$", re.MULTILINE)
COLUMNS = re.compile(r"^\s*Columns? \d+.*$", re.MULTILINE)


def unprinted(text: str) -> tuple[str, float]:
    """Plain rows, and the factor that they were printed under. Other text comes back as it is."""
    if "[" in text[:2000] and (found := BRACKETED.fullmatch(re.sub(r"(?m)[%#].*$", "", text))):
        body = found[1][1:-1]
        if "[" not in body:  # MATLAB's code, where three dots continue a line
            return re.sub(r"\.\.\..*\n", " ", body).replace(";", "\n").replace(",", " "), 1.0
        if "..." in body:
            raise InputError("NumPy has left entries out, as ...; write the matrix with numpy.savetxt.")
        return "\n".join(" ".join(row.replace(",", " ").split()) for row in re.findall(r"\[([^\[\]]*)\]", body)), 1.0
    scale = SCALE.search(text[:2000])
    text = SCALE.sub("", text) if scale else text
    if COLUMNS.search(text[:2000]):
        blocks = [block.strip("\n ").splitlines() for block in COLUMNS.split(text)[1:]]
        if len({*map(len, blocks)}) > 1:
            raise InputError("its blocks of columns have different numbers of rows; copy the whole matrix.")
        text = "\n".join(map(" ".join, zip(*blocks, strict=True)))
    return text, float(scale[1]) if scale else 1.0
