"""Thresholds of a raw series, runs of exceedances, and declustering."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy.special import bdtrc

from tmjax.base.wording import flag
from tmjax.errors import InputError

MIN_EXCEEDANCES = 5
# The share of exceedances that follow another, beyond chance, from which runs are worth a warning.
RUN_SHARE = 0.1


def find_threshold(residuals: Float[np.ndarray, " N"], probability: float, name: str) -> float:
    """Halfway from the quantile to the next larger value, so that rounding does not bias the excesses."""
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


def time_steps(index: pd.Index) -> Int[np.ndarray, " N"]:
    """Each row's time in units of the usual spacing, so that rows across a gap are not neighbours."""
    ticks = index.asi8 if isinstance(index, pd.DatetimeIndex) else np.asarray(index)
    gaps = np.diff(ticks).astype(float)
    usual = np.median(gaps[gaps > 0]) if (gaps > 0).any() else 1
    return np.r_[0, np.cumsum(np.maximum(np.round(gaps / usual), 1))].astype(int)


def run_share(
    exceeds: Bool[np.ndarray, " N"], observed: Bool[np.ndarray, " N"], steps: Int[np.ndarray, " N"]
) -> float | None:
    """The share of exceedances followed at once by another, if that is clearly more than chance."""
    followed = exceeds[1:][exceeds[:-1] & observed[1:] & (np.diff(steps) == 1)]
    chance = exceeds.sum() / observed.sum()
    if not len(followed) or bdtrc(followed.sum() - 1, len(followed), chance) > 1e-3:
        return None
    return float(followed.mean()) if followed.mean() > chance + RUN_SHARE else None


def decluster(residuals: pd.DataFrame, thresholds: Float[np.ndarray, " D"], reach: int) -> pd.DataFrame:
    """The maxima of each event, dated at its peak, and of the quiet rows between the events.

    The most extreme row not yet taken opens an event, which takes the free rows within `reach` steps.
    Quiet rows are pooled in groups as long as an event. Left single, they would make exceedances
    look rarer than they are per event, and chance coincidences would pass for dependence.
    So that probabilities are per span, events that were crowded out are joined to a neighbour.
    """
    steps = time_steps(residuals.index)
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
    """In place, the shortest adjacent pairs first, until the events are `span` rows long on average."""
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
