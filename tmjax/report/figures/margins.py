"""Each variable by itself: quantile plots of the margins, and return levels."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.special import betaincinv

from tmjax.base.wording import flag
from tmjax.errors import InputError
from tmjax.predict.air_quality_index import CATEGORIES
from tmjax.report.figures import canvas
from tmjax.report.figures.canvas import BLUE, GREY, INK, LEGEND, PALE, SMALL, AxesOrFigure, SeveralAxes
from tmjax.results.fit import Fit

# EPA's colour for each category.
_AQI_COLOURS = "#00E400", "#FFFF00", "#FF7E00", "#FF0000", "#8F3F97", "#7E0023"
_LEVEL_COLUMNS = "probability", "level", "lower", "upper"


def _gumbel(probability: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    return -np.log(-np.log(probability))


def qq(fit: Fit, ax: SeveralAxes = None, *, variables: Sequence[str] | None = None) -> np.ndarray:
    """Quantile plots of the fitted margins on the Gumbel scale, with pointwise 95% bands: one axes each.

    By default of all variables but those with rank margins, which fit by construction. Of a censored fit,
    only the values above the threshold are shown.

    Args:
        fit: from `tmjax.fit` or `tmjax.load`.
        ax: as many Matplotlib axes as there are panels, an empty `Figure`, or None for a new pyplot figure.
        variables: the names of those to draw.

    Returns:
        The axes drawn on, in an array.
    """
    canvas.require_fit(fit)
    margins = fit.margins
    fitted = [name for name, law in zip(fit.variables, margins.laws, strict=True) if law != "rank"]
    if not fitted:
        raise InputError(
            f"Rank margins fit by construction. For quantile plots use {flag('margins', 'gev')}."
        )
    names = fitted if variables is None else canvas.chosen_variables(variables, fitted)
    columns = min(len(names), 3 if len(names) in (5, 6, 9) else 4 if len(names) <= 20 else 6)
    axes = canvas.several_axes(
        ax, len(names), columns, 1.65 * columns + 0.4, 1.7 + 0.4 * (len(names) <= columns)
    )
    for number, (one, name) in enumerate(zip(axes, names, strict=True)):
        z = np.sort(margins.z[name].dropna().to_numpy())
        count, order = len(z), np.arange(1, len(z) + 1)
        if margins.thresholds is not None:
            order = order[z > margins.thresholds[fit.variables.index(name)]]
        expected = _gumbel(order / (count + 1))
        # The k-th of n uniform values is Beta(k, n + 1 - k).
        lower, upper = (_gumbel(betaincinv(order, count + 1 - order, p)) for p in (0.025, 0.975))
        one.fill_between(expected, lower, upper, color=PALE, lw=0, rasterized=len(order) > 500)
        one.plot(expected, expected, color=INK, lw=0.6)
        one.plot(expected, np.log(z[order - 1]), "o", color=BLUE, ms=2.4, mew=0, rasterized=len(order) > 500)
        for axis in (one.xaxis, one.yaxis):
            axis.set_major_locator(MaxNLocator(4, integer=True))
        xlabel = "Gumbel quantile" if number >= len(names) - columns else ""
        canvas.finish(
            one, xlabel, "" if number % columns else "Observed", canvas.labels(fit.variables, 20)[name]
        )
    return axes


def return_levels(
    tables: pd.DataFrame | Mapping[str, pd.DataFrame], ax: AxesOrFigure = None, *, aqi: bool = False
) -> Axes:
    """Return levels with their bands, on the Gumbel scale.

    Args:
        tables: what `Fit.return_levels` gives, or several of them by label, such as one for each baseline.
        ax: Matplotlib axes, an empty `Figure`, or None for a new pyplot figure.
        aqi: shade and name the categories of the US Air Quality Index.

    Returns:
        The axes drawn on.
    """
    labelled = tables if isinstance(tables, Mapping) else {"": tables}
    if not labelled or not all(_holds_levels(table) for table in labelled.values()):
        raise InputError(
            "Give a table from Fit.return_levels, or a dict of them by label. Each needs the columns "
            f"{', '.join(_LEVEL_COLUMNS)}, with probabilities between 0 and 1."
        )
    if any(table.probability.duplicated().any() for table in labelled.values()):
        raise InputError("A table holds several curves. Split it, as with dict(list(table.groupby('of'))).")
    ax = canvas.one_axes(ax, 4.6 + aqi, 3.4)
    for number, (label, table) in enumerate(labelled.items()):
        table = table.sort_values("probability")
        x, look = _gumbel(table.probability.to_numpy(float)), canvas.line_style(number)
        # Over the coloured categories, only the dashes tell the curves apart.
        look |= {"color": INK} if aqi and len(labelled) <= 4 else {}
        if len(x) > 1:
            ax.fill_between(x, table.lower, table.upper, color=look["color"], alpha=0.17, lw=0)
        else:
            ax.vlines(x, table.lower, table.upper, look["color"], lw=0.8)
        ax.plot(
            x, table.level, label=canvas.plain(label, 40), lw=1.4, marker="o" * (len(x) < 6), ms=3, **look
        )
    ax.margins(x=0.02)
    _probability_axes(ax, {table.attrs.get("per", "block") for table in labelled.values()})
    if aqi:
        _shade_categories(ax)
    if isinstance(tables, Mapping):
        ax.legend(loc="upper left", handlelength=2.6, **LEGEND)
    return canvas.finish(ax, "Probability of no exceedance (Gumbel scale)", "AQI" if aqi else "Return level")


def _holds_levels(table: object) -> bool:
    if not isinstance(table, pd.DataFrame) or table.empty or not set(_LEVEL_COLUMNS) <= set(table):
        return False
    return bool(table.probability.between(0, 1, inclusive="neither").all())


def _probability_axes(ax: Axes, units: set[str]) -> None:
    """Mark probabilities below and round return periods above, as far apart as their labels need."""
    left, right = ax.get_xlim()
    for steps in ((2, 5, 10), (10,)):
        periods = np.array(
            [1 / 0.99, 1 / 0.9, 2, *(step * 10**power for power in range(12) for step in steps)]
        )
        places = _gumbel(1 - 1 / (periods := np.unique(periods)))
        if np.sum(shown := (left <= places) & (places <= right)) <= 7:
            break
    if shown.sum() < 2:
        ends = 1 / -np.expm1(-np.exp(-np.array([left, right])))
        periods = np.array(MaxNLocator(5).tick_values(*ends))
        periods = periods[(ends[0] <= periods) & (periods <= ends[1])]
    else:
        periods = periods[shown][:: -(-shown.sum() // (7 if periods[shown][-1] < 1e7 else 3))]
    places = _gumbel(1 - 1 / periods)
    digits = np.ceil(np.log10(periods)).astype(int) + 2
    labels = [f"{1 - 1 / period:.{n}f}".rstrip("0") for period, n in zip(periods, digits, strict=True)]
    ax.set_xticks(places, labels)
    plurals = [re.sub(r"^\w+", r"\g<0>s", unit) for unit in sorted(units)]
    above = ax.secondary_xaxis("top")
    above.set_xticks(places, [f"{period:,.0f}" if period >= 100 else f"{period:.3g}" for period in periods])
    above.set_xlabel(f"Return period, in {' or '.join(plurals)}", fontsize=canvas.TEXT)
    above.tick_params(labelsize=SMALL, length=3, width=0.6)
    above.spines[:].set_linewidth(0.6)


def _shade_categories(ax: Axes) -> None:
    bottom, top = ax.get_ylim()
    bottom = start = max(bottom, 0)
    for (name, end), colour in zip(CATEGORIES, _AQI_COLOURS, strict=True):
        if start < (end := min(end, top)):
            ax.axhspan(start, end, color=colour, alpha=0.2, lw=0, zorder=0)
            if end - start > (0.07 if " for " in name else 0.04) * (top - bottom):
                name = name.replace("for ", "for\n")
                place = ax.get_yaxis_transform()
                ax.text(1.015, (start + end) / 2, name, transform=place, va="center", fontsize=7, color=GREY)
            start = end
    ax.set_ylim(bottom, top)
