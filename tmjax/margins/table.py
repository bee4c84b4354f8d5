"""The margins as tables for people."""

import numpy as np
import pandas as pd

from tmjax.base.validation import interval_ends
from tmjax.margins.bayes.posterior import MarginPosterior
from tmjax.margins.checks import Check
from tmjax.margins.design import FIRST_COVARIATE, SEASON_COLUMNS, TREND_COLUMNS, Design
from tmjax.margins.margin import LOG_TAIL_SCALE, SHAPE, Margin

COLUMNS = [
    *("law", "n", "location_terms", "scale_terms"),
    *("location", "location_se", "scale", "scale_se", "shape", "shape_se"),
    *("threshold", "exceedances", "anderson_darling", "p_fit", "p_trend", "p_season"),
]


def table_row(margin: Margin, design: Design, check: Check) -> dict[str, object]:
    """`COLUMNS`, NaN where one does not apply, and then the coefficients of the terms."""
    values, errors = margin.parameters, margin.standard_errors
    width = len(design.labels)
    row: dict[str, object] = dict.fromkeys(COLUMNS, np.nan)
    row.update(law=margin.law, n=int(margin.observed.sum()))
    row.update(anderson_darling=check.anderson_darling, p_fit=check.p_fit)
    row.update(p_trend=check.trend.p, p_season=check.season.p)
    row.update(location_terms=margin.model.location.describe(design))
    row.update(scale_terms=margin.model.scale.describe(design))
    if margin.law == "gev":
        row.update(location=values[0], location_se=errors[0])
        row.update(scale=np.exp(values[width]), scale_se=np.exp(values[width]) * errors[width])
    if margin.law == "pareto":
        scale = np.exp(values[width] + values[LOG_TAIL_SCALE])
        row.update(scale=scale, scale_se=scale * errors[LOG_TAIL_SCALE])
    if margin.law in ("gev", "pareto"):
        row.update(shape=values[SHAPE], shape_se=errors[SHAPE])
    if not np.isnan(margin.threshold):
        row.update(threshold=values[0] + np.exp(values[width]) * margin.threshold)
        row.update(exceedances=int(np.sum(margin.residuals > margin.threshold)))
    for name, first, terms in zip(("location", "log_scale"), (0, width), margin.model, strict=True):
        for column in terms.columns[1:]:
            label = f"{name}[{design.labels[column]}]"
            row.update({label: values[first + column], f"{label}_se": errors[first + column]})
    return row


def posterior_table(posterior: MarginPosterior, design: Design, level: float) -> pd.DataFrame:
    lower, upper, median = np.quantile(posterior.shapes(), [*interval_ends(level), 0.5], axis=0)
    table = pd.DataFrame({"shape_median": median, "shape_lower": lower, "shape_upper": upper})
    terms: dict[str, tuple[int, ...]] = {
        "trend_probability": TREND_COLUMNS,
        "season_probability": SEASON_COLUMNS,
    }
    terms |= {f"probability[{name}]": (at,) for at, name in enumerate(design.covariates, FIRST_COVARIATE)}
    present = posterior.has_terms()
    for name, columns in terms.items():
        table[name] = present[..., list(columns)].any(axis=-1).mean(axis=0)
    return table.assign(effective_draws=posterior.draws.effective.round())
