"""From whatever the user gave to one table."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tmjax.base.wording import flag
from tmjax.data.formats import epa
from tmjax.data.formats.cells import clean
from tmjax.data.formats.delimited import find_encoding, open_text, read_delimited
from tmjax.data.formats.layout import UNNAMED, Sheet, name_columns
from tmjax.data.formats.sources import Source, find_sources, readable
from tmjax.data.formats.workbook import read_workbook
from tmjax.data.options import DataOptions
from tmjax.data.tables.coordinates import listed_coordinates
from tmjax.data.tables.date_parts import PARTS, called
from tmjax.data.tables.epa_rules import epa_table
from tmjax.data.tables.joining import join
from tmjax.data.tables.table import Table, check_width, to_table
from tmjax.data.tables.unused import unused_option_cautions
from tmjax.errors import InputError


def read_table(source: Any, options: DataOptions) -> Table:
    if isinstance(source, str | os.PathLike):
        source = [source]
    paths = (
        isinstance(source, list | tuple) and source and all(isinstance(p, str | os.PathLike) for p in source)
    )
    tables, monitor_days, found = [], [], set()
    for item in find_sources(source) if paths else [source]:
        with _naming(item):
            sheet = _read_sheet(item, options) if paths else _from_memory(item, options)
            found.add("table" if not paths else "workbook" if item.workbook else "text file")
            if epa.recognises(sheet):
                found.add("EPA file")
                monitor_days.append(epa.monitor_days(sheet, options))
            else:
                tables.append(to_table(sheet, options))
    if monitor_days:
        tables.insert(0, epa_table(monitor_days, options))
    table = join(tables, options)
    if options.coordinates is not None:
        if "site" not in table.keys:
            raise InputError(f"{flag('coordinates')} places sites, so it needs {flag('by')}.")
        for item in find_sources([options.coordinates]):
            with _naming(item):
                cells = _read_sheet(item, replace(options, sheet=None)).cells
                found.add("table" if item.workbook else "text file")
                table.coordinates |= listed_coordinates(cells, list(table.keys["site"].unique()))
    found.update(["date column"] * ("date" in table.keys))
    table.cautions += unused_option_cautions(options, found)
    return table


@contextmanager
def _naming(item: object) -> Iterator[None]:
    """Put the file's name before any complaint about it."""
    if not isinstance(item, Source):
        yield
        return
    with readable(item.name):
        try:
            yield
        except InputError as error:
            raise InputError(f"{item.name}: {error}") from None


def _read_sheet(source: Source, options: DataOptions) -> Sheet:
    if source.workbook:
        return read_workbook(source, options)
    encoding = find_encoding(source, options)
    with source.open() as stream:
        start = stream.read(200).decode(encoding, errors="ignore")
    if "".join(start.split()).startswith(('{"', "[{", "{}")):
        with open_text(source, encoding) as text:
            return Sheet(source.name, epa.read_json(text))
    return read_delimited(source, options)


def _from_memory(data: Any, options: DataOptions) -> Sheet:
    if isinstance(data, pd.Series):
        data = data.to_frame()
    elif isinstance(data, dict):
        try:
            data = pd.DataFrame(data)
        except ValueError as error:
            raise InputError(
                f"The dictionary is not a table ({error}). Give columns of one length."
            ) from None
    elif hasattr(data, "to_pandas"):  # xarray, Polars and Arrow keep their names this way.
        return _from_memory(data.to_pandas(), options)
    if not isinstance(data, pd.DataFrame):
        data = _from_array(data, options)
    header = [" ".join(map(str, name)) if isinstance(name, tuple) else clean(name) for name in data.columns]
    levels = {}
    for at, name in enumerate(data.index.names):
        level = data.index.get_level_values(at)
        if isinstance(level, pd.PeriodIndex):
            level = level.astype(str) if level.freqstr[0] in "YM" else level.to_timestamp()
        unnamed_years = level.dtype.kind == "i" and len(level) and 1600 <= level.min() <= level.max() <= 2400
        if (
            name is None
            and unnamed_years
            and level.is_unique
            and not any(called(n, PARTS["year"]) for n in header)
        ):
            name = "year"
        if name is None and level.dtype.kind in "iuf":
            continue
        label = clean(name) or ("date" if level.dtype.kind == "M" else f"{UNNAMED}{at + 1}")
        if label not in header:
            levels[label] = pd.Series(level)
    # Rows are counted from 0 here, as `iloc` counts them.
    cells = pd.concat([*levels.values(), data.reset_index(drop=True)], axis=1)
    sheet = Sheet("The table", cells)
    name_columns(sheet, [*levels, *header])
    return sheet


def _from_array(data: Any, options: DataOptions) -> pd.DataFrame:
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
            "The data must be a path, a list of paths, a DataFrame or a 2-D array of real numbers with a "
            f"column for each variable, not this {type(data).__name__}{shape}."
        ) from None
    if not (options.columns or options.exclude or options.covariates):
        check_width(array.shape[1])
    return pd.DataFrame(array, columns=[f"V{at + 1}" for at in range(array.shape[1])])
