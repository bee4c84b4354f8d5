"""Reading dates and times that are split over several columns."""

from itertools import takewhile

import numpy as np
import pandas as pd
from jaxtyping import Float
from pandas.api.types import is_datetime64_any_dtype

from tmjax.base.wording import flag, quoted
from tmjax.data.formats.calendars import from_model_days
from tmjax.data.formats.cells import clean, holds_numbers, is_missing, looks_numeric, to_number
from tmjax.data.formats.names import CLOCK, YEAR, called
from tmjax.data.formats.spelling import (
    Dates,
    century_note,
    month_number,
    plain_clock,
    split_clock,
    start_of_interval,
    with_century,
)
from tmjax.data.formats.zones import utc_offsets
from tmjax.errors import InputError

PARTS = {
    "year": YEAR,
    "month": r"month|mon|mo|mm|monat|mois|mes|mese",
    "day": r"day|dy|dd|day of month|tag|jour|d[ií]a|giorno",
    "hour": r"hour|hr|hh|stunde|heure|hora|ora",
    "minute": r"minute|min|mi|mn",
    "second": r"second|sec|ss",
    "day of year": r"doy|yday|day ?of ?year|julian( day)?|jday",
}
_DAY_OF = "a day of its month or year"
_LARGEST = dict(zip(PARTS, (3000, 12, 31, 2400, 59, 60, 366), strict=True))


def some_cells(column: pd.Series) -> list[object]:
    """Return a few dozen filled cells, spread evenly over the column, by which to judge it."""
    filled = column.dropna()
    return [cell for cell in filled.iloc[:: max(1, len(filled) // 30)] if not is_missing(cell)]


def some_numbers(column: pd.Series) -> Float[np.ndarray, " some"]:
    """Return `some_cells` as numbers, with infinity for any text."""
    return part_numbers(pd.Series(some_cells(column), dtype=object))


def _clock_text(cell: object, column: pd.Series) -> str:
    """Return a cell's text, with colons for its dots if the column is named like a time of day.

    Only the column's name can tell that 10.03.12 is a time and not a date.
    """
    named = called(str(column.name), f"{CLOCK}|{PARTS['hour']}")
    return plain_clock(clean(cell)) if named and not looks_numeric(cell) else clean(cell)


def is_clock(column: pd.Series) -> bool:
    """Whether the column holds times of day as text, without dates."""
    cells = [] if holds_numbers(column) else some_cells(column)
    clocks = [split_clock(_clock_text(cell, column)) for cell in cells]
    # Dates such as 25.01.98 in a column called time are impossible as times of day.
    impossible = sum(not day and bool(np.isnan(seconds)) for day, seconds, _ in clocks)
    return 2 * sum(not day for day, _, _ in clocks) > len(cells) and 10 * impossible <= len(cells)


def fits_part(column: pd.Series, part: str, share: float) -> bool:
    """Whether at least this share of the column's cells could be the given part of a date."""
    numbers = some_numbers(column)
    fits = (numbers >= 0) & (numbers <= _LARGEST[part]) & (numbers == np.round(numbers))
    if part == "hour":
        with np.errstate(invalid="ignore"):
            fits &= (numbers <= 24) | (numbers % 100 % 5 == 0) & (numbers >= 100)
    return bool(fits.any() and fits.mean() >= share)


def part_numbers(column: pd.Series) -> np.ndarray:
    """Read a column of date parts as numbers, with NaN for an empty cell and infinity for other text.

    The name of a month is read as its number.
    """
    if holds_numbers(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    codes, cells = pd.factorize(column.astype(str))
    texts = [clean(cell).removeprefix("'") for cell in cells]
    found = [np.nan if is_missing(t) else month_number(t) or to_number(t.replace(",", ".")) for t in texts]
    return np.array([np.inf if number is None else number for number in [*found, np.nan]], dtype=float)[codes]


def as_years(column: pd.Series, share: float = 1.0) -> bool:
    """Whether at least this share of the column's cells are four-digit years."""
    if is_datetime64_any_dtype(column.dtype):
        return False
    years = some_numbers(column)
    return len(years) > 1 and np.mean((years >= 1000) & (years <= 3000) & (years == np.round(years))) >= share


def find_parts(cells: pd.DataFrame, names: list[str]) -> dict[str, str]:
    """Find which of these columns holds each part of a date.

    The values must fit as well as the name, since "mm" may be rain and "HR" humidity.
    """
    parts = {}
    for part, pattern in PARTS.items():
        for name in (name for name in names if called(name, pattern) and part not in parts):
            if fits_part(cells[name], part, share=0.76):
                parts[part] = name
    if "hour" in parts and "minute" not in parts and parts.get("month") == "MM" and "mm" in names:
        parts["minute"] = "mm"  # The header is YYYY MM DD hh mm.
    if "year" in parts and not as_years(years := cells[parts["year"]], share=0.5):
        two_digits = "month" in parts and np.nanmax(part_numbers(years)) < 100
        return parts if two_digits else {part: name for part, name in parts.items() if part != "year"}
    return parts


def from_found_parts(cells: pd.DataFrame, parts: dict[str, str]) -> tuple[Dates, list[str]]:
    """Build dates from the year and the finer parts that follow it unbroken, and name the columns used."""
    if "day of year" in parts and not {"month", "day"} <= parts.keys():
        wanted = ["year", "day of year", "hour", "minute"]
    else:
        wanted = ["year", "month", "day", "hour", "minute", "second"]
    parts = {part: parts[part] for part in takewhile(parts.__contains__, wanted)}
    return from_parts(cells, parts), list(parts.values())


def refuse(column: pd.Series, bad: np.ndarray, what: str) -> None:
    """Raise an error about the first cell marked `bad`, if there is one, saying that it is not `what`."""
    if bad.any():
        at = int(np.argmax(bad))
        raise InputError(
            f"Column {column.name}: {quoted(column.iloc[at])} in row {column.index[at]} is not {what}. "
            f"Correct it, or name the date columns with {flag('date_column')} and their spelling with "
            f"{flag('date_format')}."
        )


def _whole(column: pd.Series, low: int, high: int | np.ndarray, what: str) -> np.ndarray:
    """Read a column as whole numbers from `low` to `high`, and refuse any other cell."""
    numbers = part_numbers(column)
    refuse(column, (numbers < low) | (numbers > high) | (numbers > np.floor(numbers)), what)
    return numbers


def from_parts(cells: pd.DataFrame, parts: dict[str, str]) -> Dates:
    """Build dates from the columns that `parts` names for the year, the month and so on."""
    column = cells[parts["year"]]
    notes: tuple[str, ...] = ()
    if (part_numbers(column) < 100).any() and not as_years(column, share=0.5):
        years = with_century(_whole(column, 0, 99, "a year"))
        notes = (century_note(column.name, np.unique(years[~np.isnan(years)])),)
    else:
        years = _whole(column, 1000, 3000, "a year")
    months = 12 * (years - 1970)
    if "month" in parts:
        months += _whole(cells[parts["month"]], 1, 12, "a month") - 1
    if list(parts) == ["year", "month", "day"] and (
        model := from_model_days(years, months % 12 + 1, _whole(cells[parts["day"]], 1, 31, _DAY_OF))
    ):
        return Dates(model[0], notes=notes, calendar=model[1])
    starts = np.nan_to_num(months).astype(np.int64).astype("datetime64[M]")
    local = np.where(np.isnan(months), np.datetime64("NaT", "us"), starts.astype("datetime64[us]"))
    for part, extent in (("day", 1), ("day of year", 12)):
        if part in parts:
            ends = starts + np.timedelta64(extent, "M")
            length = (ends.astype("datetime64[D]") - starts.astype("datetime64[D]")).astype(int)
            days = _whole(cells[parts[part]], 1, length, _DAY_OF) - 1
            local = local + pd.to_timedelta(days, unit="D").to_numpy("timedelta64[us]")
    dates = Dates(local, unit=None if parts.keys() - {"year", "month"} else [*parts][-1], notes=notes)
    return with_hour(dates, cells, parts) if "hour" in parts else dates


def with_hour(dates: Dates, cells: pd.DataFrame, parts: dict[str, str]) -> Dates:
    """Add the hour to the dates, and the minute and second too if `parts` names their columns."""
    finer = [
        size * _whole(cells[parts[part]], 0, 59, f"a {part}")
        for part, size in (("minute", 60), ("second", 1))
        if part in parts
    ]
    return with_clock(dates, cells[parts["hour"]], sum(finer))


def with_clock(dates: Dates, column: pd.Series, extra: np.ndarray | int = 0) -> Dates:
    """Add the times of day in `column` to the dates, and `extra` seconds more."""
    zones = dates.zones
    if is_clock(column):
        codes, cells = pd.factorize(column)
        parts = [
            ("", np.nan, "") if is_missing(cell) else split_clock(_clock_text(cell, column)) for cell in cells
        ]
        odd = [not is_missing(c) and bool(p[0] or np.isnan(p[1])) for c, p in zip(cells, parts, strict=True)]
        refuse(column, np.array([*odd, False])[codes], "a time of day")
        seconds = np.array([*(part[1] for part in parts), np.nan])[codes]
        if any(part[2] for part in parts):
            zones = utc_offsets([*(part[2] for part in parts), ""])[codes]
    else:
        seconds = _numeric_clock(column)
    seconds, notes = start_of_interval(seconds + extra)
    local = dates.local + pd.to_timedelta(seconds, unit="s").to_numpy("timedelta64[us]")
    return dates._replace(local=local, zones=zones, unit=None, notes=dates.notes + notes)


def _numeric_clock(column: pd.Series) -> np.ndarray:
    """Read numbers as seconds since midnight.

    Half past one may be written 1330, 133000, 13.30, 13.5 or, as a fraction of the day, 0.5625.
    """
    numbers = part_numbers(column)
    refuse(column, np.isinf(numbers), "a time of day")
    if np.nanmedian(numbers) >= 10_000:
        hours, rest = np.divmod(_whole(column, 0, 240_000, "a time such as 133000"), 10_000)
        return 3600 * hours + 60 * (rest // 100) + rest % 100
    if np.nanmedian(numbers) >= 100:
        hours, minutes = np.divmod(_whole(column, 0, 2400, "a time such as 1330"), 100)
        return 3600 * hours + 60 * minutes
    refuse(column, (numbers < 0) | (numbers > 24), "an hour")
    hours, hundredths = np.divmod(np.round(100 * numbers, 6), 100)
    seen = set(hundredths[~np.isnan(hundredths)])
    if seen <= set(range(60)) and not seen <= {0, 25, 50}:
        return 3600 * hours + 60 * hundredths
    return np.round(numbers * (86400 if np.nanmax(numbers) < 1 else 3600))
