"""Dates whose spelling the user has stated, in the codes of `strptime`."""

from datetime import datetime

import numpy as np
import pandas as pd

from tmjax.base.wording import flag, listing, quoted
from tmjax.data.formats.cells import cell_text, clean, is_missing
from tmjax.data.formats.spelling import Dates, with_century
from tmjax.data.tables.shapes import group_numbers
from tmjax.errors import InputError


def from_pattern(
    cells: pd.DataFrame, pattern: str, named: list[str], others: list[str]
) -> tuple[Dates, list[str]]:
    """The dates and their columns: those `named`, or else the first of the `others` that the pattern fits.

    Several columns are joined by spaces. Of those named, the last may be a time of day beyond the pattern.
    """
    pattern = clean(pattern)
    lengths = range(1, pattern.count(" ") + 2)
    runs = [others[at : at + length] for length in lengths for at in range(len(others) - length + 1)]
    sample = cells.iloc[:: max(1, len(cells) // 30)]
    for names in filter(None, [named, named[:-1]] if named else runs):
        texts = _joined(sample[names]).dropna()
        if 2 * sum(_parse(text, pattern) is not None for text in texts) > len(texts):
            return _read(_joined(cells[names]), pattern, " and ".join(names)), names
    first = listing((quoted(clean(cell)) for cell in cells[named or others].iloc[0]), 5)
    raise InputError(
        f"No dates are written as {flag('date_format', pattern)} says: the first row has {first}. "
        "Correct the pattern, or leave it out."
    )


def _joined(columns: pd.DataFrame) -> pd.Series:
    """Missing where the first column is."""
    groups = group_numbers(columns)
    distinct = columns[~pd.Index(groups).duplicated()].itertuples(index=False)
    rows = [["" if is_missing(cell) else cell_text(cell) for cell in row] for row in distinct]
    texts = np.array([" ".join(row) if row[0] else None for row in rows], dtype=object)
    return pd.Series(texts[groups], columns.index, dtype=object)


def _parse(text: str, pattern: str) -> datetime | None:
    try:
        moment = datetime.strptime(text, pattern)
        return moment.replace(year=with_century(moment.year % 100)) if "%y" in pattern else moment
    except ValueError:
        return None


def _read(texts: pd.Series, pattern: str, source: str) -> Dates:
    codes, distinct = pd.factorize(texts)
    moments = []
    for code, text in enumerate(distinct):
        if (moment := _parse(text, pattern)) is None:
            raise InputError(
                f"Column {source}: {quoted(text)} in row {texts.index[np.argmax(codes == code)]} is not a "
                f"date as {flag('date_format', pattern)} writes it. Correct it."
            )
        moments.append(moment)
    local = np.array([*(moment.replace(tzinfo=None) for moment in moments), None], dtype="datetime64[us]")
    zones = pd.factorize(np.array([*(str(moment.utcoffset()) for moment in moments), ""]))[0]
    has_day, has_month = (any(f"%{code}" in pattern for code in letters) for letters in ("dj", "mbB"))
    span = f"{min(moment.year for moment in moments)} to {max(moment.year for moment in moments)}"
    return Dates(
        local[codes],
        zones[codes],
        None if has_day else "month" if has_month else "year",
        (f"The two-digit years of {source} were read as {span}.",) if "%y" in pattern else (),
    )
