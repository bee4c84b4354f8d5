"""Dividing rows into blocks, and finding each block's maximum, its coverage and when it occurred."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from tmjax.base.wording import counted, flag, listing
from tmjax.cautions import Caution
from tmjax.data.blocks.schedule import DAY, MONTH, time_step, values_due
from tmjax.data.blocks.short import among_the_largest, in_a_short_stretch, out_of_season
from tmjax.data.options import MONTH_NAMES, DataOptions
from tmjax.errors import InputError

# The months in which a year may begin, in order of preference: January, then those of customary water years.
_OPENINGS = (1, 10, 11, 9, 7, 4, 8, 12, 2, 3, 5, 6)


class Dating(NamedTuple):
    """What the dates of the rows mean.

    Attributes:
        unit: "year" or "month" if the dates say no more than that.
        calendar: the calendar of a climate model, whose months have other lengths.
        yearly: whether each variable of the site has about one value a year, as `is_yearly` finds.
    """

    unit: str | None = None
    calendar: str | None = None
    yearly: bool = False


class Blocks(NamedTuple):
    """A division of consecutive rows into blocks.

    Attributes:
        starts: the first row of each block.
        labels: the date or number of each block.
        full: how many values each block would have if none were missing, for all variables or for each.
        notes: what was assumed about the schedule, in sentences for the user.
        months: the calendar month of each block, if the blocks are months.
    """

    starts: Int[np.ndarray, " N"]
    labels: pd.Index
    full: Float[np.ndarray, " N #D"]
    notes: tuple[str, ...] = ()
    months: Int[np.ndarray, " N"] | None = None


class Maxima(NamedTuple):
    """The maximum of each block and variable, with what is known about it.

    Attributes:
        values: the maxima; NaN for a block that is left out.
        times: the place of the maximum in its block; -1 for a block that is left out.
        counts: how many values were observed.
        repeated: how many maxima were reached twice.
        large: the row of a maximum that is among the largest, in a block below the coverage; else -1.
    """

    values: Float[np.ndarray, "N D"]
    times: Int[np.ndarray, "N D"]
    counts: Int[np.ndarray, "N D"]
    repeated: Int[np.ndarray, " D"]
    large: Int[np.ndarray, "N D"]


def spacing(dates: pd.DatetimeIndex) -> str | None:
    """Return "month" or "year" if there seems to be one row for each, on whatever day; otherwise None."""
    step = time_step(dates)
    if step is None or dates.has_duplicates:
        return None
    if 300 <= step / DAY <= 430 or (step / DAY > 430 and not dates.year.has_duplicates):
        return "year"
    return "month" if 24 <= step / DAY <= 38 and not (12 * dates.year + dates.month).has_duplicates else None


def is_yearly(rows: pd.DataFrame) -> bool:
    """Whether each variable has about one value a year, though their dates may differ."""
    if not isinstance(rows.index, pd.DatetimeIndex):
        return False
    steps = (time_step(rows.index[column.notna()]) for _, column in rows.items() if column.count() > 1)
    first = next(steps, None)
    return all(step is not None and 300 <= step / DAY <= 430 for step in chain([first], steps))


def row_blocks(index: pd.Index, size: int) -> Blocks:
    starts = np.arange(0, len(index), size)
    labels = index[starts] if isinstance(index, pd.DatetimeIndex) else pd.RangeIndex(len(starts))
    return Blocks(starts, labels, np.full((len(starts), 1), float(size)))


def _first_month(months: Sequence[int]) -> int:
    """Return the month that begins a yearly block, so that a season across New Year stays in one."""
    openings = [month for month in months if (month - 2) % 12 + 1 not in months]
    return openings[0] if len(openings) == 1 else months[0] if len(months) == 12 else 1


def calendar_blocks(rows: pd.DataFrame, dating: Dating, options: DataOptions) -> Blocks:
    """Divide dated rows into months or years, and work out how many values a full block would have."""
    dates, unit = rows.index, dating.unit
    yearly = dating.yearly or unit == "year" or spacing(dates) == "year"
    if options.block == "month" and yearly:
        raise InputError(
            f"The rows are dated by year, so they have no monthly maxima. Give {flag('block', 'year')}, "
            "or no block if they are maxima already."
        )
    months, notes = [int(month) for month in options.months or range(1, 13)], []
    seen = sorted(dates.month.unique())
    if options.block == "year" and not yearly and dates.year.nunique() > 2 and set(months) - set(seen):
        months = seen
        notes.append(f"The data cover only {listing(MONTH_NAMES[m - 1].title() for m in seen)} of each year.")
    length, opening = (12, _first_month(months) - 1) if options.block == "year" else (1, 0)
    if opening and min(months) <= opening:
        notes.append(f"Each year runs from {MONTH_NAMES[opening].title()}, and is dated by its start.")
    else:
        opening = 0
    numbers = (dates.to_numpy().astype("datetime64[M]").astype(int) - opening) // length
    blocks, starts, sizes = np.unique(numbers, return_index=True, return_counts=True)
    firsts = (blocks * length + opening).astype("datetime64[M]")
    labels = pd.DatetimeIndex(firsts.astype("datetime64[us]"), name="date")
    each_month = firsts[:, None] + np.arange(length) * MONTH
    chosen = np.isin(each_month.astype(int) % 12 + 1, months)
    step = time_step(dates)
    full: np.ndarray
    if yearly and not dates.has_duplicates:
        full = np.ones((len(starts), 1))
    elif step is None or yearly or (unit and dates.has_duplicates):
        full = sizes[:, None]  # The rows are events, so no calendar says how many are due.
    elif spacing(dates) == "month":
        full = chosen.sum(axis=1, keepdims=True)
    else:
        due = each_month[:, chosen[0]]
        full, assumed = values_due(rows, starts, due, step, dating.calendar, options.coverage)
        notes += assumed
    block_months = labels.month.to_numpy() if length == 1 else None
    return Blocks(starts, labels, full.astype(float), tuple(notes), block_months)


def maxima_by_block(
    values: Float[np.ndarray, "rows D"], blocks: Blocks, coverage: float, keep_largest: bool = False
) -> Maxima:
    """Take the maximum of each block and variable, leaving out the blocks below the coverage.

    With `keep_largest`, such a block is kept if its maximum is among the largest. A maximum that is reached
    twice in a block is timed at its first occurrence.
    """
    starts = blocks.starts
    sizes = np.diff(starts, append=len(values))
    position = np.arange(len(values)) - np.repeat(starts, sizes)
    counts = np.add.reduceat(~np.isnan(values), starts, dtype=int)
    maxima = np.fmax.reduceat(values, starts)
    at_maximum = values == np.repeat(maxima, sizes, axis=0)
    times = np.minimum.reduceat(np.where(at_maximum, position[:, None], len(values)), starts)
    covered = (counts > 0) & (counts >= coverage * blocks.full - 1e-9)
    large = among_the_largest(maxima, covered)
    if keep_largest:
        by_design = in_a_short_stretch(counts > 0, covered)
        if blocks.months is not None:
            by_design |= out_of_season(blocks.months, covered)
        covered |= large & ~by_design
    repeated = ((np.add.reduceat(at_maximum, starts, dtype=int) > 1) & covered).sum(axis=0)
    return Maxima(
        np.where(covered, maxima, np.nan),
        np.where(covered, times, -1),
        counts,
        repeated,
        np.where(large, starts[:, None] + times, -1),
    )


def peak_cautions(rows: pd.DataFrame, options: DataOptions) -> list[Caution]:
    """Warn of yearly peaks that the chosen blocks would merge, or would fail to pair.

    Yearly maxima such as floods are often dated by the day on which each occurred. Their year may be a water
    year, and the peaks of two gauges in one year fall on different days.
    """
    if options.block not in (None, "year"):
        return []
    months = [12 * dates.year + dates.month - 1 for dates in (rows.index[c.notna()] for _, c in rows.items())]

    def merged(opening: int) -> int:
        """Count the peaks that are lost by sharing a year with another, if years begin in this month."""
        return sum(len(own) - len(np.unique((own - opening + 1) // 12)) for own in months)

    best = min(_OPENINGS, key=merged)
    season = flag("months", f"{best}-{(best - 2) % 12 + 1}")
    if options.block is None:
        if spacing(rows.index) == "year" or rows.notna().all(axis=None):
            return []
        text = (
            "Each variable has about one value a year, on a date of its own. To pair them by year, give "
            f"{flag('block', 'year')}{f' and {season}' * (best != 1)}."
        )
        if options.names_from:
            raise InputError(text)
        return [Caution("not_maxima", text)]
    lost = merged(_first_month([int(month) for month in options.months or range(1, 13)]))
    if lost <= merged(best):
        return []
    text = (
        f"The rows look like yearly peaks, and {counted(lost, 'peak')} fell in a block with a larger one and "
        f"were lost. For the years in which they were taken, give {season}."
    )
    return [Caution("merged_peaks", text)]
