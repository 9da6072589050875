"""Excel workbooks with one sheet for each matrix."""

import warnings
import zipfile
from contextlib import ExitStack, closing
from functools import partial
from itertools import zip_longest
from typing import IO, Any

from ..base.errors import InputError
from ..base.limits import require_memory
from . import text
from .entry import require_size
from .tables import Table
from .variables import Variables, text_variable


def variables(file: IO[bytes], files: ExitStack) -> Variables:
    import openpyxl

    require_size(sum(item.file_size for item in zipfile.ZipFile(file).infolist()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions that it lacks
        values, formulas = (
            files.enter_context(closing(openpyxl.load_workbook(file, read_only=True, data_only=computed)))
            for computed in (True, False)
        )
    found: Variables = {}
    for sheet, typed in zip(values.worksheets, formulas.worksheets, strict=True):
        sheet.reset_dimensions()  # some writers declare them wrongly
        typed.reset_dimensions()
        if any(cell is not None for row in typed.values for cell in row):
            numeric = any(str(cell)[:1] in "=+-.0123456789" for row in typed.values for cell in row)
            found[sheet.title.strip()] = partial(_table, sheet, typed) if numeric else text_variable
    return found


def _table(sheet: Any, typed: Any) -> Table:
    rows, count = [], 0
    try:
        for number, (values, formulas) in enumerate(zip(sheet.values, typed.values, strict=True), 1):
            require_memory(16 * (count := count + len(values)), "its cells", "use a MATLAB file")
            if any(value is None and formula is not None for value, formula in zip_longest(values, formulas)):
                raise InputError(f"line {number} has a formula without a value; open and save the workbook.")
            if cells := text.trimmed(["" if value is None else str(value).strip() for value in values]):
                rows.append((number, cells))
        return text.table([row for row in rows if any(row[1])], None)
    except InputError as error:
        raise InputError(f"in the sheet {sheet.title}, {error}") from None
