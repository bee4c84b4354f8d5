"""Fit the margins of every variable of every site."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from tmjax.base.wording import flag
from tmjax.data.record import Record
from tmjax.errors import InputError
from tmjax.margins.bayes.posterior import MarginPosterior
from tmjax.margins.bayes.site_draws import sample_site
from tmjax.margins.block_dates import BlockDates
from tmjax.margins.checks import check_margin, margin_cautions, prior_cautions
from tmjax.margins.detrend import fit_student
from tmjax.margins.gev import fit_gev
from tmjax.margins.margin import Margin
from tmjax.margins.margins import Margins
from tmjax.margins.options import MarginOptions, ShapePrior
from tmjax.margins.selection import Estimate, select
from tmjax.margins.site import Site, lay_out_sites, warn_that_ranks_stand_in
from tmjax.margins.terms import Model
from tmjax.margins.threshold import fit_tails, set_thresholds, spare_a_floor


def fit_margins(records: Sequence[Record], options: MarginOptions, seed: int = 0) -> list[Margins]:
    """Fit the margins of each record. Their posterior is sampled from `seed` once it is needed.

    Nothing is warned of here: each result carries its own warnings.
    """
    # On thousands of small matrices, BLAS threads cost many times what they save.
    with threadpool_limits(1, "blas"):
        return _fit(lay_out_sites(records, options), options, seed) if records else []


def _fit(sites: Sequence[Site], options: MarginOptions, seed: int) -> list[Margins]:
    if options.margins == "gev" and options.threshold is None:
        _fit_maxima(sites)
    for site in sites:
        for name in site.series:
            if name not in site.parts:
                if options.threshold is not None:
                    spare_a_floor(site, name)
                site.parts[name] = _empirical(
                    site, name, "frechet" if options.margins == "frechet" else "rank"
                )
        if options.threshold is not None:
            set_thresholds(site, options.threshold, options.decluster, options.detrend)
    if options.margins == "gev" and options.threshold is not None:
        fit_tails(sites)
    return [_finish(site, options, seed) for site in sites]


def _fit_maxima(sites: Sequence[Site]) -> None:
    estimates = iter(select([series for site in sites for series in site.series.values()], fit_gev))
    for site in sites:
        for name in site.series:
            if estimate := next(estimates):
                site.parts[name] = _regression(site, name, "gev", estimate)
        warn_that_ranks_stand_in(site, "GEV", [name for name in site.series if name not in site.parts])


def _empirical(site: Site, name: str, law: str) -> Margin:
    """Make a margin with no parametric law, detrended if the variable has terms or BIC chooses some."""
    series = site.series[name]
    if series.choices.around(None) != [Model()]:
        (estimate,) = select([series], fit_student)
        if estimate is None and series.choices.simplest != Model():
            raise InputError(
                f"The location and scale of {site.label(name)} do not converge with the terms given, "
                f"as happens with many ties. Give fewer with {flag('location')} and {flag('scale')}."
            )
        if estimate and estimate.model != Model():
            return _regression(site, name, law, estimate)
    size = 2 * site.regressors.shape[1] + 2
    return Margin(law, Model(), np.zeros(size), np.zeros(size), site.values[name].to_numpy())


def _regression(site: Site, name: str, law: str, estimate: Estimate) -> Margin:
    values = site.values[name].to_numpy()
    parameters, errors = np.r_[estimate.parameters, 0], np.r_[estimate.standard_errors, 0]
    margin = Margin(law, estimate.model, parameters, errors, values)
    location, scale = margin.location_and_scale(site.regressors)
    return replace(margin, residuals=(values - location) / scale)


def _finish(site: Site, options: MarginOptions, seed: int) -> Margins:
    names = site.record.variables
    parts = tuple(site.parts[name] for name in names)
    z = pd.DataFrame(np.column_stack([part.to_frechet(part.residuals) for part in parts]), site.index, names)
    thresholds = None if options.threshold is None else np.array([p.frechet_threshold for p in parts])
    checks = [check_margin(part, site.index, site.design) for part in parts]
    conflicts = prior_cautions(names, parts, ShapePrior.read(options.shape_prior))
    failed = margin_cautions(site.record, site.design, parts, checks, options.detrend)
    cautions = (*site.cautions, *failed, *conflicts)
    notes = (*_describe(site, options), *site.notes)
    margins = Margins(options.margins, z, thresholds, site.design, parts, notes, cautions)
    return with_record(margins, site.record, options, seed)


def with_record(margins: Margins, record: Record, options: MarginOptions, seed: int) -> Margins:
    """Add what follows from the record that the margins were fitted to: minima, blocks and a posterior."""
    sample = partial(sample_site, record, options, margins.parts, seed)
    return replace(
        margins,
        minima=record.minima,
        dates=BlockDates.of(record, margins.design.step, margins.design.months) if record.dated else None,
        sampled=MarginPosterior(margins.parts, sample, seed),
    )


def _describe(site: Site, options: MarginOptions) -> list[str]:
    law = {
        "gev": "GEV distributions" if options.threshold is None else "ranks with a generalised Pareto tail",
        "rank": "average ranks / (n + 1)",
        "frechet": "ranks of the events" if options.decluster else "taken to be unit Fréchet",
    }[options.margins]
    censored = "" if options.threshold is None else f", censored below the {options.threshold:g} quantile"
    chosen = any(len(series.choices.around(None)) > 1 for series in site.series.values())
    varying = sum(part.model != Model() for part in site.parts.values())
    notes = [f"The margins are {law}{censored}."]
    if chosen or varying:
        notes.append(
            f"Location or scale has a trend, a season or covariates in {varying} of {len(site.parts)} "
            f"variables, {'chosen by BIC' if chosen else 'as set by hand'}."
        )
    if options.detrend and options.margins == "gev" and options.threshold is None and site.record.dated:
        notes.append(f"GEV margins choose their terms in any case, so {flag('detrend', True)} adds nothing.")
    return notes
