"""Reading what a cell holds: a number, a missing value or a label."""

import re
import unicodedata

import numpy as np
import pandas as pd
from jaxtyping import Int
from pandas.api.types import is_float_dtype, is_integer_dtype

_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "nat", "null", "none", "missing", "no data", "nodata"}
    | {"-", "--", "---", "–", "—", ".", "..", "?", "#n/a", "#na", "#nv", "\\n"}
)
_EXPONENT = r"(?:e[-+]?\d+)?"
NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}"
        r"|inf|infinity)",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_LIMIT = re.compile(r"([<>≤≥])=?\s*(.+)")
FOOTNOTE_MARK = re.compile(r"(?<=\d) ?[*#$†‡]+$")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\x1a\0"))


def clean(cell: object) -> str:
    """Return a cell's text without stray spaces and invisible marks."""
    text = "" if cell is None else str(cell)
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    text = " ".join(text.split())
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def cell_text(cell: object) -> str:
    """Clean a cell, and write a whole number without decimals, so that a code read as 901.0 is 901."""
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        cell = int(cell)
    return clean(cell)


def label_text(cell: object) -> str:
    """Turn a cell into a variable's name, which has no commas because they separate the names in a flag."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    return clean(re.sub(", ?", " ", cell_text(cell)))


def bare(cell: object) -> str:
    """Strip a possible number of decoration such as % or a footnote's mark. A missing value gives ""."""
    if isinstance(cell, str) and cell.isascii() and cell.replace(".", "", 1).isdigit():
        return cell
    text = clean(cell).lower()
    if text in _MISSING:
        return ""
    text = unicodedata.normalize("NFKC", text) if re.search("[０-９]", text) else text
    text = FOOTNOTE_MARK.sub("", text)
    return text.replace("−", "-").replace("–", "-").removeprefix("'").removesuffix("%").strip() or text


def to_number(text: str, mark: str = ".") -> float | None:
    """Read text as a number with this decimal mark, or return None if it is not one."""
    if not NUMBER[mark].fullmatch(text):
        return None
    return float(re.sub("[ '’,]" if mark == "." else "[ '’.]", "", text).replace(",", "."))


def without_limit(text: str) -> tuple[str, str]:
    """Split a detection limit such as <0.5 into its sign and its number. Other text has the sign ""."""
    limit = _LIMIT.fullmatch(text)
    return (limit[1], limit[2]) if limit else ("", text)


def is_missing(cell: object) -> bool:
    return bool(pd.isna(cell)) or not bare(cell)


def looks_numeric(cell: object) -> bool:
    text = without_limit(bare(cell))[1]
    return any(pattern.fullmatch(text) for pattern in NUMBER.values())


def holds_numbers(column: pd.Series) -> bool:
    return is_float_dtype(column.dtype) or is_integer_dtype(column.dtype)


def group_numbers(keys: pd.DataFrame) -> Int[np.ndarray, " rows"]:
    """Number the distinct rows from 0 in the order of their first occurrence, and give each row's number."""
    return keys.groupby(list(keys), observed=True, sort=False, dropna=False).ngroup().to_numpy()
