"""The trees of many sites at once."""

import textwrap
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from string import ascii_uppercase

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch

from tmjax.base.validation import whole_number
from tmjax.model.trees import nest
from tmjax.report.figures import canvas
from tmjax.report.figures.canvas import COLOURS, GREY, INK, LEGEND, PALE, AxesOrFigure
from tmjax.results.fit import Fit

# The clades of a tree. In two levels those are its clusters of two or more variables.
ClusterSets = frozenset[frozenset[str]]
# Trees below this rank at a site count among its "other trees".
_RANKS = 200


def all_variables(fits: Mapping[str, Fit]) -> list[str]:
    return list(dict.fromkeys(name for fit in fits.values() for name in fit.variables))


def tree_shares(fit: Fit) -> dict[ClusterSets, float]:
    """Map each tree, as its set of clades, to its probability.

    Variables that stand alone play no part, so that sites with different variables can be compared.
    """
    ranking = fit.sample.trees

    def clades(levels: np.ndarray) -> ClusterSets:
        _, *nodes = nest(levels).inner_nodes()
        return frozenset(frozenset(fit.variables[column] for column in node.members) for node in nodes)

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
    totals: Counter[ClusterSets] = Counter()
    for share in shares:
        totals.update(share)  # type: ignore[arg-type]
    common = [tree for tree, _ in totals.most_common(top)]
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
            look: canvas.Look = {
                "ha": "center",
                "va": "center_baseline",
                "size": 7,
                "color": shade,
                "in_layout": False,
            }
            ax.text(left[row] + widths[row] / 2, row, ascii_uppercase[number], **look)
        handles.append(Patch(color=colour, label=keys[number]))
        left = left + widths
    if (left < 1 - 1e-9).any():
        _bars(ax, left, 1 - left, PALE)
        handles.append(Patch(color=PALE, label="other trees"))
    for row, fit in enumerate(fits.values()):
        remarks = [] if len(fit.variables) == len(names) else [_coverage(fit.variables, names)]
        if remarks := remarks + ["not converged"] * (not fit.converged):
            ax.text(1.01, row, "; ".join(remarks), va="center", fontsize=7, color=GREY)
    ax.set_yticks(rows, [f"{site} ({number})" for number, site in enumerate(canvas.labels(fits).values(), 1)])
    ax.set(xlim=(0, 1), ylim=(len(fits) - 0.4, -0.6))
    place: canvas.Look = {
        "loc": "lower left",
        "bbox_to_anchor": (0, 1),
        "borderaxespad": 0.1,
        "borderpad": 0.2,
    }
    ax.legend(handles=handles, ncols=columns, handlelength=1, **place, **LEGEND)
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
    return (
        f"no {canvas.brief_list(absent, names)}"
        if len(absent) <= len(own)
        else f"only {canvas.brief_list(own, names)}"
    )
