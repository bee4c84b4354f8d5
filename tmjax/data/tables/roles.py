"""Telling measurements from the other columns of a table."""

import re

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_datetime64_any_dtype

from tmjax.data.formats.cells import holds_numbers, looks_numeric
from tmjax.data.formats.columns import numeric_share
from tmjax.data.formats.layout import UNNAMED
from tmjax.data.formats.names import CLOCK, LATITUDE, LONGITUDE, SITE, VALUE, called
from tmjax.data.options import DataOptions
from tmjax.data.tables.date_parts import PARTS, fits_part, part_numbers

DATE_PART, QUALITY_FLAG = "part of the date", "a quality flag"
# Rain over a day or an hour is called so too, so these names count only if the values fit the part given.
_FINER_PARTS = {
    PARTS["day"]: "day",
    f"day|{PARTS['day of year']}": "day of year",
    "month|quarter|season|weekday|day of week": "month",
    "week|minute": "second",
    PARTS["hour"]: "hour",
}
_ROW_LABEL = r"id|.* id|index|idx|row ?(names?|number|no|num|id)?|record|block|event|unnamed \d+"
_BY_NAME = {
    f"{PARTS['year']}|(obs )?({CLOCK})|date|timestamp": DATE_PART,
    f"{LATITUDE}|{LONGITUDE}|altitude|elevation|easting|northing": "a coordinate",
    f"{SITE}|{_ROW_LABEL}": "a label",
    r"(.* )?(flags?|qc|qa|status|quality code|attributes)|(.* )?qc .*|flag .*": QUALITY_FLAG,
    r"(.* )?code": "a code",
}
_GRADE = r"(q|qn|qf|quality) .+|.+ (q|qn|qf|quality)|quality"
_MOST_GRADES = 10
_COUNT = re.compile(r"(?:n[ _.](.+)|(.+?)[ _.](?:hours|days|count|n|nobs|n_obs))", re.IGNORECASE)


def reason_by_look(cells: pd.DataFrame, name: str, options: DataOptions) -> str | None:
    """Why a column is not a variable, as far as its name and the kind of its cells tell."""
    column = cells[name]
    if is_datetime64_any_dtype(column.dtype):
        return "dates"
    if is_bool_dtype(column.dtype):
        return "true or false"
    share = numeric_share(column, options)
    if share < 0.5 and called(name, "(.* )?(q ?flag|qc|quality)( .*)?") and column.count():
        return QUALITY_FLAG
    if share < 0.5:
        return "text" if share == 0 else "mostly text"
    for pattern, reason in _BY_NAME.items():
        if called(name, pattern):
            return reason
    if any(called(name, pattern) and fits_part(column, part, 1) for pattern, part in _FINER_PARTS.items()):
        return DATE_PART
    if name.endswith("_cd"):  # In lower case, since Cd is cadmium.
        return "a code"
    if (called(name, _GRADE) or _extends_sibling(cells, name, "Q")) and _is_grade(column):
        return QUALITY_FLAG
    if _extends_sibling(cells, name, "H") and _is_time_of_day(column):
        return "the hour of another column's value"
    if name.lower().endswith("id") and _is_identifier(column):
        return "a label"
    if name == f"{UNNAMED}1":
        return "row names"
    if (index := re.fullmatch(r"(.+)[ _.]aqi", name, re.IGNORECASE)) and _has_sibling(cells, name, index[1]):
        return "an index computed from another column"
    count = _COUNT.fullmatch(name)
    if count and _has_sibling(cells, name, count[1] or count[2]):
        whole = column.dropna() if holds_numbers(column) else filter(looks_numeric, column.dropna().unique())
        if (pd.to_numeric(pd.Series(whole), errors="coerce").dropna() % 1 == 0).all():
            return "a count of observations"
    return None


def _is_grade(column: pd.Series) -> bool:
    """Q may stand for quality or for a river's flow, which takes more than a few whole values."""
    levels = part_numbers(pd.Series(column.dropna().unique()))
    return len(levels) <= _MOST_GRADES and bool((levels == np.round(levels)).all())


def _extends_sibling(cells: pd.DataFrame, name: str, letter: str) -> bool:
    """As QRR does RR, or TXH does TX."""
    return any(
        1 < len(stem) < len(name) and stem in cells
        for stem in (name.removeprefix(letter), name.removesuffix(letter))
    )


def _is_time_of_day(column: pd.Series) -> bool:
    levels = part_numbers(pd.Series(column.dropna().unique()))
    return bool(np.isin(levels, [100 * hour + minute for hour in range(25) for minute in range(60)]).all())


def _is_identifier(column: pd.Series) -> bool:
    """Whole numbers that hold for long runs of rows, or that come round in turn."""
    numbers = part_numbers(column.dropna())
    steady = any(
        np.mean(numbers[lag:] == numbers[:-lag]) > 0.9 for lag in range(1, min(len(numbers) // 3, 30))
    )
    return steady and bool((numbers == np.round(numbers)).all())


def value_column(names: list[str]) -> str | None:
    """Of a long table's columns of numbers, the only one, or the only one that is called a value."""
    chosen = names if len(names) == 1 else [name for name in names if called(name, VALUE)]
    return chosen[0] if len(chosen) == 1 else None


def _has_sibling(cells: pd.DataFrame, name: str, stem: str) -> bool:
    return any(other != name and other.startswith(stem) and not _COUNT.fullmatch(other) for other in cells)


def is_counter(values: np.ndarray, orders: list[np.ndarray]) -> bool:
    """Whether the values, in one of the given row orders, go up or down in equal steps as a counter does."""
    if len(values) < 5:
        return False
    for order in orders:
        steps = np.diff(values[order[:5000]])
        steps = steps[~np.isnan(steps)]
        if len(steps) < 4:
            continue
        usual = np.median(steps)
        if usual != 0 and np.mean(np.abs(steps - usual) <= 0.1 * abs(usual)) >= 0.9:
            return True
        if len(steps) >= 20 and (steps % 1 == 0).all() and (steps > 0).all() and usual <= 2:
            return True
    return False
