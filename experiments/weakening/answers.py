"""Fit one simulated record, and set its joint probabilities beside the true ones."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import tmjax
from experiments.weakening.truths import TRUTHS

DAYS = pd.date_range("1981-01-01", "2020-12-31", name="date")
# The 100-year level is passed once in this many days.
PERIOD = 36_525
_NAMES = ["A", "B", "C"]
_EVENTS = {"pair": 2, "triple": 3}
# There are 100 resamples, so more draws than this add little.
_DRAWS = 200


def answers(truth: str, runs: bool, replicate: int, seed: int, family: str) -> Iterator[dict[str, Any]]:
    """Yield a row for each event, at the fit's `own` 100-year levels and at the `true` ones.

    The first judges the dependence alone. The second also has the error of carrying each margin from 40
    years to 100.
    """
    random = np.random.default_rng([seed, list(TRUTHS).index(truth), runs, replicate])
    gumbel = -np.log(-TRUTHS[truth].log_uniform(random, len(DAYS), runs))
    with warnings.catch_warnings(action="ignore", category=tmjax.TmjaxWarning):
        fit = tmjax.fit(pd.DataFrame(gumbel, DAYS, _NAMES), family=family, seed=replicate, progress=False)
        # Ctrl-C returns the draws so far, which must not pass for a finished fit on resuming.
        if fit.run["stopped"] == "interrupted":
            raise KeyboardInterrupt
        own = [
            fit.return_levels(name, periods=[PERIOD], margin_uncertainty=False).level[0] for name in _NAMES
        ]
        true = [-np.log(-np.log1p(-1 / PERIOD))] * len(_NAMES)
        groups, kinds = fit.families(), {caution.kind for caution in fit.cautions}
        of_fit = {"converged": fit.converged, "warned": "weakening" in kinds, "lasts": groups.lasts.iloc[0]}
        for event, count in _EVENTS.items():
            probability = TRUTHS[truth].all_exceed(1 / PERIOD, count)
            for kind, levels in {"own": own, "true": true}.items():
                asked = dict(zip(_NAMES[:count], levels, strict=False))
                found = fit.exceedance(asked, margin_uncertainty=kind == "true", draws=_DRAWS) / probability
                about = {"truth": truth, "runs": runs, "replicate": replicate, "event": event, "levels": kind}
                yield (
                    about | {"ratio": found.probability, "lower": found.lower, "upper": found.upper} | of_fit
                )


def summary(rows: pd.DataFrame) -> pd.DataFrame:
    """Give the median ratio to the truth and the share of intervals that cover it, over the data sets."""
    rows = rows.assign(covered=(rows.lower <= 1) & (rows.upper >= 1))
    return (
        rows.groupby(["truth", "runs", "event", "levels"], sort=False)
        .agg(
            data_sets=("ratio", "size"),
            median_ratio=("ratio", "median"),
            covered=("covered", "mean"),
            lasts=("lasts", "mean"),
            warned=("warned", "mean"),
            converged=("converged", "mean"),
        )
        .reset_index()
    )
