"""One site's data, checked and laid out for fitting."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jaxtyping import Float

from tmjax.base.wording import flag
from tmjax.cautions import Caution
from tmjax.data.record import Record
from tmjax.errors import InputError
from tmjax.margins.design import FIRST_COVARIATE, Design
from tmjax.margins.margin import Margin
from tmjax.margins.options import MarginOptions, parse_terms
from tmjax.margins.selection import Series
from tmjax.margins.terms import Choices, Terms, read_terms


@dataclass(eq=False)
class Site:
    """The margins of a site while they are being fitted. `index` changes if the rows are declustered."""

    record: Record
    design: Design
    regressors: Float[np.ndarray, "N K"]
    values: pd.DataFrame
    index: pd.Index
    series: dict[str, Series] = field(default_factory=dict)
    parts: dict[str, Margin] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    cautions: list[Caution] = field(default_factory=list)

    def label(self, name: str) -> str:
        return name if self.record.site is None else f"{name} at {self.record.site}"


def warn_that_ranks_stand_in(site: Site, law: str, names: Sequence[str]) -> None:
    if names:
        text = (
            f"The {law} fit did not converge for {', '.join(names)}, so ranks stand in for it, and "
            "predictions cannot go beyond the data. The usual causes are ties, a hard limit or few values."
        )
        site.cautions.append(Caution("ranks_stand_in", text, names))


def lay_out_sites(records: Sequence[Record], options: MarginOptions) -> list[Site]:
    known = list(dict.fromkeys(name for record in records for name in record.variables))
    for option, by_variable in _words(options).items():
        if unknown := [name for name in by_variable if name is not None and name not in known]:
            raise InputError(
                f"{flag(option)} names {unknown[0]!r}, which is not a variable. "
                f"The variables are {', '.join(known)}."
            )
    return [lay_out_site(record, options) for record in records]


def _words(options: MarginOptions) -> dict[str, dict[str | None, tuple[str, ...]]]:
    return {option: parse_terms(getattr(options, option), option) for option in ("location", "scale")}


def lay_out_site(record: Record, options: MarginOptions) -> Site:
    design, words, upward = Design.of(record), _words(options), record.upward()
    regressors = design.matrix(record.values.index, record.covariates)
    missing = ~np.isfinite(regressors)
    # A missing regressor has a coefficient of 0, whose product must not be NaN.
    regressors[missing] = 0
    site = Site(record, design, regressors, upward.copy(), upward.index)
    choose = options.detrend or (options.margins == "gev" and options.threshold is None)
    lost, used = np.zeros(len(regressors), bool), set()
    for name in record.variables:
        location, scale = (read_terms(by.get(name, by[None]), design, option) for option, by in words.items())
        if not choose:
            location, scale = location or Terms(), scale or Terms()
        choices = Choices(design, location, scale, in_order=options.detrend)
        columns = {column for model in choices.around(None) for terms in model for column in terms.columns}
        used |= columns
        incomplete = missing[:, sorted(columns)].any(axis=1)
        lost |= incomplete & upward[name].notna().to_numpy()
        site.values[name] = values = np.where(incomplete, np.nan, upward[name])
        observed = ~np.isnan(values)
        site.series[name] = Series(values[observed], regressors[observed], choices)
        _check(site.series[name], site.label(name), options)
    if lost.any():
        text = (
            f"{lost.sum()} of {len(lost)} rows lack a covariate ({', '.join(design.covariates)}), so "
            f"their values count as missing. Fill the gaps, or drop it from {flag('covariates')}."
        )
        site.cautions.append(Caution("missing_covariate", text))
    if idle := [name for column, name in enumerate(design.covariates, FIRST_COVARIATE) if column not in used]:
        text = (
            f"The margins do not use {', '.join(idle)}. Name a covariate in {flag('location')}; "
            f"ranks and thresholds choose among covariates only with {flag('detrend', True)}."
        )
        site.cautions.append(Caution("unused_covariate", text))
    return site


def _check(series: Series, label: str, options: MarginOptions) -> None:
    values, model = series.values, series.choices.simplest
    leave_out = f"or leave it out with {flag('columns')}."
    if np.isinf(values).any():
        raise InputError(f"{label} has infinite values. Mark them as missing, {leave_out}")
    if options.margins == "frechet":
        if np.any(values <= 0):
            raise InputError(
                f"{label} has {np.sum(values <= 0)} values of 0 or less, so it is not on the unit Fréchet "
                f"scale. Use {flag('margins', 'gev')} or rank."
            )
        if len(values):
            return
    if len(np.unique(values)) < 2:
        raise InputError(f"{label} has fewer than two different values. Give it more data, {leave_out}")
    if not series.supports(model) or (model.size > 2 and len(values) < 2 * model.size):
        design = series.choices.design
        raise InputError(
            f"The {len(values)} values of {label} cannot tell apart the terms of its location "
            f"({model.location.describe(design)}) and scale ({model.scale.describe(design)}). "
            f"Give fewer with {flag('location')} and {flag('scale')}."
        )
