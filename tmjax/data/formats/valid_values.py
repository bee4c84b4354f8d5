"""Removing the invalid values that xarray leaves in: netCDF's default fills, and those out of range."""

from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool

from tmjax.base.wording import counted, flag
from tmjax.cautions import Caution
from tmjax.data.formats.layout import Sheet
from tmjax.data.options import DataOptions

# What the netCDF library writes where nothing was written, unless the variable names its own fill value.
# Bytes are left out, since the conventions let them use all their values.
_DEFAULT_FILLS = {
    **{"int16": 1 - 2**15, "int32": 1 - 2**31, "int64": 2 - 2**63},
    **{"uint16": 2**16 - 1, "uint32": 2**32 - 1, "uint64": 2**64 - 2},
    **{"float32": 9.96921e36, "float64": 9.969209968386869e36},
}
KEEP_ALL = "valid_range"


class _Packing:
    """How a variable's numbers were stored, which is also how its attributes give numbers."""

    def __init__(self, array: xr.DataArray) -> None:
        stored = array.encoding
        self.scale, self.offset = float(stored.get("scale_factor", 1)), float(stored.get("add_offset", 0))
        self.type = np.dtype(stored.get("dtype", array.dtype))
        self.unsigned = self.type.kind == "i" and str(stored.get("_Unsigned")).lower() == "true"

    def unpacked(self, number: float) -> float:
        wraps = self.unsigned and number < 0
        return (float(number) + wraps * 256.0**self.type.itemsize) * self.scale + self.offset

    def margin(self, number: float) -> float:
        """How near a value must be to equal this number, since it may have been unpacked in float32."""
        return max(abs(self.scale) / 2 * (self.type.kind in "iu"), 2e-7 * abs(number))


def valid_values(array: xr.DataArray, columns: list[str], options: DataOptions, sheet: Sheet) -> np.ndarray:
    """Load a variable with NaN for its invalid values, and say in `sheet` what was removed.

    `columns` are the names that its series get.
    """
    values, packing = array.to_numpy(), _Packing(array)
    if values.dtype.kind not in "iuf":
        return values
    values = values.astype(float)
    if (
        "_FillValue" not in array.encoding
        and "dtype" in array.encoding
        and packing.type.name in _DEFAULT_FILLS
    ):
        fill = packing.unpacked(_DEFAULT_FILLS[packing.type.name])
        if (unwritten := np.abs(values - fill) <= packing.margin(fill)).any():
            values[unwritten] = np.nan
            sheet.notes.append(
                f"{array.name}: {counted(int(unwritten.sum()), 'unwritten value')} read as missing."
            )
    if KEEP_ALL in options.not_missing:
        return values
    for side, outside in _out_of_range(values, array.attrs, packing).items():
        removed, values[outside] = values[outside], np.nan
        text = (
            f"{array.name}: {counted(len(removed), 'value')} {'above' if side > 0 else 'below'} its valid "
            f"range read as missing, {'up' if side > 0 else 'down'} to {side * (side * removed).max():g}."
        )
        extreme_for = [name for name in columns if (name in options.minima) == (side < 0)]
        wanted = not options.columns or not set(extreme_for).isdisjoint(options.columns)
        # One number that is repeated is a code for a missing value.
        if extreme_for and wanted and (len(removed) == 1 or np.ptp(removed) > 0):
            text += (
                " They are its most extreme, so return levels are too mild if they are real, as when the "
                "units were changed and the range was not. To keep them, give "
                f"{flag('not_missing', KEEP_ALL)}."
            )
            sheet.cautions.append(
                Caution("removed_extremes", text, () if options.names_from else extreme_for)
            )
        else:
            sheet.notes.append(text)
    return values


def _out_of_range(
    values: np.ndarray, attributes: dict[Any, Any], packing: _Packing
) -> dict[int, Bool[np.ndarray, "..."]]:
    """Mark the values that lie too low (-1) and too high (1), for each side that has any."""
    bounds: Any = attributes.get("valid_range")
    if np.shape(bounds) != (2,):
        bounds = [attributes.get("valid_min"), attributes.get("valid_max")]
    found = {}
    for side, bound in zip((-1, 1), bounds, strict=True):
        if not isinstance(bound, int | float | np.number):
            continue
        # Bounds are meant to be packed as the data are, but those of another type are in the data's units.
        packed = packing.type.kind == "f" or not isinstance(bound, float | np.floating)
        limit = packing.unpacked(float(bound)) if packed else float(bound)
        side = -side if packed and packing.scale < 0 else side
        if (outside := side * (values - limit) > packing.margin(limit)).any():
            found[side] = outside
    return found
