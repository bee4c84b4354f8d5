"""Isolines of a joint return period, over the data."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes

from tmjax.errors import InputError
from tmjax.report.figures import canvas
from tmjax.report.figures.canvas import GREY, AxesOrFigure
from tmjax.results.fit import Fit

# The axes reach this share of their length beyond what they must show.
_ROOM = 0.12


def isolines(
    tables: pd.DataFrame | Mapping[str, pd.DataFrame], ax: AxesOrFigure = None, *, data: Fit | None = None
) -> Axes:
    """Isolines of a joint return period, each with its band and a diamond at its most likely design point.

    A curve is dotted where it is short of a censored fit's thresholds.

    Args:
        tables: what `Fit.isoline` gives, or several of them for one pair of variables, by label.
        ax: Matplotlib axes, an empty `Figure`, or None for a new pyplot figure.
        data: a fit, whose record is drawn as points. Those keep any trend, and the curves are at a baseline.

    Returns:
        The axes drawn on.
    """
    labelled = tables if isinstance(tables, Mapping) else {"": tables}
    pairs = {tuple(getattr(table, "attrs", {}).get("variables", ())) for table in labelled.values()}
    if len(pairs) != 1 or len(names := list(pairs.pop())) != 2:
        raise InputError("Give a table from Fit.isoline, or a dict of them by label, all of the same pair.")
    if data is not None:
        canvas.require_fit(data)
        canvas.chosen_variables(names, data.variables)
    ax, shown = canvas.one_axes(ax, 4.8, 4.2), []
    if data is not None:
        points = data.record.values[names].dropna().to_numpy()
        look: canvas.Look = {"ms": 2.4, "mew": 0, "alpha": 0.6, "rasterized": len(points) > 500}
        ax.plot(*points.T, "o", color=GREY, label="The record", **look)
        shown.append(points)
    for number, (label, table) in enumerate(labelled.items()):
        colour, curve = canvas.colour(number), table[names].to_numpy()
        lower, upper = (table[[f"{name}_{end}" for name in names]].to_numpy() for end in ("lower", "upper"))
        ax.fill(*_outline(lower, upper).T, color=colour, alpha=0.17, lw=0)
        ax.plot(*curve.T, ":", color=colour, lw=1)
        solid = np.where(table.modelled.to_numpy()[:, None], curve, np.nan)
        ax.plot(*solid.T, color=colour, lw=1.4, label=canvas.plain(label or _describe(table.attrs), 44))
        point = table.attrs["design_point"]
        ax.plot(*map(point.get, names), "D", color=colour, mec="white", mew=0.6, ms=6, zorder=3)
        # The arms of an "any" curve run on for ever, so the axes show only its middle.
        middle = slice(None) if table.attrs["how"] == "all" else slice(len(table) // 8, -len(table) // 8)
        shown += [curve[middle], lower[middle], upper[[len(table) // 2]]]
    low, high = np.vstack(shown).min(axis=0), np.vstack(shown).max(axis=0)
    room = _ROOM * np.where(high > low, high - low, 1)
    ax.set_xlim(low[0] - room[0] / 3, high[0] + room[0])
    ax.set_ylim(low[1] - room[1] / 3, high[1] + room[1])
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0.2, ncols=2, **canvas.LEGEND)
    return canvas.finish(ax, *(canvas.plain(name, 40) for name in names))


def _outline(
    lower: Float[np.ndarray, "points 2"], upper: Float[np.ndarray, "points 2"]
) -> Float[np.ndarray, "corners 2"]:
    """Go round a band. Its edges run straight at their ends, so the shorter is drawn on to meet the other."""
    edges = []
    for edge, other in ((lower, upper), (upper, lower)):
        first, last = edge[0].copy(), edge[-1].copy()
        for end, inner, far in ((first, edge[1], other[0]), (last, edge[-2], other[-1])):
            along = np.argmax(np.abs(end - inner) / np.ptp(edge, axis=0).clip(1e-300))
            end[along] = far[along] if (far - end)[along] * (end - inner)[along] > 0 else end[along]
        edges.append(np.vstack([first, edge, last]))
    return np.vstack([edges[0], edges[1][::-1]])


def _describe(attrs: Mapping[str, object]) -> str:
    unit = re.sub(r"^\w+", r"\g<0>s", str(attrs["per"]))
    return f"{'Both' if attrs['how'] == 'all' else 'Either'}, once in {attrs['period']:,g} {unit}"
