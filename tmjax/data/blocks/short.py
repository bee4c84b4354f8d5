"""Deciding when to keep a short block, which has too few values, because its maximum is large.

Instruments fail in the extremes, so leaving out every short block leaves out the worst storms. The maximum
of a short block is a lower bound of the true one, and a high bound is rarely passed in the rest of the block.
"""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from tmjax.base.wording import flag, listing
from tmjax.cautions import Caution
from tmjax.data.blocks.checks import FEWEST_BLOCKS

# In scripts/short_block_bias.py, a smaller share biases the return levels more, and a larger share weakens
# the dependence under a trend.
TOP_SHARE = 0.25
# A kept maximum causes a warning if its rank is at most this, since the largest few steer the return levels.
_DECISIVE = 3
_MANY_SHORT = 0.25
_STRETCH = 12


def among_the_largest(
    maxima: Float[np.ndarray, "N D"], covered: Bool[np.ndarray, "N D"], share: float = TOP_SHARE
) -> Bool[np.ndarray, "N D"]:
    """Mark the short blocks whose maximum would be in the top `share` of the variable's covered blocks."""
    large = np.zeros_like(covered)
    for d in np.flatnonzero(covered.sum(axis=0) >= FEWEST_BLOCKS):
        # Under Weibull's positions, a full block passes this level with probability `share`.
        level = np.quantile(maxima[covered[:, d], d], 1 - share, method="weibull")
        large[:, d] = ~covered[:, d] & (maxima[:, d] > level)
    return large


def out_of_season(months: Int[np.ndarray, " N"], covered: Bool[np.ndarray, "N D"]) -> Bool[np.ndarray, "N D"]:
    """Mark the monthly blocks of any calendar month that is short every year.

    Such a month is short by design, and not because an instrument failed. If only its large maxima were kept,
    it would pass for the most extreme month of all.
    """
    by_month = pd.DataFrame(covered).groupby(months)
    return ((by_month.transform("sum") == 0) & (by_month.transform("count") >= 3)).to_numpy(bool)


def in_a_short_stretch(
    observed: Bool[np.ndarray, "N D"], covered: Bool[np.ndarray, "N D"]
) -> Bool[np.ndarray, "N D"]:
    """Mark the blocks of any stretch in which nearly all are short, as under an earlier, thinner schedule.

    Storms did not make those short either. If only their large maxima were kept, return levels would rise.
    """
    marked = np.zeros_like(covered)
    for d in range(covered.shape[1]):
        rows = np.flatnonzero(observed[:, d])
        if len(rows) >= _STRETCH:
            mostly_short = np.convolve(covered[rows, d], np.ones(_STRETCH), "valid") <= 0.25 * _STRETCH
            marked[rows, d] = np.convolve(mostly_short, np.ones(_STRETCH)) > 0
    return marked


def large_maxima_cautions(events: pd.DataFrame, keep_largest: bool) -> tuple[list[str], list[Caution]]:
    """Return notes and warnings about the large maxima of short blocks, whether kept or left out.

    `events` has a row for each, with the columns variable, value, time, rank and kept.
    """
    if events.empty:
        return [], []
    events = events.sort_values("rank", kind="stable")
    decisive = events["rank"] <= _DECISIVE
    kept, lost = events[events["kept"]], events[~events["kept"] & (decisive | (not keep_largest))]
    steering, notes, cautions = events[events["kept"] & decisive], [], []
    if len(kept) > len(steering):
        notes.append(
            f"Kept in spite of too few values, as among the most extreme {TOP_SHARE:.0%}: {_listed(kept)}."
        )
    if len(steering):
        text = (
            f"Some of the most extreme values are in blocks with too few values: {_listed(steering)}. They "
            "were kept, since instruments fail in the extremes, and the true extreme may lie further out. If "
            f"one is a fault of the instrument, correct it or give {flag('short_blocks', 'drop')}."
        )
        cautions.append(Caution("extreme_in_short_block", text, steering["variable"]))
    if len(lost):
        remedy = flag("coverage", 0) if keep_largest else flag("short_blocks", "keep-largest")
        text = (
            f"Some of the most extreme values were left out, since their blocks have too few values: "
            f"{_listed(lost)}. Return levels may be too mild. To keep them, give {remedy}."
        )
        cautions.append(Caution("extreme_in_short_block", text, lost["variable"]))
    return notes, cautions


def _listed(events: pd.DataFrame) -> str:
    return listing((f"{event.variable} {event.value:g} {event.time}" for event in events.itertuples()), 8)


def many_short_cautions(left_out: pd.Series, used: pd.Series) -> list[Caution]:
    """Warn of variables that lost many blocks, given each one's counts of blocks left out and used.

    Two lost blocks never cause a warning, since the first and last of a record are usually short.
    """
    many = (left_out > 2) & (left_out > _MANY_SHORT * (left_out + used)) & (used >= FEWEST_BLOCKS)
    if not many.any():
        return []
    each = listing(f"{name} {left_out[name]} of {left_out[name] + used[name]}" for name in many.index[many])
    text = (
        f"Many blocks were left out for too few values: {each}. Return levels may be biased by those "
        f"that remain. If the rows are events, or the gaps are by design, lower {flag('coverage')}."
    )
    return [Caution("many_short_blocks", text, many.index[many])]
