"""The figure of a study's summary: recovery and speed, with a row for each cell."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from tmjax.base.wording import counted
from tmjax.errors import InputError
from tmjax.report.figures import canvas

_PANELS = {
    "true_found": "Share of true clades found",
    "any_false": "Share with a false clade",
    "ess_per_second": "Effective draws a second",
}
_MARKERS = "osD^vP"


def summary_figure(summary: pd.DataFrame, replicates: pd.DataFrame) -> Figure:
    """Draw the table of `Results.summary` with its intervals."""
    panels = [name for name in _PANELS if name in summary]
    if not panels:
        raise InputError(
            "The figure needs the score recovery or efficiency. Draw others from summary(intervals=True)."
        )
    cells, samplers = (list(summary.index.unique(level)) for level in ("cell", "sampler"))
    names = canvas.labels(cells, 40)
    width = max(canvas.WIDTH, 1.9 * len(panels) + canvas.inches(names.values()))
    figure = Figure((width, 1.3 + len(cells) * (0.15 + 0.14 * len(samplers))), layout="constrained")
    axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for ax, name in zip(axes, panels, strict=True):
        for number, sampler in enumerate(samplers):
            rows = summary.xs(sampler, level="sampler")
            y = np.array([cells.index(cell) for cell in rows.index]) + 0.7 * (
                (number + 0.5) / len(samplers) - 0.5
            )
            colour, marker = canvas.colour(number), _MARKERS[number % len(_MARKERS)]
            ax.hlines(y, rows[f"{name}_low"], rows[f"{name}_high"], colour, lw=1)
            ax.plot(rows[name], y, marker, color=colour, ms=4, label=canvas.plain(sampler))
        _set_scale(ax, name)
        ax.grid(axis="x", color=canvas.PALE, lw=0.4)
        ax.set_axisbelow(True)
        canvas.finish(ax, _PANELS[name])
    axes[0].set_yticks(range(len(cells)), list(names.values()))
    axes[0].set_ylim(len(cells) - 0.5, -0.5)
    figure.suptitle(_heading(summary, replicates), fontsize=canvas.TEXT, x=0.01, ha="left")
    if len(samplers) > 1:
        keys = axes[0].get_legend_handles_labels()
        figure.legend(*keys, loc="outside lower center", ncols=min(len(samplers), 4), **canvas.LEGEND)
    return figure


def _set_scale(ax: Axes, name: str) -> None:
    if name != "ess_per_second":
        ax.set_xlim(-0.04, 1.04)
        return
    ax.set_xscale("log")
    # At least a factor of 10 is shown, so that a small difference looks small.
    low, high = ax.get_xlim()
    room = np.sqrt(max(1, 10 * low / high))
    ax.set_xlim(low / room, high * room)
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 3) if high < 100 * low else (1,)))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())


def _heading(summary: pd.DataFrame, replicates: pd.DataFrame) -> str:
    counts = "–".join(f"{n:,}" for n in sorted({summary.replicates.min(), summary.replicates.max()}))
    heading = f"Data sets in a cell: {counts}. Lines are 95% Monte Carlo intervals."
    if "converged" in replicates and (failed := int(replicates.converged.eq(False).sum())):
        heading += f" {failed:,} of {counted(len(replicates), 'run')} did NOT converge."
    return heading
