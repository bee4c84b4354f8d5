"""Converting the times of the CF conventions, and of climate models' calendars, to ordinary dates."""

import re
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from tmjax.errors import InputError

_MODEL_CALENDARS = {
    "360_day": "360_day",
    **dict.fromkeys(["noleap", "365_day"], "noleap"),
    **dict.fromkeys(["all_leap", "366_day"], "all_leap"),
}
_DAY = 86_400_000_000  # Microseconds.


def month_lengths(months: np.ndarray, calendar: str | None = None) -> Int[np.ndarray, "..."]:
    """Count the days in each of these `datetime64[M]`, by a model's calendar or else the ordinary one."""
    following = months + np.timedelta64(1, "M")
    days = (following.astype("datetime64[D]") - months.astype("datetime64[D]")).astype(int)
    if calendar == "360_day":
        return np.full_like(days, 30)
    return days if calendar is None else np.where(days < 30, 28 if calendar == "noleap" else 29, days)


def split_zone(units: str) -> tuple[str, str]:
    """Split units such as 'days since 1990-01-01 00:00 +10:00' from their zone, which is UTC by default."""
    found = re.fullmatch(r"(.* since \S+(?:[ T]\d[\d:.]*| (?=[-+]))) ?(?:UTC|GMT)?([-+]\d[\d:]*)\s*", units)
    return (found[1].strip(), found[2]) if found else (units, "UTC")


def decode_times(numbers: np.ndarray, units: str, calendar: str) -> np.ndarray:
    """Decode numbers in units such as 'days since 1850-01-01' to `datetime64`, or else to cftime's dates."""
    import xarray as xr

    if np.isnan(numbers).any():
        raise InputError("Some of its times are missing. Drop them, as with xarray's dropna.")
    # The conventions make a month a twelfth of a year, which is never what a monthly file means by it.
    step = re.fullmatch(r"\s*(month|year)s? since (\d+)-(\d+).*", units, re.IGNORECASE)
    if step:
        ahead = np.floor(numbers * (12 if step[1].lower() == "year" else 1) + 1e-6).astype(np.int64)
        return (ahead + 12 * (int(step[2]) - 1970) + int(step[3]) - 1).astype("datetime64[M]")
    coded = xr.Variable("time", numbers, {"units": units, "calendar": calendar})
    try:
        return xr.coders.CFDatetimeCoder().decode(coded).to_numpy()
    except (ValueError, OverflowError, TypeError):
        raise InputError(
            f"Its times, in {units!r} of the calendar {calendar!r}, cannot be read. Correct those "
            "attributes: the CF conventions write them like 'days since 1850-01-01' and 'noleap'."
        ) from None


def ordinary_dates(times: np.ndarray) -> tuple[np.ndarray, str | None]:
    """Convert times to `datetime64`, and return them with the name of their model calendar, if any.

    Each time stays in its own year and month, and the times keep their order.
    """
    if times.dtype.kind == "M":
        # Days in floating point are a few microseconds off the hour, or worse in single precision.
        return pd.DatetimeIndex(times.astype("datetime64[us]")).round("s").to_numpy("datetime64[us]"), None
    calendar = _MODEL_CALENDARS.get(times[0].calendar)
    years, months, ticks = np.array([_parts(time) for time in times]).T
    if not 1 <= years.min() <= years.max() <= 9999:
        raise InputError(
            f"Its years run from {years.min()} to {years.max()}, and must lie between 1 and 9999. Shift the "
            "date after 'since' in the units of its time."
        )
    return _fitted_into_months(years, months, ticks, calendar), calendar


def from_model_days(
    years: np.ndarray, months: np.ndarray, days: np.ndarray, seconds: np.ndarray | int = 0
) -> tuple[np.ndarray, str] | None:
    """Return dates and their calendar, if they have days of February that only a model's calendar has."""
    if not ((years >= 1) & (months >= 1) & (months <= 12) & (days >= 1) & (days <= 31)).all():
        return None
    firsts = (12 * (years - 1970) + months - 1).astype(np.int64).astype("datetime64[M]")
    for calendar in ("all_leap", "360_day"):
        lengths = month_lengths(firsts, calendar)
        # Impossible days are slips, unless there are several and they are as common as the 28th.
        last, usual = (np.count_nonzero((months == 2) & (days == day)) for day in (lengths, 28))
        if (days > month_lengths(firsts)).sum() > 1 and (days <= lengths).all() and last >= 0.9 * usual:
            ticks = ((days - 1) * _DAY + 10**6 * seconds).astype(np.int64)
            return _fitted_into_months(
                years.astype(np.int64), months.astype(np.int64), ticks, calendar
            ), calendar
    return None


def calendar_note(calendar: str) -> str:
    shared = " The days that an ordinary February lacks are shown as its last." * (calendar != "noleap")
    return f"Blocks follow the calendar {calendar}.{shared}"


def _fitted_into_months(
    years: np.ndarray, months: np.ndarray, ticks: np.ndarray, calendar: str | None
) -> np.ndarray:
    """Place times in the ordinary months. `ticks` are the microseconds since their own month began."""
    firsts = (12 * (years - 1970) + months - 1).astype("datetime64[M]")
    has = month_lengths(firsts)
    needs = np.maximum(month_lengths(firsts, calendar), has)
    # The Julian calendar has a few leap days more.
    needs = np.where(np.isin(firsts, firsts[ticks >= needs * _DAY]), needs + 1, needs)
    # Days that the ordinary February lacks share its last day.
    last_day = (has - 1) * _DAY
    ticks = np.where(ticks > last_day, last_day + (ticks - last_day) // (needs - has + 1), ticks)
    return firsts.astype("datetime64[us]") + ticks.astype("timedelta64[us]")


def _parts(time: Any) -> tuple[int, int, int]:
    """Return a time's year, its month, and the microseconds since the month began."""
    seconds = ((time.day - 1) * 24 + time.hour) * 3600 + 60 * time.minute + time.second
    return time.year, time.month, 10**6 * seconds
