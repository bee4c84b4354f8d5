"""What one cell says: a number, a missing value or a label."""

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
    """A cell's text, without the spaces and invisible marks that nobody meant."""
    text = "" if cell is None else str(cell)
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    text = " ".join(text.split())
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def cell_text(cell: object) -> str:
    """As `clean`, but a code that was read as 901.0 is 901 again."""
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        cell = int(cell)
    return clean(cell)


def label_text(cell: object) -> str:
    """A cell as the name of a variable: without commas, which separate the names in a flag."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    return clean(re.sub(", ?", " ", cell_text(cell)))


def bare(cell: object) -> str:
    """The text of what may be a number, without a spreadsheet's decoration."""
    if isinstance(cell, str) and cell.isascii() and cell.replace(".", "", 1).isdigit():
        return cell
    text = clean(cell).lower()
    if text in _MISSING:
        return ""
    text = unicodedata.normalize("NFKC", text) if re.search("[０-９]", text) else text
    text = FOOTNOTE_MARK.sub("", text)
    return text.replace("−", "-").replace("–", "-").removeprefix("'").removesuffix("%").strip() or text


def to_number(text: str, mark: str = ".") -> float | None:
    if not NUMBER[mark].fullmatch(text):
        return None
    return float(re.sub("[ '’,]" if mark == "." else "[ '’.]", "", text).replace(",", "."))


def without_limit(text: str) -> tuple[str, str]:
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
    """Equal for equal rows, and counted in the order in which they first occur."""
    return keys.groupby(list(keys), observed=True, sort=False, dropna=False).ngroup().to_numpy()
