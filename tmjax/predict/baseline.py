"""The date and covariates that a prediction is for, and the margins there."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from tmjax.base.wording import flag, listing
from tmjax.cautions import Caution, warn
from tmjax.errors import InputError
from tmjax.margins.block_dates import is_bare_year
from tmjax.margins.design import FIRST_COVARIATE, SEASON_COLUMNS, row_number
from tmjax.margins.margin import Margin
from tmjax.posterior.inputs import Inputs
from tmjax.posterior.intervals import interval_over_structures
from tmjax.posterior.margin_error import AlphaShifts
from tmjax.predict.bounds import read_bounds
from tmjax.predict.law import Law
from tmjax.predict.span import plain_span, year_span

_FIXED_MARGINS = (
    "The margins are held at their maximum likelihood fit, which leaves out the uncertainty of their "
    "parameters and of their trends and seasons. That is most of it: intervals are far too narrow, and "
    f"that of one variable has no width. Leave out {flag('margin_uncertainty', False)} to include it."
)


class Baseline:
    """The block or the year that a prediction is for, and the margins in it.

    By default it is the last one. Covariates that are not given take their values in it.

    Args:
        cautions: the fit's warnings.
        alpha_shifts: returns how the α's follow the margins. That takes a while, so it is called only for
            a prediction of several variables.
        bounds: the user's `lower_bound` and `upper_bound`.

    Attributes:
        span: the blocks in the time that is asked about.
        regressors: of each of its slots.
        month: the calendar month of the baseline's block, if the rows can show a season; otherwise None.
        uncertain: whether the margins are drawn from their posterior.
        fitted: each variable's law at the maximum likelihood fit.
    """

    def __init__(
        self,
        inputs: Inputs,
        cautions: Sequence[Caution],
        alpha_shifts: Callable[[], AlphaShifts],
        *,
        date: Any,
        covariates: Any,
        margin_uncertainty: bool,
        per: Any,
        bounds: Sequence[Any],
    ) -> None:
        self.inputs, self.cautions, self.alpha_shifts = inputs, list(cautions), alpha_shifts
        margins, design = inputs.margins, inputs.margins.design
        self.uncertain = bool(margin_uncertainty) and not margins.known
        self.per, self.date_given = per, date is not None
        self.bounds = read_bounds(bounds[0], bounds[1], inputs)
        used = margins.regressors_used()
        if self.uncertain:
            used = used | margins.posterior.regressors_used()
            self.cautions += margins.posterior.cautions(inputs.variables)
        names = np.array(design.covariates, object)[used[FIRST_COVARIATE:]].tolist()
        given = dict(covariates) if isinstance(covariates, Mapping | pd.Series) else {}
        absent = [name for name in names if name not in given] if given or covariates is None else []
        if date is None and (used[1:FIRST_COVARIATE].any() or absent):
            date = _label(margins.z.index[margins.z.notna().any(axis=1)].tolist()[-1], inputs)
        self.month = None
        if isinstance(per, str) and per == "year":
            label = self._lay_out_year(date, covariates, absent, used)
        else:
            self.span, label = plain_span(per, inputs), None if date is None else _label(date, inputs)
            self.regressors = self._regressors(date, covariates, absent, used)[None]
            if date is not None and margins.dates is not None and design.months and not is_bare_year(date):
                self.month = margins.dates.block(date).month
        values = dict(zip(design.labels, self.regressors.mean(axis=0).tolist(), strict=True))
        self.attrs = {
            "baseline": {"date": label, "covariates": {name: values[name] for name in names}},
            "per": self.span.name,
            "margin_uncertainty": bool(margin_uncertainty),
        }
        self.fitted = [self._law(part, column) for column, part in enumerate(margins.parts)]
        if not margin_uncertainty and not margins.known:
            warn(Caution("fixed_margins", _FIXED_MARGINS))
        if idle := [name for name in given if name not in names]:
            text = f"The margins do not depend on {listing(idle)}, so its baseline value changes nothing."
            warn(Caution("unused_option", text))

    def _regressors(
        self, date: Any, covariates: Any, absent: list[str], used: Bool[np.ndarray, " K"]
    ) -> Float[np.ndarray, " K"]:
        """Work out the regressors of one block, whose own covariates stand in for the `absent` ones."""
        margins, record = self.inputs.margins, self.inputs.record
        if absent and record.covariates is not None:
            rows = record.covariates[_in_block(date, self.inputs)]
            covariates = _with_means(covariates, rows[absent])
        return margins.design.baseline(date, covariates, margins.regressors_used(), margins.dates, used)

    def _lay_out_year(
        self, date: Any, covariates: Any, absent: list[str], used: Bool[np.ndarray, " K"]
    ) -> str | None:
        """Set the span and the regressors to those of the year of `date`, and return that year's name."""
        margins, design = self.inputs.margins, self.inputs.margins.design
        if margins.dates is None:
            raise InputError(
                "The rows have no dates, so the length of a year is unknown. Give the number of rows in one, "
                f"as in {flag('per', 1)} for yearly maxima or {flag('per', 365)} for days."
            )
        year = margins.z.index[-1].year if date is None else margins.dates.block(date).year
        year = int(date) if is_bare_year(date) else year
        self.span = span = year_span(self.inputs, year, bool(used[list(SEASON_COLUMNS)].any()), absent)
        if span.dates is None:
            # A trend is taken in the middle of the months that the data come from.
            months = design.months or (7,)
            middle = f"{year:04d}-{months[len(months) // 2]:02d}" if design.months else f"{year:04d}"
            regressors = self._regressors(None if date is None else middle, covariates, absent, used)
            self.regressors = regressors[None]
            return None if date is None else f"{year:04d}"
        own = pd.DataFrame(index=span.dates) if span.covariates is None else span.covariates
        if len(own.columns):
            covariates = _with_means(covariates, own)
        typical = self._regressors(span.dates[len(span.dates) // 2].date().isoformat(), covariates, [], used)
        matrix = design.matrix(span.dates, own.reindex(columns=design.covariates))
        self.regressors = np.where(np.isnan(matrix), typical, matrix)
        return f"{year:04d}"

    def choose_draws(self, count: int, seed: int) -> Int[np.ndarray, " {count}"]:
        """Pick the numbers of `count` draws from the margins' posterior."""
        return self.inputs.margins.posterior.choose(count, np.random.default_rng([seed, 1]))

    def drawn(self, numbers: Int[np.ndarray, " draws"], columns: list[int]) -> list[list[Law]]:
        """Return the laws of these variables at the baseline, in each of the numbered draws."""
        posterior = self.inputs.margins.posterior
        return [[self._law(posterior.margin(m, i), i) for i in columns] for m in numbers.tolist()]

    def _law(self, margin: Margin, column: int) -> Law:
        location, scale = margin.location_and_scale(self.regressors)
        return Law(margin, location, scale, int(self.inputs.margins.signs[column]), self.bounds[column])

    def rows(self, columns: list[int]) -> tuple[pd.Index, Float[np.ndarray, "rows columns"]]:
        """Return the dates and the unit Fréchet values of the record's rows that have all these variables."""
        z = self.inputs.margins.z.iloc[:, columns].dropna()
        return z.index, z.to_numpy()

    def interval(
        self, values: np.ndarray, weights: np.ndarray, structure: np.ndarray, ends: tuple[float, float]
    ) -> np.ndarray:
        """Return a credible interval from weighted draws. `structure` numbers each draw's kind of tree.

        With margins that are known or fixed it is the plain equal-tailed interval, as in the paper.
        """
        return interval_over_structures(values, structure * self.uncertain, ends, weights)

    def column(self, name: Any) -> int:
        names = self.inputs.variables
        if str(name) not in names:
            raise InputError(f"The fit has no variable {name!r}. Choose from: {listing(names, 40)}.")
        return names.index(str(name))


def _with_means(covariates: Any, rows: pd.DataFrame) -> dict[str, Any]:
    """Complete the covariates that the user gave, if any, with the means of these rows."""
    return rows.mean().dropna().to_dict() | dict({} if covariates is None else covariates)


def _label(date: Any, inputs: Inputs) -> str:
    """Return the name of the block that a date stands for."""
    dates = inputs.margins.dates
    if dates is None:
        return str(date)
    return str(date) if is_bare_year(date) and dates.step != "year" else dates.label(dates.block(date))


def _in_block(date: Any, inputs: Inputs) -> Bool[np.ndarray, " N"]:
    """Mark the rows of the record that a date stands for."""
    index, dates = inputs.record.values.index, inputs.margins.dates
    if dates is None:
        return np.asarray(index == row_number(date))
    block = dates.block(date)
    if dates.step == "year" or is_bare_year(date):
        return np.asarray(index.year == (block.year if dates.step == "year" else int(date)))
    if dates.step == "month":
        return np.asarray((index.year == block.year) & (index.month == block.month))
    whole_day = dates.step == "instant" and (block == block.normalize() or block not in index)
    return np.asarray(index.normalize() == block.normalize() if whole_day else index == block)
