"""How many values a full block would have, by the schedule that each variable keeps at that time."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from tmjax.base.wording import counted, listing
from tmjax.data.formats.calendars import month_lengths

DAY, HOUR, MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "h"), np.timedelta64(1, "M")
# A stretch of a record on a slower schedule counts as fully observed up to this time step. With longer steps
# its maxima would not be comparable with the others.
_SLOWEST_SCHEDULE = 3 * HOUR
# A month's rhythm is judged from this many months around it.
_MONTHS_AROUND = 13


def time_step(dates: pd.DatetimeIndex) -> np.timedelta64 | None:
    """Return the median time between consecutive distinct dates, or None if there are fewer than two."""
    steps = np.diff(dates.to_numpy())
    steps = np.sort(steps[steps > np.timedelta64(0, "s")])
    return steps[(len(steps) - 1) // 2] if len(steps) else None


def values_due(
    rows: pd.DataFrame,
    starts: Int[np.ndarray, " N"],
    months: np.ndarray,
    step: np.timedelta64,
    calendar: str | None,
    coverage: float,
) -> tuple[Float[np.ndarray, "N D"], list[str]]:
    """Count the values of a full block for each variable, and say what was assumed of its schedule.

    Args:
        starts: the first row of each block.
        months: a row for each block, with its months as `datetime64[M]`.
        step: the time step of the rows.
    """
    full, steps, resting, notes = [], [], [], []
    for name, column in rows.items():
        observed = rows.index[column.notna()]
        steps.append(_own_step(observed, step))
        days = in_calendar = month_lengths(months, calendar)
        if steps[-1] <= DAY and len(observed):
            days = _days_due(observed, months, steps[-1], in_calendar)
            resting += [name] * bool((days < 0.9 * in_calendar).any())
        full.append(np.maximum(np.floor(days.sum(axis=1) * (DAY / steps[-1]) + 1e-9), 1))
    if resting:
        notes.append(
            f"Coverage of {listing(resting)} allows for days of the week, or hours, that seldom have a value."
        )
    own, due = np.array(steps), np.column_stack(full)
    for slower in np.unique(own[own > step]):
        notes.append(
            f"Coverage of {listing(rows.columns[own == slower])} is counted against a schedule of "
            f"one value in {slower / step:g} time steps."
        )
    if step < _SLOWEST_SCHEDULE:
        notes += _allow_for_slower_blocks(due, rows, starts, own, coverage)
    return due, notes


def _own_step(observed: pd.DatetimeIndex, step: np.timedelta64) -> np.timedelta64:
    """Return a variable's own time step if it keeps a slower schedule, as one day in three; else `step`."""
    own = time_step(observed)
    if own is None or own <= step or len(observed) < 20:
        return step
    return own if np.mean(np.diff(observed.to_numpy()) % own == np.timedelta64(0, "s")) >= 0.9 else step


def _days_due(
    observed: pd.DatetimeIndex, months: np.ndarray, step: np.timedelta64, days: Int[np.ndarray, "N M"]
) -> Float[np.ndarray, "N M"]:
    """Take from each month's days the weekends, nights or other regular rests of a variable at that time."""
    times = observed.to_numpy()
    day = times.astype("datetime64[D]")
    seen, month = np.unique(day.astype("datetime64[M]"), return_inverse=True)
    nearest = np.minimum(np.searchsorted(seen, months), len(seen) - 1)
    weekdays = _shares_kept(month, observed.day_of_week.to_numpy(), 7, day)[nearest]
    first, after = months.astype("datetime64[D]"), (months + MONTH).astype("datetime64[D]")
    each = np.stack([np.busday_count(first, after, weekmask=mask) for mask in np.eye(7, dtype=bool)], axis=-1)
    due = days - ((1 - weekdays) * each).sum(axis=-1)
    if step > HOUR or HOUR % step:
        return due
    hours = _shares_kept(month, observed.hour.to_numpy(), 24, times.astype("datetime64[h]"))
    # Every third hour is a slower schedule and no rest, so the hours that are kept must be in one run.
    in_one_run = np.count_nonzero((hours < 1) != np.roll(hours < 1, 1, axis=1), axis=1) == 2
    return due * np.where(in_one_run & (hours.sum(axis=1) >= 4), hours.mean(axis=1), 1)[nearest]


def _shares_kept(
    month: Int[np.ndarray, " rows"], slot: Int[np.ndarray, " rows"], slots: int, moment: np.ndarray
) -> Float[np.ndarray, "months {slots}"]:
    """Find how often each slot of a cycle has a value around each month, as a share of the busiest one.

    The share is 1 unless chance cannot explain the shortfall. Rows of one `moment` count once.
    """
    new = np.append(True, moment[1:] != moment[:-1])
    counts = np.bincount((month * slots + slot)[new], minlength=(month[-1] + 1) * slots).reshape(-1, slots)
    around = pd.DataFrame(counts).rolling(_MONTHS_AROUND, min_periods=1, center=True).sum().to_numpy()
    busiest = around.max(axis=1, keepdims=True)
    shares = np.where(around < np.minimum(busiest - 3 * np.sqrt(busiest), 0.6 * busiest), around / busiest, 1)
    # Maxima of a far thinner schedule are not comparable with the rest, so those are held to the usual one.
    usual = shares[np.argsort(shares.sum(axis=1))[int(0.9 * (len(shares) - 1))]]
    return np.where(shares.sum(axis=1, keepdims=True) < 0.65 * usual.sum(), usual, shares)


def _allow_for_slower_blocks(
    full: Float[np.ndarray, "N D"],
    rows: pd.DataFrame,
    starts: Int[np.ndarray, " N"],
    steps: np.ndarray,
    coverage: float,
) -> list[str]:
    """Lower `full`, in place, for blocks on a slower schedule, and return a note if there are any.

    An example is a record of ten-minute values whose early years are hourly.
    """
    seen = rows.notna().to_numpy()
    ends = np.append(starts[1:], len(rows))
    slower = np.zeros(len(starts), bool)
    for block, d in np.argwhere(np.add.reduceat(seen, starts, dtype=int) < coverage * full):
        within = slice(starts[block], ends[block])
        own = _own_step(rows.index[within][seen[within, d]], steps[d])
        if steps[d] < own <= _SLOWEST_SCHEDULE:
            full[block, d], slower[block] = np.floor(full[block, d] * (steps[d] / own)), True
    note = f"In {counted(int(slower.sum()), 'block')} values are further apart, and coverage allows for that."
    return [note] * bool(slower.any())
