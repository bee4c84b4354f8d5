"""Reading one sheet of an xlsx workbook."""

import io
import warnings
from typing import Any

import pandas as pd

from tmjax.base.wording import flag, listing, require_known
from tmjax.data.formats.cells import clean, looks_numeric
from tmjax.data.formats.layout import HEAD_ROWS, Sheet, find_header, name_columns, trim
from tmjax.data.formats.sources import Source
from tmjax.data.options import DataOptions
from tmjax.errors import InputError

_MAX_CELLS = 50_000_000


def read_workbook(source: Source, options: DataOptions) -> Sheet:
    import openpyxl  # Slow to import, and most runs never need it.

    with source.open() as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which hold no data.
        content = io.BytesIO(stream.read())
        try:
            book = openpyxl.load_workbook(content, read_only=True, data_only=True)
            page = _choose(book.worksheets, options.sheet)
            rows = _values(page)
        except InputError:
            raise
        except (KeyError, ValueError, TypeError, SyntaxError) as error:
            raise InputError(f"The workbook is damaged ({error}). Save it again, or as CSV.") from None
    width = max(map(len, rows), default=0)
    if width * len(rows) > _MAX_CELLS:
        raise InputError(f"The sheet spans more than {_MAX_CELLS:,} cells. Save the table as CSV.")
    for row in rows:
        row += [None] * (width - len(row))
    head = [[clean(cell) for cell in row] for row in rows[:HEAD_ROWS]]
    at, first = find_header(head)
    cells = pd.DataFrame(rows[first:], range(first + 1, len(rows) + 1), range(width))
    sheet = Sheet(source.name, cells.dropna(how="all"))
    if len(book.worksheets) > 1:
        sheet.notes.append(f"Read the sheet {page.title!r} of {source.name}.")
    name_columns(sheet, None if at is None else head[at])
    trim(sheet)
    return sheet


def _values(page: Any, most: int | None = None) -> list[list[object]]:
    page.reset_dimensions()  # Some programs declare a wrong size.
    rows = []
    for cells in page.iter_rows(max_row=most, values_only=True):
        row = list(cells)
        while row and row[-1] is None:
            row.pop()
        rows.append(row)
    return rows


def _choose(pages: list[Any], wanted: str | None) -> Any:
    titles = [page.title for page in pages]
    if wanted is not None:
        if wanted not in titles and wanted.isdecimal() and 1 <= int(wanted) <= len(pages):
            return pages[int(wanted) - 1]
        require_known([wanted], titles, "sheet", "sheet")
        return pages[titles.index(wanted)]
    tables = [page for page in pages if page.sheet_state == "visible" and _has_table(page)]
    if len(tables) > 1:
        raise InputError(
            f"Several sheets hold numbers: {listing(page.title for page in tables)}. "
            f"Choose one, such as {flag('sheet', tables[0].title)}."
        )
    return (tables or pages)[0]


def _has_table(page: Any) -> bool:
    return sum(len(row) > 1 and any(map(looks_numeric, row)) for row in _values(page, HEAD_ROWS)) >= 5
