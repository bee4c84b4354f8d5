"""Making a sheet of a table whose columns have types already: a DataFrame, an array or a Parquet file."""

from typing import Any

import numpy as np
import pandas as pd

from tmjax.data.formats.binaries import PARQUET
from tmjax.data.formats.cells import clean
from tmjax.data.formats.layout import UNNAMED, Sheet, name_columns
from tmjax.data.formats.names import YEAR, called
from tmjax.data.formats.sources import Source, check_size
from tmjax.errors import InputError


def from_memory(data: Any) -> Sheet:
    if isinstance(data, pd.Series):
        data = data.to_frame()
    elif isinstance(data, dict):
        try:
            data = pd.DataFrame(data)
        except ValueError as error:
            raise InputError(
                f"The dictionary is not a table ({error}). Give columns of one length."
            ) from None
    elif hasattr(data, "to_pandas"):  # Polars and Arrow keep their names this way.
        return from_memory(data.to_pandas())
    if not isinstance(data, pd.DataFrame):
        data = _from_array(data)
    return _from_frame(data)


def _from_frame(data: pd.DataFrame, source: Source | None = None) -> Sheet:
    """Make a sheet of a DataFrame, which comes from the Parquet file `source` if that is given.

    The index becomes columns, unless it merely numbers the rows.
    """
    header = [" ".join(map(str, name)) if isinstance(name, tuple) else clean(name) for name in data.columns]
    levels = {}
    for at, name in enumerate(data.index.names):
        level = data.index.get_level_values(at)
        if isinstance(level, pd.PeriodIndex):
            level = level.astype(str) if level.freqstr[0] in "YM" else level.to_timestamp()
        unnamed_years = level.dtype.kind == "i" and len(level) and 1600 <= level.min() <= level.max() <= 2400
        if name is None and unnamed_years and level.is_unique and not any(called(n, YEAR) for n in header):
            name = "year"
        if name is None and level.dtype.kind in "iuf":
            continue
        label = clean(name) or ("date" if level.dtype.kind == "M" else f"{UNNAMED}{at + 1}")
        if label not in header:
            levels[label] = pd.Series(level)
    # Rows are counted from 0 here, as `iloc` counts them.
    cells = pd.concat([*levels.values(), data.reset_index(drop=True)], axis=1)
    sheet = Sheet("The table", cells) if source is None else source.sheet(cells, PARQUET)
    name_columns(sheet, [*levels, *header])
    return sheet


def _from_array(data: Any) -> pd.DataFrame:
    try:
        array = np.ma.filled(data.astype(float), np.nan) if np.ma.isMaskedArray(data) else np.asarray(data)
        if array.dtype.names:
            return pd.DataFrame(array)
        if array.dtype.kind not in "iufO" or array.ndim != 2:
            raise TypeError
        array = array.astype(float)
    except (TypeError, ValueError):
        shape = f" of shape {data.shape}" if hasattr(data, "shape") else ""
        raise InputError(
            "The data must be a path, a list of paths, a DataFrame, an xarray object or a 2-D array of "
            f"real numbers with a column for each variable, not this {type(data).__name__}{shape}."
        ) from None
    return pd.DataFrame(array, columns=[f"V{at + 1}" for at in range(array.shape[1])])


def read_parquet(source: Source) -> Sheet:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            "It is a Parquet file, which needs pyarrow. Install the extra tmjax[parquet]: "
            "pip install '.[parquet]' in tmjax's folder, or pip install pyarrow."
        ) from None
    with source.open_seekable() as stream:
        try:
            file = pyarrow.parquet.ParquetFile(stream)
            about = file.metadata
            stored = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
            # Its encodings pack a run of one value into a few bytes, so the size is judged by the cells too.
            check_size(max(stored, 8 * about.num_rows * about.num_columns), "Its table")
            table = file.read()
            nested = [field.name for field in table.schema if pyarrow.types.is_nested(field.type)]
            frame = table.drop_columns(nested).to_pandas(strings_to_categorical=True, date_as_object=False)
        except InputError:
            raise
        except (pyarrow.ArrowException, ValueError, KeyError, TypeError) as error:
            raise InputError(f"The Parquet file is damaged ({error}). Download or save it again.") from None
    sheet = _from_frame(frame, source)
    sheet.set_aside = dict.fromkeys(nested, "lists or records")
    return sheet
