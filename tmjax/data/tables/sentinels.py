"""Numbers such as -999 that probably stand for a missing value."""

import numpy as np
import pandas as pd

from tmjax.base.wording import flag, listing
from tmjax.data.formats.cells import listed_numbers
from tmjax.data.options import DataOptions
from tmjax.errors import InputError

_NINES = [10.0**whole - 10.0**-decimals for whole in range(2, 10) for decimals in range(4)]
_FILL_VALUES = [32767, 32768, 65535, 7777, 8888, 1e20, 1e30, 1e36, 9.969209968386869e36, 3.4028235e38]
_CODES = np.array(
    [-9, -9.9, -9.99, -888, *(sign * code for code in _NINES + _FILL_VALUES for sign in (-1, 1))]
)


def check_sentinels(values: pd.DataFrame, options: DataOptions, heavy_tailed: bool) -> None:
    """Refuse a customary code, or a repeated negative value, that lies apart from the rest of its column."""
    real = listed_numbers(options.not_missing)
    found: dict[str, list[str]] = {}
    for name, column in values.items():
        for code in _suspects(column.value_counts().sort_index(), heavy_tailed):
            if not np.isclose(code, real, rtol=1e-7, atol=0).any():
                found.setdefault(f"{code:.9g}", []).append(name)
    if found:
        where = "; ".join(f"{code} in {listing(names)}" for code, names in found.items())
        codes = ",".join(found)
        raise InputError(
            f"Some numbers look like codes for a missing value: {where}. If they are, give "
            f"{flag('missing', codes)}; if they are real, give {flag('not_missing', codes)}."
        )


def _suspects(counts: pd.Series, heavy_tailed: bool) -> list[float]:
    levels = counts.index.to_numpy()
    ends = np.unique(np.r_[: min(3, len(levels)), max(len(levels) - 3, 0) : len(levels)]).astype(int)
    customary = [at for at in ends if np.isclose(levels[at], _CODES, rtol=1e-7, atol=0).any()]
    rest = np.delete(levels, customary)
    if not len(rest):
        return [level for level in levels if abs(level) >= 999]
    spread, suspects = rest[-1] - rest[0], []
    for at in customary:
        level, repeated = levels[at], counts.iloc[at] >= 3
        gap = max(rest[0] - level, level - rest[-1])
        if level < 0:
            apart = gap > spread / 2 or (gap > 0 and rest[0] >= 0 and (repeated or level <= -99))
            apart |= level <= -999 and gap > -level / 2
        elif level < 999:  # 99 and 99.9 are ordinary values of many variables.
            apart = gap > spread and (repeated or gap > 3 * spread) and (repeated or not heavy_tailed)
        else:
            apart = gap > (spread / 10 if repeated else spread / 2) and (repeated or not heavy_tailed)
        if apart:
            suspects.append(level)
    if len(rest) >= 10 and rest[0] < 0 and counts[rest[0]] >= 3:
        gap = rest[1] - rest[0]
        if gap > rest[-1] - rest[1] or (rest[1] >= 0 and rest[0] <= -100):
            suspects.append(rest[0])
    return suspects
