"""The time that a probability or a return period refers to: one block, a year, or so many blocks.

A year is cut into slots within which the margins stay the same, such as its months.
"""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from tmjax.base.wording import flag
from tmjax.data.blocks.schedule import DAY, time_step
from tmjax.errors import InputError
from tmjax.posterior.inputs import Inputs

_DAYS_IN_MONTH = pd.Series([31, 28.25, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31], range(1, 13))
_SLOTS, _MOST_SLOTS = 12, 366


class Span(NamedTuple):
    """The blocks, or the rows of a series, in the time that a prediction is for.

    Attributes:
        name: such as "month" or "year".
        counts: how many there are in each slot.
        dates: of the slots, if there are several.
        covariates: of the slots, if those differ.
        of_events: whether the rows are a list of events, so that a count is only the mean of a Poisson one.
    """

    name: str
    counts: Float[np.ndarray, " slots"]
    dates: pd.DatetimeIndex | None = None
    covariates: pd.DataFrame | None = None
    of_events: bool = False

    @property
    def is_one_block(self) -> bool:
        return self.counts.tolist() == [1] and not self.of_events

    def probability(self, in_a_block: Float[np.ndarray, "... slots"], runs: Any = 1.0) -> np.ndarray:
        """Find the probability of at least one case. `runs` is the share of the cases that begin a run."""
        if self.is_one_block:
            return in_a_block[..., 0]
        with np.errstate(divide="ignore"):
            hazards = in_a_block if self.of_events else -np.log1p(-np.minimum(in_a_block, 1))
        return np.asarray(-np.expm1(-runs * (hazards @ self.counts)))

    def in_a_block(self, probability: Any, runs: Any = 1.0) -> np.ndarray:
        """Undo `probability`, for slots that are all alike."""
        if self.is_one_block:
            return np.asarray(probability * np.ones_like(runs))
        hazard = -np.log1p(-probability) / (runs * self.counts.sum())
        return np.asarray(np.minimum(hazard, 1 - 1e-12) if self.of_events else -np.expm1(-hazard))

    def slot_of_rows(self, index: pd.Index) -> Int[np.ndarray, " N"]:
        """Find the slot that is nearest to each row in the year."""
        if self.dates is None:
            return np.zeros(len(index), int)
        apart = np.abs(np.arange(367)[:, None] - self.dates.day_of_year.to_numpy())
        return np.minimum(apart, 366 - apart).argmin(axis=1)[index.day_of_year]


def block_name(inputs: Inputs) -> str:
    """Name what one draw stands for."""
    if inputs.margins.thresholds is not None:
        reach = inputs.settings.get("decluster")
        return f"run of {2 * reach + 1} rows" if reach else "row of the series"
    block = inputs.record.block
    return block if isinstance(block, str) else "block" if block is None else f"block of {block} rows"


def plain_span(per: Any, inputs: Inputs) -> Span:
    """Read any `per=` but "year": one block, or a number of blocks that are all like the baseline."""
    if per is None or (isinstance(per, str) and per == "block"):
        return Span(block_name(inputs), np.ones(1))
    if isinstance(per, bool) or not isinstance(per, Real) or not 1 <= float(per) < np.inf:
        raise InputError(f"{flag('per')} must be block, year, or a number of blocks from 1 up, not {per!r}.")
    unit = "rows" if inputs.margins.thresholds is not None else "blocks"
    return Span(f"span of {per:g} {unit}", np.array([float(per)]))


def year_span(inputs: Inputs, year: int, seasonal: bool, covariates: list[str]) -> Span:
    """Lay out one year, over the months that the data come from.

    Args:
        seasonal: whether the margins have a season.
        covariates: those that the margins need and the user did not give. They take their values in the
            record's last twelve months up to the end of that year.
    """
    rates, of_events = _blocks_by_month(inputs)
    span, record = Span("year", np.array([float(rates.sum())]), of_events=of_events), inputs.record
    if inputs.margins.design.step == "year":
        return span
    if covariates and record.covariates is not None and (record.values.index.year == year).any():
        months = 12 * record.covariates.index.year + record.covariates.index.month
        last = min(months.max(), 12 * year + 12)
        rows = record.covariates.loc[(months > last - 12) & (months <= last), covariates]
        rows = rows.iloc[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_SLOTS)).astype(int)]
        counts = np.full(len(rows), rates.sum() / len(rows))
        return span._replace(counts=counts, dates=rows.index, covariates=rows)
    if not seasonal:
        return span
    # A short season of rows gets several slots in each month, since its margins change from day to day.
    parts = 1 if inputs.margins.design.step == "month" else _SLOTS // len(rates)
    hours = (_DAYS_IN_MONTH[rates.index].to_numpy()[:, None] * 24 * (np.arange(parts) + 0.5) / parts).astype(
        int
    )
    firsts = np.datetime64(f"{year:04d}-01") + (rates.index.to_numpy() - 1).astype("timedelta64[M]")
    dates = (firsts[:, None] + hours.astype("timedelta64[h]")).ravel().astype("datetime64[us]")
    return span._replace(counts=np.repeat(rates.to_numpy() / parts, parts), dates=pd.DatetimeIndex(dates))


def _blocks_by_month(inputs: Inputs) -> tuple[pd.Series, bool]:
    """Count the blocks that a year has in each calendar month, and say whether they are a list of events."""
    record, step = inputs.record, inputs.margins.design.step
    index = record.values.index
    by_month = pd.Series(index.month).value_counts().sort_index().astype(float)
    spacing, of_events = time_step(index), False
    gaps = np.diff(index.to_numpy())
    if step == "year" and (record.block == "year" or not index.has_duplicates):
        rates = by_month / by_month.sum()
    elif step == "month" and not index.has_duplicates:
        rates = by_month / by_month
    elif spacing is None or index.has_duplicates or np.mean(np.abs(gaps / spacing - 1) < 0.1) < 0.5:
        span = (index[-1] - index[0]).days / 365.25
        # Seasons of events span a little less than their number of years.
        years = index[-1].year - index[0].year + 1 if step == "year" else max(np.ceil(span - 0.1), 1)
        rates, of_events = by_month / years, True
    else:
        days = _days_in_season(index if record.series is None else record.series.index)
        rates = days[by_month.index] / days[by_month.index].sum() * days.sum() * _rows_a_day(index, spacing)
    if inputs.settings.get("decluster"):
        rates *= len(inputs.margins.z) / record.values.notna().any(axis=1).sum()
    return rates, of_events


def _days_in_season(index: pd.DatetimeIndex) -> pd.Series:
    """Count the days of each month that the record covers. A season may begin or end within a month."""
    days = pd.Series(index.day).groupby(index.month).agg(["min", "max"])
    lengths = _DAYS_IN_MONTH[days.index]
    covered = days["max"] - days["min"] + 1
    slack = max(4, 2 * time_step(index) / DAY)  # type: ignore[operator]
    return lengths.where(covered >= lengths - slack, covered)


def _rows_a_day(index: pd.DatetimeIndex, spacing: np.timedelta64) -> float:
    """Follow the schedule, and not the rows that are there. It may leave out weekends or nights."""
    if spacing > DAY:
        return float(DAY / spacing)
    place_in_week = (index.to_numpy() - index.to_numpy()[0] + spacing // 2) % (7 * DAY) // spacing
    frequencies = pd.Series(place_in_week).value_counts()
    return float((frequencies > frequencies.median() / 2).sum() / 7)
