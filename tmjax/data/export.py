"""Writing CSV files that a spreadsheet can open safely."""

import os

import pandas as pd
from pandas.api.types import is_object_dtype, is_string_dtype

from tmjax.base.files import write_text

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write `csv_text` atomically."""
    write_text(path, csv_text(frame))


def csv_text(frame: pd.DataFrame, float_format: str | None = None) -> str:
    """Make CSV, with an apostrophe before any text that a spreadsheet would run as a formula.

    The index is written unless it is an unnamed run of row numbers.
    """
    index = not (isinstance(frame.index, pd.RangeIndex) and frame.index.name is None)
    safe = frame.copy()
    for at, dtype in enumerate(frame.dtypes):
        if is_object_dtype(dtype) or is_string_dtype(dtype) or isinstance(dtype, pd.CategoricalDtype):
            safe.isetitem(at, frame.iloc[:, at].astype(object).map(_as_text))
    safe.index, safe.columns = _labels(frame.index), _labels(frame.columns)
    # With this line ending the writer quotes cells that hold either of its characters.
    return safe.to_csv(index=index, float_format=float_format, lineterminator="\r\n")


def without_apostrophes(frame: pd.DataFrame) -> pd.DataFrame:
    """Take out of a table that was read back the apostrophes that `csv_text` put in."""

    def restored(cell: object) -> object:
        is_marked = isinstance(cell, str) and _as_text(cell[1:]) == cell
        return cell[1:] if is_marked else cell  # type: ignore[index]

    texts = frame.select_dtypes(exclude=["number", "bool"])
    return frame.assign(**{name: texts[name].map(restored) for name in texts}).rename(columns=restored)


def _labels(labels: pd.Index) -> pd.Index:
    levels = [labels.get_level_values(level).map(_as_text) for level in range(labels.nlevels)]
    names = [_as_text(name) for name in labels.names]
    return pd.MultiIndex.from_arrays(levels, names=names) if len(levels) > 1 else levels[0].rename(names[0])


def _as_text(cell: object) -> object:
    if isinstance(cell, str) and (cell.lstrip().startswith(_FORMULA_STARTS) or cell.startswith(("\t", "\r"))):
        return "'" + cell
    return cell
