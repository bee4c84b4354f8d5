"""How much runs of extreme rows lower the probability of at least one in a year.

If only a share θ of the cases begin a run, a year is free of them as often as if it had θ times as many
independent rows. θ is the extremal index. It is estimated by asking how many independent cases would leave as
many months, or years, without one as the record's most extreme cases do.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from tmjax.margins.threshold import why_out_of_order
from tmjax.predict.baseline import Baseline

# Empty blocks are counted at several levels, with these multiples of a central number of cases.
_LADDER, _ENOUGH_CASES = np.array([0.5, 0.7, 1, 1.4, 2]), 36
_CANDIDATES = np.geomspace(1.5, 1e-3, 80)
_FEWEST_YEARS, _FEWEST_IN_A_MONTH, _JACKKNIFE_GROUPS = 8, 5, 20
# Undated rows are cut into months of this many.
_ROWS_A_MONTH = 30
# Whole years take the place of months if their θ is lower by this many of its standard errors.
_CLEARLY_LOWER = 1.0


def has_runs(baseline: Baseline) -> bool:
    """Whether runs matter: the fit is to a series, and the question is about more than one of its rows."""
    record, margins = baseline.inputs.record, baseline.inputs.margins
    if margins.thresholds is None or baseline.span.is_one_block:
        return False
    # Dates say which rows share a year, whatever their order. Without them only the order can.
    return baseline.span.name == "year" or not why_out_of_order(record, margins.design.step)


def extremal_index(
    baseline: Baseline,
    index: pd.Index,
    severity: Float[np.ndarray, " rows"],
    cases: int,
    draws: int,
    seed: int,
) -> Float[np.ndarray, " {draws}"]:
    """Estimate θ for an event, and scatter it by its error so that each posterior draw has a value.

    Args:
        index, severity: the record's rows, and how near each comes to the event. -inf can never meet it.
        cases: how many rows meet it. θ is taken at that level, or at a milder one if they are too few.
    """
    year, month = _years_and_months(baseline, index)
    order = np.argsort(-severity, kind="stable")[: np.count_nonzero(severity > -np.inf)]
    if not len(order):
        return np.ones(draws)

    def estimate(block: Int[np.ndarray, " rows"], stratum: Int[np.ndarray, " rows"]) -> tuple[float, float]:
        cell, shape = block * (stratum.max() + 1) + stratum, (block.max() + 1, stratum.max() + 1)
        exposure = np.bincount(cell, minlength=np.prod(shape)).reshape(shape)
        blocks = int(np.count_nonzero(exposure))
        wanted = np.ceil(_LADDER * np.clip(cases, min(_ENOUGH_CASES, blocks), 2 * blocks)).astype(int)
        # Rows that tie with the last case count too, since their order is that of time.
        tops = (order[severity[order] >= severity[order[:count][-1]]] for count in wanted)
        counts = np.array([np.bincount(cell[top], minlength=exposure.size).reshape(shape) for top in tops])
        return _with_error(counts, exposure)

    log_index, error = 0.0, 0.0
    if month.any() and year.max() + 1 >= _FEWEST_IN_A_MONTH:
        log_index, error = estimate(year, month)  # Each calendar month has a rate of its own.
    elif month.any():
        log_index, error = estimate(_numbered(year * (month.max() + 1) + month), 0 * month)
    if year.max() + 1 >= _FEWEST_YEARS:
        of_years, error_of_years = estimate(year, 0 * month)
        apart = min(log_index, 0) - min(of_years, 0) if month.any() else 0.0
        if of_years + _CLEARLY_LOWER * error_of_years < min(log_index, 0):
            log_index, error = of_years, error_of_years
        # The choice between months and years is uncertain too, and the jackknife does not see that.
        error = np.hypot(error, apart / 2)
    # All events share these numbers, since their errors come from the same record.
    noise = np.random.default_rng([seed, 7]).standard_normal(draws)
    return np.minimum(np.exp(log_index + error * noise), 1)


def _years_and_months(baseline: Baseline, index: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """Number each row's year, and its month within that. A span of so many rows stands in for a year."""
    if baseline.span.name == "year":
        return _numbered(index.year), _numbered(index.month)
    year, place = np.divmod(np.arange(len(index)), round(baseline.span.counts.sum()))
    return year, place // _ROWS_A_MONTH


def _numbered(labels: np.ndarray | pd.Index) -> Int[np.ndarray, " rows"]:
    return np.unique(labels, return_inverse=True)[1]


def _with_error(
    counts: Int[np.ndarray, "levels blocks strata"], exposure: Int[np.ndarray, "blocks strata"]
) -> tuple[float, float]:
    """Return log θ and its standard error, by a jackknife over consecutive blocks."""
    if len(exposure) < 3:
        return 0.0, 0.0
    groups = np.arange(len(exposure)) * min(_JACKKNIFE_GROUPS, len(exposure)) // len(exposure)
    without = [_log_index(counts[:, groups != group], exposure[groups != group]) for group in set(groups)]
    return _log_index(counts, exposure), float(np.std(without) * np.sqrt(len(without) - 1))


def _log_index(
    counts: Int[np.ndarray, "levels blocks strata"], exposure: Int[np.ndarray, "blocks strata"]
) -> float:
    """Find the θ at which θ times the cases, placed at random, would leave as many blocks empty."""
    block, stratum = np.nonzero(exposure)
    elsewhere = 1 - exposure[block, stratum] / exposure.sum(axis=0)[stratum]
    totals, empty = counts.sum(axis=1)[:, stratum], np.count_nonzero(counts[:, block, stratum] == 0)
    if not empty or not totals.any():
        return 0.0
    expected = (elsewhere ** (_CANDIDATES[:, None, None] * totals)).sum(axis=(1, 2))
    return float(np.interp(empty, expected, np.log(_CANDIDATES)))
