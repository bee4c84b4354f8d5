"""A `Sheet` holds cells under their column names, without the rows around them that are not data."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import filterfalse

import pandas as pd

from tmjax.base.wording import counted, flag, listing
from tmjax.cautions import Caution
from tmjax.data.formats.cells import clean, holds_numbers, is_missing
from tmjax.data.formats.header import Header, Row, is_data, is_word
from tmjax.data.formats.spelling import looks_like_date
from tmjax.data.options import DataOptions

UNNAMED = "column "
# In `by` and `names_from`, these words may stand in for a column, to name a series by its file or folder.
PLACES = ("file", "folder")
_SUMMARY = re.compile(
    r"(grand )?(totals?|sum|summe|mean|average|avg|median|max(imum)?|min(imum)?|count|std|sd)\b.{0,20}",
    re.IGNORECASE,
)


@dataclass
class Sheet:
    """Cells under their column names, indexed by the row numbers that messages quote.

    Attributes:
        kind: the kind of the input, as messages name it.
        header_row: the row that names the columns, counted from 1, if there is one.
        later_header: the row of another header further down, which has other names.
        has_dimensions: whether the sheet comes from netCDF or xarray.
        labelled: the columns that a dimension's labels have made, each with its netCDF variable.
        positions: the latitude and longitude of those columns.
        calendar: the calendar of a climate model, by its name in the CF conventions.
        zone: the time zone of all its dates, if the file states one.
        counts_from_1904: whether it is of a workbook whose day numbers begin then, as on old Macs.
    """

    name: str
    cells: pd.DataFrame
    kind: str = "table"
    folder: str = ""
    header_row: int | None = None
    later_header: int | None = None
    semicolons: bool = False
    has_dimensions: bool = False
    labelled: dict[str, str] = field(default_factory=dict)
    positions: dict[str, tuple[float, float]] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    calendar: str | None = None
    zone: str = ""
    counts_from_1904: bool = False
    set_aside: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    cautions: list[Caution] = field(default_factory=list)

    def place(self, which: str) -> str:
        """Return the name of the sheet's "folder", or that of its "file" without the endings."""
        unpacked = re.sub(r"\.(gz|bz2|xz)$", "", self.name)
        return self.folder if which == "folder" else unpacked.rsplit(".", 1)[0]


def header_names(header: Header, rows: Sequence[Row], options: DataOptions) -> list[str] | None:
    """Return the names of the columns, or None if there is no header.

    They include the labels that `find_header` took from another row, unless the user's options name the
    columns as the header row alone does.
    """
    if header.at is None or header.names is None:
        return None
    own = column_names(rows[header.at], len(header.names))
    asked = {*options.columns, *options.exclude, *options.covariates, *options.minima}
    return list(rows[header.at]) if (asked - set(header.names)) & set(own) else header.names


def note_header(sheet: Sheet, header: Header, rows: Sequence[Row], numbers: Sequence[int]) -> None:
    """Note in the sheet which rows were skipped. `numbers` gives the number in the file of each of `rows`."""
    skipped = [at for at in range(header.first) if any(rows[at]) and at != header.at]
    if header.at is None:
        if skipped:
            sheet.notes.append(f"The data of {sheet.name} begin in row {numbers[header.first]}.")
        return
    sheet.header_row = numbers[header.at]
    if skipped and skipped[0] < header.at:
        sheet.notes.append(
            f"The header of {sheet.name} is in row {sheet.header_row}; what is above was skipped."
        )
    if below := [numbers[at] for at in skipped if at > header.at]:
        sheet.notes.append(
            f"Skipped {counted(len(below), 'row')} below the header of {sheet.name}: {listing(below)}."
        )
    prose = [rows[at] for at in skipped if at > header.at and sum(map(bool, rows[at])) == 1]
    prose = [row for row in prose if is_word(row[0]) and not row[0].startswith("#")]
    if len(prose) > 1 or any(row[0].startswith("[") for row in prose):
        text = (
            f"Row {sheet.header_row} of {sheet.name} was taken as the header, though other text follows it. "
            f"If it does not name the columns, give {flag('header_row', 0)}."
        )
        sheet.cautions.append(Caution("file_layout", text))
    if header.doubt is not None:
        text = (
            f"Row {sheet.header_row} of {sheet.name} was taken as the header, but row "
            f"{numbers[header.doubt]} fits the columns too, and was skipped. Say which is the header with "
            f"{flag('header_row')}."
        )
        sheet.cautions.append(Caution("file_layout", text))


def column_names(header: Sequence[object], width: int) -> list[str]:
    """Make the names distinct: an empty one becomes 'column 3', and a repeated one 'CO (2)'."""
    names: dict[str, None] = {}
    for at in range(width):
        name = stem = (clean(header[at]) if at < len(header) else "") or f"{UNNAMED}{at + 1}"
        repeat = 1
        while name in names:
            repeat += 1
            name = f"{stem} ({repeat})"
        names[name] = None
    return list(names)


def name_columns(sheet: Sheet, header: Sequence[object] | None) -> None:
    width = sheet.cells.shape[1]
    if header is None:
        sheet.cells.columns = [f"V{at + 1}" for at in range(width)]
        sheet.notes.append(f"With no header in {sheet.name}, the columns are called V1 to V{width}.")
        return
    sheet.cells.columns = column_names(header, width)
    if repeated := [name for name, n in Counter(map(clean, header)).items() if name and n > 1]:
        text = (
            f"Several columns are called {listing(repeated)}; the later ones are numbered, "
            f"as in '{repeated[0]} (2)'. Check that each is meant."
        )
        sheet.cautions.append(Caution("file_layout", text))


def trim(sheet: Sheet) -> None:
    """Remove the rows that are not observations: units, comments, repeated headers, footnotes and totals."""
    cells = sheet.cells
    spare = [
        name for name in cells if name.startswith(UNNAMED) and all(map(is_missing, cells[name].unique()))
    ]
    cells = cells.drop(columns=spare)
    texts = [name for name in cells if not holds_numbers(cells[name])]
    suspects = {*cells.index[:3], *cells.index[-30:]}
    for name in texts[:2]:
        distinct = cells[name].dropna().drop_duplicates().to_numpy(object)
        odd = [cell for cell in distinct if _interrupts(cell, name)]
        found = cells.index[cells[name].isin(odd)][:100_000]
        # A repeated header may have its row of units too.
        suspects.update(found, cells.index.intersection(found + 1))
    some = cells.loc[sorted(suspects)]
    rows = {row: list(filterfalse(is_missing, found)) for row, *found in some.astype(object).itertuples()}
    remarks = {row: filled for row, filled in rows.items() if filled and _is_remark(filled, cells.columns)}
    _check_later_headers(sheet, cells.columns, remarks)
    _check_commented_data(sheet, remarks)
    totals = []
    for row in cells.index[:-31:-1]:
        if rows[row] and row not in remarks:
            if not _SUMMARY.fullmatch(clean(rows[row][0])) or any(map(looks_like_date, rows[row])):
                break
            totals.append(row)
    if len(totals) > 10:  # So many such rows are labelled data, not totals.
        totals = []
    skipped = sorted([*remarks, *totals])
    cells = cells.drop(index=skipped)
    while len(cells) and all(map(is_missing, cells.iloc[-1])):
        last = cells.iloc[:-1].last_valid_index()
        cells = cells.iloc[:0] if last is None else cells.loc[:last]
    if skipped:
        sheet.notes.append(
            f"Skipped {counted(len(skipped), 'row')} of units, remarks or totals in {sheet.name}: "
            f"{listing(skipped)}."
        )
    sheet.cells = cells


def _check_later_headers(sheet: Sheet, names: pd.Index, remarks: dict[int, list[object]]) -> None:
    """Warn of a later header with other names, since the rows below it are read under the first header."""
    for row, filled in remarks.items():
        later = [clean(cell) for cell in filled]
        changed = [(old, new) for old, new in zip(names, later, strict=False) if old != new]
        if changed and len(later) > 1 and later[0] == names[0] and not changed[0][0].startswith(UNNAMED):
            text = (
                f"Row {row} of {sheet.name} is a new header, with {changed[0][1]} in place of "
                f"{changed[0][0]}. The rows below it were read under the first header. Unless the columns "
                "hold the same quantities, split the file there."
            )
            sheet.cautions.append(Caution("file_layout", text))
            sheet.later_header = row
            return


def _check_commented_data(sheet: Sheet, remarks: dict[int, list[object]]) -> None:
    """Warn of skipped comments that look like data, since some publishers mark provisional rows with #."""
    rows = [row for row, filled in remarks.items() if len(filled) > 1 and _is_commented_data(filled)]
    if rows:
        text = (
            f"Skipped {counted(len(rows), 'row')} of {sheet.name} that look like data but begin with # "
            f"({listing(rows, 3)}). To use them, remove the mark."
        )
        sheet.cautions.append(Caution("file_layout", text))


def _is_commented_data(filled: list[object]) -> bool:
    first = clean(filled[0])
    cells = [first.lstrip("# "), *filled[1:]]
    return first.startswith("#") and sum(map(is_data, cells)) >= max(2, len(cells) / 3)


def _interrupts(cell: object, name: str) -> bool:
    """Whether a cell among the data begins a comment or repeats its column's name."""
    return isinstance(cell, str) and (cell.startswith("#") or cell.strip("\ufeff ") == name)


def _is_remark(filled: list[object], names: pd.Index) -> bool:
    """Whether a row with these filled cells is a comment, a repeated header or other text, and not data."""
    first = clean(filled[0])
    comment = first.startswith("#") and (len(filled) == 1 or not first[1:].isdigit())
    if comment or [clean(cell) for cell in filled] == list(names):
        return True
    return not any(map(is_data, filled)) or (len(filled) <= 2 < len(names) and first.endswith(":"))
