"""Which columns date the rows, and the dates that they give."""

from contextlib import suppress
from datetime import datetime

import numpy as np
import pandas as pd
from pandas.api.types import is_datetime64_any_dtype

from tmjax.base.wording import flag, require_known
from tmjax.data.formats.cells import holds_numbers
from tmjax.data.formats.layout import UNNAMED
from tmjax.data.formats.spelling import Dates, looks_like_date, read_dates
from tmjax.data.options import DataOptions
from tmjax.data.tables.date_parts import (
    PARTS,
    as_years,
    called,
    find_parts,
    from_found_parts,
    from_parts,
    is_clock,
    part_numbers,
    refuse,
    some_cells,
    with_clock,
)
from tmjax.errors import InputError

_DATE = r"(.* )?(dates?|datum|fecha|datetime|timestamp|yyyymm(dd)?|year ?month)( .*)?"
_EXCEL_EPOCH = np.datetime64("1899-12-30", "us")


def find_dates(cells: pd.DataFrame, options: DataOptions) -> tuple[Dates | None, list[str]]:
    """The date of each row, if the rows have any, and the columns that say so."""
    named = list(options.date_column)
    if [name.lower() for name in named] == ["none"] and named[0] not in cells:
        return None, []
    require_known(named, list(cells), "date_column")
    if len(named) > 2 or (len(named) == 2 and as_years(cells[named[0]])):
        return from_parts(cells, dict(zip(PARTS, named[:6], strict=False))), named
    if named:
        dates = _from_column(cells[named[0]], options, insist=True)
        assert dates is not None
        return (with_clock(dates, cells[named[1]]) if len(named) > 1 else dates), named[:2]
    others = [name for name in cells if name not in (*options.columns, *options.covariates, options.by)]
    parts = find_parts(cells, others)
    clocks = [name for name in others if is_clock(cells[name])]
    # A column of distinct years dates yearly maxima better than the day on which one of them occurred.
    yearly = "year" in parts and cells[parts["year"]].dropna().is_unique
    for name in [] if yearly else sorted(others, key=lambda name: not called(name, _DATE)):
        dates = _from_column(cells[name], options, insist=False)
        if dates is None or (dates.unit and {"year", "month"} <= parts.keys()):
            continue
        days = pd.DatetimeIndex(dates.local).dropna()
        clock = next(iter(clocks), parts.get("hour"))
        if clock and not dates.unit and days.has_duplicates and days.is_normalized:
            return with_clock(dates, cells[clock]), [name, clock]
        if rivals := [other for other in others if other != name and _is_dated(cells[other])]:
            note = f"Rows are dated by {name}, not {rivals[0]}; {flag('date_column')} chooses."
            dates = dates._replace(notes=(*dates.notes, note))
        return dates, [name]
    if "year" in parts:
        return from_found_parts(cells, parts, clocks)
    first = cells.columns[0]
    steps = np.abs(np.diff(part_numbers(cells[first]))) if first in others and as_years(cells[first]) else [0]
    return (from_parts(cells, {"year": first}), [first]) if np.nanmedian(steps) == 1 else (None, [])


def _is_dated(column: pd.Series) -> bool:
    cells = [] if holds_numbers(column) else some_cells(column)
    return 2 * sum(map(looks_like_date, cells)) > len(cells) and not is_clock(column)


def _from_column(column: pd.Series, options: DataOptions, insist: bool) -> Dates | None:
    if is_datetime64_any_dtype(column.dtype):
        local = column.dt.tz_localize(None)
        zones = None if column.dt.tz is None else pd.factorize(local - column.dt.tz_convert(None))[0]
        return Dates(local.to_numpy("datetime64[us]"), zones)
    if _is_dated(column):
        return read_dates(column, options.date_order)
    name = str(column.name)
    sure = insist or called(name, "dates?|datum|fecha|date ?time|timestamp")
    hinted = called(name, f"{_DATE}|time|day|month|period")
    if not (sure or hinted or name.startswith(UNNAMED)):
        return None
    some = part_numbers(pd.Series(some_cells(column), dtype=object))
    if len(some) and np.isfinite(some).mean() > 0.5:
        dates = _from_numbers(column, sure or called(name, _DATE)) if sure or hinted else None
        if dates is None and insist:
            raise InputError(f"Column {name} holds numbers that are not dates. Check {flag('date_column')}.")
        return dates
    if sure and len(some):
        return read_dates(column, options.date_order)
    if insist:
        raise InputError(f"Column {name} is empty. Check {flag('date_column')}.")
    return None


def _from_numbers(column: pd.Series, sure: bool) -> Dates | None:
    numbers = part_numbers(column)
    filled = ~np.isnan(numbers)
    typical = np.median(numbers[filled])
    whole = bool((numbers[filled] == np.round(numbers[filled])).all())
    formats = {4: "%Y", 6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
    digits = len(f"{typical:.0f}")
    if whole and digits in formats and 1600 <= typical / 10 ** (digits - 4) <= 2400:
        texts = pd.Series(numbers).map("{:.0f}".format)
        stamps = _formatted(texts.where(texts.str.len() == digits), formats[digits])
        bad = filled & np.isnat(stamps)
        if not bad.any():
            return Dates(stamps, unit={4: "year", 6: "month"}.get(digits))
        if digits == 8:
            refuse(column, bad, "a date")
    if sure and numbers[filled].min() >= 3000 and numbers[filled].max() < 80_000:
        seconds, epoch, kind = np.round(numbers * 86400), _EXCEL_EPOCH, "a spreadsheet's days since 1900"
    elif digits in (9, 10, 12, 13) and np.isfinite(numbers[filled]).all() and numbers[filled].max() < 1e13:
        seconds, epoch = np.round(numbers / (1000 if digits > 10 else 1)), np.datetime64("1970-01-01", "us")
        kind = "Unix time, in UTC"
    else:
        return None
    local = epoch + pd.to_timedelta(seconds, unit="s").to_numpy("timedelta64[us]")
    return Dates(local, notes=(f"The numbers of {column.name} were read as {kind}.",))


def _formatted(texts: pd.Series, pattern: str) -> np.ndarray:
    """The dates, with NaT for any text that is none."""
    stamps = pd.to_datetime(texts, format=pattern, errors="coerce").to_numpy("datetime64[us]", copy=True)
    # pandas 2 reads only the years from 1678 to 2261, and climate records go beyond both.
    for row in np.flatnonzero(np.isnat(stamps) & texts.notna().to_numpy()):
        with suppress(ValueError):
            stamps[row] = datetime.strptime(texts.iloc[row], pattern)
    return stamps
