"""Maps of sites that were fitted apart, and of variables that are at different places."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy.sparse.csgraph import minimum_spanning_tree

from tmjax.base.wording import flag, listing
from tmjax.cautions import Caution
from tmjax.errors import InputError
from tmjax.report.figures import canvas
from tmjax.report.figures.canvas import GREY, INK, LEGEND, PALE, AxesOrFigure
from tmjax.report.figures.sites import all_variables
from tmjax.results.fit import Fit
from tmjax.results.result import is_nested
from tmjax.results.tally import Tally

_LABEL = 6.5


class _Frame:
    """Places on a map whose degrees have their true proportion. Sizes are in inches."""

    def __init__(self, places: Iterable[Any], longest: float) -> None:
        self.north, east = np.array(list(places), float).T
        # Take the range of longitudes that keeps the places closest, in case they straddle 0° or 180°.
        self.east = min((east, east % 360, (east + 180) % 360 - 180), key=lambda east: round(np.ptp(east), 6))
        self.squeeze = max(np.cos(np.radians(self.north.mean())), 0.05)
        extent = np.array([np.ptp(self.east) * self.squeeze, np.ptp(self.north)])
        self.extent = np.maximum(extent, max(0.6 * extent.max(), 0.01)) * 1.16
        self.scale = longest / self.extent.max()
        self.width, self.height = self.scale * self.extent

    def draw(self, ax: Axes, labels: Sequence[str], links: Iterable[Sequence[int]] = ()) -> None:
        """Draw the axes in degrees, and label each place clear of the lines that link pairs of places."""
        points = 72 * self.scale * np.column_stack([self.east * self.squeeze, self.north])
        widths = np.array([72 * canvas.inches([label], _LABEL) for label in labels])
        lines = [
            np.linspace(points[a], points[b], 2 + int(math.dist(points[a], points[b]) / 4)) for a, b in links
        ]
        offsets = _label_offsets(points, widths, np.vstack([points, *lines]))
        for label, x, y, offset in zip(labels, self.east, self.north, offsets, strict=True):
            tie = {"arrowstyle": "-", "lw": 0.3, "color": GREY, "shrinkA": 0, "shrinkB": 0}
            look: canvas.Look = {"ha": "center", "va": "center", "size": _LABEL, "in_layout": False}
            if np.hypot(*offset) > 10:
                look |= {"arrowprops": tie, "bbox": {"pad": 0, "fc": "none", "lw": 0}}
            ax.annotate(label, (x, y), offset, textcoords="offset points", zorder=2, **look)
        halves = self.extent / [2 * self.squeeze, 2]
        for axis, degrees, half, sides in zip(
            (ax.xaxis, ax.yaxis), (self.east, self.north), halves, ("EW", "NS"), strict=True
        ):
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
            axis.set_major_formatter(partial(_degrees, sides))
            limits = (degrees.min() + degrees.max()) / 2 + np.array([-half, half])
            (ax.set_xlim if axis is ax.xaxis else ax.set_ylim)(*limits)
        ax.set_aspect(1 / self.squeeze)
        ax.grid(color=PALE, lw=0.4)
        ax.set_axisbelow(True)


def _shades(alphas: Float[np.ndarray, " n"]) -> canvas.Look:
    """Return a colour scale that ends at 1, and starts at the round tenth below the lowest α."""
    lowest = np.nanmin(np.r_[alphas, 0.9])
    return {"norm": Normalize(np.floor(10 * lowest) / 10, 1), "cmap": "viridis"}


def _dependence(fit: Fit, variables: Sequence[str], nested: bool) -> tuple[float, float]:
    """Return the median α that joins these variables, and the probability that they share a cluster.

    If trees are `nested`, nearly all variables may share a cluster, so the second value is then the
    probability that they are a clade.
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
    frame = _Frame([fit.record.coordinates for fit in placed.values()], longest=3.9)
    nested = any(map(is_nested, fits.values()))
    values, shared = np.array([_dependence(fit, names, nested) for fit in placed.values()]).T
    ax = canvas.one_axes(ax, frame.width + 1.6, frame.height + 0.85 + 0.25 * bool(names))
    shades = _shades(values)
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
            ax.scatter(frame.east[chosen], frame.north[chosen], marker=marker, zorder=3, lw=0.6, **look)
            handles.append(Line2D([], [], marker=marker, ls="", color=GREY, mfc="none", ms=5, label=label))
    frame.draw(ax, [str(number) for number in placed])
    if names:
        below: canvas.Look = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 2.2}
        ax.legend(handles=handles, ncols=3, handletextpad=0, columnspacing=0.8, **below, **LEGEND)
    canvas.colour_bar(ax, ScalarMappable(**shades), "Posterior median (1 is independence)", frame.width)
    of_root = "α of the root" if nested else "α₀, between clusters"
    canvas.finish(ax, title=f"α of {canvas.brief_list(names, all_variables(fits), 36)}" if names else of_root)
    ax.spines[:].set_visible(True)
    return ax


def variable_map(fit: Fit | Tally, ax: AxesOrFigure = None) -> Axes:
    """Map variables that are one quantity at several places, with the strongest links between them.

    The lines are the fewest and strongest that join all places: a minimum spanning tree of `pair_alpha`.
    So any two places have about the α of the weakest line on the way between them.

    Args:
        fit: of variables with positions, from the data or from `coordinates`. Any without are left out,
            with a warning.
        ax: Matplotlib axes, an empty `Figure`, or None for a new pyplot figure.

    Returns:
        The axes drawn on.
    """
    canvas.require_result(fit)
    positions, remedy = fit.record.positions, f"Give them with {flag('coordinates')}."
    names = [name for name in fit.variables if name in positions]
    if len(names) < 2:
        raise InputError(f"The variables have no positions. {remedy}")
    if lost := [name for name in fit.variables if name not in positions]:
        text = f"Not on the map, for want of coordinates: {listing(lost)}. {remedy}"
        Caution("no_coordinates", text, lost).warn(stacklevel=2)
    frame = _Frame(map(positions.get, names), longest=5.4)
    ax = canvas.one_axes(ax, frame.width + 1.6, frame.height + 0.7)
    alpha = fit.pair_alpha(matrix=True).loc[names, names].to_numpy()
    places = np.column_stack([frame.east, frame.north])
    # A tree gives many pairs the same α. Distance breaks those ties, since short lines are the clearest.
    distance = np.linalg.norm((places[:, None] - places) * [frame.squeeze, 1], axis=-1) / frame.extent.max()
    ends = np.transpose(minimum_spanning_tree(np.triu(1 + alpha + 0.01 * distance, 1)).nonzero())
    strength = alpha[tuple(ends.T)]
    shades = _shades(strength)
    widths = 0.5 + 3 * (1 - strength)
    ax.add_collection(
        LineCollection(list(places[ends]), array=strength, linewidths=widths, zorder=1.5, **shades)
    )
    ax.scatter(frame.east, frame.north, s=14, c="white", ec=INK, lw=0.8, zorder=3)
    frame.draw(ax, list(map(canvas.labels(fit.variables, 16).__getitem__, names)), ends)
    canvas.colour_bar(ax, ScalarMappable(**shades), "The pair's α (1 is independence)", frame.width)
    canvas.finish(ax, title="The strongest links")
    ax.spines[:].set_visible(True)
    return ax


def _degrees(sides: str, value: float, _: object) -> str:
    value = (value + 180) % 360 - 180
    return f"{round(abs(value), 6):g}°{sides[int(value < 0)]}"


def _label_offsets(
    points: Float[np.ndarray, "sites 2"],
    widths: Float[np.ndarray, " sites"],
    taken: Float[np.ndarray, "marks 2"],
) -> list[tuple[float, float]]:
    """Return each label's offset in points, to the nearest spot clear of `taken` and of earlier labels."""
    angles = np.radians([30, 150, -30, -150, 90, -90, 0, 180, 60, 120, -60, -120])
    circles = np.vstack([radius * np.c_[np.cos(angles), np.sin(angles)] for radius in (9.5, 16, 23, 31)])
    # A label is treated as a row of discs. A site's number needs only one.
    chosen = []
    for point, width in zip(points, widths, strict=True):
        reach = max(width - 9, 0) / 2
        discs = np.linspace([-reach, 0], [reach, 0], int(reach // 2) + 1)
        offsets = circles + np.sign(circles.round(6)) * [reach, 0]
        room = np.linalg.norm((point + offsets[:, None] + discs)[:, :, None] - taken, axis=-1).min((1, 2))
        offset = offsets[np.argmax(np.minimum(room, 9))]
        taken = np.vstack([taken, point + offset + discs])
        chosen.append((offset[0], offset[1]))
    return chosen
