"""Opening a netCDF file, and applying what the CF conventions say of its numbers."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tmjax.data.formats.binaries import NETCDF
from tmjax.data.formats.dimensions import from_dataset
from tmjax.data.formats.frames import from_memory
from tmjax.data.formats.layout import Sheet
from tmjax.data.formats.sources import NotDataError, Source
from tmjax.data.options import DataOptions
from tmjax.errors import InputError

# What the netCDF library writes where nothing was written, unless the variable names its own fill value.
_DEFAULT_FILLS = {
    "int16": -32767,
    "int32": -2147483647,
    "float32": 9.96921e36,
    "float64": 9.969209968386869e36,
}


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
    """Whether or not xarray has decoded it already."""
    if any(isinstance(index.dtype, pd.DatetimeTZDtype | pd.PeriodDtype) for index in data.indexes.values()):
        return _through_pandas(data)
    sheet = Sheet("The data set", pd.DataFrame(), "data set", has_dimensions=True)
    if source is not None:
        sheet.name, sheet.folder, sheet.kind = source.name, source.folder, NETCDF
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="value" if data.name is None or data.name in data.coords else data.name)
    with warnings.catch_warnings():
        # These are of two fill values, or of dates that are kept as cftime's.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        decoded = xr.decode_cf(data, decode_times=False, decode_timedelta=False)
        from_dataset(decoded, options, sheet, _valid_values)
    return sheet


def _through_pandas(data: xr.Dataset | xr.DataArray) -> Sheet:
    """For time zones and periods, which are pandas's own and have no form in netCDF."""
    try:
        table = data.to_pandas()
    except ValueError:
        raise InputError(
            "With a time zone or periods, an xarray object must be a table. Give it plain times, or choose "
            "one variable over time and one more dimension."
        ) from None
    return from_memory(table)


def _valid_values(array: xr.DataArray) -> Any:
    """Its values, without those that xarray leaves in: default fills, and any outside the valid range."""
    values, attributes, stored = array.to_numpy(), array.attrs, array.encoding
    if values.dtype.kind not in "iuf":
        return values
    values = values.astype(float)
    scale, offset = float(stored.get("scale_factor", 1)), float(stored.get("add_offset", 0))
    stored_type = np.dtype(stored.get("dtype", array.dtype))
    # Unpacking may have been done in single precision.
    margin = abs(scale) / 2 if stored_type.kind in "iu" else 0
    if "_FillValue" not in stored and "dtype" in stored and stored_type.name in _DEFAULT_FILLS:
        fill = _DEFAULT_FILLS[stored_type.name] * scale + offset
        values[np.abs(values - fill) <= (margin or 1e-6 * abs(fill))] = np.nan
    bounds = [attributes.get("valid_min"), attributes.get("valid_max")]
    for side, bound in zip((-1, 1), _pair(attributes.get("valid_range")) or bounds, strict=True):
        if not isinstance(bound, int | float | np.number):
            continue
        # Bounds are meant to be packed as the data are, but those of another type are in the data's units.
        packed = stored_type.kind == "f" or not isinstance(bound, float | np.floating)
        limit, sign = (float(bound) * scale + offset, np.sign(scale)) if packed else (float(bound), 1)
        values[side * sign * (values - limit) > max(margin, 1e-7 * abs(limit))] = np.nan
    return values


def _pair(attribute: Any) -> list[Any] | None:
    return list(attribute) if np.shape(attribute) == (2,) else None
