"""Saved fits: netCDF in ArviZ's layout. Numbers are arrays and all else is JSON, so nothing is unpickled."""

import dataclasses
import json
import os
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from tmjax.base.files import atomic_path
from tmjax.base.version import __version__
from tmjax.base.wording import flag
from tmjax.cautions import restored_cautions, saved_kinds
from tmjax.data.record import Record
from tmjax.errors import InputError
from tmjax.margins.margins import Margins
from tmjax.margins.storage import with_tuples
from tmjax.mcmc.output.draws import Draws, Sample
from tmjax.mcmc.state import State
from tmjax.model.deep.tree import Tree
from tmjax.posterior.inputs import Inputs
from tmjax.posterior.margin_error import AlphaShifts
from tmjax.posterior.pointwise import pointwise_log_likelihood, without_ties
from tmjax.results.migration import from_format_1, with_keywords_alone

FORMAT_VERSION = 3
_HEADER = {
    "tmjax_format_version": FORMAT_VERSION,
    "inference_library": "tmjax",
    "inference_library_version": __version__,
}
# ArviZ keeps the name "variable" for a dimension of its own.
_PER_DRAW, _PER_VARIABLE = ("chain", "draw"), ("chain", "draw", "column")
_UNDECODED: dict[str, Any] = {"engine": "h5netcdf", "decode_times": False, "decode_timedelta": False}
_TABLES = "values", "covariates", "left_out", "series"
_BY_BLOCK = {"times": ("values_row", "values_column"), "block_rows": ("values_row",)}
# The group `log_likelihood` holds this many draws. Its values are rounded to this step, so they compress.
_SCORED_DRAWS, _SCORE_STEP = 1000, 2.0**-22
# A compressed piece of this many float64 values is 1 MiB, the default size of HDF5's cache.
_VALUES_IN_A_PIECE = 2**17


class SavedFit(NamedTuple):
    """The arguments of a `Fit`."""

    sample: Sample
    record: Record
    margins: Margins
    settings: dict[str, Any]
    run: dict[str, Any]
    alpha_shifts: AlphaShifts | None


def fit_to_datatree(fit: SavedFit) -> xr.DataTree:
    sample = fit.sample
    draws = {"chain": np.arange(sample.chains), "draw": np.arange(sample.draws)}
    coordinates = draws | {"column": np.array(fit.margins.variables, object)}
    posterior = {"alpha0": (_PER_DRAW, sample.alpha0), "within": (_PER_VARIABLE, sample.within)}
    statistics = {
        "total_log_likelihood": (_PER_DRAW, sample.log_likelihood),
        "tree": (_PER_VARIABLE, sample.tree),
        **_states_to_arrays(sample),
    }
    observed = {"z": (("block", "column"), fit.margins.z.to_numpy())}
    groups = {
        "/": xr.Dataset(attrs=_HEADER | {"settings": json.dumps(fit.settings), "run": json.dumps(fit.run)}),
        "posterior": xr.Dataset(posterior, coordinates),
        "sample_stats": xr.Dataset(statistics, coordinates),
        "log_likelihood": _pointwise_to_dataset(fit),
        "observed_data": xr.Dataset(observed, {"column": coordinates["column"]}),
        "constant_data": _record_to_dataset(fit.record),
        "margins": fit.margins.to_dataset(),
    }
    if (shifts := fit.alpha_shifts) is not None:
        below = ("margin_draw", "level", "column"), shifts.below
        groups["alpha_shifts"] = xr.Dataset({"root": ("margin_draw", shifts.root), "below": below})
    return xr.DataTree.from_dict(groups)


def _pointwise_to_dataset(fit: SavedFit) -> xr.Dataset:
    """Return each block's log likelihood, for `arviz.loo`. It is never read back, as the rest implies it."""
    dataset = Inputs(fit.record, fit.margins, fit.settings).dataset
    scored = pointwise_log_likelihood(fit.sample, dataset, _SCORED_DRAWS)
    values = without_ties(np.round(scored.values / _SCORE_STEP) * _SCORE_STEP)
    coordinates = {"chain": scored.chains, "draw": scored.draws, "block": scored.rows}
    return xr.Dataset({"z": ((*_PER_DRAW, "block"), values)}, coordinates)


def _states_to_arrays(sample: Sample) -> dict[str, Any]:
    if sample.any_depth:
        return {
            "tree_order": ((*_PER_DRAW, "place"), sample.states.order),
            "tree_heights": ((*_PER_DRAW, "gap"), sample.states.heights),
        }
    return {
        "partition": (_PER_VARIABLE, sample.partition),
        "partition_alpha0": (_PER_DRAW, sample.sampler_alpha0),
        "partition_alpha": (_PER_VARIABLE, sample.alpha),
    }


def _states_from_arrays(arrays: Mapping[Hashable, Any]) -> State | Tree:
    if "tree_order" in arrays:
        return Tree(order=arrays["tree_order"], heights=arrays["tree_heights"])
    return State(
        labels=arrays["partition"], alpha0=arrays["partition_alpha0"], alpha=arrays["partition_alpha"]
    )


def sites_to_datatree(fits: Mapping[str, xr.DataTree]) -> xr.DataTree:
    # A site's name may be one that netCDF does not allow for a group.
    children = {f"site_{number}": tree for number, tree in enumerate(fits.values())}
    return xr.DataTree(xr.Dataset(attrs=_HEADER | {"sites": json.dumps(list(fits))}), children)


def write(tree: xr.DataTree, path: str | os.PathLike[str]) -> None:
    encoding = {
        node.path: {name: _packed(array.shape) for name, array in node.data_vars.items() if array.size > 1000}
        for node in tree.subtree
    }
    try:
        with atomic_path(path) as scratch:
            tree.to_netcdf(scratch, engine="h5netcdf", encoding=encoding)
    except OSError as error:
        raise InputError(
            f"Could not write {path}: {error.strerror or error}. Save to another place."
        ) from None


def _packed(shape: tuple[int, ...]) -> dict[str, Any]:
    """Compress in pieces of whole draws, since a draw repeats its own α's and those of the draw before."""
    piece, room = [], _VALUES_IN_A_PIECE
    for length in reversed(shape):
        piece.append(min(length, room))
        room //= piece[-1]
    return {"zlib": True, "complevel": 1, "chunksizes": tuple(reversed(piece))}


def read(path: str | os.PathLike[str]) -> SavedFit | dict[str, SavedFit]:
    """Read the parts of a saved fit, or of each site's fit if the file has several."""
    file = Path(path).expanduser()
    file = file / "fit.nc" if file.is_dir() else file
    if not file.is_file():
        raise InputError(
            f"There is no saved fit at {file}. Give the file or folder in which one was saved. Only a fit "
            f"made without {flag('tally', in_python='tmjax.tally')} can be saved."
        )
    try:
        # Given a path, xarray may answer from a file that ArviZ has open and a later save has replaced.
        with file.open("rb") as stream, xr.open_datatree(stream, **_UNDECODED) as tree:
            if "tmjax_format_version" not in tree.attrs:
                raise InputError(f"{file} is netCDF, but not a fit saved by tmjax. Give a fit's own file.")
            version = int(tree.attrs["tmjax_format_version"])
            if version > FORMAT_VERSION:
                raise InputError(f"{file} has format {version}, from a newer tmjax than this. Upgrade tmjax.")
            if "sites" not in tree.attrs:
                return _read_fit(tree)
            sites = enumerate(json.loads(tree.attrs["sites"]))
            return {site: _read_fit(tree.children[f"site_{number}"]) for number, site in sites}
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{file} is not a fit saved by tmjax, or is damaged ({error}). Fit the data again."
        ) from None


def _read_fit(tree: xr.DataTree) -> SavedFit:
    statistics, data, saved_margins = (
        tree.children[name].to_dataset() for name in ("sample_stats", "constant_data", "margins")
    )
    arrays: dict[Hashable, Any] = {name: array.to_numpy() for name, array in statistics.items()}
    settings, run = json.loads(tree.attrs["settings"]), json.loads(tree.attrs["run"])
    draws = Draws(states=_states_from_arrays(arrays), log_likelihood=arrays["total_log_likelihood"])
    # In a fit that does not mention superchains, every chain had a start of its own.
    sample = Sample.of(draws, run.get("superchains") or 0)
    record, margins, shifts = _record_from_dataset(data), Margins.from_dataset(saved_margins), None
    if int(tree.attrs["tmjax_format_version"]) == 1:
        record, margins = from_format_1(record, margins, settings)
    record, margins, run = with_keywords_alone(record, margins, run, settings)
    if "alpha_shifts" in tree.children:
        saved = tree.children["alpha_shifts"]
        shifts = AlphaShifts(root=saved["root"].to_numpy(), below=saved["below"].to_numpy())
    return SavedFit(sample, record, margins, settings, run, shifts)


def _record_to_dataset(record: Record) -> xr.Dataset:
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


def _record_from_dataset(dataset: xr.Dataset) -> Record:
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
