"""The columns that location and scale may depend on: time, season and the user's covariates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from tmjax.base.wording import flag
from tmjax.cautions import Caution, warn
from tmjax.data.record import Record
from tmjax.errors import InputError
from tmjax.margins.block_dates import BlockDates, is_bare_year

TREND_COLUMNS = (1, 2, 3)
HARMONIC_COLUMNS = (4, 5, 6, 7)
MONTH_COLUMNS = tuple(range(8, 19))
SEASON_COLUMNS = HARMONIC_COLUMNS + MONTH_COLUMNS
TIME_LABELS = (
    *("constant", "t", "t^2", "t^3", "cos1", "sin1", "cos2", "sin2"),
    *("Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"),
)
FIRST_COVARIATE = len(TIME_LABELS)


@dataclass(frozen=True)
class Design:
    """How a date and covariates become a row of regressors.

    Attributes:
        step: "year" or "month" if a date stands for that block, "instant" for other dates, "row" if undated.
        first, last: the ends of the record, in years or row numbers.
        months: the calendar months that occur; empty if the rows cannot show a season.
        means: the regressors' means over the record, which stand in for whatever a baseline leaves unsaid.
    """

    step: str
    first: float
    last: float
    months: tuple[int, ...]
    covariates: tuple[str, ...]
    means: tuple[float, ...] = ()

    @classmethod
    def of(cls, record: Record) -> "Design":
        index, step = record.values.index, _step(record)
        time = _time(index, step)
        within_years = step in ("month", "instant") and len(time) > 1 and np.median(np.diff(time)) < 0.55
        months = tuple(sorted(set(index.month.tolist()))) if within_years else ()
        covariates = () if record.covariates is None else tuple(record.covariates.columns)
        design = cls(step, float(time.min()), float(time.max()), months, covariates)
        means = np.ma.masked_invalid(design.matrix(index, record.covariates)).mean(axis=0).filled(0)
        return replace(design, means=tuple(means.tolist()))

    @property
    def labels(self) -> tuple[str, ...]:
        return TIME_LABELS + self.covariates

    def matrix(self, index: pd.Index, covariates: Any) -> Float[np.ndarray, "N K"]:
        """Return the regressors of each row, in the order of `labels`.

        t counts decades from the middle of a dated record, and record lengths in an undated one.
        """
        time = _time(index, self.step)
        middle = (self.first + self.last) / 2
        unit = max(self.last - self.first, 1) if self.step == "row" else 10
        t = (time - middle) / unit
        # Beyond the record a polynomial goes on along its tangent, instead of running away.
        inside = (np.clip(time, self.first, self.last) - middle) / unit
        trend = [inside**power + power * inside ** (power - 1) * (t - inside) for power in (1, 2, 3)]
        season = [wave(2 * np.pi * cycles * (time % 1)) for cycles in (1, 2) for wave in (np.cos, np.sin)]
        season += [getattr(index, "month", 0 * time) == month for month in range(2, 13)]
        others = [np.asarray(covariates[name], float) for name in self.covariates]
        return np.column_stack([np.ones(len(time)), *trend, *season, *others])

    def baseline(
        self,
        date: Any,
        covariates: Any,
        used: Bool[np.ndarray, " K"],
        dates: BlockDates | None,
        possible: Bool[np.ndarray, " K"] | None = None,
    ) -> Float[np.ndarray, " K"]:
        """Return the regressors in the block of `date`.

        Args:
            used: the columns of the fitted terms, for which a date or a covariate must be given.
            possible: the `used` columns, and those of any other terms that are averaged over.
        """
        trend, season = used[list(TREND_COLUMNS)].any(), used[list(SEASON_COLUMNS)].any()
        if date is None and (trend or season):
            raise InputError(
                f"The margins have a {'trend' if trend else 'season'}, so they need a baseline: give "
                f"{flag('date')}, {'a row number' if self.step == 'row' else 'such as ' + self._example()}."
            )
        if season and is_bare_year(date):
            raise InputError(
                f"The margins have a season, so a year is not enough: give {flag('date')} with a month, "
                f"such as {date}-{self.months[0]:02d}."
            )
        if dates is None:
            index = pd.Index([self.first if date is None else row_number(date)])
        else:
            stamp = BlockDates("instant").block(self._example()) if date is None else dates.block(date)
            index = pd.DatetimeIndex(np.array([stamp.to_datetime64()], "datetime64[us]"))
        if season and dates is not None and not dates.months and index.month[0] not in self.months:
            raise InputError(
                f"No row is dated in {index.month_name()[0]}, so its season is unknown. "
                f"Give {flag('date')} in one of the months {', '.join(map(str, self.months))}."
            )
        extended = date is not None and (used if possible is None else possible)[list(TREND_COLUMNS)].any()
        if extended and not self.first - 1 <= _time(index, self.step)[0] <= self.last + 1:
            message = f"The baseline {date} lies outside the data: the trends are extended as straight lines."
            warn(Caution("outside_record", message))
        regressors = self.matrix(index, self._covariate_values(covariates, used[FIRST_COVARIATE:]))[0]
        if date is None:
            regressors[list(TREND_COLUMNS)] = np.nan
        if date is None or is_bare_year(date):
            regressors[list(SEASON_COLUMNS)] = np.nan
        return np.where(np.isnan(regressors), self.means or 0, regressors)

    def _example(self) -> str:
        return f"{int(self.last):04d}-{self.months[0] if self.months else 1:02d}-01"

    def _covariate_values(self, given: Any, used: Bool[np.ndarray, " C"]) -> dict[str, list[float]]:
        if given is not None and not isinstance(given, Mapping | pd.Series):
            raise InputError("covariates= must give a value by name, such as {'temperature': 25}.")
        given = {} if given is None else dict(given)
        if unknown := [name for name in given if name not in self.covariates]:
            known = ", ".join(self.covariates) or "none"
            raise InputError(f"The margins have no covariate {unknown[0]!r}. Their covariates: {known}.")
        needed = [name for name, is_used in zip(self.covariates, used, strict=True) if is_used]
        if absent := [name for name in needed if name not in given]:
            raise InputError(
                f"The margins depend on {', '.join(absent)}. Give the baseline value of each with "
                f"{flag('covariates')}, as in {flag('covariates', {absent[0]: 1.5})}."
            )
        numbers = {name: [_number(value, f"The covariate {name}")] for name, value in given.items()}
        return {name: numbers.get(name, [np.nan]) for name in self.covariates}


def _step(record: Record) -> str:
    if not record.dated:
        return "row"
    if isinstance(record.block, str):
        return record.block
    index = record.values.index
    if index.is_normalized and (index.is_year_start.all() or index.is_year_end.all()):
        return "year"
    return (
        "month" if index.is_normalized and ((index.day == 1).all() or index.is_month_end.all()) else "instant"
    )


def _time(index: pd.Index, step: str) -> Float[np.ndarray, " N"]:
    """Return each row's time in years, with a block at its middle, or its number if it is undated."""
    if step == "row":
        return np.asarray(index, float)
    if step == "year":
        return np.asarray(index.year + 0.5, float)
    if step == "month":
        return np.asarray(index.year + (index.month - 0.5) / 12, float)
    days = index.day_of_year - 1 + (index - index.normalize()) / pd.Timedelta(days=1)
    return np.asarray(index.year + days / (365 + index.is_leap_year), float)


def row_number(date: Any) -> float:
    """Read `date` as a row number, which stands for a date where the rows have none."""
    return _number(date, f"{flag('date')}, a row number here,")


def _number(value: Any, what: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = np.nan
    if not np.isfinite(number):
        raise InputError(f"{what} must be one finite number, not {value!r}.")
    return number
