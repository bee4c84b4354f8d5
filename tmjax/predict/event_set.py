"""Many simulated years, as a table of their blocks or of their events."""

import numpy as np
import pandas as pd
from jaxtyping import Int

from tmjax.base.memory import available_bytes
from tmjax.base.validation import whole_number
from tmjax.base.wording import flag
from tmjax.errors import InputError
from tmjax.model.families.copulas import Copulas
from tmjax.predict.baseline import Baseline
from tmjax.predict.cautioning import check_variables, warn_of_ranks
from tmjax.predict.joint_draws import with_margins
from tmjax.predict.law import in_own_units
from tmjax.predict.levels import runs_of_variable
from tmjax.predict.predictive import as_table
from tmjax.predict.span import block_name

# The posterior is thinned to this many numbered draws, which are the same for every seed.
DRAWS = 1000
_VALUES_AT_ONCE = 500_000


def event_set(models: Copulas, baseline: Baseline, years: int, draw: int | None, seed: int) -> pd.DataFrame:
    """Compute `Fit.event_set`. All blocks of a year come from one draw of the posterior."""
    whole_number(years, flag("years"))
    whole_number(seed, flag("seed"), least=0)
    if draw is not None:
        whole_number(draw, flag("draw"), least=0, most=DRAWS - 1)
    span, thresholds = baseline.span, baseline.inputs.margins.thresholds
    columns, generator = list(range(models.forest.size)), np.random.default_rng(seed)
    _check_size(baseline, years)
    check_variables(baseline, columns, by_name=False)
    warn_of_ranks(baseline, columns, 1 / (years * span.counts.sum()))
    rows = ((np.arange(DRAWS) + 0.5) * len(models) / DRAWS).astype(int)
    trees, _, margins = with_margins(models, baseline, columns, rows, seed=0)
    # Simulated rows are independent, so a year gets only as many as there are runs.
    runs = np.mean([runs_of_variable(baseline, column, DRAWS, seed=0) for column in columns], axis=0)
    draw_of_year = np.resize(generator.permutation(DRAWS), years) if draw is None else np.full(years, draw)
    years_at_once = int(_VALUES_AT_ONCE / (span.counts.sum() * len(columns))) + 1
    parts = []
    for number, own_years in pd.Series(draw_of_year).groupby(draw_of_year).indices.items():
        for first in range(0, len(own_years), years_at_once):
            year, slot = _rows(baseline, own_years[first : first + years_at_once], runs[number], generator)
            z = trees[number].sample(len(year), generator)
            kept = slice(None) if thresholds is None else (z > thresholds[:, None]).any(axis=0)
            parts.append((year[kept], slot[kept], in_own_units(margins[number], z[:, kept], slot[kept]).T))
    year, slot, values = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(year, kind="stable")
    table = as_table(models, baseline, values[order])
    labels = _labels(baseline, year[order], slot[order]) | {"draw": draw_of_year[year[order]]}
    for place, (name, column) in enumerate(labels.items()):
        while name in table:  # A variable keeps its name.
            name += "_"
        table.insert(place, name, column)
    table.attrs |= {"years": years, "row": _describe(baseline, float(runs.mean()), draw)}
    return table


def _check_size(baseline: Baseline, years: int) -> None:
    thresholds, size = baseline.inputs.margins.thresholds, len(baseline.fitted)
    kept = 1 if thresholds is None else (baseline.inputs.margins.z > thresholds).any(axis=1).mean()
    if 32 * (size + 4) * (rows := years * baseline.span.counts.sum() * kept) > available_bytes():
        raise InputError(
            f"{years:,} years have about {rows:,.0f} rows, which do not fit in memory. Lower "
            f"{flag('years')}, and vary the seed."
        )


def _rows(
    baseline: Baseline, years: Int[np.ndarray, " years"], runs: float, generator: np.random.Generator
) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
    """Return the year and the slot of each row of some years."""
    mean = np.tile(runs * baseline.span.counts, (len(years), 1))
    # Random rounding keeps the mean of a count that is not whole.
    counts = (
        generator.poisson(mean)
        if baseline.span.of_events
        else (mean + generator.random(mean.shape)).astype(int)
    )
    year, slot = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
    return years[year], slot


def _labels(
    baseline: Baseline, year: Int[np.ndarray, " rows"], slot: Int[np.ndarray, " rows"]
) -> dict[str, np.ndarray]:
    """Number the years from 1, and the rows within each. A monthly block has its calendar month."""
    inputs, span = baseline.inputs, baseline.span
    place = np.arange(len(year)) - np.searchsorted(year, year)
    month = {} if span.dates is None else {"month": span.dates.month.to_numpy()[slot]}
    if inputs.margins.thresholds is not None or span.of_events:
        return {"year": year + 1, "event": place + 1, **month}
    if span.name != "year" or inputs.margins.design.step != "month":
        return {"year": year + 1, "block": place + 1, **month}
    return {
        "year": year + 1,
        "block": month["month"] if month else np.unique(inputs.margins.z.index.month)[place],
    }


def _describe(baseline: Baseline, runs: float, draw: int | None) -> str:
    unit = block_name(baseline.inputs)
    if baseline.inputs.margins.thresholds is None:
        row = f"A row has each variable's extreme in one {unit}. They need not occur at the same time."
    else:
        row = (
            f"A row is an event: a {unit} in which some variable passes its threshold. Values short of a "
            "threshold are only rough."
        )
        if runs < 0.95:
            row += (
                f" Extremes cluster in time, so an event stands for a cluster of {1 / runs:.1f} such rows. "
                "The set then has as many quiet years as the series, and fewer extreme rows."
            )
    source = "Each year has one draw of the posterior" if draw is None else f"All years have draw {draw}"
    return f"{row} {source}, and its rows are independent."
