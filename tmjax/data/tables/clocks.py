"""Putting the series of a site on one clock, so that rows are joined by their instant."""

import numpy as np
import pandas as pd
from jaxtyping import Int

from tmjax.base.wording import joined
from tmjax.cautions import Caution
from tmjax.data.formats.zones import NO_OFFSET, offset_text

_MINUTE, _YEAR = np.timedelta64(1, "m"), np.timedelta64(365, "D")
_UNSTATED = (
    "The times of some series have no offset from UTC, or a zone that is not known here, and were taken to "
    "be on the clock of the others. If they are not, their extremes are paired wrongly: write each time with "
    "its offset, as in 2024-01-31T06:00-08:00."
)


def on_one_clock(keys: pd.DataFrame) -> tuple[pd.DataFrame, list[str], list[Caution]]:
    """Return keys in which equal instants of a site are equal rows, with notes and warnings.

    Times stay as they are written if all series share their clock, even one that has a summer time.
    """
    if "zone" not in keys or keys["zone"].min() == keys["zone"].max():
        return keys, [], []
    dates, zones = keys["date"].to_numpy(copy=True), keys["zone"].to_numpy(np.int16, copy=True)
    notes: dict[str, None] = {}
    doubtful = False
    sites = keys.groupby("site", observed=True).indices.values() if "site" in keys else [np.arange(len(keys))]
    for rows in (rows[~np.isnat(dates[rows])] for rows in sites):
        stated, others = rows[zones[rows] < NO_OFFSET], rows[zones[rows] >= NO_OFFSET]
        if _alternate(dates[stated] - zones[stated] * _MINUTE, zones[stated]):
            dates[stated], zones[stated], note = _on_one(dates[stated], zones[stated])
            notes[note] = None
        # By the written clock, the few rows of autumn's repeated hour take turns too.
        mixed = len(others) > 0 and _alternate(dates[rows], zones[rows], share=0.01)
        if mixed or (len(others) and len(stated)):
            doubtful |= mixed and not _daily(dates[rows], zones[rows])
            zones[others] = _offsets_at(dates[others], dates[stated], zones[stated])
    return keys.assign(date=dates, zone=zones), list(notes), [Caution("mixed_clocks", _UNSTATED)] * doubtful


def _alternate(times: np.ndarray, zones: Int[np.ndarray, " rows"], share: float = 0.0) -> bool:
    """Whether the zones take turns more often than summer time explains, and at this share of the rows."""
    if len(times) < 2:
        return False
    turns = np.count_nonzero(np.diff(zones[np.argsort(times, kind="stable")]))
    return bool(turns > 4 + 2 * np.ptp(times) / _YEAR + share * len(times))


def _daily(dates: np.ndarray, zones: Int[np.ndarray, " rows"]) -> bool:
    """Whether the days of each zone have one time each, so that a time is only a label for its day."""
    times = pd.DataFrame({"zone": zones, "time": dates}).drop_duplicates()
    return bool(times.assign(time=times["time"].dt.normalize()).duplicated().mean() < 0.01)


def _on_one(dates: np.ndarray, zones: Int[np.ndarray, " rows"]) -> tuple[np.ndarray, int, str]:
    """Return the times of several clocks on one, with its offset and a note that names it."""
    offsets, counts = np.unique(zones, return_counts=True)
    instants, found = dates - zones * _MINUTE, joined([*map(offset_text, offsets.tolist())])
    chosen = min(zip(-counts, np.abs(offsets), offsets, strict=True))[2]
    if _daily(dates, zones):
        if len(np.unique(dates)) <= len(np.unique(instants)):
            return dates, NO_OFFSET, f"The days are in {found}, and were joined by the date that is written."
        # On this clock no day that begins at midnight moves to the day before.
        at_midnight = zones[dates == dates.astype("datetime64[D]")]
        chosen = at_midnight.max() if len(at_midnight) else chosen
    note = (
        f"The times are in {found}, and were joined by their instant. Dates and blocks are those of "
        f"{offset_text(int(chosen))}."
    )
    return instants + chosen * _MINUTE, int(chosen), note


def _offsets_at(
    wanted: np.ndarray, dates: np.ndarray, zones: Int[np.ndarray, " rows"]
) -> Int[np.ndarray, " wanted"]:
    """Return the offset that the clock of `dates` has at each wanted time."""
    if not len(dates):
        return np.full(len(wanted), NO_OFFSET)
    order = np.argsort(dates, kind="stable")
    return zones[order[np.minimum(np.searchsorted(dates[order], wanted), len(order) - 1)]]
