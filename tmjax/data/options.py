"""The user's choices about reading, selecting and blocking the data."""

import calendar
import codecs
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from numbers import Real
from typing import Any

from tmjax.base.validation import is_whole_number
from tmjax.base.wording import flag
from tmjax.errors import InputError

Names = str | Sequence[str]
Codes = str | Sequence[str | float] | Mapping[str, Any]

MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
CHOICES: dict[str, tuple[str | None, ...]] = {
    "date_order": (None, "dmy", "mdy", "ymd"),
    "duplicates": (None, "max", "mean", "first", "last", "keep"),
    "detection_limit": (None, "limit", "half", "missing"),
    "decimal": (None, ".", ","),
    "short_blocks": ("keep-largest", "drop"),
    "epa_monitors": ("first", "max", "mean"),
    "epa_duration": ("shortest", "aqi"),
    "epa_events": ("include", "exclude"),
}
LISTS = (
    *("columns", "exclude", "names_from", "values_from", "sites", "covariates", "minima", "date_column"),
    *("missing", "not_missing"),
)
_TEXTS = ("by", "encoding", "sheet", "coordinates")
_EXCLUSIVE = (
    *(("columns", "covariates"), ("columns", "exclude"), ("missing", "not_missing")),
    *(("names_from", "values_from"), ("values_from", "exclude")),
)


@dataclass(frozen=True)
class DataOptions:
    """Which data are used, and how they become block maxima.

    Attributes:
        columns: The variables, e.g. CO,NO,O3. By default, every column of measurements.
        exclude: Columns that are not to be variables.
        names_from: Of a long table, the column that names the variables; or file, or folder.
        values_from: The column that holds their values; of a netCDF file, the variable.
        block: Take maxima by month, by year or over a number of rows. Without it the rows are maxima already.
        coverage: The share of a block in which a variable must be observed for its maximum to count.
        short_blocks: Of blocks below the coverage, keep-largest keeps those with a high maximum; or drop.
        by: The column that names the site, to fit each site of a long table; or file, or folder.
        sites: Of a table with several sites, those to fit. By default, all.
        covariates: Columns that are covariates of the margins, not variables.
        minima: Variables whose extremes are low.
        start: The first year, month or day to use: 2005, 2005-03 or 2005-03-15.
        end: The last year, month or day to use, itself included.
        months: The months to use, e.g. 6,7,8 or Nov-Mar.
        date_column: The date column, or its parts in the order year,month,day,hour; 'none' to ignore dates.
        date_order: How to read a date such as 01/02/2024: dmy, mdy or ymd.
        date_format: How dates are written, in the codes of strptime, e.g. '%d/%m/%Y %H.%M'.
        duplicates: What to do with a date that occurs twice: max, mean, first, last or keep.
        missing: Further numbers or words that mean a missing value, e.g. -999; WDIR=999 for one column.
        not_missing: Numbers that look like codes for a missing value but are real, e.g. 999 or PRES=999.
        detection_limit: How to read a cell such as <0.5: limit (0.5), half (0.25) or missing.
        decimal: The decimal mark, '.' or ','. By default it is found from the numbers.
        encoding: The text encoding, e.g. cp1250. By default UTF-8 or UTF-16, else Windows-1252.
        sheet: The sheet of a workbook, by name or by number from 1.
        header_row: The row that names the columns, counted from 1; 0 if there is none.
        coordinates: A file with the latitude and longitude of each site, or of each variable.
        epa_monitors: Of several EPA monitors on one day, use the first (lowest POC), the max or the mean.
        epa_duration: Of several EPA averaging times, use the shortest or that of the aqi.
        epa_events: Whether to include or exclude values that EPA flags as exceptional events.
        epa_completeness: The share of a day that an EPA monitor must have observed.
    """

    columns: Names = ()
    exclude: Names = ()
    names_from: Names = ()
    values_from: Names = ()
    block: str | int | None = None
    coverage: float = 0.75
    short_blocks: str = "keep-largest"
    by: str | None = None
    sites: Names = ()
    covariates: Names = ()
    minima: Names = ()
    start: str | None = None
    end: str | None = None
    months: str | Sequence[int | str] = ()
    date_column: Names = ()
    date_order: str | None = None
    date_format: str | None = None
    duplicates: str | None = None
    missing: Codes = ()
    not_missing: Codes = ()
    detection_limit: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header_row: int | None = None
    coordinates: str | None = None
    epa_monitors: str = "first"
    epa_duration: str = "shortest"
    epa_events: str = "include"
    epa_completeness: float = 0.75

    def __post_init__(self) -> None:
        plain: dict[str, Any] = {name: _words(getattr(self, name), name) for name in LISTS}
        plain |= {name: _choice(getattr(self, name), name) for name in CHOICES}
        plain |= {name: _share(getattr(self, name), name) for name in ("coverage", "epa_completeness")}
        plain |= {name: _text(getattr(self, name)) for name in _TEXTS}
        plain |= {name: _day(getattr(self, name), name) for name in ("start", "end")}
        plain |= {"block": _block(self.block), "months": _months(self.months)}
        plain |= {"header_row": _row(self.header_row), "date_format": _date_format(self.date_format)}
        for name, value in plain.items():
            object.__setattr__(self, name, value)
        self._check_together()

    def _check_together(self) -> None:
        if self.start and self.end and period(self.start)[0] >= period(self.end)[1]:
            raise InputError(f"{flag('start')} {self.start} is after {flag('end')} {self.end}. Swap them.")
        for first, second in _EXCLUSIVE:
            if both := [word for word in getattr(self, first) if word in getattr(self, second)]:
                raise InputError(f"{both[0]!r} is in both {flag(first)} and {flag(second)}. Keep it in one.")
        if self.by in (*self.names_from, *self.values_from):
            raise InputError(
                f"{self.by!r} cannot both name the sites, with {flag('by')}, and make the variables. Keep "
                "one."
            )
        if self.date_format and self.date_order:
            raise InputError(f"{flag('date_format')} gives the order too. Leave out {flag('date_order')}.")
        if self.sites and self.by is None:
            raise InputError(f"{flag('sites')} needs {flag('by')}, the column that names the site.")
        try:
            codecs.lookup(self.encoding or "utf-8")
            "a".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(
                f"{flag('encoding')} does not know {self.encoding!r}. Try utf-8, utf-16, cp1252 or cp1250."
            ) from None


def period(text: str) -> tuple[date, date]:
    """Return the first day of a period such as 2005, 2005-03 or 2005-03-15, and the first day after it."""
    year, month, day = [*map(int, re.split("[-/]", text)), None, None][:3]
    assert year is not None
    first = date(year, 1 if month is None else month, 1 if day is None else day)
    last_month = month or 12
    return first, date(year, last_month, day or calendar.monthrange(year, last_month)[1]) + timedelta(1)


def column_and_code(word: object) -> tuple[str | None, str]:
    """Split WDIR=999 into column and code. The column is None for a bare code, such as 999 or <=LOD."""
    column, _, code = (part.strip() for part in str(word).rpartition("="))
    return (column, code) if code and re.search(r"\w", column) else (None, str(word))


def codes_of(words: Iterable[object], *columns: str | None) -> list[str]:
    """Return the codes given for any of these columns. None selects the codes that name no column."""
    return [code for column, code in map(column_and_code, words) if column in columns]


def _words(value: object, name: str) -> tuple[str, ...]:
    """Turn the value of an option that takes a list into a tuple of distinct words."""
    if value is None:
        return ()
    if isinstance(value, Mapping) and name in ("missing", "not_missing"):
        value = [f"{column}={code}" for column, codes in value.items() for code in _words(codes, name)]
    if isinstance(value, str):
        value = value.split(",")
    elif isinstance(value, Real) and not isinstance(value, bool):
        value = [value]
    if not isinstance(value, Iterable):
        raise InputError(f"{flag(name)} takes a list or a comma-separated string, not {value!r}.")
    words = tuple(word for item in value if (word := str(item).strip()))
    if repeated := [word for at, word in enumerate(words) if word in words[:at]]:
        raise InputError(f"{flag(name)} lists {repeated[0]!r} twice. Give it once.")
    return words


def _choice(value: object, name: str) -> str | None:
    word = value.strip().lower() if isinstance(value, str) else value
    if isinstance(word, str | None) and word in CHOICES[name]:
        return word
    listed = ", ".join(repr(choice) for choice in CHOICES[name] if choice)
    raise InputError(f"{flag(name)} must be one of {listed}, not {value!r}.")


def _share(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise InputError(f"{flag(name)} is a share from 0 to 1, such as 0.75, not {value!r}.")
    return float(value)


def _text(value: object) -> str | None:
    return None if value is None else os.fspath(value) if isinstance(value, os.PathLike) else str(value)


def _row(value: Any) -> int | None:
    if value is None:
        return None
    if not is_whole_number(value, least=0, most=2**31 - 1):
        raise InputError(f"{flag('header_row')} is a row's number from 1, or 0 for no header, not {value!r}.")
    return int(value)


def _date_format(value: object) -> str | None:
    if value is None:
        return None
    codes = re.findall("%(.?)", value.replace("%%", "")) if isinstance(value, str) else []
    known = set(codes) <= set("aAbBdfHIjmMpSyYzZ") and len(set(codes)) == len(codes)
    if not known or not {"Y", "y"} & set(codes):
        raise InputError(
            f"{flag('date_format')} takes a pattern such as '%d/%m/%Y %H:%M', not {value!r}. It needs the "
            "year (%Y or %y), and may have each of %m, %b, %B, %d, %j, %H, %I, %p, %M, %S, %f and %z once."
        )
    return str(value).strip()


def _day(value: object, name: str) -> str | None:
    if value is None:
        return None
    text = value.isoformat()[:10] if isinstance(value, date) else str(value).strip()
    try:
        if re.fullmatch(r"\d{4}([-/]\d\d?){0,2}", text) and period(text):
            return text
    except (ValueError, OverflowError):
        pass
    raise InputError(f"{flag(name)} must be a date such as 2005, 2005-03 or 2005-03-15, not {value!r}.")


def _block(value: Any) -> str | int | None:
    word = value.strip().lower() if isinstance(value, str) else value
    if isinstance(word, str) and word.isdecimal():
        word = int(word)
    if word is None or (isinstance(word, str) and word in ("month", "year")):
        return word
    if is_whole_number(word, most=2**31 - 1):
        return int(word)
    raise InputError(f"{flag('block')} must be month, year or a positive number of rows, not {value!r}.")


def _months(value: object) -> tuple[int, ...]:
    """Turn words such as 6, Jul or Nov-Mar into the numbers of months, in the order given."""
    months: list[int] = []
    for word in _words(value, "months"):
        first, dash, last = word.partition("-")
        start, stop = _month(first, word), _month(last if dash else first, word)
        months += [(start - 1 + ahead) % 12 + 1 for ahead in range((stop - start) % 12 + 1)]
    return tuple(dict.fromkeys(months))


def _month(part: str, word: str) -> int:
    part = part.strip().lower()
    for number, name in enumerate(MONTH_NAMES, start=1):
        if part.lstrip("0") == str(number) or (len(part) >= 3 and name.startswith(part)):
            return number
    raise InputError(f"{flag('months')} cannot use {word!r}. Give months such as 6,7,8 or 11-3 or Jun-Aug.")
