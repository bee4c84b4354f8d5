"""A shaded matrix of variables by variables."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, LinearSegmentedColormap
from matplotlib.patches import Rectangle

from tmjax.report.figures import canvas
from tmjax.report.figures.canvas import GREY, INK, SMALL, AxesOrFigure

BLUES = LinearSegmentedColormap.from_list("tmjax", ["white", "#C0D8EC", "#6BAED6", "#2171B5", "#08306B"])
_MOST_WRITTEN = 12


def written_probability(value: float) -> tuple[str, str]:
    """Return the text of a probability's cell, and a colour that shows on its shade of `BLUES`."""
    words = ">.99" if value > 0.99 else "<.01" if value < 0.01 else f"{value:.2f}"[1:]
    return words, "white" if value > 0.6 else GREY if value < 0.01 else INK


def draw_matrix(
    ax: AxesOrFigure,
    values: Float[np.ndarray, "D D"],
    variables: Sequence[str],
    *,
    shades: Colormap,
    label: str,
    written: Callable[[float], tuple[str, str]],
    lowest: float = 0,
) -> Axes:
    """Shade a matrix from `lowest` to 1. With few variables, `written` gives each cell's text and colour."""
    size, names = len(values), list(canvas.labels(variables, 22).values())
    cell = 0.45 if size <= 10 else max(4.8 / size, 0.105)
    type_size, side = min(SMALL, cell * 58), max(cell * size, 1.8)
    margin = canvas.inches(names, type_size)
    upright = margin < side / size
    ax = canvas.one_axes(ax, side + margin + 1.1, side + 0.2 + (0.15 if upright else margin))
    edges = np.arange(size + 1) - 0.5
    # A raster would be blurred by the viewers of vector files.
    mesh = ax.pcolormesh(edges, edges, values, cmap=shades, vmin=lowest, vmax=1)
    mesh.set(edgecolor="face", linewidth=0.2, rasterized=size > 40)
    ax.set(aspect="equal", xlim=(-0.5, size - 0.5), ylim=(size - 0.5, -0.5))
    if size <= _MOST_WRITTEN:
        for (row, column), value in np.ndenumerate(values):
            if row != column:
                words, shade = written(value)
                look: canvas.Look = {"ha": "center", "va": "center", "fontsize": 7.5, "in_layout": False}
                ax.text(column, row, words, color=shade, **look)
    ax.set_xticks(range(size), names, rotation=0 if upright else 90)
    ax.set_yticks(range(size), names)
    canvas.finish(ax)
    ax.tick_params(length=0, labelsize=type_size)
    ax.spines[:].set(visible=True, color=canvas.PALE)
    canvas.colour_bar(ax, mesh, label, side)
    return ax


def outline_groups(ax: Axes, order: Sequence[str], groups: Iterable[Sequence[str]], width: float) -> None:
    """Draw a square around each group, whose members must be side by side in `order`."""
    look: canvas.Look = {"fill": False, "ec": canvas.ORANGE, "lw": width, "clip_on": False, "zorder": 3}
    for group in groups:
        start = min(map(order.index, group)) - 0.5
        ax.add_patch(Rectangle((start, start), len(group), len(group), **look))
