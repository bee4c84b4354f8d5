"""The date and covariates that a prediction is for, and the margins there."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from tmjax.base.wording import flag, listing
from tmjax.cautions import Caution
from tmjax.errors import InputError
from tmjax.margins.block_dates import is_bare_year
from tmjax.margins.design import FIRST_COVARIATE, row_number
from tmjax.margins.margin import Margin
from tmjax.posterior.inputs import Inputs
from tmjax.posterior.intervals import interval_over_structures
from tmjax.posterior.margin_error import AlphaShifts

_FIXED_MARGINS = (
    "The margins are held at their maximum likelihood fit, which leaves out the uncertainty of their "
    "parameters and of their trends and seasons. That is most of it: intervals are far too narrow, and "
    f"that of one variable has no width. Leave out {flag('margin_uncertainty', False)} to include it."
)


@dataclass(frozen=True)
class Law:
    """One variable at the baseline. `sign` is -1 for minima, whose margin is of the negated values."""

    margin: Margin
    location: float
    scale: float
    sign: int

    def to_frechet(self, levels: Float[np.ndarray, "..."] | float) -> Float[np.ndarray, "..."]:
        return self.margin.level_to_frechet(np.asarray((self.sign * levels - self.location) / self.scale))

    def from_frechet(self, z: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        return self.sign * (self.location + self.scale * self.margin.from_frechet(z))


class Baseline:
    """The block that a prediction is for, and the margins in it.

    By default it is the last block. Covariates that are not given take their values in that block.

    Args:
        cautions: the fit's warnings.
        alpha_shifts: returns how the α's follow the margins. That takes a while, so it is called only for
            a prediction of several variables.

    Attributes:
        month: the calendar month of the baseline's block, if the rows can show a season; otherwise None.
        uncertain: whether the margins are drawn from their posterior.
    """

    def __init__(
        self,
        inputs: Inputs,
        cautions: Sequence[Caution],
        alpha_shifts: Callable[[], AlphaShifts],
        date: Any,
        covariates: Any,
        margin_uncertainty: bool,
    ) -> None:
        self.inputs, self.cautions, self.alpha_shifts = inputs, list(cautions), alpha_shifts
        margins, design = inputs.margins, inputs.margins.design
        self.uncertain = bool(margin_uncertainty) and not margins.known
        used = needed = margins.regressors_used()
        if self.uncertain:
            used = needed | margins.posterior.regressors_used()
            self.cautions += margins.posterior.cautions(inputs.variables)
        names = [
            name for name, is_used in zip(design.covariates, used[FIRST_COVARIATE:], strict=True) if is_used
        ]
        self.date_given = date is not None
        given = dict(covariates) if isinstance(covariates, Mapping | pd.Series) else {}
        absent = [name for name in names if name not in given]
        if date is None and (used[1:FIRST_COVARIATE].any() or absent):
            date = _label(margins.z.index[margins.z.notna().any(axis=1)].tolist()[-1], inputs)
        if absent and (given or covariates is None) and inputs.record.covariates is not None:
            rows = inputs.record.covariates[_in_block(date, inputs)]
            covariates = rows[absent].mean().dropna().to_dict() | given
        self.regressors = design.baseline(date, covariates, needed, margins.dates, possible=used)
        self.month = None
        if date is not None and margins.dates is not None and design.months and not is_bare_year(date):
            self.month = margins.dates.block(date).month
        values = dict(zip(design.labels, self.regressors.tolist(), strict=True))
        self.attrs = {
            "baseline": {
                "date": None if date is None else _label(date, inputs),
                "covariates": {name: values[name] for name in names},
            },
            "per": _span(inputs),
            "margin_uncertainty": bool(margin_uncertainty),
        }
        self.fitted = [self._law(part, column) for column, part in enumerate(margins.parts)]
        if not margin_uncertainty and not margins.known:
            Caution("fixed_margins", _FIXED_MARGINS).warn(stacklevel=4)
        if idle := [name for name in given if name not in names]:
            text = f"The margins do not depend on {listing(idle)}, so its baseline value changes nothing."
            Caution("unused_option", text).warn(stacklevel=4)

    def choose_draws(self, count: int, seed: int) -> Int[np.ndarray, " {count}"]:
        """Pick the numbers of `count` draws from the margins' posterior."""
        return self.inputs.margins.posterior.choose(count, np.random.default_rng([seed, 1]))

    def drawn(self, numbers: Int[np.ndarray, " draws"], columns: list[int]) -> list[list[Law]]:
        """Return the laws of these variables at the baseline, in each of the numbered draws."""
        posterior = self.inputs.margins.posterior
        return [[self._law(posterior.margin(m, i), i) for i in columns] for m in numbers.tolist()]

    def _law(self, margin: Margin, column: int) -> Law:
        location, scale = margin.location_and_scale(self.regressors)
        return Law(margin, float(location), float(scale), int(self.inputs.margins.signs[column]))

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


def _span(inputs: Inputs) -> str:
    """Name the span of time that one draw, one probability and one unit of a return period stand for."""
    if inputs.margins.thresholds is not None:
        reach = inputs.settings.get("decluster")
        return f"run of {2 * reach + 1} rows" if reach else "row of the series"
    block = inputs.record.block
    return block if isinstance(block, str) else "block" if block is None else f"block of {block} rows"
