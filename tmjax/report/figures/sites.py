"""The trees and the clades of many sites at once."""

import textwrap
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from string import ascii_uppercase
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch

from tmjax.base.validation import whole_number
from tmjax.errors import InputError
from tmjax.model.trees import nest
from tmjax.report.figures import canvas
from tmjax.report.figures.canvas import COLOURS, GREY, INK, LEGEND, PALE, AxesOrFigure
from tmjax.report.figures.heat_map import BLUES, written_probability
from tmjax.results.fit import Fit

# The clades of a tree. In two levels those are its clusters of two or more variables.
ClusterSets = frozenset[frozenset[str]]
# Trees below this rank at a site count among its "other trees".
_RANKS = 200
_IN_CELL: canvas.Look = {"ha": "center", "va": "center_baseline", "size": 7, "in_layout": False}


def all_variables(fits: Mapping[str, Fit]) -> list[str]:
    return list(dict.fromkeys(name for fit in fits.values() for name in fit.variables))


def _site_labels(fits: Mapping[str, Fit]) -> list[str]:
    return [f"{site} ({number})" for number, site in enumerate(canvas.labels(fits).values(), 1)]


def _most_probable(shares: Iterable[Mapping[Any, float]], top: int) -> list[Any]:
    """Return the `top` trees or clades, by their probability summed over the sites."""
    totals: Counter[Any] = Counter()
    for share in shares:
        totals.update(share)  # type: ignore[arg-type]
    return [key for key, _ in totals.most_common(top)]


def tree_shares(fit: Fit) -> dict[ClusterSets, float]:
    """Map each tree, as its set of clades, to its probability.

    Variables that stand alone play no part, so that sites with different variables can be compared.
    """
    ranking = fit.sample.trees

    def clades(levels: np.ndarray) -> ClusterSets:
        return frozenset(frozenset(node.members) for node in nest(levels).named(fit.variables).below())

    return dict(zip(map(clades, ranking.levels[:_RANKS]), ranking.probability, strict=False))


def _describe(clades: ClusterSets, names: list[str]) -> str:
    def widest(among: Iterable[frozenset[str]]) -> list[frozenset[str]]:
        among = list(among)
        found = [clade for clade in among if not any(clade < other for other in among)]
        return sorted(found, key=lambda clade: min(map(names.index, clade)))

    def spell(clade: frozenset[str], room: int) -> str:
        if not (inner := widest(other for other in clades if other < clade)):
            return canvas.brief_list(sorted(clade, key=names.index), names, room)
        alone = clade.difference(*inner)
        parts = [f"({spell(other, room)})" for other in inner] + ([spell(alone, room)] if alone else [])
        return ", ".join(parts)

    clusters = widest(clades)
    room = max(90 // max(len(clusters), 1), 40)
    parts = [textwrap.shorten(spell(cluster, room), room + 10, placeholder=" …") for cluster in clusters]
    rest = f" | +{len(parts) - 4} more" if len(parts) > 4 else ""
    return " | ".join(parts[:4]) + rest if parts else "no cluster: one α for all pairs"


def site_trees(fits: Mapping[str, Fit], ax: AxesOrFigure = None, *, top: int = 7) -> Axes:
    """A bar for each site, divided among the `top` trees with the most probability over all sites.

    The legend gives each tree's clusters; a site's other variables stand alone. At any depth, a group
    within a cluster is in brackets; with many variables no tree is then probable, so use `site_clades`.

    Args:
        fits: from `tmjax.fit` with `by`.
        ax: Matplotlib axes, an empty `Figure`, or None for a new pyplot figure.
        top: how many trees get a colour and a letter, up to 26.

    Returns:
        The axes drawn on.
    """
    canvas.require_sites(fits)
    whole_number(top, "top=", most=len(ascii_uppercase))
    names, shares = all_variables(fits), [tree_shares(fit) for fit in fits.values()]
    common = _most_probable(shares, top)
    table = np.array([[share.get(tree, 0) for tree in common] for share in shares])
    keys = [
        f"{letter}: {_describe(tree, names)}" for letter, tree in zip(ascii_uppercase, common, strict=False)
    ]
    columns = 2 if canvas.inches(keys) < 2.6 else 1
    rows = np.arange(len(fits))
    ax = canvas.one_axes(ax, canvas.WIDTH, 0.17 * (len(fits) + (len(keys) + 1) / columns) + 0.9)
    handles, left = [], np.zeros(len(fits))
    for number, widths in enumerate(table.T):
        colour = COLOURS[number % len(COLOURS)]
        _bars(ax, left, widths, colour)
        shade = "white" if number % len(COLOURS) < 3 else INK
        for row in np.flatnonzero(widths > 0.03).tolist():
            ax.text(left[row] + widths[row] / 2, row, ascii_uppercase[number], color=shade, **_IN_CELL)
        handles.append(Patch(color=colour, label=keys[number]))
        left = left + widths
    if (left < 1 - 1e-9).any():
        _bars(ax, left, 1 - left, PALE)
        handles.append(Patch(color=PALE, label="other trees"))
    for row, fit in enumerate(fits.values()):
        remarks = [] if len(fit.variables) == len(names) else [_coverage(fit.variables, names)]
        if remarks := remarks + ["not converged"] * (not fit.converged):
            ax.text(1.01, row, "; ".join(remarks), va="center", fontsize=7, color=GREY)
    ax.set_yticks(rows, _site_labels(fits))
    ax.set(xlim=(0, 1), ylim=(len(fits) - 0.4, -0.6))
    above: canvas.Look = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.1}
    ax.legend(handles=handles, ncols=columns, handlelength=1, borderpad=0.2, **above, **LEGEND)
    canvas.finish(ax, "Posterior probability")
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    return ax


def _bars(
    ax: Axes, left: Float[np.ndarray, " sites"], widths: Float[np.ndarray, " sites"], colour: str
) -> None:
    """Draw the bars as one collection, which is many times faster than the patches of `barh`."""
    corners = np.array([(0, -0.41), (1, -0.41), (1, 0.41), (0, 0.41)])
    bars = [corners * (widths[row], 1) + (left[row], row) for row in np.flatnonzero(widths > 0)]
    ax.add_collection(PolyCollection(bars, facecolors=colour, edgecolors="white", linewidths=0.5))


def _coverage(own: Sequence[str], names: Sequence[str]) -> str:
    absent = [name for name in names if name not in own]
    if len(absent) <= len(own):
        return f"no {canvas.brief_list(absent, names)}"
    return f"only {canvas.brief_list(own, names)}"


def site_clades(fits: Mapping[str, Fit], ax: AxesOrFigure = None, *, top: int = 12) -> Axes:
    """The probability at each site of the `top` clades with the most probability over all sites.

    A dash marks a site that cannot have the clade, since it lacks a member or has no other variable.

    Args:
        fits: from `tmjax.fit` with `by`, of either depth.
        ax: Matplotlib axes, an empty `Figure`, or None for a new pyplot figure.
        top: how many clades to show.

    Returns:
        The axes drawn on.
    """
    canvas.require_sites(fits)
    whole_number(top, "top=")
    names, shares = all_variables(fits), [_clade_shares(fit) for fit in fits.values()]
    if not (common := _most_probable(shares, top)):
        raise InputError("No site has a clade. That takes three variables or more.")
    values = np.array(
        [
            [share.get(clade, 0) if clade < set(fit.variables) else np.nan for clade in common]
            for share, fit in zip(shares, fits.values(), strict=True)
        ]
    )
    keys = [canvas.brief_list(sorted(clade, key=names.index), names, 40) for clade in common]
    sites = _site_labels(fits)
    slanted = 0.72 * canvas.inches(keys)
    width = canvas.inches(sites) + 0.42 * len(keys) + max(slanted, 1.0) + 0.3
    ax = canvas.one_axes(ax, width, 0.2 * len(sites) + slanted + 0.4)
    edges = [np.arange(count + 1) - 0.5 for count in values.shape[::-1]]
    ax.pcolormesh(*edges, values, cmap=BLUES, vmin=0, vmax=1, edgecolor="white", linewidth=0.5)
    for (row, column), value in np.ndenumerate(values):
        words, shade = ("–", GREY) if np.isnan(value) else written_probability(value)
        ax.text(column, row, words, color=shade, **_IN_CELL)
    for row, fit in enumerate(fits.values()):
        if not fit.converged:
            ax.text(len(keys) - 0.4, row, "not converged", va="center", fontsize=7, color=GREY)
    ax.set_xticks(range(len(keys)), keys, rotation=45, ha="left", rotation_mode="anchor")
    ax.set_yticks(range(len(sites)), sites)
    ax.set_ylim(len(sites) - 0.5, -0.5)
    canvas.finish(ax)
    ax.tick_params(length=0, labelbottom=False, labeltop=True)
    for label in ax.get_xticklabels():
        label.set(ha="left", rotation_mode="anchor", va="bottom")
    ax.spines[:].set_visible(False)
    return ax


def _clade_shares(fit: Fit) -> dict[frozenset[str], float]:
    sample, names = fit.sample, np.array(fit.variables, object)
    return {
        frozenset(names[members]): probability
        for members, probability in zip(sample.clades.members, sample.clade_probability, strict=True)
    }
