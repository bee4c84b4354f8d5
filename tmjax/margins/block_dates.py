"""Which block of the data a date falls in, so that any date in a block stands for that block."""

import calendar
import re
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from tmjax.base.wording import flag, listing
from tmjax.data.record import Record
from tmjax.errors import InputError

_LABEL_LENGTHS = {"year": len("2014"), "month": len("2014-08")}
_LONGEST_MONTH = 38


@dataclass(frozen=True, eq=False)
class BlockDates:
    """How dated rows divide time.

    Attributes:
        step: "year" or "month" for blocks of the calendar, "rows" for blocks of so many rows, or "instant".
        months: the calendar months that the data come from; empty if that is unknown.
        opening: the month in which a yearly block begins.
        starts: the first date of each block, if `step` is "rows".
    """

    step: str
    months: tuple[int, ...] = ()
    opening: int = 1
    starts: pd.DatetimeIndex | None = None

    @classmethod
    def of(cls, record: Record, step: str, months: tuple[int, ...]) -> "BlockDates":
        """Find the blocks of a dated record, whose `Design` has this `step` and these `months`."""
        index, series = record.values.index, record.series
        if isinstance(record.block, int):
            starts = index if series is None else series.index[:: record.block]
            return cls("rows", record.months, starts=starts)
        if step == "year":
            return cls(step, record.months, opening=1 if record.times is None else int(index[0].month))
        if record.block is None and np.median(np.diff(index)) > np.timedelta64(_LONGEST_MONTH, "D"):
            # These are maxima of quarters or the like, which cover more months than they are dated by.
            return cls("rows", starts=index) if (index.day == 1).all() else cls(step)
        return cls(step, months)

    def block(self, date: Any) -> pd.Timestamp:
        """Return the first instant of the block of `date`. A year alone means the block dated by it."""
        stamp = _timestamp(date)
        if self.step == "year":
            year = stamp.year - (stamp.month < self.opening and not is_bare_year(date))
            start = stamp.normalize().replace(year=year, month=self.opening, day=1)
            # The blocks' own dates are always welcome, though a block of summers is dated 1 January.
            if stamp != start or _is_bare_month(date):
                self._check_month(date, stamp)
            return start
        self._check_month(date, stamp)
        if self.step == "month":
            return stamp.normalize().replace(day=1)
        return stamp if self.starts is None else _start_before(stamp, self.starts)

    def label(self, block: pd.Timestamp) -> str:
        """Return the shortest date that tells this block from the others."""
        if self.step == "rows" and block != block.normalize():
            return block.isoformat(sep=" ")
        # strftime would write the year 30 of a model's run without its zeros, and no longer as a date.
        return block.isoformat()[: _LABEL_LENGTHS.get(self.step, len("2014-08-31"))]

    def _check_month(self, date: Any, stamp: pd.Timestamp) -> None:
        if self.months and stamp.month not in self.months and not is_bare_year(date):
            raise InputError(
                f"The data hold no {stamp.month_name()}, so the fit says nothing of it. Give {flag('date')} "
                f"in one of the months {listing(calendar.month_abbr[month] for month in self.months)}."
            )


def is_bare_year(date: Any) -> bool:
    return re.fullmatch(r"\d{4}", str(date)) is not None


def _is_bare_month(date: Any) -> bool:
    return re.fullmatch(r"\d{4}-\d\d?", str(date)) is not None


def _start_before(stamp: pd.Timestamp, starts: pd.DatetimeIndex) -> pd.Timestamp:
    """Return the start of the block that holds `stamp`.

    Before and after the record, blocks are taken to go on at their usual length.
    """
    if starts[0] <= stamp < starts[-1]:
        return starts[starts.searchsorted(stamp, side="right") - 1]
    nearest, starts = starts[0] if stamp < starts[0] else starts[-1], starts.unique()
    if starts.day.nunique() == 1 or starts.is_month_end.all():
        length = int(np.median(np.diff(12 * starts.year + starts.month))) or 1
        months = 12 * (stamp.year - nearest.year) + stamp.month - nearest.month
        return nearest + pd.DateOffset(months=months // length * length)
    usual = pd.Timedelta(np.median(np.diff(starts)))
    return nearest + (stamp - nearest) // usual * usual


def _timestamp(date: Any) -> pd.Timestamp:
    try:
        # pandas would read the year 2014 as nanoseconds, and guess the order in 01/02/2014.
        text = isinstance(date, str | Real | pd.Period)
        stamp = _iso_timestamp(str(date)) if text else pd.Timestamp(date)
    except (TypeError, ValueError):
        stamp = pd.NaT
    if stamp is pd.NaT:
        raise InputError(f"{flag('date')} must be a date such as 2014-08 or 2014-08-31, not {date!r}.")
    return stamp.tz_localize(None)


def _iso_timestamp(text: str) -> pd.Timestamp:
    try:
        return pd.to_datetime(text, format="ISO8601")
    except pd.errors.OutOfBoundsDatetime:  # pandas 2 raises it for a date before 1678 or after 2261.
        return pd.Timestamp(np.datetime64(text, "us"))
