"""Telling measurements from the other columns of a table."""

import re

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_datetime64_any_dtype

from tmjax.data.formats.cells import holds_numbers, looks_numeric, numeric_share
from tmjax.data.formats.layout import UNNAMED
from tmjax.data.options import DataOptions
from tmjax.data.tables.date_parts import PARTS, called

LATITUDE = r"((site|station) )?(lat|latitude)( (deg|degrees|n|dd))?"
LONGITUDE = r"((site|station) )?(lon|long|lng|longitude)( (deg|degrees|e|dd))?"
SITE = r"(site|station|stn|gauge|location|city)( ?(id|code|name|no|num|number))?"
_CALENDAR = "|".join(PARTS[part] for part in ("year", "day", "day of year"))
_ROW_LABEL = r"id|.* id|index|idx|row ?(names?|number|no|num|id)?|record|block|event|unnamed \d+"
_BY_NAME = {
    f"{_CALENDAR}|month|hour|minute|week|weekday|day of week|quarter|season|time|date|timestamp": (
        "part of the date"
    ),
    f"{LATITUDE}|{LONGITUDE}|altitude|elevation|easting|northing": "a coordinate",
    f"{SITE}|{_ROW_LABEL}": "a label",
    r"(.* )?(flags?|qc|qa|status|quality code)|qc .*|flag .*": "a quality flag",
}
_COUNT = re.compile(r"(?:n[ _.](.+)|(.+?)[ _.](?:hours|days|count|n|nobs|n_obs))", re.IGNORECASE)


def reason_by_look(cells: pd.DataFrame, name: str, options: DataOptions) -> str | None:
    """Why a column is not a variable, as far as its name and the kind of its cells tell."""
    column = cells[name]
    if is_datetime64_any_dtype(column.dtype):
        return "dates"
    if is_bool_dtype(column.dtype):
        return "true or false"
    share = numeric_share(column, options)
    if share < 0.5:
        return "text" if share == 0 else "mostly text"
    for pattern, reason in _BY_NAME.items():
        if called(name, pattern):
            return reason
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
