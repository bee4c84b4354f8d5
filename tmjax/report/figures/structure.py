"""Which variables go together: the most probable trees, and the co-clustering of each pair."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.patches import Rectangle
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform

from tmjax.posterior.diagnostics import FEWEST_VISITS, SETTLED, tree_parameters
from tmjax.report.figures import canvas
from tmjax.report.figures.canvas import GREY, INK, SMALL, TEXT, VERMILION, Target
from tmjax.report.terminal import probability_text
from tmjax.results.fit import Fit

# Inches: a row of a tree, and the distance from its root to its leaves.
_ROW, _REACH = 0.175, 1.3
_CLUSTER_GAP = 0.45
_SHADES = LinearSegmentedColormap.from_list("tmjax", ["white", "#C0D8EC", "#6BAED6", "#2171B5", "#08306B"])


class Branch(NamedTuple):
    leaves: Sequence[str]
    label: str = ""
    colour: str = GREY


def draw_tree(ax: Axes, branches: Sequence[Branch], left: float, reach: float, top: float = 0) -> float:
    """Draw from a root at `left`, a leaf a unit of y from `top` on. Returns the y of the last leaf."""
    fork, tip = left + 0.86 * reach, left + reach
    lines, colours, stems, y = [], [], [], top
    for number, (leaves, label, colour) in enumerate(branches):
        if number and max(len(leaves), len(branches[number - 1].leaves)) > 1:
            y += _CLUSTER_GAP
        rows = y + np.arange(len(leaves))
        stems.append(stem := rows.mean())
        own = [[(fork, rows[0]), (fork, rows[-1])], *([(fork, row), (tip, row)] for row in rows)]
        own = own if len(leaves) > 1 else []
        lines += [[(left, stem), (fork if own else tip, stem)], *own]
        colours += [GREY, *[colour] * len(own)]
        for row, leaf in zip(rows, leaves, strict=True):
            ax.text(tip + 0.05 * reach, row, leaf, va="center", fontsize=SMALL, color=INK)
        if label:
            box = {"boxstyle": "round,pad=0.25", "facecolor": "white", "edgecolor": colour, "linewidth": 1}
            middle = (left + fork) / 2
            ax.text(middle, stem, label, ha="center", va="center", fontsize=7, color=INK, bbox=box)
        y = rows[-1] + 1
    lines.append([(left, stems[0]), (left, stems[-1])])
    widths = [0.8 if colour == GREY else 1.5 for colour in [*colours, GREY]]
    ax.add_collection(
        LineCollection(lines, colors=[*colours, GREY], linewidths=widths, capstyle="projecting")
    )
    middle = (stems[0] + stems[-1]) / 2
    ax.plot([left - 0.08 * reach, left], [middle] * 2, "o-", color=GREY, ms=4, lw=0.8, markevery=[0])
    return y - 1


def variable_order(fit: Fit) -> Int[np.ndarray, " D"]:
    """The clusters of the most probable tree in one piece each, and otherwise frequent partners adjacent."""
    best = fit.sample.trees.labels[0]
    distance = 1 - fit.sample.coclustering + 2 * (best[:, None] != best)
    merges = linkage(squareform(distance, checks=False), "average")
    # From fine to coarse, each group is known by its first column, so ties keep the user's order.
    cuts = (fcluster(merges, height, "distance") for height in (0.03, 0.2, 0.5, 1.5, 2.5, 2.8, 2.97))
    return np.lexsort([np.argmax(groups[:, None] == groups, axis=1) for groups in cuts])


def _estimate(chains: Sequence[np.ndarray]) -> tuple[str, str]:
    values = np.concatenate(chains)
    lower, median, upper = np.quantile(values, [0.025, 0.5, 0.975])
    if len(values) < FEWEST_VISITS:
        return f"{median:.2f}", "few draws"
    if np.mean(values == 1) >= SETTLED:
        return "1", "independent"
    return f"{median:.2f}", f"{lower:.2f}–{upper:.2f}"


def trees(fit: Fit, ax: Target = None, *, top: int = 3) -> Axes:
    """Draw the `top` most probable trees, with the median and 95% interval of α0 and of each α0·α_k.

    A cluster that is not in the most probable tree is drawn in another colour, and marked with a star.
    """
    canvas.require_fit(fit)
    canvas.require_count(top, "top")
    sample, names = fit.sample, list(canvas.labels(fit.variables).values())
    ranked, place = sample.trees.labels[:top], np.argsort(variable_order(fit))
    pitch, per_row = _REACH + max(canvas.inches(names), 0.4) + 0.45, min(len(ranked), 4)
    tallest = sample.size + _CLUSTER_GAP * max(len(set(labels)) - 1 for labels in ranked) + 3.6
    ax = canvas.one_axes(ax, pitch * per_row + 0.1, _ROW * tallest * -(-len(ranked) // per_row) + 0.1)
    usual, lowest = [members for members, _ in tree_parameters(sample, 0)], 0.0
    for rank, labels in enumerate(ranked):
        (_, root), *clusters = tree_parameters(sample, rank)
        estimates = {members[0]: "\n".join(_estimate(chains)) for members, chains in clusters}
        groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        branches = []
        for members in sorted(groups, key=lambda members: place[members].mean()):
            leaves = [names[column] for column in sorted(members, key=place.__getitem__)]
            if len(members) == 1:
                branches.append(Branch(leaves))
            elif members.tolist() in usual:
                branches.append(Branch(leaves, estimates[members[0]], canvas.BLUE))
            else:
                branches.append(Branch(leaves, estimates[members[0]].replace("\n", "*\n"), VERMILION))
        left, y = pitch * (rank % per_row), tallest * (rank // per_row)
        heading = f"Tree {rank + 1}: {probability_text(sample.trees.probability[rank])}"
        ax.text(left - 0.14, y - 2.4, heading, fontsize=TEXT, fontweight="bold", va="center", color=INK)
        ax.text(left - 0.14, y - 1.35, "α₀ = {} ({})".format(*_estimate(root)), fontsize=SMALL, va="center")
        lowest = max(lowest, draw_tree(ax, branches, left, _REACH, y))
    ax.set(xlim=(-0.2, pitch * per_row - 0.2), ylim=(lowest + 0.7, -3))
    ax.set_axis_off()
    return canvas.finish(ax)


def coclustering(fit: Fit, ax: Target = None) -> Axes:
    """The probability that each pair shares a cluster, ordered, with the most probable tree outlined."""
    canvas.require_fit(fit)
    order, size = variable_order(fit), fit.sample.size
    values = fit.sample.coclustering[np.ix_(order, order)]
    names = list(canvas.labels((fit.variables[column] for column in order), 22).values())
    cell = 0.45 if size <= 10 else max(4.8 / size, 0.105)
    type_size, side = min(SMALL, cell * 58), max(cell * size, 1.8)
    margin = canvas.inches(names, type_size)
    upright = margin < side / size
    ax = canvas.one_axes(ax, side + margin + 1.1, side + 0.2 + (0.15 if upright else margin))
    edges = np.arange(size + 1) - 0.5
    # A raster would be blurred by the viewers of vector files.
    mesh = ax.pcolormesh(edges, edges, values, cmap=_SHADES, vmin=0, vmax=1)
    mesh.set(edgecolor="face", linewidth=0.2, rasterized=size > 40)
    ax.set(aspect="equal", xlim=(-0.5, size - 0.5), ylim=(size - 0.5, -0.5))
    if size <= 12:
        for (row, column), value in np.ndenumerate(values):
            if row != column:
                words = ">.99" if value > 0.99 else "<.01" if value < 0.01 else f"{value:.2f}"[1:]
                shade = "white" if value > 0.6 else GREY if value < 0.01 else INK
                ax.text(
                    column, row, words, ha="center", va="center", fontsize=7.5, color=shade, in_layout=False
                )
    best = fit.sample.trees.labels[0][order]
    for start, count in zip(*np.unique(best, return_index=True, return_counts=True)[1:], strict=True):
        if count > 1:
            corner = (start - 0.5, start - 0.5)
            ax.add_patch(
                Rectangle(corner, count, count, fill=False, ec=canvas.ORANGE, lw=1.6, clip_on=False, zorder=3)
            )
    ax.set_xticks(range(size), names, rotation=0 if upright else 90)
    ax.set_yticks(range(size), names)
    canvas.finish(ax)
    ax.tick_params(length=0, labelsize=type_size)
    ax.spines[:].set(visible=True, color=canvas.PALE)
    canvas.colour_bar(ax, mesh, "Probability of one cluster", side)
    return ax
