"""Where a table lies in a sheet of cells: its header, and the rows around it that are not data."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import filterfalse

import pandas as pd

from tmjax.base.wording import counted, listing
from tmjax.cautions import Caution
from tmjax.data.formats.cells import clean, holds_numbers, is_missing, looks_numeric
from tmjax.data.formats.spelling import looks_like_date
from tmjax.errors import InputError

HEAD_ROWS = 400
MAX_COLUMNS = 20_000
UNNAMED = "column "
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/%°].*|pp[mbt]v?|[mck]?m|[hk]?pa|mbar|deg ?[cf]?|knots|mph|cfs"
    r"|units?|y+-m+-d+|\d+[sdn]",
    re.IGNORECASE,
)
_SUMMARY = re.compile(
    r"(grand )?(totals?|sum|summe|mean|average|avg|median|max(imum)?|min(imum)?|count|std|sd)\b.{0,20}",
    re.IGNORECASE,
)


@dataclass
class Sheet:
    """Cells under their column names, indexed by the row numbers that messages quote."""

    name: str
    cells: pd.DataFrame
    semicolons: bool = False
    notes: list[str] = field(default_factory=list)
    cautions: list[Caution] = field(default_factory=list)


def _is_data(cell: object) -> bool:
    return looks_numeric(cell) or looks_like_date(cell)


def _is_text(cell: object) -> bool:
    return not _is_data(cell) and not is_missing(cell)


def find_header(rows: Sequence[Sequence[str]]) -> tuple[int | None, int]:
    """The position of the header, if there is one, and of the first row after it.

    The header is the fullest row of words above columns that otherwise hold numbers or dates; of equals, the
    last that is not a row of units.
    """
    filled = [at for at, row in enumerate(rows) if any(row)]
    if not filled:
        raise InputError("There is no table in it. Check that it is the right file.")
    if max(map(len, rows)) > MAX_COLUMNS:
        raise InputError(f"It has more than {MAX_COLUMNS:,} columns. Put each variable in a column.")
    body = [rows[at] for at in filled[len(filled) // 2 :][-20:]]
    width = Counter(map(len, body)).most_common(1)[0][0]
    used = [k for k in range(width) if any(k < len(row) and row[k] for row in body)]
    worded = {k for k in used if 2 * sum(k < len(row) and _is_text(row[k]) for row in body) > len(body)}
    best, best_size, first_data, data_rows = None, 0, None, 0
    for at in filled:
        row, size = rows[at], sum(map(bool, rows[at]))
        words = [cell for k, cell in enumerate(row) if k not in worded and _is_text(cell)]
        numbers = [cell for cell in row if _is_data(cell)]
        wide = 2 * size > len(used)
        if wide and words and _may_name(words, numbers):
            # Above a row of data it can be a header only if that row was a line of metadata after all.
            late = data_rows and (numbers or size <= best_size or len(set(words)) < len(words))
            if not late and (best is None or (size >= best_size and not _are_units(words))):
                best, best_size = at, 0 if _are_units(words) else size
        elif numbers and len(row) >= len(used) and not row[0].startswith("#"):
            first_data = at if first_data is None else first_data
            data_rows += wide and (size >= len(used) or best_size >= len(used))
            if data_rows >= 3:
                break
    if best is not None:
        return best, best + 1
    first = filled[0] if first_data is None else first_data
    numbered = first_data is None or _numbers_columns(rows[first], body)
    return (first, first + 1) if numbered else (None, first)


def _may_name(words: list[str], numbers: list[str]) -> bool:
    """Columns may be named by numbers, such as the codes or depths of gauges, beside a 'date' or 'year'."""
    if any(map(looks_like_date, numbers)):
        return False
    return len(words) > len(numbers) or any(re.search("date|year|time|month", w.lower()) for w in words)


def _are_units(words: list[str]) -> bool:
    named = any(re.search(r"\w[\s_]*[(\[]|\w[\s_]\S*[/%°]", word) for word in words)  # As in 'CO (mg/m3)'.
    return not named and 2 * sum(bool(_UNIT.fullmatch(word)) for word in words) >= len(words)


def _numbers_columns(row: Sequence[str], body: Sequence[Sequence[str]]) -> bool:
    """Whether a first row of whole numbers holds names: 0, 1, 2..., years, or codes unlike the data below."""
    names = {
        k: int(cell) for k, cell in enumerate(row) if cell.isascii() and cell.isdigit() and len(cell) < 20
    }
    codes = list(names.values())
    if len(set(codes)) < max(2, len(row) - 1):
        return False
    if codes == list(range(codes[0], codes[0] + len(codes))) and (codes[0] <= 1 or len(codes) >= 5):
        return True
    below = [line[k] for line in body for k in names if k < len(line) and looks_numeric(line[k])]
    # Were it data, a row with no fraction at all would be a one in a thousand chance.
    return bool(below) and (sum(map(str.isdigit, below)) / len(below)) ** len(codes) < 1e-3


def column_names(header: Sequence[object], width: int) -> list[str]:
    """Distinct names: an empty one becomes 'column 3', a repeated one 'CO (2)'."""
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
        sheet.notes.append(f"{sheet.name} has no header, so its columns are called V1 to V{width}.")
        return
    sheet.cells.columns = column_names(header, width)
    if repeated := [name for name, n in Counter(map(clean, header)).items() if name and n > 1]:
        sheet.cautions.append(
            Caution(
                "file_layout",
                f"Several columns are called {listing(repeated)}; the later ones are numbered, "
                f"as in '{repeated[0]} (2)'. Check that each is meant.",
            )
        )


def trim(sheet: Sheet) -> None:
    """Remove what is no observation: units, comments, repeated headers, footnotes and closing totals."""
    cells = sheet.cells
    spare = [
        name for name in cells if name.startswith(UNNAMED) and all(map(is_missing, cells[name].unique()))
    ]
    cells = cells.drop(columns=spare)
    texts = [name for name in cells if not holds_numbers(cells[name])]
    suspects = {*cells.index[:3], *cells.index[-30:]}
    for name in texts[:2]:
        odd = [cell for cell in cells[name].dropna().unique() if _interrupts(cell, name)]
        suspects.update(cells.index[cells[name].isin(odd)][:10_000])
    some = cells.loc[sorted(suspects)]
    rows = {row: list(filterfalse(is_missing, found)) for row, *found in some.astype(object).itertuples()}
    remarks = [row for row, filled in rows.items() if filled and _is_remark(filled, cells.columns)]
    totals = []
    for row in cells.index[:-31:-1]:
        if rows[row] and row not in remarks:
            if not _SUMMARY.fullmatch(clean(rows[row][0])) or any(map(looks_like_date, rows[row])):
                break
            totals.append(row)
    if len(totals) > 10:  # So many are labels, not totals.
        totals = []
    cells = cells.drop(index=remarks + totals)
    while len(cells) and all(map(is_missing, cells.iloc[-1])):
        last = cells.iloc[:-1].last_valid_index()
        cells = cells.iloc[:0] if last is None else cells.loc[:last]
    if remarks or totals:
        skipped = sorted(remarks + totals)
        sheet.notes.append(
            f"Skipped {counted(len(skipped), 'row')} of units, remarks or totals in {sheet.name}: "
            f"{listing(skipped)}."
        )
    sheet.cells = cells


def _interrupts(cell: object, name: str) -> bool:
    return isinstance(cell, str) and (cell.startswith("#") or cell.strip("\ufeff ") == name)


def _is_remark(filled: list[object], names: pd.Index) -> bool:
    first = clean(filled[0])
    comment = first.startswith("#") and (len(filled) == 1 or not first[1:].isdigit())
    if comment or [clean(cell) for cell in filled] == list(names):
        return True
    return not any(map(_is_data, filled)) or (len(filled) <= 2 < len(names) and first.endswith(":"))
