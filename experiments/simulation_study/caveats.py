"""What a reader must know before trusting a run's rates: that its chains were short, or stuck."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from experiments.simulation_study.design import Cell
from tmjax.base.wording import counted, listing
from tmjax.mcmc.presets import PAPER, PAPER_DRAWS

_AUTO_FLAGS = "--sampler auto --rungs 1 --warmup 300 --draws 1000"


def _is_short(settings: Mapping[str, Any]) -> bool:
    """Only the paper's sampler has a length to fall short of: `auto` does far more in an iteration."""
    return settings.get("sampler") == "paper" and (
        settings["warmup"] < PAPER.warmup or settings["draws"] < PAPER_DRAWS
    )


def _length(settings: Mapping[str, Any]) -> str:
    return f"{settings['warmup']:,} + {settings['draws']:,} iterations"


def short_chains(settings: Mapping[str, Any]) -> list[str]:
    """Return a warning if the paper's sampler runs for less than the paper's length."""
    if not _is_short(settings):
        return []
    return [
        f"These chains are short: {_length(settings)}, where the paper has {PAPER.warmup:,} + "
        f"{PAPER_DRAWS:,}. More of them stay at their start, so the rates are too low to set against the "
        "paper's. For those, use --preset paper, with --replicates 100 if time is short."
    ]


def stuck_chains(cells: pd.DataFrame, settings: Mapping[str, Any]) -> list[str]:
    """Return a warning that names the worst cells, if any replicate of `tables.cells` is stuck."""
    affected = cells[cells.stuck > 0].sort_values("stuck", ascending=False, kind="stable")
    if affected.empty:
        return []
    worst = listing(
        (
            f"{Cell(*row[list(Cell._fields)]).name} ({row.stuck} of {row.replicates})"
            for _, row in affected.iterrows()
        ),
        most=3,
    )
    remedy = (
        "Raise --warmup, or leave out --rungs to allow tempering."
        if settings.get("sampler") == "auto"
        else f"To see the posterior without them, run those cells into another folder with {_AUTO_FLAGS}."
    )
    return [
        f"{affected.stuck.sum():,} of {counted(cells.replicates.sum(), 'replicate')} were stuck in one "
        f"cluster of all variables, in {counted(len(affected), 'cell')}: {worst}. They count as misses, "
        f"and bias the α's. The column 'stuck' of tables/cells.csv has every cell. {remedy}"
    ]


def caption(cells: pd.DataFrame, settings: Mapping[str, Any]) -> str:
    """Put the warnings briefly for a figure of these cells, which may be seen without the run's output."""
    stuck = f"{cells.stuck.sum():,} of {counted(cells.replicates.sum(), 'replicate')} stuck in one cluster"
    if not settings:
        return stuck
    short = "\nThese chains are shorter than the paper's, and understate the rates" * _is_short(settings)
    own = f" with {counted(len(settings['moves']), 'added move')}" if settings.get("moves") else ""
    return f"Sampler '{settings['sampler']}'{own}, {_length(settings)}; {stuck}{short}"
