"""From cells to numbers: missing values, decimal marks and detection limits."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd
from pandas.api.types import is_float_dtype, is_integer_dtype

from tmjax.base.wording import flag
from tmjax.data.options import DataOptions
from tmjax.errors import InputError

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "nat", "null", "none", "missing", "no data", "nodata"}
    | {"-", "--", "---", "–", "—", ".", "..", "?", "#n/a", "#na", "#nv", "\\n"}
)
_EXPONENT = r"(?:e[-+]?\d+)?"
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}"
        r"|inf|infinity)",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_LIMIT = re.compile(r"([<>≤≥])=?\s*(.+)")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\x1a\0"))


def clean(cell: object) -> str:
    """A cell's text, without the spaces and invisible marks that nobody meant."""
    text = "" if cell is None else str(cell)
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    text = " ".join(text.split())
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def _bare(cell: object) -> str:
    """The text of what may be a number, without a spreadsheet's decoration."""
    if isinstance(cell, str) and cell.isascii() and cell.replace(".", "", 1).isdigit():
        return cell
    text = clean(cell).lower()
    if text in MISSING:
        return ""
    text = unicodedata.normalize("NFKC", text) if re.search("[０-９]", text) else text
    return text.replace("−", "-").replace("–", "-").removeprefix("'").removesuffix("%").strip() or text


def to_number(text: str, mark: str = ".") -> float | None:
    if not _NUMBER[mark].fullmatch(text):
        return None
    return float(re.sub("[ '’,]" if mark == "." else "[ '’.]", "", text).replace(",", "."))


def _without_limit(text: str) -> tuple[str, str]:
    limit = _LIMIT.fullmatch(text)
    return (limit[1], limit[2]) if limit else ("", text)


def is_missing(cell: object) -> bool:
    return bool(pd.isna(cell)) or not _bare(cell)


def looks_numeric(cell: object) -> bool:
    text = _without_limit(_bare(cell))[1]
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def holds_numbers(column: pd.Series) -> bool:
    return is_float_dtype(column.dtype) or is_integer_dtype(column.dtype)


def _distinct(column: pd.Series) -> tuple[np.ndarray, list[object]]:
    """Each distinct cell is parsed once. Code -1 is an empty cell."""
    try:
        codes, cells = pd.factorize(column)
    except TypeError:
        codes, cells = pd.factorize(column.astype(str))
    return codes, list(cells)


def numeric_share(column: pd.Series, options: DataOptions) -> float:
    """The share of the filled cells that are numbers; 1 if none is filled."""
    if holds_numbers(column):
        return 1.0
    filled = column.dropna()
    codes, cells = _distinct(filled.iloc[:: max(1, len(filled) // 2000)])
    words = _missing_words(options)
    counts = np.bincount(codes, minlength=len(cells)) * [_bare(cell) not in words for cell in cells]
    return float(counts @ [looks_numeric(cell) for cell in cells] / counts.sum()) if counts.sum() else 1.0


def _missing_words(options: DataOptions) -> set[str]:
    return {"", *(_bare(word) for word in options.missing)}


def listed_numbers(words: Iterable[object]) -> list[float]:
    numbers = (to_number(_bare(word)) for word in words)
    return [number for number in numbers if number is not None]


def decimal_mark(frame: pd.DataFrame, options: DataOptions, semicolons: bool = False) -> str:
    """The one decimal mark under which the table's numbers can be read."""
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
            text = _without_limit(_bare(cell))[1]
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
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


def read_numbers(column: pd.Series, options: DataOptions, mark: str) -> tuple[np.ndarray, int]:
    """A column as float64, and how many of its cells were detection limits."""
    limits = 0
    if holds_numbers(column):
        values = column.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    else:
        codes, cells = _distinct(column)
        words = _missing_words(options)
        parsed, bounded = np.full(len(cells) + 1, np.nan), np.zeros(len(cells) + 1, dtype=bool)
        for code, cell in enumerate(cells):
            try:
                parsed[code], bounded[code] = _read_cell(cell, words, mark, options.detection_limit)
            except InputError as error:
                row = column.index[np.argmax(codes == code)]
                raise InputError(f"Column {column.name}, row {row}: {error}") from None
        values, limits = parsed[codes], int(bounded[codes].sum())
    for code_for_missing in listed_numbers(options.missing):
        # The tolerance finds -999.9 after a passage through single precision.
        values[np.isclose(values, code_for_missing, rtol=1e-7, atol=0)] = np.nan
    if (infinite := np.isinf(values)).any():
        at = np.argmax(infinite)
        raise InputError(
            f"Column {column.name}, row {column.index[at]}: the value is infinite. Correct it, "
            f"or read it as missing with {flag('missing', str(values[at]))}."
        )
    return values, limits


def _read_cell(cell: object, missing: set[str], mark: str, rule: str | None) -> tuple[float, bool]:
    if isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
        return float(cell), False
    text = _bare(cell)
    if text in missing:
        return np.nan, False
    side, digits = _without_limit(text)
    number = to_number(digits, mark)
    shown = clean(cell)[:40]
    if number is None and looks_numeric(cell):
        raise InputError(
            f"{shown!r} is not a number with the decimal mark {mark!r}. Use one mark throughout, "
            f"and give it with {flag('decimal')}."
        )
    if number is None:
        raise InputError(
            f"{shown!r} is not a number. Correct it, read it as missing with {flag('missing', shown)}, "
            f"or leave the column out with {flag('exclude')}."
        )
    if not side:
        return number, False
    if rule is None:
        raise InputError(
            f"{shown!r} is a detection limit, not a value. Say how to read such cells: "
            f"{flag('detection_limit', 'limit')}, half or missing."
        )
    return np.nan if rule == "missing" else number / 2 if rule == "half" and side in "<≤" else number, True
