"""The margins of a raw series: thresholds, events, and generalised Pareto tails."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy.special import bdtrc

from tmjax.base.wording import flag
from tmjax.cautions import Caution
from tmjax.data.record import Record
from tmjax.errors import InputError
from tmjax.margins.detrend import has_floor
from tmjax.margins.gev import fit_gev
from tmjax.margins.margin import SHAPE, Margin
from tmjax.margins.selection import Estimate, Series
from tmjax.margins.site import Site, warn_that_ranks_stand_in
from tmjax.margins.terms import Model, Terms

MIN_EXCEEDANCES = 5
# Runs are warned of if an exceedance raises the probability of one in the next row by more than this.
RUN_SHARE = 0.1
# A series has at least this many rows in a month. A list is sorted if under this share of its steps go back.
_FEWEST_IN_A_SERIES, _OUT_OF_LINE = 20, 0.02


def spare_a_floor(site: Site, name: str) -> None:
    """Give no terms to a series with a floor of tied values, unless they were set by hand, and warn."""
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
    """Give each margin its threshold, decluster the rows if `reach` is not 0, and warn of runs."""
    for name, part in site.parts.items():
        level = _find_threshold(part.residuals, probability, site.label(name))
        site.parts[name] = replace(
            part, threshold=-1 / np.log(probability) if part.law == "frechet" else level
        )
    disorder = why_out_of_order(site.record, site.design.step)
    if disorder and reach:
        text = (
            f"{disorder}, so neighbouring rows are no runs, and declustering has merged separate events. "
            f"Leave out {flag('decluster')}."
        )
        site.cautions.append(Caution("unordered_rows", text))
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
    if disorder:
        site.notes.append(f"{disorder}. The rows are taken as a list of independent events.")
    else:
        _warn_of_runs(site, reach, detrend)


def why_out_of_order(record: Record, step: str) -> str | None:
    """Say why the order of the rows is not that of time, if it is not. `step` is that of `Design`."""
    values, dated = record.values, record.dated
    # Only rows that share a date, or have none, can have been put in another order.
    tied = values.index[1:] == values.index[:-1] if dated else np.ones(len(values) - 1, bool)
    changes = values.diff().iloc[1:][tied]
    rises, falls = (changes > 0).sum(), (changes < 0).sum()
    is_sorted = (np.minimum(rises, falls) < _OUT_OF_LINE * (rises + falls)) & (
        rises + falls >= _FEWEST_IN_A_SERIES
    )
    if is_sorted.any():
        return f"The rows {'of each date ' * dated}are sorted by {is_sorted.idxmax()}"
    if (
        step in ("year", "month")
        and tied.any()
        and values.index.value_counts().median() < _FEWEST_IN_A_SERIES
    ):
        return f"A few rows share each {step}, and their order in it is unknown"
    return None


def _warn_of_runs(site: Site, reach: int, detrend: bool) -> None:
    steps = _time_steps(site.index) if not reach else np.arange(len(site.index))
    shares = {
        name: _run_share(p.residuals > p.threshold, p.observed, steps) for name, p in site.parts.items()
    }
    if runs := [f"{name} ({share:.0%})" for name, share in shares.items() if share]:
        remedy = f"Raise {flag('decluster')}" if reach else f"Use {flag('decluster', 2)}"
        remedy += "" if detrend else f", and remove any trend and season with {flag('detrend', True)}"
        text = (
            f"Exceedances come in runs: many are followed at once by another in {', '.join(runs)}. The "
            f"likelihood takes rows as independent, so the answer looks surer than it is. {remedy}."
        )
        site.cautions.append(Caution("runs_of_exceedances", text, [name for name in shares if shares[name]]))


def fit_tails(sites: Sequence[Site]) -> None:
    """Fit a generalised Pareto tail above each threshold. A margin whose fit fails keeps its ranks."""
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


def _find_threshold(residuals: Float[np.ndarray, " N"], probability: float, name: str) -> float:
    """Put the threshold halfway from the quantile to the next larger value.

    Rounding of the data then does not bias the excesses.
    """
    values = residuals[~np.isnan(residuals)]
    quantile = np.quantile(values, probability, method="inverted_cdf")
    above = values[values > quantile]
    if len(above) < MIN_EXCEEDANCES:
        raise InputError(
            f"{name} has {len(above)} of its {len(values)} values above its {probability:g} quantile, and "
            f"needs {MIN_EXCEEDANCES}. Lower {flag('threshold')}, or leave it out with "
            f"{flag('columns')}."
        )
    return float(min((quantile + above.min()) / 2, np.nextafter(above.min(), -np.inf)))


def _time_steps(index: pd.Index) -> Int[np.ndarray, " N"]:
    """Return each row's time in units of the usual spacing, so that rows across a gap are not neighbours."""
    ticks = index.asi8 if isinstance(index, pd.DatetimeIndex) else np.asarray(index)
    spacings = np.diff(ticks).astype(float)
    usual = np.median(spacings[spacings > 0]) if (spacings > 0).any() else 1
    return np.r_[0, np.cumsum(np.maximum(np.round(spacings / usual), 1))].astype(int)


def _run_share(
    exceeds: Bool[np.ndarray, " N"], observed: Bool[np.ndarray, " N"], steps: Int[np.ndarray, " N"]
) -> float | None:
    """Return the share of exceedances followed at once by another, or None if that could be by chance."""
    followed = exceeds[1:][exceeds[:-1] & observed[1:] & (np.diff(steps) == 1)]
    rate = exceeds.sum() / observed.sum()
    if not len(followed) or bdtrc(followed.sum() - 1, len(followed), rate) > 1e-3:
        return None
    return float(followed.mean()) if followed.mean() > rate + RUN_SHARE else None


def decluster(residuals: pd.DataFrame, thresholds: Float[np.ndarray, " D"], reach: int) -> pd.DataFrame:
    """Return the maxima of each event, dated at its peak, and of the quiet rows between the events.

    The most extreme row not yet taken opens an event, which takes the free rows within `reach` steps.
    Quiet rows are pooled in groups as long as an event. Left single, they would make exceedances
    look rarer than they are per event, and coincidences would pass for dependence.
    So that probabilities are per span, events that were crowded out are joined to a neighbour.
    """
    steps = _time_steps(residuals.index)
    reach = min(reach, int(steps[-1]))
    height = residuals.rank(pct=True).max(axis=1).to_numpy()
    peaks = np.flatnonzero((residuals.to_numpy() > thresholds).any(axis=1))
    owner = np.full(len(steps), -1)
    for peak in peaks[np.argsort(-height[peaks], kind="stable")]:
        if owner[peak] < 0:
            window = owner[slice(*np.searchsorted(steps, [steps[peak] - reach, steps[peak] + reach + 1]))]
            window[window < 0] = peak
    _join_short_events(owner, steps, height, 2 * reach + 1)
    quiet = np.flatnonzero((owner < 0) & ~np.isnan(height))
    owner[quiet] = quiet[np.arange(len(quiet)) // (2 * reach + 1) * (2 * reach + 1)]
    events = residuals[owner >= 0].groupby(owner[owner >= 0]).max()
    return events.set_axis(residuals.index[events.index])


def _join_short_events(
    owner: Int[np.ndarray, " N"], steps: Int[np.ndarray, " N"], height: Float[np.ndarray, " N"], span: int
) -> None:
    """Join adjacent events, the shortest pairs first, until they are `span` rows long on average.

    `owner` holds the peak of each row's event, and is changed in place.
    """
    taken = np.flatnonzero(owner >= 0)
    peaks, first, sizes = np.unique(owner[taken], return_index=True, return_counts=True)
    first, surplus = taken[first], len(peaks) - round(np.sum(~np.isnan(height[taken])) / span)
    touching = np.flatnonzero(steps[first[1:]] - steps[first[:-1] + sizes[:-1] - 1] == 1)
    lengths, joined = sizes[touching] + sizes[touching + 1], np.zeros(len(peaks), bool)
    for event in touching[np.argsort(lengths, kind="stable")][: np.sum(lengths < 2 * span)]:
        if surplus > 0 and not joined[event : event + 2].any():
            pair = peaks[event : event + 2]
            owner[first[event] : first[event + 1] + sizes[event + 1]] = pair[np.argmax(height[pair])]
            joined[event : event + 2], surplus = True, surplus - 1
