"""Finding numbers such as -999 that probably stand for a missing value."""

import numpy as np
import pandas as pd

from tmjax.base.wording import counted, flag, listing
from tmjax.cautions import Caution
from tmjax.data.formats.columns import is_code, listed_numbers
from tmjax.data.options import DataOptions, codes_of
from tmjax.data.tables.table import Table
from tmjax.errors import InputError

_NINES = [10.0**whole - 10.0**-decimals for whole in range(2, 10) for decimals in range(4)]
_FILL_VALUES = [32767, 32768, 65535, 7777, 8888, 1e20, 1e30, 1e36, 9.969209968386869e36, 3.4028235e38]
_CODES = np.array(
    [-9, -9.9, -9.99, -888, *(sign * code for code in _NINES + _FILL_VALUES for sign in (-1, 1))]
)


def check_sentinels(table: Table, options: DataOptions, heavy_tailed: bool) -> None:
    """Refuse a customary code, or a repeated negative value, that lies apart from the rest of its column."""
    found: dict[float, list[str]] = {}
    for name, column in table.values.items():
        real = listed_numbers(codes_of(options.not_missing, None, name, table.sources.get(name)))
        for code in _suspects(column.value_counts().sort_index(), heavy_tailed):
            if not is_code(np.array(real), code).any():
                found.setdefault(float(f"{code:.9g}"), []).append(name)
    if not found:
        return
    where = "; ".join(f"{code:.9g} in {listing(names)}" for code, names in found.items())
    codes = [word for code, names in found.items() for word in _safe_words(code, names, table)]
    raise InputError(
        f"Some numbers look like codes for a missing value: {where}. If they are, give "
        f"{flag('missing', ','.join([*options.missing, *codes]))}; if they are real, give "
        f"{flag('not_missing', ','.join([*options.not_missing, *codes]))}."
    )


def _safe_words(code: float, names: list[str], table: Table) -> list[str]:
    """Spell a code for the option `missing`: bare, or as NAME=code if another column has it as a value."""
    others = (column.to_numpy() for name, column in table.values.items() if name not in names)
    if any(is_code(values, code).any() for values in others):
        return [f"{name}={code:.9g}" for name in names]
    return [f"{code:.9g}"]


def doubtful_code_cautions(table: Table) -> list[Caution]:
    """Warn where a code given for all columns has erased numbers that lie among a column's real values."""
    doubtful: dict[float, list[str]] = {}
    for name in filter(table.erased.__contains__, table.values):
        low, high = table.values[name].min(), table.values[name].max()
        for code in table.erased[name]:
            near = max(low - code, code - high) <= (high - low) / 4
            if near and not code < 0 <= low:
                doubtful.setdefault(code, []).append(name)
    cautions = []
    for code, names in doubtful.items():
        counts = listing(f"{counted(table.erased[name][code], 'value')} of {name}" for name in names)
        meant = [name for name, codes in table.erased.items() if code in codes and name not in names]
        remedy = flag("missing", ",".join(f"{name}={code:.9g}" for name in meant)) if meant else None
        text = (
            f"{flag('missing')} erased {code:.9g} where it may be real, since it lies among the other "
            f"values: {counts}. Give the code only for the columns that use it, as "
            f"{f'in {remedy}' if remedy else f'NAME={code:.9g}'}."
        )
        cautions.append(Caution("doubtful_code", text, names))
    return cautions


def _suspects(counts: pd.Series, heavy_tailed: bool) -> list[float]:
    """Return the values that look like codes, given how often each value of a column occurs, in order."""
    levels = counts.index.to_numpy()
    ends = np.unique(np.r_[: min(3, len(levels)), max(len(levels) - 3, 0) : len(levels)]).astype(int)
    customary = [at for at in ends if np.isclose(levels[at], _CODES, rtol=1e-7, atol=0).any()]
    rest = np.delete(levels, customary)
    if not len(rest):
        return [level for level in levels if abs(level) >= 999]
    spread, suspects = rest[-1] - rest[0], []
    for at in customary:
        level, repeated = levels[at], counts.iloc[at] >= 3
        distance = max(rest[0] - level, level - rest[-1])
        credible = repeated or not heavy_tailed
        if level < 0:
            apart = distance > spread / 2 or (distance > 0 and rest[0] >= 0 and (repeated or level <= -99))
            apart |= level <= -999 and distance > -level / 2
        elif level < 999:  # 99 and 99.9 are ordinary values of many variables.
            apart = distance > spread and (repeated or distance > 3 * spread) and credible
        else:
            apart = distance > (spread / 10 if repeated else spread / 2) and credible
        if apart:
            suspects.append(level)
    if len(rest) >= 10 and rest[0] < 0 and counts[rest[0]] >= 3:
        distance = rest[1] - rest[0]
        if distance > rest[-1] - rest[1] or (rest[1] >= 0 and rest[0] <= -100):
            suspects.append(rest[0])
    return suspects
