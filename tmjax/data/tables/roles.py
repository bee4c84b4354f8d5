"""Telling measurements from the other columns of a table."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_datetime64_any_dtype

from tmjax.data.formats.cells import holds_numbers, looks_numeric
from tmjax.data.formats.columns import numeric_share
from tmjax.data.formats.layout import UNNAMED
from tmjax.data.formats.names import CLOCK, LATITUDE, LONGITUDE, SITE, VALUE, called
from tmjax.data.options import DataOptions
from tmjax.data.tables.date_parts import PARTS, fits_part, part_numbers, some_numbers

DATE_PART, QUALITY_FLAG = "part of the date", "a quality flag"
_ROW_LABEL = r"id|.* id|index|idx|row ?(names?|number|no|num|id)?|record|block|event|unnamed \d+"
_FLAG = r"(.* )?(flags?|qc|qa|status|quality code|attributes)|(.* )?qc .*|flag .*"
_GRADE = r"(q|qn|qf|quality) .+|.+ (q|qn|qf|quality)|quality"
_DIRECTION = r"(.* )?(direction|dir|bearing|heading|azimuth)( .*)?|m?wd|wdir"
_MOST_GRADES, _FEWEST_TO_JUDGE, _SECONDS_A_YEAR = 10, 20, 365.2425 * 86400
_COUNT = re.compile(r"(?:n[ _.](.+)|(.+?)[ _.](?:hours|days|count|n|nobs|n_obs))", re.IGNORECASE)
_INDEX = re.compile(r"(.+)[ _.]aqi", re.IGNORECASE)


def reason_by_look(cells: pd.DataFrame, name: str, keys: pd.DataFrame, options: DataOptions) -> str | None:
    """Say why a column is not a variable, judging by its name, cells and `keys`; None if it may be one."""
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
    for reason, name_fits, values_fit in _rules(name, cells.columns):
        if name_fits and (values_fit is None or values_fit(column)):
            return reason
    return DATE_PART if tells_the_time(column, keys) else None


def _rules(name: str, header: pd.Index) -> list[tuple[str, bool, Callable[[pd.Series], bool] | None]]:
    """List the rules that set aside a column of numbers. The first that holds gives the reason.

    A rule is a reason, whether the name suggests it, and a test that the values must pass too, if the name
    leaves a doubt. The few tests that need no name are `tells_the_time`, `is_counter` and `not_magnitudes`.
    """
    return [
        (DATE_PART, called(name, f"(obs )?({CLOCK})|date|timestamp"), None),
        (DATE_PART, called(name, PARTS["year"]), _in_range_of("year")),
        (DATE_PART, bool(re.search("year|yr|date|time", name.lower())), _is_year),
        ("a coordinate", called(name, f"{LATITUDE}|{LONGITUDE}|altitude|elevation|easting|northing"), None),
        ("a label", called(name, f"{SITE}|{_ROW_LABEL}"), None),
        (QUALITY_FLAG, called(name, _FLAG), None),
        ("a code", called(name, "(.* )?code"), None),
        # A column called day or hour may also hold the rain over a day or an hour.
        (DATE_PART, called(name, PARTS["day"]), _in_range_of("day")),
        (DATE_PART, called(name, f"day|{PARTS['day of year']}"), _in_range_of("day of year")),
        (DATE_PART, called(name, "month|quarter|season|weekday|day of week"), _in_range_of("month")),
        (DATE_PART, called(name, "week|minute"), _in_range_of("second")),
        (DATE_PART, called(name, PARTS["hour"]), _in_range_of("hour")),
        # The USGS ends the names of its codes in _cd. The case matters, since Cd is cadmium.
        ("a code", name.endswith("_cd"), None),
        # Beside the rain RR, QRR grades its quality. Beside the highest temperature TX, TXH gives its hour.
        (QUALITY_FLAG, called(name, _GRADE) or _adds_letter(name, "Q", header), _is_grade),
        ("the hour of another column's value", _adds_letter(name, "H", header), _is_time_of_day),
        # STAID identifies a station, but humid is a measurement.
        ("a label", name.lower().endswith("id"), _is_identifier),
        # R and pandas write their row names in a first column without a name.
        ("row names", name == f"{UNNAMED}1", None),
        # Beside a column CO, CO_aqi is its air quality index and n_CO counts its observations.
        ("an index computed from another column", _refers_to_another(name, _INDEX, header), None),
        ("a count of observations", _refers_to_another(name, _COUNT, header), _is_whole),
    ]


def _adds_letter(name: str, letter: str, header: pd.Index) -> bool:
    """Whether the name is that of another column with this letter before or after it."""
    stems = name.removeprefix(letter), name.removesuffix(letter)
    return any(1 < len(stem) < len(name) and stem in header for stem in stems)


def _refers_to_another(name: str, pattern: re.Pattern[str], header: pd.Index) -> bool:
    """Whether the name matches the pattern, and the stem that it captures begins another column's name."""
    if not (match := pattern.fullmatch(name)):
        return False
    stem = next(filter(None, match.groups()))
    return any(other != name and other.startswith(stem) and not _COUNT.fullmatch(other) for other in header)


def _in_range_of(part: str) -> Callable[[pd.Series], bool]:
    return partial(fits_part, part=part, share=1)


def _is_year(column: pd.Series) -> bool:
    years = some_numbers(column)
    return bool(((years > 1600) & (years < 2400)).all())


def _is_whole(column: pd.Series) -> bool:
    numbers = column.dropna() if holds_numbers(column) else filter(looks_numeric, column.dropna().unique())
    return bool((pd.to_numeric(pd.Series(numbers), errors="coerce").dropna() % 1 == 0).all())


def _is_grade(column: pd.Series) -> bool:
    """Whether the column has only a few whole values, as a grade of quality does.

    A name with Q may also stand for a river's flow, which takes many values.
    """
    levels = part_numbers(pd.Series(column.dropna().unique()))
    return len(levels) <= _MOST_GRADES and bool((levels == np.round(levels)).all())


def _is_time_of_day(column: pd.Series) -> bool:
    """Whether every value is a time written as 1330 is."""
    levels = part_numbers(pd.Series(column.dropna().unique()))
    return bool(np.isin(levels, [100 * hour + minute for hour in range(25) for minute in range(60)]).all())


def _is_identifier(column: pd.Series) -> bool:
    """Whether the values are whole numbers that hold for long runs of rows, or that repeat in a cycle."""
    numbers = part_numbers(column.dropna())
    steady = any(
        np.mean(numbers[lag:] == numbers[:-lag]) > 0.9 for lag in range(1, min(len(numbers) // 3, 30))
    )
    return steady and bool((numbers == np.round(numbers)).all())


def value_column(names: list[str]) -> str | None:
    """Pick the column that holds a long table's values: the only one, or the only one named like a value."""
    chosen = names if len(names) == 1 else [name for name in names if called(name, VALUE)]
    return chosen[0] if len(chosen) == 1 else None


def is_counter(values: np.ndarray, orders: list[np.ndarray]) -> bool:
    """Whether the values, in one of the given row orders, go up or down in equal steps as a counter does."""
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


def tells_the_time(column: pd.Series, keys: pd.DataFrame) -> bool:
    """Whether a column of numbers restates the rows' dates, as a decimal year or a Julian day does."""
    if "date" not in keys:
        return _is_year(column) and len(column) >= _FEWEST_TO_JUDGE and column.is_monotonic_increasing
    some = slice(None, None, max(1, len(column) // 50))
    numbers, dates = part_numbers(column.iloc[some]), keys["date"].to_numpy()[some]
    known = np.isfinite(numbers) & ~np.isnat(dates)
    numbers, years = (
        numbers[known],
        1970 + dates[known].astype("datetime64[s]").astype(float) / _SECONDS_A_YEAR,
    )
    if len(numbers) < 10 or not np.ptp(numbers) or not np.ptp(years):
        return False
    return bool(np.abs(numbers - years).max() < 1.01 or np.corrcoef(numbers, years)[0, 1] > 1 - 1e-7)


def not_magnitudes(name: str, values: pd.Series) -> str | None:
    """Say what a variable holds, if its highest values are not extremes of anything; else None."""
    known = values.dropna().to_numpy()
    if len(known) < _FEWEST_TO_JUDGE:
        return None
    # A magnitude thins out towards its highest value. A direction fills the circle up to 360, and stops.
    low, high = known.min(), known.max()
    full_circle = 0 <= low < 30 and high <= 360 and (known > 330).sum() >= max(10, len(known) / 200)
    if full_circle or (called(name, _DIRECTION) and low >= -180 and 36 < high <= 360):
        return "a direction"
    if np.mean(known[1:] != known[:-1]) < 0.05 and np.mean(known == 0) < 0.5 and low < high:
        return "a grade or a setting" if _is_grade(values) else None
    return None
