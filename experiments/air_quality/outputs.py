"""The figures and tables of each kind of analysis."""

import io
import json
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

import tmjax
from experiments.air_quality import index_levels
from experiments.air_quality.analysis import Analysis
from tmjax import plot
from tmjax.base.files import atomic_path, write_text
from tmjax.base.wording import with_flags
from tmjax.data.export import write_csv
from tmjax.errors import InputError, TmjaxWarning

Outputs = Iterator[tuple[str, pd.DataFrame | Callable[[Figure], Any]]]
_SITE_FIGURES = (plot.traces, plot.autocorrelations, plot.gelman_rubin, plot.bivariate_fits, plot.chi)


def write_outputs(analysis: Analysis, saved: Path, folder: Path, effort: dict[str, Any]) -> None:
    """Write the outputs, and notes.txt with the credit, what was done to the data, and every warning."""
    result: Any = tmjax.load(saved)
    if analysis.kind == "sites":
        outputs, notes = _of_sites(result, analysis), []
    else:
        if isinstance(result, tmjax.Fits):
            (result,) = result.values()
        outputs, notes = _of_site(result, analysis, saved, effort), result.notes
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TmjaxWarning)
        for name, output in outputs:
            if isinstance(output, pd.DataFrame):
                write_csv(_rounded(output), folder / f"{name}.csv")
            else:
                _draw(output, analysis.credit, folder / f"{name}.png")
    raised = [str(warning.message) for warning in caught if warning.category is TmjaxWarning]
    cautions = [f"Warning: {text}" for text in dict.fromkeys([*result.warnings, *raised])]
    write_text(folder / "notes.txt", with_flags("\n".join([f"{analysis.credit}.", *notes, *cautions, ""])))


def _of_sites(fits: tmjax.Fits, analysis: Analysis) -> Outputs:
    rows = {}
    for site, fit in fits.items():
        best, alpha0, together = fit.trees(1).iloc[0], fit.summary().iloc[0], fit.coclustering()
        # Two variables have only one tree, which says nothing of whether they cluster.
        pairs = list(combinations(fit.variables, 2)) * (len(fit.variables) > 2)
        rows[site] = (
            {
                "months": fit.n_blocks,
                "converged": fit.converged,
                "tree": best.tree,
                "probability": best.probability,
            }
            | {f"alpha0_{name}": alpha0[name] for name in ("median", "lower", "upper", "p_at_1")}
            | {f"{a} with {b}": together.loc[a, b] for a, b in pairs}
        )
    yield "sites", pd.DataFrame.from_dict(rows, orient="index").rename_axis("site")
    yield "trees", partial(plot.site_trees, fits)
    if any(fit.record.coordinates for fit in fits.values()):
        yield "map-alpha0", partial(plot.site_map, fits)
        for names in analysis.maps:
            yield f"map-{'-'.join(names)}", partial(plot.site_map, fits, variables=names)


def _of_site(fit: tmjax.Fit, analysis: Analysis, saved: Path, effort: dict[str, Any]) -> Outputs:
    parameters = fit.parameters(3)
    yield "trees", fit.trees(10).drop(columns="clusters")
    yield "parameters", parameters.assign(cluster=parameters.cluster.map(", ".join))
    yield "coclustering", fit.coclustering()
    yield "margins", fit.margins.table().join(fit.margins.summary())
    yield "trees", partial(plot.trees, fit)
    if analysis.kind == "site":
        for figure in _SITE_FIGURES:
            yield figure.__name__.replace("_", "-"), partial(figure, fit)
        return
    kept = partial(_kept, saved, {"baselines": list(analysis.baselines), "margins": "posterior"} | effort)
    levels = kept("levels", lambda: index_levels.return_levels(fit, analysis.baselines, **effort))
    yield "aqi-levels", levels
    yield "aqi-levels", partial(_levels_figure, levels)
    yield (
        "aqi-exceedances",
        kept("exceedances", lambda: index_levels.exceedances(fit, analysis.baselines, effort["draws"])),
    )


def _kept(
    saved: Path, request: dict[str, Any], name: str, compute: Callable[[], pd.DataFrame]
) -> pd.DataFrame:
    """Predictions take a while, so they are kept beside their fit, with their warnings."""
    path = saved.with_suffix(f".{name}.json")
    content = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
    if content.get("request") != request:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", TmjaxWarning)
            content = {"request": request, "table": compute().to_dict("list")}
        content["warnings"] = [str(warning.message) for warning in caught]
        write_text(path, json.dumps(content))
    for message in content["warnings"]:
        warnings.warn(message, TmjaxWarning, stacklevel=2)
    return pd.DataFrame(content["table"])


def _levels_figure(levels: pd.DataFrame, figure: Figure) -> None:
    figure.set(size_inches=(12.5, 7), layout_engine="constrained")
    axes = figure.subplots(len(index_levels.MARGINS), len(index_levels.COMBINATIONS)).ravel()
    for ax, ((margins, name), rows) in zip(axes, levels.groupby(["margins", "aqi"], sort=False), strict=True):
        rows.attrs["per"] = "month"
        plot.return_levels(dict(list(rows.groupby("baseline"))), ax, aqi=True)
        ax.set_ylabel(f"{name.capitalize()} AQI, margins {margins}")


def _rounded(table: pd.DataFrame) -> pd.DataFrame:
    return table.map(lambda x: float(f"{x:.4g}") if isinstance(x, float) else x)


def _draw(draw: Callable[[Figure], Any], credit: str, path: Path) -> None:
    figure, png = Figure(), io.BytesIO()
    try:
        draw(figure)
    except InputError as error:
        path.unlink(missing_ok=True)
        warnings.warn(f"{path.name} was not drawn. {error}", TmjaxWarning, stacklevel=2)
        return
    figure.text(0.01, 0, credit, size=6.5, color="0.35", va="top")
    figure.savefig(png, dpi=110, bbox_inches="tight")
    with atomic_path(path) as scratch:
        # A palette makes the file a third of the size.
        Image.open(png).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(
            scratch, optimize=True
        )
