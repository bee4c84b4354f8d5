"""Many arrays as one variable of netCDF, in NumPy's .npz layout and without pickles.

Each variable takes netCDF several milliseconds to write. That is too slow for a run that saves again and
again, and must do so within seconds when its job ends.
"""

import io
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

# The groups of one site, by their names.
Groups = dict[str, xr.Dataset]


def packed(arrays: Mapping[str, Any], **attributes: str) -> xr.Dataset:
    content = io.BytesIO()
    np.savez(content, **arrays)
    return xr.Dataset({"arrays": ("byte", np.frombuffer(content.getbuffer(), np.uint8))}, attrs=attributes)


def unpacked(dataset: xr.Dataset) -> dict[str, np.ndarray]:
    with np.load(io.BytesIO(dataset["arrays"].to_numpy().tobytes()), allow_pickle=False) as arrays:
        return dict(arrays)


def packed_sites(sites: Sequence[Groups]) -> xr.Dataset:
    """Pack the variables and attributes of every group. Coordinates are left out, as they are never read."""
    arrays: dict[str, np.ndarray] = {}

    def layout_of(group: xr.Dataset, path: str) -> dict[str, Any]:
        variables = {name: group.variables[name] for name in group.data_vars}
        for name, variable in variables.items():
            values = variable.to_numpy()
            arrays[f"{path}.{name}"] = values.astype(str) if values.dtype == object else values
        return {"path": path, "attrs": group.attrs, "dims": {name: v.dims for name, v in variables.items()}}

    layout = [
        {name: layout_of(group, f"{number}.{name}") for name, group in groups.items()}
        for number, groups in enumerate(sites)
    ]
    return packed(arrays, layout=json.dumps(layout))


def unpacked_sites(dataset: xr.Dataset) -> list[Groups]:
    arrays = unpacked(dataset)

    def group_of(path: str, attrs: dict[str, Any], dims: dict[str, list[str]]) -> xr.Dataset:
        return xr.Dataset({name: (its, arrays[f"{path}.{name}"]) for name, its in dims.items()}, attrs=attrs)

    return [
        {name: group_of(**group) for name, group in site.items()}
        for site in json.loads(dataset.attrs["layout"])
    ]
