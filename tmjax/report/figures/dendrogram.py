"""The consensus tree on an axis of α, and the pairs' α's in its order."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from tmjax.model.trees import Node
from tmjax.posterior.consensus import SURE, consensus_of
from tmjax.report.figures import canvas
from tmjax.report.figures.canvas import BLUE, INK, LEGEND, SMALL, VERMILION, WIDTH, AxesOrFigure
from tmjax.report.figures.heat_map import BLUES, draw_matrix, outline_groups
from tmjax.results.result import Result, has_fixed_shape

# The size of a node's label in points, and roughly the share of the axis that it takes.
_LABEL, _LABEL_ROOM = 7.0, 0.075
_BAND = "#A9CBE3"


def _node_rows(root: Node) -> dict[Node, float]:
    """Return each inner node's row, which lies between two of its children, so that no two share one.

    No line crosses that row between the leaves and the node, which leaves room for its label.
    """
    row_of = {name: row for row, name in enumerate(root.leaves())}
    rows = {}
    for node in root.inner_nodes():
        starts = [row_of[child.leaves()[0]] for child in node.children]
        middle = starts[0] + len(node.members) / 2
        rows[node] = starts[1:][np.abs(np.array(starts[1:]) - middle).argmin()] - 0.5
    return rows


def _draw_branches(ax: Axes, root: Node, rows: dict[Node, float]) -> None:
    row_of = {name: row for row, name in enumerate(root.leaves())}
    left, lines = ax.get_xlim()[0], []
    for node in root.inner_nodes():
        ends = [
            (child.alpha, rows[child]) if child.children else (left, row_of[child.members[0]])
            for child in node.children
        ]
        lines += [[(x, y), (node.alpha, y)] for x, y in ends]
        lines.append([(node.alpha, ends[0][1]), (node.alpha, ends[-1][1])])
    ax.add_collection(LineCollection(lines, colors=INK, linewidths=0.7, capstyle="projecting", clip_on=False))


def _left_end(node: Node) -> float:
    return min(node.alpha, *node.interval or [1])


def _draw_nodes(ax: Axes, root: Node, rows: dict[Node, float], fixed: bool) -> None:
    nodes, keys = list(root.inner_nodes()), []
    if root.interval:
        bars = [[(end, rows[node]) for end in node.interval or ()] for node in nodes]
        ax.add_collection(LineCollection(bars, colors=_BAND, linewidths=4, capstyle="butt", zorder=1))
        keys.append(Line2D([], [], color=_BAND, lw=4, solid_capstyle="butt", label="95% interval of α"))
    sure = [node for node in nodes if node.probability >= SURE]
    unsure = [node for node in nodes if node.probability < SURE]
    kinds = (
        (sure, BLUE, BLUE, "node" if fixed or not root.clades else f"probability {SURE:.0%} or more"),
        (unsure, VERMILION, "white", f"probability 50% to {SURE:.0%}"),
    )
    for own, edge, face, label in kinds:
        if own:
            x, y = [node.alpha for node in own], [rows[node] for node in own]
            keys += ax.plot(x, y, "o", ms=4.5, mec=edge, mfc=face, label=label, zorder=3, clip_on=False)
        for node in own:
            if node is not root and not fixed:
                # The probability is a percentage, so that it is not read as the end of the interval.
                words = ">99%" if node.probability > 0.99 else f"{node.probability:.0%}"
                look: canvas.Look = {"ha": "right", "va": "center_baseline", "size": _LABEL, "color": edge}
                place = _left_end(node), rows[node]
                ax.annotate(words, place, (-4, 0), textcoords="offset points", in_layout=False, **look)
    # A tall figure has its axis on both sides, and the legend goes above that.
    above: canvas.Look = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0, "borderpad": 0}
    legend = ax.legend(handles=keys, ncols=3, handlelength=1.2, columnspacing=1.2, **above, **LEGEND)
    legend.borderaxespad = 2.2 if ax.xaxis.get_tick_params().get("labeltop") else 0.3


def dendrogram(fit: Result, ax: AxesOrFigure = None) -> Axes:
    """Draw the majority-rule consensus tree, with each node at its α.

    A node has a bar for the 95% interval of its α, and is labelled with the probability of its clade. It
    lies at the median of the draws that have the clade, but never beyond its parent. A tally has means, and
    no bars.

    Args:
        fit: from `tmjax.fit`, `tmjax.load` or `tmjax.tally`, of either depth.
        ax: Matplotlib axes, an empty `Figure`, or None for a new pyplot figure.

    Returns:
        The axes drawn on.
    """
    canvas.require_result(fit)
    root = consensus_of(fit)
    names, rows = list(canvas.labels(root.leaves()).values()), _node_rows(root)
    row_height = float(np.clip(6 / len(names), 0.155, 0.3))
    tall = len(names) > 15
    ax = canvas.one_axes(ax, WIDTH, row_height * len(names) + 0.8 + 0.2 * tall)
    # The leaves' lines reach below 0 if a label would otherwise run into the names.
    left = min(0, *(_left_end(node) - _LABEL_ROOM for node in root.inner_nodes()))
    ax.set(xlim=(left, 1.01), ylim=(len(names) - 0.4, -0.6))
    ax.set_xticks(np.linspace(0, 1, 11))
    ax.set_yticks(range(len(names)), names)
    ax.tick_params(axis="x", top=tall, labeltop=tall)
    _draw_branches(ax, root, rows)
    _draw_nodes(ax, root, rows, fixed=has_fixed_shape(fit))
    ax.grid(axis="x", color="#ECECEC", lw=0.5)
    ax.set_axisbelow(True)
    canvas.finish(ax, "α at which variables meet (1 is independence)")
    ax.tick_params(axis="y", length=0, labelsize=SMALL)
    ax.spines["left"].set_visible(False)
    ax.spines["top"].set_visible(tall)
    return ax


def pair_alpha(fit: Result, ax: AxesOrFigure = None) -> Axes:
    """The posterior mean of each pair's α, in the order of `dendrogram`, with its clades outlined.

    Args:
        fit: from `tmjax.fit`, `tmjax.load` or `tmjax.tally`, of either depth.
        ax: Matplotlib axes, an empty `Figure`, or None for a new pyplot figure.

    Returns:
        The axes drawn on.
    """
    canvas.require_result(fit)
    root = consensus_of(fit)
    order = list(root.leaves())
    values = np.array(fit.pair_alpha(matrix=True).loc[order, order])
    lowest = float(np.clip(np.floor(10 * values[np.triu_indices(len(order), 1)].min() - 1) / 10, 0, 0.5))

    def written(value: float) -> tuple[str, str]:
        return f"{value:.2f}", "white" if value < lowest + 0.4 * (1 - lowest) else INK

    label = "Mean α of the pair (1 is independence)" if len(order) > 5 else "Mean α of the pair"
    ax = draw_matrix(ax, values, order, shades=BLUES.reversed(), label=label, written=written, lowest=lowest)
    outline_groups(ax, order, (node.members for node in root.below()), 1.2 if len(order) <= 15 else 0.7)
    return ax
