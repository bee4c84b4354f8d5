"""The margins of a raw series: thresholds, events, and generalised Pareto tails."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tmjax.base.wording import flag
from tmjax.cautions import Caution
from tmjax.errors import InputError
from tmjax.margins.detrend import has_floor
from tmjax.margins.gev import fit_gev
from tmjax.margins.margin import SHAPE, Margin
from tmjax.margins.selection import Estimate, Series
from tmjax.margins.site import Site, warn_that_ranks_stand_in
from tmjax.margins.terms import Model, Terms
from tmjax.margins.threshold import decluster, find_threshold, run_share, time_steps


def spare_a_floor(site: Site, name: str) -> None:
    """A series with a floor gets no terms, unless they were set by hand."""
    series = site.series[name]
    if series.choices.around(None) == [Model()] or not has_floor(series.values):
        return
    by_hand = series.choices.simplest != Model()
    if not by_hand:
        site.series[name] = replace(series, choices=replace(series.choices, location=Terms(), scale=Terms()))
    text = (
        f"Many values of {name} tie at one end, as dry days do, and a regression cannot remove a trend or "
        f"season from those. {'Do not trust its terms' if by_hand else 'It was not detrended'}. Fit one "
        f"season with {flag('months')}, or take maxima with {flag('block')}."
    )
    site.cautions.append(Caution("poor_margin", text, [name]))


def set_thresholds(site: Site, probability: float, reach: int, detrend: bool) -> None:
    for name, part in site.parts.items():
        level = find_threshold(part.residuals, probability, site.label(name))
        site.parts[name] = replace(
            part, threshold=-1 / np.log(probability) if part.law == "frechet" else level
        )
    if reach:
        residuals = pd.DataFrame({name: part.residuals for name, part in site.parts.items()}, site.index)
        levels = np.array([part.threshold for part in site.parts.values()])
        events = decluster(residuals, levels, reach)
        for name, part in site.parts.items():
            if not (events[name] <= part.threshold).any():
                raise InputError(
                    f"{site.label(name)} exceeds its threshold in every event. "
                    f"Lower {flag('decluster')} or raise {flag('threshold')}."
                )
            # Maxima over several rows are no longer unit Fréchet.
            site.parts[name] = replace(part, law="rank", residuals=events[name].to_numpy())
        site.index = events.index
        active = (events > levels).any(axis=1)
        span = residuals.notna().any(axis=1).sum() / len(events)
        site.notes.append(
            f"Declustering merged {len(residuals)} rows into {active.sum()} events and "
            f"{(~active).sum()} quiet spells, of {span:.1f} rows on average. "
            "It can make independent variables look slightly dependent, with an α near 0.99."
        )
    steps = time_steps(site.index) if not reach else np.arange(len(site.index))
    shares = {name: run_share(p.residuals > p.threshold, p.observed, steps) for name, p in site.parts.items()}
    if runs := [f"{name} ({share:.0%})" for name, share in shares.items() if share]:
        remedy = f"Raise {flag('decluster')}" if reach else f"Use {flag('decluster', 2)}"
        remedy += "" if detrend else f", and remove any trend and season with {flag('detrend', True)}"
        site.cautions.append(
            Caution(
                "runs_of_exceedances",
                f"Exceedances come in runs: many are followed at once by another in {', '.join(runs)}. The "
                f"likelihood takes rows as independent, so the answer looks surer than it is. {remedy}.",
                [name for name in shares if shares[name]],
            )
        )


def fit_tails(sites: Sequence[Site]) -> None:
    tails = []
    for site in sites:
        for name, part in site.parts.items():
            excess = part.residuals[part.residuals > part.threshold] - part.threshold
            tails.append(Series(excess, np.ones((len(excess), 1)), site.series[name].choices))
    estimates = iter(fit_gev([(tail, Model()) for tail in tails], pareto=True))
    for site in sites:
        for name, part in site.parts.items():
            if estimate := next(estimates):
                site.parts[name] = _with_tail(part, estimate)
        warn_that_ranks_stand_in(
            site, "generalised Pareto", [n for n, part in site.parts.items() if part.law == "rank"]
        )


def _with_tail(part: Margin, estimate: Estimate) -> Margin:
    _, log_scale, shape = estimate.parameters
    _, log_scale_error, shape_error = estimate.standard_errors
    parameters = np.r_[part.parameters[:SHAPE], shape, log_scale]
    errors = np.r_[part.standard_errors[:SHAPE], shape_error, log_scale_error]
    return replace(part, law="pareto", parameters=parameters, standard_errors=errors)
