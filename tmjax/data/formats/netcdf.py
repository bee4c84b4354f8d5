"""Reading a netCDF file or an xarray object as a sheet, by the CF conventions.

The dimension of time gives the rows. A variable gives a column for each label of its other dimensions.
"""

import math
import warnings
from collections.abc import Hashable
from datetime import timedelta
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from tmjax.base.wording import flag, listing, require_known
from tmjax.cautions import Caution
from tmjax.data.formats.binaries import NETCDF
from tmjax.data.formats.calendars import decode_times, ordinary_dates, split_zone
from tmjax.data.formats.cells import label_text
from tmjax.data.formats.frames import from_memory
from tmjax.data.formats.header import MAX_COLUMNS
from tmjax.data.formats.layout import PLACES, Sheet, column_names
from tmjax.data.formats.names import LATITUDE, LONGITUDE, QUANTITY, SITE, YEAR, called
from tmjax.data.formats.sources import NotDataError, Source, check_size, require_some
from tmjax.data.formats.valid_values import valid_values
from tmjax.data.formats.zones import utc_offset
from tmjax.data.options import DataOptions
from tmjax.errors import InputError

_TIME = f"{YEAR}|time|date"
# ERA5 splits each series along this dimension, into its final part and its recent, preliminary one.
_VERSIONS = "expver"


def read_netcdf(source: Source, options: DataOptions) -> Sheet:
    with source.open_seekable() as stream:
        classic = stream.read(3) == b"CDF"
        engine: dict[str, Any] = (
            {"engine": "scipy"} if classic else {"engine": "h5netcdf", "phony_dims": "sort"}
        )
        stream.seek(0)
        try:
            with xr.open_dataset(stream, decode_cf=False, cache=False, **engine) as dataset:
                if "tmjax_format_version" in dataset.attrs:
                    raise NotDataError(
                        "It is a saved fit, not data. Give it to tmjax predict, report or compare."
                    )
                if any(str(dim).startswith("phony_dim") for dim in dataset.dims):
                    raise InputError(
                        "It is an HDF5 file, but not netCDF. Export its table as CSV or Parquet."
                    )
                return read_xarray(dataset, options, source)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, IndexError, RuntimeError) as error:
            raise InputError(
                f"The netCDF file is damaged ({str(error).strip()[:80]}). Download it again."
            ) from None


def read_xarray(data: xr.Dataset | xr.DataArray, options: DataOptions, source: Source | None = None) -> Sheet:
    """Make a sheet of an xarray object, whether or not xarray has decoded it already."""
    if any(isinstance(index.dtype, pd.DatetimeTZDtype | pd.PeriodDtype) for index in data.indexes.values()):
        return _through_pandas(data)
    empty = pd.DataFrame()
    sheet = Sheet("The data set", empty, "data set") if source is None else source.sheet(empty, NETCDF)
    sheet.has_dimensions = True
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="value" if data.name is None or data.name in data.coords else data.name)
    with warnings.catch_warnings():
        # xarray warns of variables with two fill values, and of dates that it keeps as cftime objects.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        decoded = xr.decode_cf(data, decode_times=False, decode_timedelta=False)
        _from_dataset(decoded, options, sheet)
    return sheet


def _through_pandas(data: xr.Dataset | xr.DataArray) -> Sheet:
    """Read an object that is indexed by time zones or periods, which pandas has and netCDF lacks."""
    try:
        table = data.to_pandas()
    except ValueError:
        raise InputError(
            "With a time zone or periods, an xarray object must be a table. Give it plain times, or choose "
            "one variable over time and one more dimension."
        ) from None
    return from_memory(table)


class _Column(NamedTuple):
    """A column of the sheet: one variable, at one index of each dimension other than time and the sites."""

    name: str
    variable: Hashable
    place: dict[Hashable, int]


def _from_dataset(dataset: xr.Dataset, options: DataOptions, sheet: Sheet) -> None:
    """Fill an empty sheet with a column for each variable and label. With `by`, the sites are stacked."""
    if not dataset.data_vars:
        raise InputError("It has no variables at its top level. Open its group with xarray, and pass that.")
    time, row = _time_and_its_dimension(dataset, options)
    dataset = _unragged(dataset, row)
    sites = _site_dimension(dataset, row, options.by)
    dimensions = [name for name in options.names_from if name not in PLACES]
    require_known(dimensions, [*map(str, {*dataset.dims, *dataset.variables})], "names_from", "dimension")
    variables = _variables(dataset, time, row, options, sheet)
    columns = _columns(dataset, variables, (row, sites), options, sheet)
    shape = (1 if sites is None else dataset.sizes[sites], dataset.sizes[row])
    check_size(8 * len(columns) * math.prod(shape), "Its table")
    keys: dict[str, Any] = {}
    if time is not None:
        keys[str(time)] = np.tile(_row_dates(dataset, time, sheet), shape[0])
    if sites is not None:
        labels = _dimension_labels(dataset, sites, [str(options.by)])
        keys[str(options.by)] = pd.Categorical(labels).repeat(shape[1])
        places = [_position_at(dataset, {sites: at}) or (np.nan, np.nan) for at in range(shape[0])]
        if not np.isnan(places).all():
            keys["latitude"], keys["longitude"] = np.repeat(places, shape[1], axis=0).T
    names = column_names([*keys, *(column.name for column in columns)], len(keys) + len(columns))
    cells = dict(zip(names, keys.values(), strict=False))
    named = dict(zip(names[len(keys) :], columns, strict=True))
    for variable in variables:
        own = {name: column for name, column in named.items() if column.variable == variable}
        cells |= _load_columns(dataset[variable], own, (sites, row), shape, options, sheet)
    sheet.cells = pd.DataFrame(cells, copy=False)
    sheet.labelled = {name: str(column.variable) for name, column in named.items() if column.place}
    for name, column in named.items():
        if unit := dataset[column.variable].attrs.get("units"):
            sheet.units[name] = str(unit)
        if sites is None and (position := _position_at(dataset, column.place)):
            sheet.positions[name] = position


def _unragged(dataset: xr.Dataset, row: Hashable) -> xr.Dataset:
    """Expand a ragged array of the CF conventions, so that each row has its station's name and position."""
    for name, array in dataset.data_vars.items():
        if array.attrs.get("sample_dimension") == row:
            stations, owners = array.dims[0], np.repeat(np.arange(array.size), array.to_numpy().astype(int))
        elif array.dims == (row,) and "instance_dimension" in array.attrs:
            stations, owners = array.attrs["instance_dimension"], array.to_numpy().astype(int)
        else:
            continue
        return dataset.drop_vars([name]).isel({stations: xr.Variable((row,), owners)})
    return dataset


def _variables(
    dataset: xr.Dataset, time: Hashable | None, row: Hashable, options: DataOptions, sheet: Sheet
) -> list[Hashable]:
    """Return the wanted variables that run over time, and set the others aside in `sheet`."""
    over_time = [name for name in dataset.variables if row in dataset[name].dims and name not in (time, row)]
    helpers = {
        word
        for array in dataset.variables.values()
        for attribute in ("bounds", "climatology", "ancillary_variables")
        for word in str((array.attrs | array.encoding).get(attribute, "")).split()
    }
    long = [name for name in options.names_from if name in over_time]
    if options.values_from:
        require_some(options.values_from, list(map(str, over_time)), "values_from", "variable")
    asked = (*options.columns, *options.covariates, *options.values_from, *options.date_column, options.by)
    for name in over_time:
        array = dataset[name]
        if name in asked:
            continue
        flags = {"flag_meanings", "flag_values", "flag_masks"} & array.attrs.keys()
        if name in helpers or flags or str(name).endswith(("_bnds", "_bounds")):
            sheet.set_aside[str(name)] = "describes another variable"
        elif name in dataset.coords and not _may_place_rows(str(name), options):
            sheet.set_aside[str(name)] = "a coordinate"
        elif name in options.exclude or (options.values_from and not long):
            sheet.set_aside[str(name)] = "not chosen"
        elif array.ndim > 1 and array.dtype.kind not in "iuf":
            sheet.set_aside[str(name)] = "not numbers"
    return [name for name in over_time if str(name) not in sheet.set_aside]


def _may_place_rows(name: str, options: DataOptions) -> bool:
    """Whether a coordinate may say where a row is from, as in a long table."""
    return name in options.names_from or called(name, f"{SITE}|{QUANTITY}|{LATITUDE}|{LONGITUDE}|name|id")


def _columns(
    dataset: xr.Dataset,
    variables: list[Hashable],
    along: tuple[Hashable, Hashable | None],
    options: DataOptions,
    sheet: Sheet,
) -> list[_Column]:
    """List the sheet's columns, named by their labels, and by their variable too if several have labels."""
    spread = {
        variable: [
            dim
            for dim in dataset[variable].dims
            # A file of one station is a wide table, unless its name is asked for.
            if dim not in (*along, _merged_dimension(dataset, options))
            and (dataset.sizes[dim] > 1 or _label_source(dataset, dim, options.names_from))
        ]
        for variable in variables
    }
    several = sum(map(bool, spread.values())) > 1 or len(options.values_from) > 1
    prefix = [sheet.place(name) for name in options.names_from if name in PLACES]
    columns = []
    for variable, dims in spread.items():
        sizes = [dataset.sizes[dim] for dim in dims]
        if math.prod(sizes) > MAX_COLUMNS:
            raise InputError(
                f"{variable} has {math.prod(sizes):,} series over {listing(dims)}, and the limit is "
                f"{MAX_COLUMNS:,}. Select the places that you need, as with xarray's sel or cdo sellonlatbox."
            )
        labels = [_dimension_labels(dataset, dim, options.names_from) for dim in dims]
        for place in product(*map(range, sizes)):
            words = [*prefix, *(names[at] for names, at in zip(labels, place, strict=True))]
            name = " ".join([*words, *[str(variable)] * several]) if dims else str(variable)
            columns.append(_Column(name, variable, dict(zip(dims, place, strict=True))))
    # Only what is asked for is loaded, so a few series of a large file can be fitted.
    asked = {*options.columns, *options.covariates}
    if options.columns and asked <= {column.name for column in columns}:
        unwanted = [column for column in columns if column.place and column.name not in asked]
        sheet.set_aside |= {column.name: "not chosen" for column in unwanted}
        columns = [column for column in columns if not column.place or column.name in asked]
    return columns


def _merged_dimension(dataset: xr.Dataset, options: DataOptions) -> str | None:
    """Return the dimension of ERA5's versions, unless the user's options name its labels."""
    if _VERSIONS not in dataset.dims or _VERSIONS in options.names_from:
        return None
    named = " ".join([*options.columns, *options.exclude, *options.covariates, *options.minima]).split()
    return None if set(named) & set(_dimension_labels(dataset, _VERSIONS, ())) else _VERSIONS


def _load_columns(
    array: xr.DataArray,
    columns: dict[str, _Column],
    along: tuple[Hashable | None, Hashable],
    shape: tuple[int, int],
    options: DataOptions,
    sheet: Sheet,
) -> dict[str, np.ndarray]:
    """Load all of a variable's columns in one pass, since files are compressed in blocks of time."""
    if not columns:
        return {}
    spread = list(next(iter(columns.values())).place)
    wanted = {dim: sorted({column.place[dim] for column in columns.values()}) for dim in spread}
    unspread = [dim for dim in array.dims if dim not in (*spread, *along)]
    array = array.isel({dim: at for dim, at in wanted.items() if len(at) < array.sizes[dim]})
    check_size(8 * array.size, str(array.name))
    order = [array.dims.index(dim) for dim in (*unspread, *spread, *along) if dim in array.dims]
    values = valid_values(array, list(columns), options, sheet).transpose(order)
    values, *later = values.reshape(-1, *values.shape[len(unspread) :])
    for version in later:
        values = np.asarray(np.where(pd.isna(values), version, values))
        sheet.notes.append(
            f"The parts of each series along {_VERSIONS} were joined, the first before the others."
        )
    cells = {}
    for name, column in columns.items():
        own = values[tuple(wanted[dim].index(column.place[dim]) for dim in spread)]
        cells[name] = _as_cells(np.broadcast_to(own, shape).reshape(-1))
    return cells


def _is_time(array: xr.DataArray) -> bool:
    of_cftime = array.dtype.kind == "O" and array.size and hasattr(array[0].item(), "calendar")
    return array.dtype.kind == "M" or " since " in str(array.attrs.get("units")) or bool(of_cftime)


def _time_and_its_dimension(dataset: xr.Dataset, options: DataOptions) -> tuple[Hashable | None, Hashable]:
    """Return the variable that dates the rows, if there is one, and the dimension that the rows run along."""
    lines = [name for name in dataset.variables if dataset[name].ndim == 1]
    times = [name for name in lines if str(name) in options.date_column[:1]]
    times = times or [name for name in lines if _is_time(dataset[name])]
    times = times or [name for name in lines if name in dataset.dims and called(str(name), _TIME)]
    if times:
        time = max(times, key=lambda name: (dataset[name].size, name in dataset.dims, name == "time"))
        return time, dataset[time].dims[0]
    largest = max(dataset.data_vars.values(), key=lambda array: array.size)
    if not largest.ndim:
        raise InputError("None of its variables runs over time. Check that it is the right file.")
    row = next((dim for dim in largest.dims if called(str(dim), _TIME)), largest.dims[0])
    return (row if row in dataset.variables else None), row


def _site_dimension(dataset: xr.Dataset, row: Hashable, by: str | None) -> Hashable | None:
    """Return the dimension that `by` names or runs along, unless it is that of the rows."""
    if by in dataset.variables and dataset[by].ndim == 1:
        return None if dataset[by].dims[0] == row else dataset[by].dims[0]
    return by if by in dataset.dims and by != row else None


def _label_source(dataset: xr.Dataset, dim: Hashable, asked: Any) -> Hashable | None:
    """Return the name in `asked` that is this dimension or a variable along it, if there is one."""
    along = (name for name in (*dataset.variables, dim) if name == dim or dataset[name].dims == (dim,))
    return next((name for name in along if name in asked), None)


def _dimension_labels(dataset: xr.Dataset, dim: Hashable, asked: Any) -> list[str]:
    """Return a label for each index of a dimension.

    The labels come from the variable that was asked for, or else from the dimension's own coordinate. If that
    merely counts, a variable of stations' names or codes is preferred.
    """
    source = _label_source(dataset, dim, asked) or dim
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


def _position_at(dataset: xr.Dataset, place: dict[Hashable, int]) -> tuple[float, float] | None:
    found = []
    for pattern in (LATITUDE, LONGITUDE):
        for name, array in dataset.variables.items():
            spread = {dim for dim, size in array.sizes.items() if size > 1}
            is_it = called(str(name), pattern) or called(str(array.attrs.get("standard_name")), pattern)
            if is_it and array.dtype.kind in "iuf" and spread <= place.keys():
                found.append(float(array.isel({dim: place.get(dim, 0) for dim in array.dims})))
                break
    return (found[0], found[1]) if len(found) == 2 and abs(found[0]) <= 90 and abs(found[1]) <= 360 else None


def _row_dates(dataset: xr.Dataset, time: Hashable, sheet: Sheet) -> np.ndarray:
    """Return the dates of the rows. Plain numbers or text are returned as they are, for `find_dates`."""
    array = dataset[time]
    if not _is_time(array) or not array.size:
        return _as_cells(array.to_numpy())
    times, stated = array.to_numpy(), array.attrs | array.encoding
    # Some models stamp a day's or month's value with the instant after it.
    bounds = dataset.get(stated.get("bounds"))
    if bounds is not None and bounds.shape == (array.size, 2) and (bounds.to_numpy()[:, 1] == times).all():
        times = bounds.to_numpy()[:, 0]
        sheet.notes.append(f"The times of {sheet.name} end their intervals, so each was dated by its start.")
    units, sheet.zone = split_zone(str(stated["units"])) if "units" in stated else ("", "")
    if times.dtype.kind in "iuf":
        times = decode_times(times, units, str(array.attrs.get("calendar", "standard")).lower())
    elif sheet.zone:  # xarray has moved the times from their written clock to UTC.
        ahead = timedelta(minutes=utc_offset(sheet.zone))
        times = times + (np.timedelta64(ahead) if times.dtype.kind == "M" else ahead)
    dates, sheet.calendar = ordinary_dates(times)
    if bounds is None and "bounds" in stated and pd.DatetimeIndex(dates).is_normalized:
        text = (
            f"{time} has its bounds in {stated['bounds']}, which is absent, as after a selection of "
            "variables. If its times are the ends of their intervals, each value is now dated one interval "
            f"late, and some join the next block. Keep {stated['bounds']} in the data set, and choose the "
            f"variables with {flag('columns')}."
        )
        sheet.cautions.append(Caution("lost_bounds", text))
    return dates


def _as_cells(values: np.ndarray) -> np.ndarray:
    """Decode an array of bytes as text, and return any other array unchanged."""
    holds_bytes = values.dtype.kind == "O" and values.size and isinstance(values[0], bytes)
    if values.dtype.kind == "S" or holds_bytes:
        codes, distinct = pd.factorize(values.astype(object))
        return np.array([*map(label_text, distinct), None], dtype=object)[codes]
    return values
