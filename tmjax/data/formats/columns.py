"""Reading a column of cells as numbers: codes for missing values, decimal marks and detection limits."""

from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from pandas.api.types import is_float_dtype

from tmjax.base.wording import flag, listing
from tmjax.data.formats.cells import (
    FOOTNOTE_MARK,
    NUMBER,
    bare,
    clean,
    holds_numbers,
    looks_numeric,
    to_number,
    without_limit,
)
from tmjax.data.options import DataOptions, codes_of
from tmjax.errors import InputError

_MOST_WORDS_ADVISED = 10


class Numbers(NamedTuple):
    """A column as float64, with what was done to get it.

    Attributes:
        limits: how many cells were detection limits.
        upper_limits: how many of those were like >100.
        marked: how many had a footnote's mark, as in 12.3*.
        erased: for each number that was given as a code for all columns, how many cells it made missing.
    """

    values: Float[np.ndarray, " rows"]
    limits: int
    upper_limits: int
    marked: int
    erased: dict[float, int]


def _distinct(column: pd.Series) -> tuple[np.ndarray, list[object]]:
    """Return each row's index among the distinct cells (-1 if empty), and those cells, to parse each once."""
    try:
        codes, cells = pd.factorize(column)
    except TypeError:
        codes, cells = pd.factorize(column.astype(str))
    return codes, list(cells)


def numeric_share(column: pd.Series, options: DataOptions) -> float:
    """Return the share of the filled cells that are numbers, or 1 if none is filled."""
    if holds_numbers(column):
        return 1.0
    filled = column.dropna()
    # The sample is random, since even steps could miss a value that comes in every sixth row.
    codes, cells = _distinct(filled.sample(2000, random_state=0) if len(filled) > 2000 else filled)
    words = _missing_words(_missing_codes(options, str(column.name)))
    counts = np.bincount(codes, minlength=len(cells)) * [bare(cell) not in words for cell in cells]
    return float(counts @ [looks_numeric(cell) for cell in cells] / counts.sum()) if counts.sum() else 1.0


def _missing_codes(options: DataOptions, *names: str) -> list[str]:
    """Return the codes for a missing value in a column that goes by these names.

    A code given for all columns does not apply where `not_missing` says that it is real.
    """
    real = codes_of(options.not_missing, *names)
    general = [code for code in codes_of(options.missing, None) if code not in real]
    return [*general, *codes_of(options.missing, *names)]


def _missing_words(codes: list[str]) -> set[str]:
    return {"", *map(bare, codes)}


def is_code(values: Float[np.ndarray, " rows"], code: float) -> Bool[np.ndarray, " rows"]:
    # The tolerance finds -999.9 after a passage through single precision.
    return np.isclose(values, code, rtol=1e-7, atol=0)


def listed_numbers(words: Iterable[object]) -> list[float]:
    numbers = (to_number(bare(word)) for word in words)
    return [number for number in numbers if number is not None]


def decimal_mark(frame: pd.DataFrame, options: DataOptions, semicolons: bool = False) -> str:
    """Find the decimal mark of the table's numbers, and refuse a table in which it is ambiguous."""
    if options.decimal:
        return options.decimal
    votes = {".": 0, ",": 0}
    unclear: dict[str, tuple[str, object]] = {}
    for name, column in frame.items():
        if holds_numbers(column):
            continue
        for cell in _distinct(column)[1]:
            if not isinstance(cell, str) or not ("," in cell or "." in cell):
                continue
            text = without_limit(bare(cell))[1]
            marks = [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(text)]
            if len(marks) == 1:
                votes[marks[0]] += 1
            elif marks:
                unclear.setdefault("," if "," in text else ".", (name, cell))
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    doubt = unclear.get(",") or (unclear.get(".") if semicolons else None)
    fractions = (column for _, column in frame.items() if is_float_dtype(column.dtype))
    if doubt is None or any((column % 1 > 0).any() for column in fractions):
        return "."
    raise InputError(
        f"{doubt[1]!r} in column {doubt[0]} could have a decimal mark or a thousands separator. "
        f"Give the decimal mark: {flag('decimal', '.')} or {flag('decimal', ',')}."
    )


def read_numbers(column: pd.Series, options: DataOptions, mark: str, variable: str | None = None) -> Numbers:
    """Read a column as numbers. `variable` is the name that they will have, if it is not the column's."""
    names = str(column.name), variable or str(column.name)
    codes = _missing_codes(options, *names)
    if holds_numbers(column):
        values, limits, marked = column.to_numpy(dtype=np.float64, na_value=np.nan, copy=True), 0, 0
    else:
        values, limits, marked = _read_cells(column, _missing_words(codes), mark, options.detection_limit)
    erased, its_own = {}, listed_numbers(codes_of(options.missing, *names))
    for code in listed_numbers(codes):
        found = is_code(values, code)
        values[found] = np.nan
        if found.any() and code not in its_own:
            erased[code] = int(found.sum())
    if (infinite := np.isinf(values)).any():
        at = np.argmax(infinite)
        raise InputError(
            f"Column {column.name}, row {column.index[at]}: the value is infinite. Correct it, "
            f"or read it as missing with {flag('missing', str(values[at]))}."
        )
    upper = int(column.astype(str).str.contains("[>≥]").sum()) if limits else 0
    return Numbers(values, limits, upper, marked, erased)


def _read_cells(
    column: pd.Series, missing: set[str], mark: str, rule: str | None
) -> tuple[Float[np.ndarray, " rows"], int, int]:
    """Return the values of a column of text, and its counts of detection limits and of footnote marks."""
    codes, cells = _distinct(column)
    parsed, bounded = np.full(len(cells) + 1, np.nan), np.zeros(len(cells) + 1, dtype=bool)
    for code, cell in enumerate(cells):
        if (read := _read_cell(cell, missing, mark, rule)) is None:
            row = column.index[np.argmax(codes == code)]
            words = [clean(c) for c in cells if bare(c) not in missing and not looks_numeric(c)]
            raise InputError(
                f"Column {column.name}, row {row}: {_refusal(cell, str(column.name), mark, words)}"
            )
        parsed[code], bounded[code] = read
    marked = np.array([isinstance(cell, str) and bool(FOOTNOTE_MARK.search(cell)) for cell in [*cells, None]])
    return parsed[codes], int(bounded[codes].sum()), int(marked[codes].sum())


def _read_cell(cell: object, missing: set[str], mark: str, rule: str | None) -> tuple[float, bool] | None:
    """Return a cell's value and whether it is a detection limit, or None if it cannot be read."""
    if isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
        return float(cell), False
    text = bare(cell)
    side, digits = without_limit(text)
    number = to_number(digits, mark)
    # A code that is a number is erased later, and counted.
    if text in missing and (side or number is None or number != to_number(text)):
        return np.nan, False
    if number is None or (side and rule is None):
        return None
    if not side:
        return number, False
    return np.nan if rule == "missing" else number / 2 if rule == "half" and side in "<≤" else number, True


def _refusal(cell: object, column: str, mark: str, words: list[str]) -> str:
    """Say why a cell cannot be read. `words` are all the column's words, so that one remedy covers them."""
    shown, leave_out = clean(cell)[:40], f"leave the column out with {flag('exclude', column)}"
    if to_number(without_limit(bare(cell))[1], mark) is not None:
        return (
            f"{shown!r} is a detection limit, not a value. Say how to read such cells: "
            f"{flag('detection_limit', 'limit')}, half or missing."
        )
    if looks_numeric(cell):
        return (
            f"{shown!r} is not a number with the decimal mark {mark!r}. If the column holds codes, "
            f"{leave_out}. Otherwise use one mark throughout, and give it with {flag('decimal')}."
        )
    words = list(dict.fromkeys(words))
    if len(words) > _MOST_WORDS_ADVISED or any("," in word for word in words):
        return f"{shown!r} is not a number. Correct such cells ({listing(words, 4)}), or {leave_out}."
    return (
        f"{shown!r} is not a number. Correct it, read it as missing with {flag('missing', ','.join(words))}, "
        f"or {leave_out}."
    )
