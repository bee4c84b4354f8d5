"""What the dimensions of a data set stand for: times, and labelled places."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tmjax.data.formats.calendars import decode_times, ordinary_dates
from tmjax.data.formats.cells import label_text
from tmjax.data.formats.layout import Sheet
from tmjax.data.formats.names import LATITUDE, LONGITUDE, SITE, YEAR, called
from tmjax.data.options import DataOptions
from tmjax.errors import InputError


def _is_time(array: xr.DataArray) -> bool:
    of_cftime = array.dtype.kind == "O" and array.size and hasattr(array[0].item(), "calendar")
    return array.dtype.kind == "M" or " since " in str(array.attrs.get("units")) or bool(of_cftime)


def time_and_its_dimension(dataset: xr.Dataset, options: DataOptions) -> tuple[Hashable | None, Hashable]:
    """The variable that dates the rows, if any, and the dimension that they run along."""
    lines = [name for name in dataset.variables if dataset[name].ndim == 1]
    times = [name for name in lines if str(name) in options.date_column[:1]]
    times = times or [name for name in lines if _is_time(dataset[name])]
    times = times or [
        name for name in lines if name in dataset.dims and called(str(name), f"{YEAR}|time|date")
    ]
    if times:
        time = max(times, key=lambda name: (dataset[name].size, name in dataset.dims, name == "time"))
        return time, dataset[time].dims[0]
    largest = max(dataset.data_vars.values(), key=lambda array: array.size)
    if not largest.ndim:
        raise InputError("None of its variables runs over time. Check that it is the right file.")
    row = next((dim for dim in largest.dims if called(str(dim), f"{YEAR}|time|date")), largest.dims[0])
    return (row if row in dataset.variables else None), row


def site_dimension(dataset: xr.Dataset, row: Hashable, by: str | None) -> Hashable | None:
    if by in dataset.variables and dataset[by].ndim == 1:
        return None if dataset[by].dims[0] == row else dataset[by].dims[0]
    return by if by in dataset.dims and by != row else None


def label_source(dataset: xr.Dataset, dim: Hashable, asked: Any) -> Hashable | None:
    along = (name for name in (*dataset.variables, dim) if name == dim or dataset[name].dims == (dim,))
    return next((name for name in along if name in asked), None)


def dimension_labels(dataset: xr.Dataset, dim: Hashable, asked: Any) -> list[str]:
    """From the variable that was asked for; else the dimension's own, unless it merely counts."""
    source = label_source(dataset, dim, asked) or dim
    values = dataset[source].to_numpy()
    counts = values.dtype.kind in "iu" and values[0] <= 1 and (np.diff(values) == 1).all()
    if source == dim and counts:
        along = [dataset[name] for name in dataset.variables if dataset[name].dims == (dim,) and name != dim]
        names = [a for a in along if "cf_role" in a.attrs or called(str(a.name), f"{SITE}|name|id")]
        names = [array for array in names if len(np.unique(array)) == array.size]
        values = min(names, key=lambda a: "cf_role" not in a.attrs).to_numpy() if names else values
    for pattern, sides in ((LATITUDE, "NS"), (LONGITUDE, "EW")):
        if values.dtype.kind in "iuf" and called(str(source), pattern):
            return [f"{abs(degrees):g}{sides[int(degrees < 0)]}" for degrees in values]
    return [label_text(value) for value in values]


def position_at(dataset: xr.Dataset, place: dict[Hashable, int]) -> tuple[float, float] | None:
    found = []
    for pattern in (LATITUDE, LONGITUDE):
        for name, array in dataset.variables.items():
            spread = {dim for dim, size in array.sizes.items() if size > 1}
            is_it = called(str(name), pattern) or called(str(array.attrs.get("standard_name")), pattern)
            if is_it and array.dtype.kind in "iuf" and spread <= place.keys():
                found.append(float(array.isel({dim: place.get(dim, 0) for dim in array.dims})))
                break
    return (found[0], found[1]) if len(found) == 2 and abs(found[0]) <= 90 and abs(found[1]) <= 360 else None


def row_dates(dataset: xr.Dataset, time: Hashable, sheet: Sheet) -> np.ndarray:
    """Plain numbers or text are left for the reader of tables to date."""
    array = dataset[time]
    if not _is_time(array) or not array.size:
        return as_cells(array.to_numpy())
    times, units = array.to_numpy(), array.attrs.get("units")
    # Some models stamp a day's or month's value with the instant after it.
    bounds = dataset.get((array.attrs | array.encoding).get("bounds"))
    if bounds is not None and bounds.shape == (array.size, 2) and (bounds.to_numpy()[:, 1] == times).all():
        times = bounds.to_numpy()[:, 0]
        sheet.notes.append(f"The times of {sheet.name} end their intervals, so each was dated by its start.")
    if times.dtype.kind in "iuf":
        times = decode_times(times, str(units), str(array.attrs.get("calendar", "standard")).lower())
    dates, sheet.calendar = ordinary_dates(times)
    if sheet.calendar:
        shared = " The days that an ordinary February lacks are shown as its last."
        sheet.notes.append(
            f"Blocks follow the calendar {sheet.calendar}.{shared * (sheet.calendar != 'noleap')}"
        )
    return dates


def as_cells(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "S" or (
        values.dtype.kind == "O" and values.size and isinstance(values[0], bytes)
    ):
        codes, distinct = pd.factorize(values.astype(object))
        return np.array([*map(label_text, distinct), None], dtype=object)[codes]
    return values
