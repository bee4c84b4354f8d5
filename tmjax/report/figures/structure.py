"""Which variables go together: the most probable trees, and the co-clustering of each pair."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform

from tmjax.base.validation import whole_number
from tmjax.base.wording import probability_text
from tmjax.mcmc.output.diagnostics import SETTLED
from tmjax.model.trees import Node, nest
from tmjax.posterior.consensus import consensus_of
from tmjax.posterior.within_tree import RARELY_VISITED
from tmjax.report.figures import canvas
from tmjax.report.figures.canvas import GREY, INK, SMALL, TEXT, VERMILION, AxesOrFigure
from tmjax.report.figures.heat_map import BLUES, draw_matrix, outline_groups, written_probability
from tmjax.results.fit import Fit
from tmjax.results.result import is_nested

# These are in inches: a row of a tree, the stem between two nodes, and the twig from a node to a leaf.
_ROW, _STEM, _TWIG = 0.175, 1.118, 0.182
_CLUSTER_SPACE = 0.45


class Limb(NamedTuple):
    """A part of a drawing: a variable with its name as `label`, or a node with its estimate."""

    label: str
    children: Sequence["Limb"] = ()
    colour: str = GREY


def draw_limbs(
    ax: Axes, branches: Sequence[Limb], left: float, reach: float, top: float = 0, levels: int = 1
) -> float:
    """Draw a tree with its root at `left`, and its leaves one unit of y apart from `top` on.

    Returns the y of the last leaf.
    """
    unit = reach / _reach(levels)
    tip, step = left + reach, _STEM * unit
    lines, colours, y = [], [], top

    def fan_out(branches: Sequence[Limb], x: float, colour: str) -> float:
        """Draw the children of the node at `x`, and return the y of its middle."""
        nonlocal y
        stems = []
        for number, branch in enumerate(branches):
            if number and (branch.children or branches[number - 1].children):
                y += _CLUSTER_SPACE
            if branch.children:
                stem, end = fan_out(branch.children, x + step, branch.colour), x + step
                box = {"boxstyle": "round,pad=0.25", "fc": "white", "ec": branch.colour, "linewidth": 1}
                look: canvas.Look = {"ha": "center", "va": "center", "fontsize": 7, "color": INK, "bbox": box}
                if branch.label:
                    ax.text(x + step / 2, stem, branch.label, **look)
            else:
                stem, end, y = y, tip, y + 1
                ax.text(tip + 0.065 * unit, stem, branch.label, va="center", fontsize=SMALL, color=INK)
            stems.append(stem)
            lines.append([(x, stem), (end, stem)])
            colours.append(colour)
        lines.append([(x, stems[0]), (x, stems[-1])])
        colours.append(colour)
        return (stems[0] + stems[-1]) / 2

    middle = fan_out(branches, left, GREY)
    widths = [0.8 if colour == GREY else 1.5 for colour in colours]
    ax.add_collection(LineCollection(lines, colors=colours, linewidths=widths, capstyle="projecting"))
    ax.plot([left - 0.104 * unit, left], [middle] * 2, "o-", color=GREY, ms=4, lw=0.8, markevery=[0])
    return y - 1


def _reach(levels: int) -> float:
    """Return the inches from the root to the leaves."""
    return levels * _STEM + _TWIG


def variable_order(fit: Fit) -> Int[np.ndarray, " D"]:
    """Order the variables so that the best tree's clusters, and then frequent partners, are adjacent.

    At any depth it is the order of the consensus tree.
    """
    if is_nested(fit):
        return np.array([fit.variables.index(name) for name in consensus_of(fit).leaves()])
    best = fit.sample.trees.labels[0]
    distance = 1 - fit.sample.coclustering + 2 * (best[:, None] != best)
    merges = linkage(squareform(distance, checks=False), "average")
    # Each cut labels a group by its first column, so variables that tie keep the user's order.
    cuts = (fcluster(merges, height, "distance") for height in (0.03, 0.2, 0.5, 1.5, 2.5, 2.8, 2.97))
    return np.lexsort([np.argmax(groups[:, None] == groups, axis=1) for groups in cuts])


def _estimate(row: Mapping[str, Any]) -> tuple[str, str]:
    """Write the median and the interval of a row of `Fit.parameters`."""
    if row["note"] == RARELY_VISITED:
        return f"{row['median']:.2f}", "few draws"
    if row["p_at_1"] >= SETTLED:
        return "1", "independent"
    return f"{row['median']:.2f}", f"{row['lower']:.2f}–{row['upper']:.2f}"


def trees(fit: Fit, ax: AxesOrFigure = None, *, top: int = 3) -> Axes:
    """Draw the `top` most probable trees, with the median and 95% interval of α0 and of each α0·α_k.

    A cluster that is not in the most probable tree is drawn in another colour, and marked with a star. At any
    depth the boxes hold each node's α; with many variables no tree is then probable, so use `dendrogram`.

    Args:
        fit: from `tmjax.fit` or `tmjax.load`.
        ax: Matplotlib axes, an empty `Figure`, or None for a new pyplot figure.
        top: how many trees to draw.

    Returns:
        The axes drawn on.
    """
    canvas.require_fit(fit)
    whole_number(top, "top=")
    sample, names = fit.sample, list(canvas.labels(fit.variables).values())
    place = np.argsort(variable_order(fit))
    ranked = [rows.to_dict("records") for _, rows in fit.parameters(top).groupby("rank")]
    nodes = [list(nest(shape).inner_nodes()) for shape in sample.trees.levels[:top]]
    levels = max(1, *(node.depth for tree in nodes for node in tree))
    pitch, per_row = _reach(levels) + max(canvas.inches(names), 0.4) + 0.45, min(len(ranked), 4)
    spaces = max(len(root.children) - 1 + 2 * sum(node.depth > 1 for node in rest) for root, *rest in nodes)
    tallest = sample.size + _CLUSTER_SPACE * spaces + 3.6
    ax = canvas.one_axes(ax, pitch * per_row + 0.1, _ROW * tallest * -(-len(ranked) // per_row) + 0.1)
    usual, lowest = [node.members for node in nodes[0]], 0.0

    def branches(node: Node, estimates: dict[tuple[int, ...], tuple[str, str]]) -> list[Limb]:
        found = []
        for child in sorted(node.children, key=lambda child: place[child.members].mean()):
            if child.children:
                median, interval = estimates[tuple(child.members)]
                star, colour = ("", canvas.BLUE) if child.members in usual else ("*", VERMILION)
                found.append(Limb(f"{median}{star}\n{interval}", branches(child, estimates), colour))
            else:
                found.append(Limb(names[child.members[0]]))
        return found

    for rank, parameters in enumerate(ranked):
        estimates = {
            tuple(node.members): _estimate(row) for node, row in zip(nodes[rank], parameters, strict=True)
        }
        left, y = pitch * (rank % per_row), tallest * (rank // per_row)
        heading = f"Tree {rank + 1}: {probability_text(sample.trees.probability[rank])}"
        ax.text(left - 0.14, y - 2.4, heading, fontsize=TEXT, fontweight="bold", va="center", color=INK)
        of_root = "α₀ = {} ({})".format(*_estimate(parameters[0]))
        ax.text(left - 0.14, y - 1.35, of_root, fontsize=SMALL, va="center")
        limbs = branches(nodes[rank][0], estimates)
        lowest = max(lowest, draw_limbs(ax, limbs, left, _reach(levels), y, levels))
    ax.set(xlim=(-0.2, pitch * per_row - 0.2), ylim=(lowest + 0.7, -3))
    ax.set_axis_off()
    return canvas.finish(ax)


def coclustering(fit: Fit, ax: AxesOrFigure = None) -> Axes:
    """The probability that each pair shares a cluster, ordered, with the most probable tree outlined.

    At any depth that is the probability of meeting below the root, and the outlines are the consensus tree's.

    Args:
        fit: from `tmjax.fit` or `tmjax.load`.
        ax: Matplotlib axes, an empty `Figure`, or None for a new pyplot figure.

    Returns:
        The axes drawn on.
    """
    canvas.require_fit(fit)
    columns = variable_order(fit)
    order = [fit.variables[column] for column in columns]
    if is_nested(fit):
        label, groups = "Probability of meeting below the root", [c.members for c in consensus_of(fit).clades]
    else:
        label, groups = "Probability of one cluster", fit.trees(1).clusters.iloc[0]
    values = fit.sample.coclustering[np.ix_(columns, columns)]
    ax = draw_matrix(ax, values, order, shades=BLUES, label=label, written=written_probability)
    outline_groups(ax, order, (group for group in groups if len(group) > 1), 1.6)
    return ax
