"""Maps of a parameter over the sites."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from tmjax.base.wording import flag
from tmjax.cautions import Caution
from tmjax.errors import InputError
from tmjax.report.depth import nests
from tmjax.report.figures import canvas
from tmjax.report.figures.canvas import GREY, INK, LEGEND, PALE, AxesOrFigure
from tmjax.report.figures.sites import all_variables
from tmjax.results.fit import Fit


def _dependence(fit: Fit, variables: Sequence[str], nested: bool) -> tuple[float, float]:
    """The median of the α that joins these variables, and the probability that they share a cluster.

    If trees are `nested`, nearly all variables may share one, so it is the probability that they are a clade.
    """
    sample = fit.sample
    if not set(variables) <= set(fit.variables):
        return np.nan, np.nan
    if not (columns := [fit.variables.index(name) for name in variables]):
        return float(np.median(sample.alpha0)), 1
    alpha = float(np.median(sample.forest.meeting_alpha(columns)))
    if not nested:
        return alpha, sample.forest.share_cluster(columns).mean()
    is_theirs = (sample.clades.members == np.isin(range(sample.size), columns)).all(1)
    return alpha, sample.clade_probability[is_theirs].sum()


def site_map(
    fits: Mapping[str, Fit], ax: AxesOrFigure = None, *, variables: Sequence[str] | None = None
) -> Axes:
    """Map the posterior median of α0, or of the dependence among `variables`, averaged over trees.

    That dependence is α0·α_k in the trees where they all share a cluster, and α0 in the others. At any
    depth it is the α of the lowest node above them all, and α0 is the root's. Sites are numbered
    as in `site_trees`.

    Args:
        fits: from `tmjax.fit` with `by`. Sites without coordinates are left out, with a warning.
        ax: Matplotlib axes, an empty `Figure`, or None for a new pyplot figure.
        variables: two or more names; by default the map is of α0.

    Returns:
        The axes drawn on.
    """
    canvas.require_sites(fits)
    names = [] if variables is None else canvas.chosen_variables(variables, all_variables(fits))
    if len(names) == 1:
        raise InputError(
            "Dependence is among two or more variables. Name more in variables=, or none for α0."
        )
    placed = {number: fit for number, fit in enumerate(fits.values(), 1) if fit.record.coordinates}
    remedy = f"Give them with {flag('coordinates')}."
    if not placed:
        raise InputError(f"No site has coordinates. {remedy}")
    if lost := [str(site) for site, fit in fits.items() if not fit.record.coordinates]:
        text = f"Not on the map, for want of coordinates: {', '.join(lost)}. {remedy}"
        Caution("no_coordinates", text).warn(stacklevel=2)
    north, east = np.array([fit.record.coordinates for fit in placed.values()], float).T
    # Sites on both sides of the date line.
    east = east % 360 if np.ptp(east % 360) < np.ptp(east) - 1 else east
    nested = any(map(nests, fits.values()))
    values, shared = np.array([_dependence(fit, names, nested) for fit in placed.values()]).T
    squeeze = max(np.cos(np.radians(north.mean())), 0.05)
    extent = np.array([np.ptp(east) * squeeze, np.ptp(north)])
    extent = np.maximum(extent, max(0.6 * extent.max(), 0.01)) * 1.16
    scale = 3.9 / extent.max()
    ax = canvas.one_axes(ax, scale * extent[0] + 1.6, scale * extent[1] + 0.85 + 0.25 * bool(names))
    lowest = np.nanmin(np.r_[values, 0.9])
    shades: canvas.Look = {"norm": Normalize(np.floor(10 * lowest) / 10, 1), "cmap": "viridis"}
    handles = []
    kinds = (
        (shared >= 0.5, "o", "likely a clade" if nested else "likely one cluster"),
        (shared < 0.5, "s", "likely not" if nested else "likely not (α₀)"),
        (np.isnan(shared), "x", "not all measured"),
    )
    for chosen, marker, label in kinds:
        if chosen.any():
            look: canvas.Look = (
                {"c": GREY, "s": 16} if marker == "x" else {"c": values[chosen], "ec": INK, "s": 46} | shades
            )
            ax.scatter(east[chosen], north[chosen], marker=marker, zorder=3, lw=0.6, **look)
            handles.append(Line2D([], [], marker=marker, ls="", color=GREY, mfc="none", ms=5, label=label))
    points = 72 * scale * np.column_stack([east * squeeze, north])
    for number, x, y, offset in zip(placed, east, north, _label_offsets(points), strict=True):
        tie = {"arrowstyle": "-", "lw": 0.3, "color": GREY, "shrinkA": 0, "shrinkB": 0}
        look = {"ha": "center", "va": "center", "size": 6.5, "zorder": 2, "in_layout": False}
        if np.hypot(*offset) > 10:
            look |= {"arrowprops": tie, "bbox": {"pad": 0, "fc": "none", "lw": 0}}
        ax.annotate(str(number), (x, y), offset, textcoords="offset points", **look)
    for axis, middle, half, sides in zip(
        (ax.xaxis, ax.yaxis), (east, north), extent / [2 * squeeze, 2], ("EW", "NS"), strict=True
    ):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(partial(_degrees, sides))
        limits = (middle.min() + middle.max()) / 2 + np.array([-half, half])
        (ax.set_xlim if axis is ax.xaxis else ax.set_ylim)(*limits)
    ax.set_aspect(1 / squeeze)
    ax.grid(color=PALE, lw=0.4)
    ax.set_axisbelow(True)
    if names:
        place: canvas.Look = {
            "loc": "upper center",
            "bbox_to_anchor": (0.5, 0),
            "borderaxespad": 2.2,
            "columnspacing": 0.8,
        }
        ax.legend(handles=handles, ncols=3, handletextpad=0, **place, **LEGEND)
    canvas.colour_bar(ax, ScalarMappable(**shades), "Posterior median (1 is independence)", scale * extent[0])
    of_root = "α of the root" if nested else "α₀, between clusters"
    canvas.finish(ax, title=f"α of {canvas.brief_list(names, all_variables(fits), 36)}" if names else of_root)
    ax.spines[:].set_visible(True)
    return ax


def _degrees(sides: str, value: float, _: object) -> str:
    value = (value + 180) % 360 - 180
    return f"{round(abs(value), 6):g}°{sides[int(value < 0)]}"


def _label_offsets(points: Float[np.ndarray, "sites 2"]) -> list[tuple[float, float]]:
    """For each site in turn, the nearest place that is clear of all markers and earlier labels, in points."""
    angles = np.radians([30, 150, -30, -150, 90, -90, 0, 180, 60, 120, -60, -120])
    offsets = np.vstack([radius * np.c_[np.cos(angles), np.sin(angles)] for radius in (9.5, 16, 23, 31)])
    taken, chosen = points, []
    for point in points:
        room = np.linalg.norm((point + offsets)[:, None] - taken, axis=-1).min(1)
        offset = offsets[np.argmax(np.minimum(room, 9))]
        taken = np.vstack([taken, point + offset])
        chosen.append((offset[0], offset[1]))
    return chosen
