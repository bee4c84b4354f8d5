"""The margins as a group of a saved fit. Numbers are arrays and all text is JSON, so any name is safe."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tmjax.cautions import restored_cautions, saved_kinds
from tmjax.margins.bayes.posterior import MarginPosterior
from tmjax.margins.bayes.site_draws import SiteDraws
from tmjax.margins.block_dates import BlockDates
from tmjax.margins.design import Design
from tmjax.margins.margin import Margin
from tmjax.margins.resamples import ResampledMargins, Resamples
from tmjax.margins.terms import Model, Terms

# These fields of a Margin are saved as arrays, with these dimensions after "variable".
_SAVED = {"parameters": ("parameter",), "residuals": ("row",), "threshold": ()}
# The fields of `Resamples` are saved under these names, with these dimensions.
_OF_RESAMPLES = {
    "run_counts": ("margin_draw", "run"),
    "run_of_row": ("row",),
    "refitted": ("margin_draw", "variable"),
    "regressors": ("row", "regressor"),
    "refits": ("margin_draw", "variable", "parameter"),
}


def margins_to_dataset(margins: Any) -> xr.Dataset:
    index, parts = margins.z.index, margins.parts
    arrays = {
        name: (("variable", *dims), np.array([getattr(part, name) for part in parts]))
        for name, dims in _SAVED.items()
    }
    # The format has room for several factors of a covariance, whose norm is the standard error.
    errors = np.array([[part.standard_errors] for part in parts])
    arrays["uncertainty"] = (("variable", "factor", "parameter"), errors)
    arrays["z"] = (("row", "variable"), margins.z.to_numpy())
    arrays["index"] = (("row",), index.asi8 if isinstance(index, pd.DatetimeIndex) else index.to_numpy())
    if margins.thresholds is not None:
        arrays["frechet_threshold"] = (("variable",), margins.thresholds)
    if weights := [part.weights for part in parts if part.weights is not None]:
        arrays["weights"] = (("row",), weights[0])
    text = {
        name: getattr(margins, name) for name in ("kind", "variables", "laws", "notes", "warnings", "minima")
    }
    text["terms"] = [part.model for part in parts]
    text["design"] = asdict(margins.design)
    text["index"] = {"dtype": str(index.dtype), "name": index.name}
    if (dates := margins.dates) is not None:
        text["dates"] = {"step": dates.step, "months": dates.months, "opening": dates.opening}
        if dates.starts is not None:
            arrays["block_starts"] = (("start",), dates.starts.as_unit(index.unit).asi8)
    if (posterior := margins.sampled) is not None:
        # The draws go on the last axis, where the many parameters that are always 0 compress to nothing.
        draws = np.moveaxis(posterior.draws.parameters, 0, -1)
        arrays["posterior"] = (("variable", "parameter", "margin_draw"), draws)
        arrays["effective_draws"] = (("variable",), posterior.draws.effective)
        text["seed"] = posterior.seed
    if isinstance(posterior, ResampledMargins):
        parts_of_resamples = zip(_OF_RESAMPLES.items(), posterior.resamples, strict=True)
        arrays |= {name: (dims, values) for (name, dims), values in parts_of_resamples}
    return xr.Dataset(arrays, attrs={"margins": json.dumps(text), "cautions": saved_kinds(margins.cautions)})


def margins_fields(dataset: xr.Dataset) -> dict[str, Any]:
    """Read the arguments of `Margins` from a saved group. Format 1 has no minima, dates or posterior."""
    text = json.loads(dataset.attrs["margins"])
    arrays = {name: array.to_numpy() for name, array in dataset.data_vars.items()}
    index = pd.Index(arrays["index"].astype(text["index"]["dtype"]), name=text["index"]["name"])
    parts = tuple(
        Margin(
            law,
            Model(*(Terms(trend, season, tuple(others)) for trend, season, others in terms)),
            **{name: arrays[name][column] for name in _SAVED},
            standard_errors=np.linalg.norm(arrays["uncertainty"][column], axis=0),
            weights=arrays.get("weights"),
        )
        for column, (law, terms) in enumerate(zip(text["laws"], text["terms"], strict=True))
    )
    fields = {
        "kind": text["kind"],
        "z": pd.DataFrame(arrays["z"], index=index, columns=text["variables"]),
        "thresholds": arrays.get("frechet_threshold"),
        "design": Design(**with_tuples(text["design"])),
        "parts": parts,
        "notes": tuple(text["notes"]),
        "cautions": restored_cautions(text["warnings"], dataset.attrs.get("cautions")),
        "minima": tuple(text.get("minima", ())),
    }
    if isinstance(index, pd.DatetimeIndex):
        starts = (
            pd.DatetimeIndex(arrays["block_starts"].astype(index.dtype)) if "block_starts" in arrays else None
        )
        dates = text.get("dates", {"step": text["design"]["step"]})
        fields["dates"] = BlockDates(**with_tuples(dates), starts=starts)
    if "posterior" in arrays:
        draws = SiteDraws(np.moveaxis(arrays["posterior"], -1, 0).copy(), arrays["effective_draws"])
        fields["sampled"] = MarginPosterior(parts, draws, text["seed"])
    if "run_counts" in arrays:
        resamples = Resamples(*(arrays[name] for name in _OF_RESAMPLES))
        fields["sampled"] = ResampledMargins(parts, draws, text["seed"], resamples)
    return fields


def with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    """Turn lists into the tuples that they were before JSON held them."""
    return {name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()}
