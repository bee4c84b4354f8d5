"""The data, the run and the settings as tables of text, for the page."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from tmjax.base.wording import probability_text, with_flags
from tmjax.model.likelihood_kinds import uses_series
from tmjax.posterior.consensus import RIVAL, consensus_of, in_brackets
from tmjax.results.fit import Fit
from tmjax.results.result import has_fixed_shape, is_nested

_TREES, _LEAST_CLADE = 10, 0.05


class TextTable(NamedTuple):
    """A table whose cells are text. The columns that `numeric` marks are set flush right."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: Sequence[bool]


def _cell(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(f"[{_cell(x)}]" if isinstance(x, list) else _cell(x) for x in value) or "–"
    if isinstance(value, Mapping):
        return "; ".join(f"{name}: {_cell(x)}" for name, x in value.items())
    if pd.isna(value):
        return "–"
    if isinstance(value, float) and math.isinf(value):
        return "∞"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}"
    return str(value)


def _table(title: str, frame: pd.DataFrame, numeric: Sequence[str] = ()) -> TextTable:
    frame = frame.dropna(axis=1, how="all")
    flush = [name in numeric or pd.api.types.is_numeric_dtype(frame[name]) for name in frame]
    rows = [[_cell(value) for value in row] for row in frame.astype(object).to_numpy()]
    return TextTable(title, [str(name).replace("_", " ") for name in frame], rows, flush)


def extent(fit: Fit) -> str:
    """Describe the data in a phrase, such as "380 monthly maxima of 7 variables, 1993 to 2024"."""
    block, index = fit.record.block, fit.record.values.index
    unit = f"maxima (of {block} rows each)" if block else "maxima"
    unit = f"{block}ly maxima" if isinstance(block, str) else unit
    unit = unit.replace("maxima", "extremes") if fit.record.minima else unit
    unit = "rows" if uses_series(fit.settings["likelihood"]) else unit
    years = f", {index[0].year} to {index[-1].year}" if fit.record.dated else ""
    return f"{fit.n_blocks:,} {unit} of {len(fit.variables)} variables{years}"


def trees_table(fit: Fit, top: int) -> TextTable:
    table = fit.trees(top).reset_index()
    shown = table.assign(probability=table.probability.map(probability_text))[["rank", "probability", "tree"]]
    shown["Monte Carlo error"] = table.mc_error.map("{:.3f}".format)
    return _table("Trees", shown, ["probability", "Monte Carlo error"])


def clades_table(fit: Fit, least: float) -> TextTable:
    table = fit.clades(least).reset_index()
    shown = table.assign(probability=table.probability.map(probability_text))[["clade", "probability"]]
    shown["Monte Carlo error"] = table.mc_error.map("{:.3f}".format)
    shown = shown[["clade"]] if has_fixed_shape(fit) else shown
    shown = shown.assign(**{"median α": table["median"], "lower": table.lower, "upper": table.upper})
    return _table("Clades", shown, ["probability", "Monte Carlo error"])


def structure_tables(fit: Fit, *, brief: bool = False) -> list[TextTable]:
    """Return the tables of trees and of clades. The trees come first for two levels, and else the clades."""
    trees = [trees_table(fit, 5 if brief else _TREES)] if _has_trees_to_rank(fit) else []
    clades = [table] if (table := clades_table(fit, RIVAL if brief else _LEAST_CLADE)).rows else []
    tables = [*clades, *trees] if is_nested(fit) else [*trees, *clades]
    return [*_families_tables(fit), *(tables[:1] if brief else tables)]


def _families_tables(fit: Fit) -> list[TextTable]:
    if "family" not in fit.settings or (table := fit.families(_LEAST_CLADE)).empty:
        return []
    names = ["probability", *fit.settings["family"], "lasts"]
    shown = table[["group"]].join(table[names].map(probability_text))
    shown["Monte Carlo error"] = table.mc_error.map("{:.3f}".format)
    return [_table("Independent groups and their families", shown, [*names, "Monte Carlo error"])]


def variables(fit: Fit) -> TextTable:
    record, values = fit.record, fit.record.values
    table = pd.DataFrame({"unit": pd.Series(record.units, dtype=object)}, index=values.columns)
    table = table.assign(
        values=values.count(), smallest=values.min(), median=values.median(), largest=values.max()
    )
    if record.left_out is not None:
        table = table.join(record.left_out.loc[:, record.left_out.any()].add_suffix(" (left out)"))
    return _table("Variables", table.rename_axis("variable").reset_index())


def fit_tables(fit: Fit) -> list[TextTable]:
    margins = fit.margins.table()
    model = ["law", "location_terms", "scale_terms"]
    wanted = [*model, "location", "scale", "shape", "shape_se", "threshold", "p_fit"]
    summary = fit.summary()[["median", "lower", "upper", "p_at_1"]]
    names = {
        "r_hat": "R-hat",
        "nested_r_hat": "nested R-hat",
        "ess": "effective sample size",
        "p_at_1": "probability of 1",
        "p_fit": "p of fit",
    }
    shown = "stopped", "warmup", "draws", "powers", "precision", "engine", "device", "why", "superchains"
    # Older fits lack some of these, and the last two do not apply to every run.
    run = {name: fit.run[name] for name in shown if fit.run.get(name) is not None}
    if "why" in run:
        run["why"] = with_flags(run["why"])
    of_margins = "The margins of the resamples" if "bootstrap" in fit.settings else "The margins' posterior"
    frames = {
        "Parameters, averaged over trees, with 95% intervals": summary,
        f"Margins, by maximum likelihood{', with minima negated' * bool(fit.record.minima)}": margins[wanted],
        **({} if fit.margins.known else {f"{of_margins}, with 95% intervals": fit.margins.summary()}),
        "Convergence": fit.diagnostics(),
        **({"Moves": fit.acceptance()} if fit.run["moves"] else {}),
    }
    return [
        *structure_tables(fit),
        variables(fit),
        *(_table(title, frame.rename(columns=names).reset_index()) for title, frame in frames.items()),
        _pairs("Run", run | {"gap between chains": fit.gap}),
        settings(fit),
    ]


def _pairs(title: str, values: Mapping[str, Any]) -> TextTable:
    rows = [[name, _cell(x)] for name, x in values.items()]
    return TextTable(title, ["name", "value"], rows, [False, False])


def settings(fit: Fit) -> TextTable:
    # Floats are given in full, so that the run can be repeated.
    exact = {name: str(x) if isinstance(x, float) else x for name, x in fit.settings.items()}
    exact["prior"] = {name: str(x) for name, x in fit.settings["prior"].items() if x is not None}
    for name in ("prior_check", "family_check", "family_lasts"):
        exact.pop(name, None)
    return _pairs("Settings", {name: x for name, x in exact.items() if x not in (None, [], (), {})})


def sites(fits: Mapping[str, Fit]) -> TextTable:
    nested = any(map(is_nested, fits.values()))

    def tree(fit: Fit) -> dict[str, str]:
        if nested:
            return {"consensus tree": in_brackets(consensus_of(fit))}
        best = fit.trees(1).iloc[0]
        return {"most probable tree": best.tree, "probability": probability_text(best.probability)}

    rows = [
        {"number": number, "site": site, "rows": fit.n_blocks, **tree(fit)}
        | {"converged": "yes" if fit.converged else "NO"}
        for number, (site, fit) in enumerate(fits.items(), 1)
    ]
    return _table("Sites", pd.DataFrame(rows), ["probability"])


def _has_trees_to_rank(fit: Fit) -> bool:
    """Trees of any depth are listed one by one only if the first has a probability of 0.1 or more."""
    return not is_nested(fit) or (not has_fixed_shape(fit) and fit.sample.trees.probability[0] >= 0.1)
