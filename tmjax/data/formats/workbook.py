"""Reading one sheet of a workbook, new (xlsx) or old (xls)."""

import io
import struct
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from tmjax.base.wording import flag, listing, require_known
from tmjax.data.formats.binaries import WORKBOOK
from tmjax.data.formats.cells import clean, looks_numeric
from tmjax.data.formats.header import HEAD_ROWS, find_header
from tmjax.data.formats.layout import Sheet, header_names, name_columns, note_header, trim
from tmjax.data.formats.sources import MAX_WORKBOOK_BYTES, Source, check_size
from tmjax.data.options import DataOptions
from tmjax.errors import InputError

_MAX_CELLS = 50_000_000


class _Page(NamedTuple):
    """One sheet of a workbook. `rows(n)` gives the cells of its first n rows, and `rows(None)` of all."""

    title: str
    visible: bool
    rows: Callable[[int | None], Iterable[Iterable[object]]]
    counts_from_1904: bool


def read_workbook(source: Source, options: DataOptions) -> Sheet:
    with source.open() as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which hold no data.
        content = stream.read()
        check_size(len(content), "It", MAX_WORKBOOK_BYTES)
        try:
            pages = _xlsx_pages(content) if source.container == WORKBOOK else _xls_pages(content)
            page = _choose(pages, options.sheet)
            rows = _values(page)
        except InputError:
            raise
        except (LookupError, ValueError, TypeError, SyntaxError, AssertionError, struct.error) as error:
            raise InputError(f"The workbook is damaged ({error}). Save it again, or as CSV.") from None
    width = max(map(len, rows), default=0)
    if width * len(rows) > _MAX_CELLS:
        raise InputError(f"The sheet spans more than {_MAX_CELLS:,} cells. Save the table as CSV.")
    for row in rows:
        row += [None] * (width - len(row))
    head = [[clean(cell) for cell in row] for row in rows[: HEAD_ROWS + (options.header_row or 0)]]
    header = find_header(head, None if options.header_row is None else options.header_row - 1)
    cells = pd.DataFrame(rows[header.first :], range(header.first + 1, len(rows) + 1), range(width))
    sheet = source.sheet(cells.dropna(how="all"), WORKBOOK)
    sheet.counts_from_1904 = page.counts_from_1904
    if len(pages) > 1:
        sheet.notes.append(f"Read the sheet {page.title!r} of {source.name}.")
    note_header(sheet, header, head, range(1, len(head) + 2))
    name_columns(sheet, header_names(header, head, options))
    trim(sheet)
    return sheet


def _xlsx_pages(content: bytes) -> list[_Page]:
    import openpyxl  # Slow to import, and most runs never need it.

    def rows(page: Any, most: int | None) -> Iterable[Iterable[object]]:
        page.reset_dimensions()  # Some programs declare a wrong size.
        return page.iter_rows(max_row=most, values_only=True)

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    return [
        _Page(page.title, page.sheet_state == "visible", partial(rows, page), book.epoch.year == 1904)
        for page in book.worksheets
    ]


def _xls_pages(content: bytes) -> list[_Page]:
    import xlrd
    from xlrd.compdoc import CompDocError

    try:
        book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)
    except (xlrd.XLRDError, CompDocError, struct.error, IndexError) as error:
        raise InputError(
            f"It is no xls workbook that can be opened ({error}): it has a password, is damaged, or is "
            "another Office document. Save its table as xlsx or CSV, without a password."
        ) from None

    def value(cell: Any) -> object:
        """Convert a cell of xlrd to the value that openpyxl would give."""
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            return int(cell.value) if cell.value.is_integer() and abs(cell.value) < 2**53 else cell.value
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value or None

    def rows(page: Any, most: int | None) -> Iterable[Iterable[object]]:
        return (map(value, page.row(at)) for at in range(min(page.nrows, most or page.nrows)))

    return [
        _Page(page.name, page.visibility == 0, partial(rows, page), book.datemode == 1)
        for page in book.sheets()
    ]


def _values(page: _Page, most: int | None = None) -> list[list[object]]:
    """Return a page's rows, or only the first `most`, without the empty cells at their ends."""
    rows = []
    for cells in page.rows(most):
        row = list(cells)
        while row and row[-1] is None:
            row.pop()
        rows.append(row)
    return rows


def _choose(pages: list[_Page], wanted: str | None) -> _Page:
    """Return the page that the user asked for, or else the only visible one that holds a table."""
    titles = [page.title for page in pages]
    if wanted is not None:
        if wanted not in titles and wanted.isdecimal() and 1 <= int(wanted) <= len(pages):
            return pages[int(wanted) - 1]
        require_known([wanted], titles, "sheet", "sheet")
        return pages[titles.index(wanted)]
    tables = [page for page in pages if page.visible and _has_table(page)]
    if len(tables) > 1:
        raise InputError(
            f"Several sheets hold numbers: {listing(page.title for page in tables)}. "
            f"Choose one, such as {flag('sheet', tables[0].title)}."
        )
    return (tables or pages)[0]


def _has_table(page: _Page) -> bool:
    return sum(len(row) > 1 and any(map(looks_numeric, row)) for row in _values(page, HEAD_ROWS)) >= 5
