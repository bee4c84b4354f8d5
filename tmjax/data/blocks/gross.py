"""Finding the few values that lie so far beyond the rest that they are probably errors."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from tmjax.base.wording import flag, listing
from tmjax.cautions import Caution
from tmjax.data.blocks.checks import when
from tmjax.data.formats.columns import is_code, listed_numbers
from tmjax.data.options import DataOptions, codes_of
from tmjax.data.record import Record

_MOST_GROSS, _MOST_COMPARED, _FEWEST_VALUES = 3, 100, 10
# A gross value is this many times as far out as the next, and a heavy tail gives such a step this rarely.
_FACTOR, _RARITY = 2.5, 0.005


def gross_limit(values: Float[np.ndarray, " rows"]) -> float:
    """Return the level above which values are gross, or infinity if none is.

    In a Pareto tail, the logarithm of the step from the i-th largest value to the next is exponential, with
    a mean of ξ/i. The steps further down estimate ξ, so a heavy tail is judged by its own standard.
    """
    if len(values) < _FEWEST_VALUES:
        return np.inf
    # From this origin the upper half of GEV maxima is about a Pareto tail, for the shapes of real data.
    low, median = np.quantile(values, [0.05, 0.5])
    origin = low - 2 * (median - low)
    heights = np.sort(values)[::-1][: min(len(values) // 2 + 2, _MOST_COMPARED)] - origin
    heights = heights[heights > 0]
    steps = -np.diff(np.log(heights))
    scaled = steps * np.arange(1, len(heights))
    for count in range(min(_MOST_GROSS, len(steps) - 4), 0, -1):
        below = scaled[count:]
        # The ratio of one exponential variable to a sum of others has this tail.
        probability = (1 + scaled[count - 1] / below.sum()) ** -len(below) if below.any() else 1
        if steps[count - 1] > np.log(_FACTOR) and probability < _RARITY / count**2:
            return float(origin + _FACTOR * heights[count])
    return np.inf


def gross_value_cautions(
    record: Record, raw: pd.DataFrame, unit: str | None, options: DataOptions
) -> list[Caution]:
    """Warn of each variable's gross values, and date them by the `raw` rows. `unit` is as in `Dating`."""
    cautions = []
    for name, column in record.upward().items():
        limit, sign = gross_limit(column.dropna().to_numpy()), -1 if name in record.minima else 1
        if limit == np.inf:
            continue
        gross = raw[name][sign * raw[name] > limit]
        for real in listed_numbers(codes_of(options.not_missing, None, name)):
            gross = gross[~is_code(gross.to_numpy(), real)]
        if len(gross):
            codes = [f"{name}={value:.9g}" for value in gross.unique()]
            listed = listing((f"{value:.9g} {when(row, unit)}" for row, value in gross.items()), 5)
            following = sign * column[column <= limit].max()
            text = (
                f"{name} has {listed}, far beyond its next extreme, {following:g}. "
                "Such a value sways every return level. If it is an error, give "
                f"{flag('missing', ','.join([*options.missing, *codes]))}; if it is real, give "
                f"{flag('not_missing', ','.join([*options.not_missing, *codes]))}."
            )
            cautions.append(Caution("gross_value", text, [name]))
    return cautions
