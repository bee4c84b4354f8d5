"""Finding the columns that date the rows, and reading their dates."""

import re
from contextlib import suppress
from datetime import datetime
from itertools import takewhile

import numpy as np
import pandas as pd
from pandas.api.types import is_datetime64_any_dtype

from tmjax.base.wording import flag, listing, quoted, require_known
from tmjax.data.formats.calendars import calendar_note, from_model_days
from tmjax.data.formats.cells import cell_text, clean, group_numbers, holds_numbers, is_missing
from tmjax.data.formats.columns import numeric_share
from tmjax.data.formats.layout import UNNAMED, Sheet
from tmjax.data.formats.names import CLOCK, ZONE, called
from tmjax.data.formats.spelling import Dates, century_note, looks_like_date, read_dates, with_century
from tmjax.data.formats.zones import NO_OFFSET, utc_offset, utc_offsets
from tmjax.data.options import DataOptions
from tmjax.data.tables.date_parts import (
    PARTS,
    as_years,
    find_parts,
    from_found_parts,
    from_parts,
    is_clock,
    part_numbers,
    refuse,
    some_cells,
    some_numbers,
    with_clock,
    with_hour,
)
from tmjax.errors import InputError

_DATE = r"(.* )?(dates?|datum|fecha|datetime|timestamp|yyyymm(dd)?|year ?month)( .*)?"


def find_dates(sheet: Sheet, options: DataOptions) -> tuple[Dates | None, list[str]]:
    """Return the dates of the rows, or None if they have none, and the columns that give them."""
    dates, used = _written_dates(sheet.cells, options)
    if dates is None:
        return None, []
    if dates.day_numbers:
        since, later = (1904, 1462) if sheet.counts_from_1904 else (1900, 0)
        note = f"The numbers of {used[0]} were read as a spreadsheet's days since {since}."
        dates = dates._replace(local=dates.local + np.timedelta64(later, "D"), notes=(note, *dates.notes))
    if calendar := dates.calendar or sheet.calendar:
        dates = dates._replace(calendar=calendar, notes=(*dates.notes, calendar_note(calendar)))
    if np.all(dates.zones == NO_OFFSET):
        dates = dates._replace(zones=_zones_stated_apart(sheet, used))
    return dates, used


def _zones_stated_apart(sheet: Sheet, date_columns: list[str]) -> np.ndarray | int:
    """Return the offsets that a column of zones gives, or else the name of the dates' column, or the file."""
    for name in (name for name in sheet.cells if called(name, ZONE)):
        codes, zones = pd.factorize(sheet.cells[name])
        return utc_offsets([*map(cell_text, zones), ""])[codes]
    in_name = re.search(r"(?<![a-z])(utc|gmt) ?([-+][\d:]+)?\W*$", date_columns[-1].lower())
    return utc_offset((in_name[2] or "utc") if in_name else sheet.zone)


def _written_dates(cells: pd.DataFrame, options: DataOptions) -> tuple[Dates | None, list[str]]:
    named = list(options.date_column)
    if [name.lower() for name in named] == ["none"] and named[0] not in cells:
        return None, []
    require_known(named, list(cells), "date_column")
    measured = (*options.columns, *options.covariates, *options.values_from)
    others = [name for name in cells if name not in (*measured, *options.names_from, options.by)]
    if options.date_format:
        dates, used = _from_pattern(cells, options.date_format, named, others)
        if named:
            return (with_clock(dates, cells[named[-1]]) if used != named else dates), named
        return _with_time_of_day(dates, used, cells, others, options)
    if len(named) > 2 or (len(named) == 2 and as_years(cells[named[0]])):
        return from_parts(cells, dict(zip(PARTS, named[:6], strict=False))), named
    if named:
        stated = _from_column(cells[named[0]], options, insist=True)
        assert stated is not None
        return (with_clock(stated, cells[named[1]]) if len(named) > 1 else stated), named[:2]
    return _discover(cells, others, options)


def _discover(cells: pd.DataFrame, others: list[str], options: DataOptions) -> tuple[Dates | None, list[str]]:
    """Look for the dates among the columns `others`, when the user has named no date column."""
    parts = find_parts(cells, others)
    dated = [name for name in others if _is_dated(cells[name])]
    # A column of distinct years dates yearly maxima better than the day on which one of them occurred.
    yearly = "year" in parts and not _repeat(cells[parts["year"]], cells, options)
    # Words under a name like 'datum' are bad dates only if nothing else dates the rows.
    worded = [name for name in others if name not in dated and numeric_share(cells[name], options) < 0.5]
    candidates = [name for name in others if name not in worded or not (dated or "year" in parts)]
    candidates.sort(key=lambda name: (name in worded, not called(name, _DATE)))
    for name in [] if yearly else candidates:
        dates = _from_column(cells[name], options, insist=False)
        if dates is None or (dates.unit and {"year", "month"} <= parts.keys()):
            continue
        if rivals := [other for other in dated if other != name]:
            note = f"Rows are dated by {name}, not {rivals[0]}; {flag('date_column')} chooses."
            dates = dates._replace(notes=(*dates.notes, note))
        return _with_time_of_day(dates, [name], cells, others, options)
    if "year" in parts:
        dates, used = from_found_parts(cells, parts)
        if parts.get("hour") in used:
            return dates, used
        return _with_time_of_day(dates, used, cells, others, options)
    for name in others:
        if dates := _from_digits(cells[name]):
            return _with_time_of_day(dates, [name], cells, others, options)
    first = cells.columns[0]
    steps = np.abs(np.diff(part_numbers(cells[first]))) if first in others and as_years(cells[first]) else [0]
    return (from_parts(cells, {"year": first}), [first]) if np.nanmedian(steps) == 1 else (None, [])


def _repeat(when: pd.Series, cells: pd.DataFrame, options: DataOptions) -> bool:
    """Whether a time occurs twice within what the user has called one series."""
    series = [name for name in (options.by, *options.names_from) if name in cells]
    keys = cells[series].reset_index(drop=True).set_axis(range(len(series)), axis=1)
    return bool(keys.assign(when=when.to_numpy()).dropna(subset="when").duplicated().any())


def _with_time_of_day(
    dates: Dates, used: list[str], cells: pd.DataFrame, others: list[str], options: DataOptions
) -> tuple[Dates, list[str]]:
    """Add a time of day from another column, but only if days repeat.

    In daily data such a column gives the time of a reading or of the peak, and is no part of the date.
    """
    others = [name for name in others if name not in used]
    parts = find_parts(cells, others)
    clocks = [name for name in others if is_clock(cells[name])]
    clocks += [] if "hour" in parts else [name for name in others if _may_be_clock(cells[name])]
    if dates.unit or not (clocks or "hour" in parts):
        return dates, used
    days = pd.DatetimeIndex(dates.local)
    if not days.dropna().is_normalized or not _repeat(pd.Series(days), cells, options):
        return dates, used
    # Where most rows have a day to themselves, one without a time is no fault.
    if clocks and cells[clocks[0]][days.notna()].isna().any() and days.duplicated().mean() < 0.5:
        return dates, used
    if clocks:
        return with_clock(dates, cells[clocks[0]]), [*used, clocks[0]]
    finer = {part: parts[part] for part in takewhile(parts.__contains__, ("hour", "minute", "second"))}
    return with_hour(dates, cells, finer), [*used, *finer.values()]


def _may_be_clock(column: pd.Series) -> bool:
    return called(str(column.name), CLOCK) and not _is_dated(column) and bool(column.notna().mean() > 0.9)


def _from_digits(column: pd.Series) -> Dates | None:
    """Read numbers such as 20240131 as dates, whatever their column is called; None for other numbers."""
    some = some_numbers(column)
    if len(set(some)) < 2 or not ((some > 16_000_000) & (some < 24e12)).all():
        return None
    with suppress(InputError):
        dates = _from_numbers(column, sure=False)
        return None if dates is None or dates.notes else dates
    return None


def _is_dated(column: pd.Series) -> bool:
    """Whether most of the column's cells are dates, not counting plain numbers and bare times of day."""
    if is_datetime64_any_dtype(column.dtype):
        return True
    cells = [] if holds_numbers(column) else some_cells(column)
    return 2 * sum(map(looks_like_date, cells)) > len(cells) and not is_clock(column)


def _from_column(column: pd.Series, options: DataOptions, insist: bool) -> Dates | None:
    """Read one column as dates. If it holds none, return None, or with `insist` raise an error."""
    if is_datetime64_any_dtype(column.dtype):
        local = column.dt.tz_localize(None)
        if column.dt.tz is None:
            return Dates(local.to_numpy("datetime64[us]"))
        minutes = (local - column.dt.tz_convert(None)).dt.total_seconds().fillna(0) // 60
        return Dates(local.to_numpy("datetime64[us]"), minutes.to_numpy(np.int16))
    if _is_dated(column):
        return read_dates(column, options.date_order)
    name = str(column.name)
    sure = insist or called(name, "dates?|datum|fecha|date ?time|timestamp")
    hinted = called(name, f"{_DATE}|time|day|month|period")
    if not (sure or hinted or name.startswith(UNNAMED)):
        return None
    some = some_numbers(column)
    if len(some) and np.isfinite(some).mean() > 0.5:
        dates = _from_numbers(column, sure or called(name, _DATE)) if sure or hinted else None
        if dates is None and insist:
            raise InputError(
                f"Column {name} holds numbers that are not dates. Say how they are written with "
                f"{flag('date_format')}, or check {flag('date_column')}."
            )
        return dates
    if sure and len(some):
        return read_dates(column, options.date_order)
    if insist:
        raise InputError(f"Column {name} is empty. Check {flag('date_column')}.")
    return None


def _from_numbers(column: pd.Series, sure: bool) -> Dates | None:
    """Read numbers as dates: digits such as 20240131, a spreadsheet's day numbers, or Unix time.

    Day numbers look like measurements, so they are accepted only if the column is `sure` to hold dates.
    """
    numbers = part_numbers(column)
    filled = ~np.isnan(numbers)
    typical = np.median(numbers[filled])
    whole = bool((numbers[filled] == np.round(numbers[filled])).all())
    formats = {4: "%Y", 6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
    digits = len(f"{typical:.0f}")
    if whole and digits in formats and 1600 <= typical / 10 ** (digits - 4) <= 2400:
        codes, distinct = pd.factorize(numbers, use_na_sentinel=False)
        texts = pd.Series(distinct).map("{:.0f}".format)
        stamps = _formatted(texts.where(texts.str.len() == digits), formats[digits])[codes]
        bad = filled & np.isnat(stamps)
        if not bad.any():
            return Dates(stamps, unit={4: "year", 6: "month"}.get(digits))
        if digits == 8:
            if model := from_model_days(numbers // 10_000, numbers // 100 % 100, numbers % 100):
                return Dates(model[0], calendar=model[1])
            refuse(column, bad, "a date")
    if sure and numbers[filled].min() >= 3000 and numbers[filled].max() < 80_000:
        return Dates(_after("1899-12-30", numbers * 86400), day_numbers=True)
    if digits in (9, 10, 12, 13) and np.isfinite(numbers[filled]).all() and numbers[filled].max() < 1e13:
        note = f"The numbers of {column.name} were read as Unix time, in UTC."
        return Dates(_after("1970-01-01", numbers / (1000 if digits > 10 else 1)), zones=0, notes=(note,))
    return None


def _after(day: str, seconds: np.ndarray) -> np.ndarray:
    return np.datetime64(day, "us") + pd.to_timedelta(np.round(seconds), unit="s").to_numpy("timedelta64[us]")


def _formatted(texts: pd.Series, pattern: str) -> np.ndarray:
    """Parse the texts by a pattern of `strptime`, with NaT for any that does not fit."""
    stamps = pd.to_datetime(texts, format=pattern, errors="coerce").to_numpy("datetime64[us]", copy=True)
    # pandas 2 reads only the years from 1678 to 2261, and climate records go beyond both.
    for row in np.flatnonzero(np.isnat(stamps) & texts.notna().to_numpy()):
        with suppress(ValueError):
            stamps[row] = datetime.strptime(texts.iloc[row], pattern)
    return stamps


def _from_pattern(
    cells: pd.DataFrame, pattern: str, named: list[str], others: list[str]
) -> tuple[Dates, list[str]]:
    """Read dates by the user's pattern of `strptime`, and return them with their columns.

    The columns are those `named`, or else the first run of the `others` that the pattern fits. Several are
    joined by spaces. The last of those named may be a time of day that the pattern does not cover.
    """
    pattern = clean(pattern)
    lengths = range(1, pattern.count(" ") + 2)
    runs = [others[at : at + length] for length in lengths for at in range(len(others) - length + 1)]
    sample = cells.iloc[:: max(1, len(cells) // 30)]
    for names in filter(None, [named, named[:-1]] if named else runs):
        texts = _joined_texts(sample[names]).dropna()
        if 2 * sum(_strptime(text, pattern) is not None for text in texts) > len(texts):
            return _read_by_pattern(_joined_texts(cells[names]), pattern, " and ".join(names)), names
    first = listing((quoted(clean(cell)) for cell in cells[named or others].iloc[0]), 5)
    raise InputError(
        f"No dates are written as {flag('date_format', pattern)} says: the first row has {first}. "
        "Correct the pattern, or leave it out."
    )


def _joined_texts(columns: pd.DataFrame) -> pd.Series:
    """Join each row's cells by spaces. The result is missing where the first cell is."""
    groups = group_numbers(columns)
    distinct = columns[~pd.Index(groups).duplicated()].itertuples(index=False)
    rows = [["" if is_missing(cell) else cell_text(cell) for cell in row] for row in distinct]
    texts = np.array([" ".join(row) if row[0] else None for row in rows], dtype=object)
    return pd.Series(texts[groups], columns.index, dtype=object)


def _strptime(text: str, pattern: str) -> datetime | None:
    try:
        moment = datetime.strptime(text, pattern)
        return moment.replace(year=with_century(moment.year % 100)) if "%y" in pattern else moment
    except ValueError:
        return None


def _read_by_pattern(texts: pd.Series, pattern: str, source: str) -> Dates:
    codes, distinct = pd.factorize(texts)
    moments = []
    for code, text in enumerate(distinct):
        if (moment := _strptime(text, pattern)) is None:
            raise InputError(
                f"Column {source}: {quoted(text)} in row {texts.index[np.argmax(codes == code)]} is not a "
                f"date as {flag('date_format', pattern)} writes it. Correct it."
            )
        moments.append(moment)
    local = np.array([*(moment.replace(tzinfo=None) for moment in moments), None], dtype="datetime64[us]")
    zones = utc_offsets([*(moment.strftime("%z") for moment in moments), ""])
    has_day, has_month = (any(f"%{code}" in pattern for code in letters) for letters in ("dj", "mbB"))
    unit = None if has_day else "month" if has_month else "year"
    notes = (century_note(source, [moment.year for moment in moments]),) if "%y" in pattern else ()
    return Dates(local[codes], zones[codes], unit, notes)
