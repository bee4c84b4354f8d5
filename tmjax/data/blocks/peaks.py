"""Yearly maxima that are dated by the day on which each occurred, as floods are.

Their year may be a water year, and the peaks of two gauges in one year fall on different days.
"""

import numpy as np
import pandas as pd

from tmjax.base.wording import counted, flag
from tmjax.cautions import Caution
from tmjax.data.blocks.maxima import first_month, is_yearly, spacing
from tmjax.data.options import DataOptions
from tmjax.errors import InputError

# Of openings that part the peaks equally well, the calendar's and the customary water years' come first.
_OPENINGS = (1, 10, 11, 9, 7, 4, 8, 12, 2, 3, 5, 6)


def peak_cautions(rows: pd.DataFrame, options: DataOptions) -> list[Caution]:
    """About yearly peaks that the chosen blocks would merge, or would fail to pair."""
    if (
        options.block not in (None, "year")
        or not isinstance(rows.index, pd.DatetimeIndex)
        or not is_yearly(rows)
    ):
        return []
    months = [12 * dates.year + dates.month - 1 for dates in (rows.index[c.notna()] for _, c in rows.items())]

    def merged(opening: int) -> int:
        return sum(len(own) - len(np.unique((own - opening + 1) // 12)) for own in months)

    best = min(_OPENINGS, key=merged)
    season = flag("months", f"{best}-{(best - 2) % 12 + 1}")
    if options.block is None:
        if spacing(rows.index) == "year" or rows.notna().all(axis=None):
            return []
        text = (
            "Each variable has about one value a year, on a date of its own. To pair them by year, give "
            f"{flag('block', 'year')}{f' and {season}' * (best != 1)}."
        )
        if options.names_from:
            raise InputError(text)
        return [Caution("not_maxima", text)]
    lost = merged(first_month([int(month) for month in options.months or range(1, 13)]))
    if lost <= merged(best):
        return []
    text = (
        f"The rows look like yearly peaks, and {counted(lost, 'peak')} fell in a block with a larger one and "
        f"were lost. For the years in which they were taken, give {season}."
    )
    return [Caution("merged_peaks", text)]
