"""The study's tables and figures, from its saved results alone, for whichever cells they hold."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from string import ascii_uppercase
from typing import Any

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.simulation_study import caveats, design, tables
from tmjax.base.files import atomic_path, write_text
from tmjax.report.figures import canvas
from tmjax.report.figures.canvas import GREEN, GREY, INK, LEGEND, PALE, TEXT
from tmjax.report.figures.structure import Limb, draw_limbs

_NAMES = {
    "clayton": "Outer-power Clayton",
    "student": "Student-t",
    "exact": "Nested logistic",
    "full": "full likelihood",
    "stephenson-tawn": "Stephenson–Tawn",
}
_BLOCK_LOOKS = dict(zip(design.BLOCKS, [(canvas.ORANGE, "o"), (canvas.BLUE, "s"), (INK, "^")], strict=True))
_TRUE_TREE, _DRAWN_TREES = "1 2|3 4", 6


def write_tables_and_figures(results: pd.DataFrame, folder: Path, settings: Mapping[str, Any]) -> None:
    """Write tables/*.csv and figures/*.png. `results` has the replicates, and `settings` the sampler."""
    made = {f.__name__: f(results) for f in (tables.cells, tables.rates, tables.estimates, tables.histograms)}
    for name, table in made.items():
        if len(table):
            text = table.to_csv(index=False, float_format="%.4g", lineterminator="\n")
            write_text(folder / "tables" / f"{name}.csv", text)
    with matplotlib.style.context("default"):
        for name, figure, shown in _figures(made):
            cells = made["cells"].merge(shown[list(design.Cell._fields)].drop_duplicates())
            _heading(figure, f"{figure.get_suptitle()}\n{caveats.caption(cells, settings)}")
            with atomic_path(folder / "figures" / f"{name}.png") as scratch:
                figure.savefig(scratch, dpi=150)


def _figures(made: dict[str, pd.DataFrame]) -> Iterator[tuple[str, Figure, pd.DataFrame]]:
    """Yield each figure with its file's name and the rows that it shows."""
    if len(made["histograms"]):
        for (likelihood, scoring), table in made["histograms"].groupby(["likelihood", "scoring"]):
            yield f"histograms-{likelihood}-{scoring}s", histogram_figure(table), table
    for name, draw in (("rates", rate_figure), ("estimates", estimate_figure)):
        for (generator, variables), table in made[name].groupby(["generator", "variables"]):
            yield f"{name}-{generator}-D{variables}", draw(table), table


def _heading(figure: Figure, text: str) -> None:
    figure.suptitle(text, fontsize=TEXT + 1, x=0.01, ha="left")


def _frame(figure: Figure, title: str, table: pd.DataFrame) -> Figure:
    """Add a heading that counts the replicates, and one legend for all the panels."""
    counts = "–".join(f"{n:,}" for n in sorted({table.replicates.min(), table.replicates.max()}))
    _heading(figure, f"{title}; {counts} replicates a cell")
    keys = {
        label: handle
        for ax in figure.axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    labels = sorted(keys)
    figure.legend([keys[label] for label in labels], labels, loc="outside lower center", ncols=3, **LEGEND)
    return figure


def histogram_figure(table: pd.DataFrame) -> Figure:
    """Draw bars by generator and α0, above drawings of the trees. A is the true one."""
    common = table.groupby("clusters")["count"].sum().sort_values(ascending=False, kind="stable").index
    drawn = [_TRUE_TREE, *(tree for tree in common if tree != _TRUE_TREE)][:_DRAWN_TREES]
    letters = [*ascii_uppercase[: len(drawn)], *["other"] * (not set(common) <= set(drawn))]
    generators, roots, blocks = (sorted(set(table[name])) for name in ("generator", "alpha0", "blocks"))
    figure = Figure((canvas.WIDTH, 1.6 * len(generators) + 1.9), layout="constrained")
    grid = figure.add_gridspec(len(generators) + 1, len(roots), height_ratios=[1.2] * len(generators) + [1])
    for (generator, alpha0), panel in table.groupby(["generator", "alpha0"]):
        column, width = roots.index(alpha0), 0.8 / len(blocks)
        ax = figure.add_subplot(grid[generators.index(generator), column])
        ax.axvspan(-0.5, 0.5, color=GREEN, alpha=0.15, lw=0)
        for size, cell in panel.groupby("blocks"):
            shares = cell.set_index("clusters").share
            heights = [*shares.reindex(drawn, fill_value=0), shares.drop(drawn, errors="ignore").sum()]
            x = np.arange(len(letters)) - 0.4 + width * (blocks.index(size) + 0.5)
            ax.bar(x, heights[: len(letters)], width, color=_BLOCK_LOOKS[size][0], label=f"N = {size}")
        ax.set_xticks(range(len(letters)), letters)
        ax.set(xlim=(-0.5, max(len(letters), 3) - 0.5), ylim=(0, 1))
        canvas.finish(
            ax, "", "" if column else "Share of replicates", f"{_NAMES[generator]}, α₀ = {alpha0:g}"
        )
    ax = figure.add_subplot(grid[-1, :])
    for number, tree in enumerate(drawn):
        colour = GREEN if tree == _TRUE_TREE else INK
        clusters = [[Limb(name) for name in cluster.split()] for cluster in tree.split("|")]
        branches = [Limb("", leaves, colour) if len(leaves) > 1 else leaves[0] for leaves in clusters]
        draw_limbs(ax, branches, number, 0.5)
        ax.text(number - 0.05, -1, letters[number] + " (true)" * (not number), fontsize=TEXT, weight="bold")
    ax.set(xlim=(-0.15, _DRAWN_TREES - 0.15), ylim=(4.5, -2))
    ax.set_axis_off()
    first = table.iloc[0]
    return _frame(figure, f"The most visited {first.scoring}: D = 4, {_NAMES[first.likelihood]}", table)


def _against_alpha0(
    ax: Axes, table: pd.DataFrame, name: str, label: str = "", shift: float = 0, **look: Any
) -> None:
    """Draw a line for each N, moved a little sideways so that the intervals do not hide each other."""
    for size, line in table.sort_values("alpha0").groupby("blocks"):
        colour, marker = _BLOCK_LOOKS[size]
        x = line.alpha0 + 0.01 * (design.BLOCKS.index(size) - 1) + shift
        ax.vlines(x, line[f"{name}_low"], line[f"{name}_high"], colour, lw=0.8)
        ax.plot(x, line[name], color=colour, marker=marker, ms=3.5, lw=1, label=f"N = {size}{label}", **look)
    ax.set(xticks=design.ALPHA0, xlim=(min(design.ALPHA0) - 0.03, max(design.ALPHA0) + 0.03))
    ax.grid(axis="y", color=PALE, lw=0.4)
    ax.set_axisbelow(True)


def _subject(table: pd.DataFrame) -> str:
    return f"{_NAMES[table.generator.iloc[0]]}, D = {table.variables.iloc[0]}"


def rate_figure(table: pd.DataFrame) -> Figure:
    """Draw a row for each true cluster, with partitions and trees side by side for each likelihood."""
    panels = [(likelihood, kind) for likelihood in sorted(set(table.likelihood)) for kind in tables.SCORINGS]
    clusters = table.groupby(["cluster", "size", "within"])
    figure = Figure((canvas.WIDTH, 1.45 * len(clusters) + 1.1), layout="constrained")
    axes = figure.subplots(len(clusters), len(panels), sharex=True, sharey=True, squeeze=False)
    for row, ((_, size, within), cluster) in enumerate(clusters):
        for column, (likelihood, kind) in enumerate(panels):
            ax = axes[row, column]
            _against_alpha0(ax, cluster[cluster.likelihood == likelihood], f"{kind}_rate")
            ax.set_ylim(-0.03, 1.05)
            ylabel = "" if column else f"{size} variables\nα₀αₖ = {within:g}"
            title = "" if row else f"{_NAMES[likelihood]},\nscored on {kind}s"
            canvas.finish(ax, "α₀" * (row == len(clusters) - 1), ylabel, title)
    figure.supylabel("True positive rate (95% interval)", fontsize=TEXT)
    return _frame(figure, _subject(table), table)


def estimate_figure(table: pd.DataFrame) -> Figure:
    """Draw a column for each parameter, with the bias above and the coverage below."""
    table = table.assign(
        bias_low=table.bias - 1.96 * table.bias_se, bias_high=table.bias + 1.96 * table.bias_se
    )
    parameters = table.groupby("parameter")
    figure = Figure((canvas.WIDTH, 4.4), layout="constrained")
    axes = figure.subplots(2, len(parameters), sharex=True, sharey="row", squeeze=False)
    for column, (name, own) in enumerate(parameters):
        above, below = axes[:, column]
        for likelihood, lines in own.groupby("likelihood"):
            look: dict[str, Any] = (
                {} if likelihood == "full" else {"ls": "--", "mfc": "white", "shift": 0.005}
            )
            for ax, measure in ((above, "bias"), (below, "coverage")):
                _against_alpha0(ax, lines, measure, f", {_NAMES[likelihood]}", **look)
        above.axhline(0, color=GREY, lw=0.8, zorder=1)
        below.axhline(0.95, color=GREY, lw=0.8, zorder=1)
        below.set_ylim(-0.03, 1.05)
        title = "α₀" if name == "alpha0" else f"α₀αₖ = {own.truth.iloc[0]:g}"
        canvas.finish(above, "", "" if column else "Bias of the median", title)
        canvas.finish(below, "True α₀", "" if column else "95% interval coverage")
    return _frame(figure, f"{_subject(table)}, with 95% Monte Carlo intervals", table)
