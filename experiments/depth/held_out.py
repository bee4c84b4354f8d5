"""Fit both depths to alternate blocks of real data, and score the other blocks."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from experiments.steps import fit_together, kept
from tmjax.comparison.leave_one_out import SCORED_DRAWS, mean_density
from tmjax.comparison.ranking import standard_error_of_sum
from tmjax.data.prepare import prepare
from tmjax.errors import InputError
from tmjax.margins.fit import fit_margins
from tmjax.model.depths import Depth
from tmjax.model.likelihood.observations import Dataset
from tmjax.posterior.pointwise import pointwise_log_likelihood
from tmjax.settings import read_settings


class Source(NamedTuple):
    """A real data set.

    Attributes:
        file: its place in the folder of data.
        options: of `tmjax.fit`, for the blocks and the margins.
        credit: who made it, and its licence.
        max_draws: a cap on the draws, for data whose chains would take too long to agree.
    """

    file: str
    options: dict[str, Any]
    credit: str
    max_draws: int | None = None


SOURCES = {
    "leeds": Source(
        "pollution/leeds_centre_daily_1993_2024.csv",
        {"block": "month", "short_blocks": "drop"},
        "Defra UK-AIR, through R's mev (Open Government Licence)",
    ),
    "irish-wind": Source(
        "extremes/irish_wind_daily.csv",
        {"block": "month", "margins": "rank"},
        "Haslett and Raftery (1989), through R's gstat (GPL)",
    ),
    "danube": Source(
        "extremes/danube_declustered.csv",
        {"block": "year", "margins": "rank"},
        "Bavarian Environmental Agency and Asadi et al. (2015), through R's graphicalExtremes (GPL-3)",
    ),
    "swiss-rain": Source(
        "extremes/swiss_summer_rain_maxima.csv",
        {"margins": "rank"},
        "R's SpatialExtremes (GPL)",
        max_draws=1000,
    ),
}
_DEPTHS: dict[str, Depth] = {"two": 2, "any": "any"}


def held_out_tables(
    name: str, data: Path, folder: Path, sampling: Mapping[str, Any]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Tabulate the gain of any depth over two levels, and each of the four fits behind it."""
    source = SOURCES[name]
    blocks = {label: _kept_scores(name, label, data, folder, sampling) for label in _DEPTHS}
    gain = (blocks["any"].score - blocks["two"].score).to_numpy()
    row = {"data": name, "variables": blocks["two"].variables[0], "blocks": len(gain)}
    row |= {f"score_{label}": table.score.sum() for label, table in blocks.items()}
    row |= {"gain": gain.sum(), "gain_se": standard_error_of_sum(gain)}
    row |= {f"converged_{label}": table.converged.all() for label, table in blocks.items()}
    fits = pd.concat(blocks, names=["depth"]).groupby(["depth", "scored_half"], sort=False)
    about = dict.fromkeys(["converged", "gap", "draws"], "first")
    by_fit = pd.concat({name: fits.agg({"score": "sum"} | about)}, names=["data"]).reset_index()
    return pd.DataFrame([row | {"credit": source.credit}]), by_fit.assign(credit=source.credit)


def bagged_gain(
    name: str, data: Path, folder: Path, sampling: Mapping[str, Any], resamples: int
) -> pd.DataFrame:
    """Tabulate the gain of the bootstrap over the posterior, both at any depth."""
    plain = _kept_scores(name, "any", data, folder, sampling)
    bagged = _kept_scores(name, "any", data, folder, {"max_draws": None, **sampling, "bootstrap": resamples})
    gain = (bagged.score - plain.score).to_numpy()
    row = {
        "data": name,
        "resamples": resamples,
        "score_any": plain.score.sum(),
        "score_bagged": bagged.score.sum(),
    }
    row |= {"gain": gain.sum(), "gain_se": standard_error_of_sum(gain)}
    row |= {"converged_any": plain.converged.all(), "converged_bagged": bagged.converged.all()}
    return pd.DataFrame([row | {"credit": SOURCES[name].credit}])


def _kept_scores(
    name: str, label: str, data: Path, folder: Path, sampling: Mapping[str, Any]
) -> pd.DataFrame:
    source = SOURCES[name]
    if not (path := data / source.file).is_file():
        raise InputError(f"{name} needs {path}. Check --data, or leave it out with --only.")
    sampling = {"max_draws": source.max_draws, **sampling}
    recipe = {"bytes": path.stat().st_size, "options": source.options, "sampling": sampling}
    return kept(
        folder, f"{name}-{label}", recipe, partial(_scores, path, source.options, _DEPTHS[label], sampling)
    )


def _scores(
    path: Path, options: Mapping[str, Any], depth: Depth, sampling: Mapping[str, Any]
) -> pd.DataFrame:
    """Score each block. The margins are those of all blocks, so that both depths score the same numbers."""
    settings = read_settings("full", options)
    records = prepare(path, settings.data, frechet=False, series=False)
    z = fit_margins(records, settings.margins)[0].z.dropna(how="all")
    odd, even = z.iloc[0::2], z.iloc[1::2]
    tables = []
    for half, unseen, fit in zip(
        ("odd", "even"), (odd, even), fit_together([even, odd], depth=depth, **sampling), strict=True
    ):
        dataset = Dataset(np.asarray(unseen[fit.variables]))
        scores = mean_density(pointwise_log_likelihood(fit.sample, dataset, SCORED_DRAWS).values)
        about = {"converged": fit.converged, "gap": fit.gap, "draws": fit.sample.draws}
        tables.append(pd.DataFrame({"scored_half": half, "score": scores, "variables": z.shape[1]} | about))
    return pd.concat(tables)
