"""Saved fits: netCDF in ArviZ's layout. Numbers are arrays and all else is JSON, so nothing is unpickled."""

import dataclasses
import json
import os
import zipfile
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from tmjax.base.files import Stamp, stamp_of, with_home
from tmjax.base.version import __version__
from tmjax.cautions import Caution
from tmjax.data.record import Record
from tmjax.errors import InputError
from tmjax.margins.fit import with_record
from tmjax.margins.margins import Margins
from tmjax.margins.options import MarginOptions
from tmjax.mcmc.output.collect import KeepDraws
from tmjax.mcmc.output.draws import Draws, Sample
from tmjax.mcmc.run.bagged_run import BaggedRun
from tmjax.mcmc.run.outcome import Run
from tmjax.mcmc.state import State
from tmjax.model.deep.tree import Tree
from tmjax.posterior.inputs import Inputs
from tmjax.posterior.margin_error import AlphaShifts
from tmjax.posterior.pointwise import pointwise_log_likelihood, without_ties
from tmjax.results.migration import from_format_1, with_keywords_alone
from tmjax.results.netcdf import opened
from tmjax.results.packing import Groups, packed_sites, unpacked_sites
from tmjax.results.record_storage import record_from_dataset, record_to_dataset
from tmjax.results.run_storage import run_from_dataset, run_to_dataset
from tmjax.results.site import Site

FORMAT_VERSION = 6
_HEADER = {
    "tmjax_format_version": FORMAT_VERSION,
    "inference_library": "tmjax",
    "inference_library_version": __version__,
}
# ArviZ keeps the name "variable" for a dimension of its own.
_PER_DRAW, _PER_VARIABLE = ("chain", "draw"), ("chain", "draw", "column")
# The attribute of a file from `run_to_datatree`, which says whether its run is a "fit" or a "tally".
_BRIEF = "tmjax_run_of"
# The one group of many sites whose run is under way.
_PACKED = "packed_sites"
# The group `log_likelihood` holds this many draws. Its values are rounded to this step, so they compress.
_SCORED_DRAWS, _SCORE_STEP = 1000, 2.0**-22
_UNVERIFIED = Caution(
    "unverified",
    "This fit's file has lost its checksum, as when another program writes it anew, so damage to it cannot "
    "be ruled out. Use the file that tmjax wrote, if you have it.",
)


class SavedFit(NamedTuple):
    """The arguments of a `Fit`."""

    sample: Sample
    record: Record
    margins: Margins
    settings: dict[str, Any]
    run: dict[str, Any]
    alpha_shifts: AlphaShifts | None
    outcome: Run | None


Saved = SavedFit | Site


def fit_to_datatree(fit: SavedFit) -> xr.DataTree:
    sample = fit.sample
    site = Site(fit.record, fit.margins, fit.settings, fit.run, fit.outcome, keep_draws=True)
    groups = _site_groups(site) | _draw_groups(Draws(sample.states, sample.log_likelihood), site)
    groups["posterior"].update(
        {"alpha0": (_PER_DRAW, sample.alpha0), "within": (_PER_VARIABLE, sample.within)}
    )
    groups["sample_stats"]["tree"] = _PER_VARIABLE, sample.tree
    # ArviZ would take these values for those of a user's own likelihood, or pooled draws for a posterior.
    if "log_likelihood" not in fit.settings and "bootstrap" not in fit.settings:
        groups["log_likelihood"] = _pointwise_to_dataset(fit)
    if (shifts := fit.alpha_shifts) is not None:
        below = ("margin_draw", "level", "column"), shifts.below
        groups["alpha_shifts"] = xr.Dataset({"root": ("margin_draw", shifts.root), "below": below})
    return xr.DataTree.from_dict(groups)


def runs_to_datatree(sites: Sequence[Site]) -> xr.DataTree:
    """Convert what cannot be worked out again, and nothing that is slow to. A tally has no more than that."""
    if sites[0].name is None:
        return run_to_datatree(sites[0])
    header = xr.Dataset(attrs=_HEADER | {"sites": json.dumps([site.name for site in sites])})
    return xr.DataTree.from_dict({"/": header, _PACKED: packed_sites([_run_groups(site) for site in sites])})


def run_to_datatree(site: Site) -> xr.DataTree:
    return xr.DataTree.from_dict(_run_groups(site))


def _run_groups(site: Site) -> Groups:
    # Resamples are kept, since another version of NumPy may draw others from the same seed.
    sampled = site.margins.sampled if "bootstrap" in site.settings else None
    groups = _site_groups(site._replace(margins=dataclasses.replace(site.margins, sampled=sampled)))
    groups["/"].attrs[_BRIEF] = "fit" if site.keep_draws else "tally"
    if site.outcome and isinstance(site.outcome.collected, KeepDraws):
        draws = site.outcome.draws
        groups |= _draw_groups(draws, site)
        is_deep = isinstance(draws.states, Tree)
        root_alpha = draws.states.heights.max(-1) if is_deep else draws.states.forest().root_alpha
        groups["posterior"]["alpha0"] = _PER_DRAW, root_alpha
    return groups


def _site_groups(site: Site) -> Groups:
    columns = {"column": np.array(site.margins.variables, object)}
    groups = {
        "/": xr.Dataset(attrs=_HEADER | {"settings": json.dumps(site.settings), "run": json.dumps(site.run)}),
        "observed_data": xr.Dataset({"z": (("block", "column"), site.margins.z.to_numpy())}, columns),
        "constant_data": record_to_dataset(site.record),
        "margins": site.margins.to_dataset(),
    }
    return groups | ({"run_state": run_to_dataset(site.outcome)} if site.outcome else {})


def _draw_groups(draws: Draws, site: Site) -> Groups:
    chains, length = draws.log_likelihood.shape
    coordinates = {
        "chain": np.arange(chains),
        "draw": np.arange(length),
        "column": np.array(site.margins.variables, object),
    }
    statistics = {
        "total_log_likelihood": (_PER_DRAW, draws.log_likelihood),
        **_states_to_arrays(draws.states),
    }
    if site.outcome and (family := getattr(site.outcome.collected, "family", None)) is not None:
        statistics["family"] = _PER_VARIABLE, family
    return {"posterior": xr.Dataset(coords=coordinates), "sample_stats": xr.Dataset(statistics, coordinates)}


def _pointwise_to_dataset(fit: SavedFit) -> xr.Dataset:
    """Return each block's log likelihood, for `arviz.loo`. It is never read back, as the rest implies it."""
    dataset = Inputs(fit.record, fit.margins, fit.settings).dataset
    scored = pointwise_log_likelihood(fit.sample, dataset, _SCORED_DRAWS)
    values = without_ties(np.round(scored.values / _SCORE_STEP) * _SCORE_STEP)
    coordinates = {"chain": scored.chains, "draw": scored.draws, "block": scored.rows}
    return xr.Dataset({"z": ((*_PER_DRAW, "block"), values)}, coordinates)


def _states_to_arrays(states: State | Tree) -> dict[str, Any]:
    if isinstance(states, Tree):
        return {
            "tree_order": ((*_PER_DRAW, "place"), states.order),
            "tree_heights": ((*_PER_DRAW, "gap"), states.heights),
        }
    return {
        "partition": (_PER_VARIABLE, states.labels),
        "partition_alpha0": (_PER_DRAW, states.alpha0),
        "partition_alpha": (_PER_VARIABLE, states.alpha),
    }


def _states_from_arrays(statistics: xr.Dataset) -> State | Tree:
    arrays: dict[Any, Any] = {name: array.to_numpy() for name, array in statistics.items()}
    if "tree_order" in arrays:
        return Tree(order=arrays["tree_order"], heights=arrays["tree_heights"])
    return State(
        labels=arrays["partition"], alpha0=arrays["partition_alpha0"], alpha=arrays["partition_alpha"]
    )


def sites_to_datatree(fits: Mapping[str, xr.DataTree]) -> xr.DataTree:
    # A site's name may be one that netCDF does not allow for a group.
    children = {f"site_{number}": tree for number, tree in enumerate(fits.values())}
    return xr.DataTree(xr.Dataset(attrs=_HEADER | {"sites": json.dumps(list(fits))}), children)


def read(path: str | os.PathLike[str]) -> tuple[Saved | dict[str, Saved], Stamp]:
    """Read the parts of a saved fit, or of each site's fit if the file has several, and stamp the file."""
    file = with_home(path)
    file = file / "fit.nc" if file.is_dir() else file
    if not file.is_file():
        raise InputError(f"There is no saved fit at {file}. Give the file or folder in which one was saved.")
    try:
        content = file.read_bytes()
        with opened(content, file) as (tree, lost_its_checksum):
            if "tmjax_format_version" not in tree.attrs:
                raise InputError(f"{file} is netCDF, but not a fit saved by tmjax. Give a fit's own file.")
            version = int(tree.attrs["tmjax_format_version"])
            if version > FORMAT_VERSION:
                raise InputError(f"{file} has format {version}, from a newer tmjax than this. Upgrade tmjax.")
            doubts = [_UNVERIFIED] * lost_its_checksum
            if "sites" not in tree.attrs:
                return _read_site(_groups_of(tree), doubts), stamp_of(content)
            names = json.loads(tree.attrs["sites"])
            if _PACKED in tree.children:
                sites = unpacked_sites(tree.children[_PACKED].to_dataset())
            else:
                sites = [_groups_of(tree.children[f"site_{number}"]) for number in range(len(names))]
            saved = {name: _read_site(groups, doubts) for name, groups in zip(names, sites, strict=True)}
            return saved, stamp_of(content)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{file} is not a fit saved by tmjax, or is damaged ({error}). Fit the data again."
        ) from None


def _groups_of(tree: xr.DataTree) -> Groups:
    return {"/": tree.to_dataset()} | {name: child.to_dataset() for name, child in tree.children.items()}


def _read_site(groups: Groups, doubts: Sequence[Caution]) -> Saved:
    header = groups["/"].attrs
    settings, run = json.loads(header["settings"]), json.loads(header["run"])
    record, margins = record_from_dataset(groups["constant_data"]), Margins.from_dataset(groups["margins"])
    if int(header["tmjax_format_version"]) == 1:
        record, margins = from_format_1(record, margins, settings)
    record, margins, run = with_keywords_alone(record, margins, run, settings)
    record = dataclasses.replace(record, cautions=(*record.cautions, *doubts))

    kept = KeepDraws()
    if "sample_stats" in groups:
        statistics = groups["sample_stats"]
        kept.add(Draws(_states_from_arrays(statistics), statistics["total_log_likelihood"].to_numpy()))
    outcome = (
        run_from_dataset(groups["run_state"], kept if kept.draws else None) if "run_state" in groups else None
    )
    if isinstance(outcome, BaggedRun):
        if outcome.length and "family" in settings:
            outcome = outcome.with_families(statistics["family"].to_numpy())
        return Site(record, margins, settings, run, outcome, keep_draws=True)
    if _BRIEF in header:
        margins = with_record(margins, record, MarginOptions.among(settings), settings["seed"])
        return Site(record, margins, settings, run, outcome, keep_draws=header[_BRIEF] == "fit")

    if not kept.draws:
        raise KeyError("sample_stats")
    shifts = None
    if "alpha_shifts" in groups:
        shifts = AlphaShifts(*(groups["alpha_shifts"][name].to_numpy() for name in ("root", "below")))
    # In a fit that does not mention superchains, every chain had a start of its own.
    sample = Sample.of(kept.joined(), run.get("superchains") or 0)
    return SavedFit(sample, record, margins, settings, run, shifts, outcome)
