"""A site's data as a group of a saved fit."""

import dataclasses
import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tmjax.cautions import restored_cautions, saved_kinds
from tmjax.data.record import Record
from tmjax.margins.storage import with_tuples

_TABLES = "values", "covariates", "left_out", "series"
_BY_BLOCK = {"times": ("values_row", "values_column"), "block_rows": ("values_row",)}


def record_to_dataset(record: Record) -> xr.Dataset:
    text: dict[str, Any] = {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
    kinds, text["warnings"] = saved_kinds(text.pop("cautions")), record.warnings
    # Positions are saved outside the record, since earlier releases refuse a field that they do not know.
    positions = json.dumps(text.pop("positions"))
    arrays: dict[str, Any] = {}
    for name, dimensions in _BY_BLOCK.items():
        if (values := text.pop(name)) is not None:
            arrays[name] = dimensions, values
    for name in _TABLES:
        if (table := text[name]) is not None:
            index = table.index
            stamps = index.asi8 if isinstance(index, pd.DatetimeIndex) else index
            arrays[name] = (
                (f"{name}_row", f"{name}_column"),
                table.to_numpy(int if name == "left_out" else float),
            )
            text[name] = {"columns": list(table), "dtype": str(index.dtype), "name": index.name}
            if name == "left_out":
                text[name]["index"] = index.tolist()
            else:
                arrays[f"{name}_index"] = (f"{name}_row",), np.asarray(stamps)
    return xr.Dataset(arrays, attrs={"record": json.dumps(text), "cautions": kinds, "positions": positions})


def record_from_dataset(dataset: xr.Dataset) -> Record:
    text = json.loads(dataset.attrs["record"])
    fields = with_tuples(text)
    fields["cautions"] = restored_cautions(fields.pop("warnings"), dataset.attrs.get("cautions"))
    positions = json.loads(dataset.attrs.get("positions", "{}"))
    fields["positions"] = {name: tuple(place) for name, place in positions.items()}
    for name in _TABLES:
        if (saved := text.get(name)) is not None:
            labels = saved["index"] if "index" in saved else dataset[f"{name}_index"].to_numpy()
            index = pd.Index(labels, saved["dtype"], name=saved["name"])
            fields[name] = pd.DataFrame(dataset[name].to_numpy(), index, saved["columns"])
    fields |= {name: dataset[name].to_numpy() for name in _BY_BLOCK if name in dataset}
    return Record(**fields)
