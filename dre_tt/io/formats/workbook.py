"""Excel workbooks with one sheet for each matrix."""

import re
import warnings
import zipfile
from contextlib import ExitStack, closing
from functools import partial
from itertools import zip_longest
from typing import IO, Any

from ...base.errors import InputError
from ...base.limits import require_memory
from . import text
from .entry import require_size
from .tables import Table
from .variables import Variables, text_variable


def variables(file: IO[bytes], files: ExitStack, tabulate: text.Tabulate) -> Variables:
    """The table of each sheet, under the sheet's name."""
    import openpyxl

    archive = zipfile.ZipFile(file)
    require_size(sum(item.file_size for item in archive.infolist()))
    # A writer that cannot calculate stores zeros, and asks the spreadsheet program to do it.
    settings = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""
    unknown = (None, 0) if re.search(rb'fullCalcOnLoad="(1|true)"', settings) else (None,)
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
            found[sheet.title.strip()] = partial(_table, sheet, typed, unknown, tabulate) if numeric else text_variable
    return found


def _table(sheet: Any, typed: Any, unknown: tuple[Any, ...], tabulate: text.Tabulate) -> Table:
    """The table of one sheet. `typed` has its formulas, and one whose value is `unknown` is refused."""
    from openpyxl.utils import get_column_letter

    rows, count = [], 0
    try:
        for number, (values, formulas) in enumerate(zip(sheet.values, typed.values, strict=True), 1):
            require_memory(16 * (count := count + len(values)), "its cells", "use a MATLAB file")
            for column, (value, formula) in enumerate(zip_longest(values, formulas), 1):
                if value in unknown and formula is not None and formula != value:
                    raise InputError(
                        f"the cell {get_column_letter(column)}{number} has a formula without a value; "
                        "open and save the workbook in a spreadsheet program."
                    )
            if cells := text.trimmed(["" if value is None else str(value).strip() for value in values]):
                rows.append((number, cells))
        return tabulate([row for row in rows if any(row[1])], None)
    except InputError as error:
        raise InputError(f"in the sheet {sheet.title}, {error}") from None
