"""Warnings about files and options that the user gave, but that were not used."""

from collections.abc import Sequence

import numpy as np

from tmjax.base.wording import flag, listing
from tmjax.cautions import Caution
from tmjax.data.options import DataOptions
from tmjax.data.tables.table import Table

# Each kind of input, as a message names it, with the options that have no effect without it.
_NEEDS = {
    "workbook": ("sheet",),
    "text file or workbook": ("header_row",),
    "text file or JSON file": ("encoding",),
    "EPA file": ("epa_monitors", "epa_duration", "epa_events", "epa_completeness"),
    "date column": ("date_order", "date_format", "duplicates"),
}


def unused_option_cautions(options: DataOptions, found: set[str]) -> list[Caution]:
    """Warn of options that have no effect on this input.

    `found` holds the kinds of the input's files, and "date column" if it has one.
    """
    needs = _NEEDS | ({flag("block"): ("coverage", "short_blocks")} if options.block is None else {})
    usual = DataOptions()
    return [
        Caution("unused_option", f"{flag(name)} has no effect, since there is no {need}. Leave it out.")
        for need, names in needs.items()
        for name in names
        if found.isdisjoint(need.split(" or ")) and getattr(options, name) != getattr(usual, name)
    ]


def gives_nothing(table: Table) -> bool:
    return not any(column.count() for _, column in table.values.items())


def undated_side_files(tables: Sequence[Table]) -> list[Table]:
    """Return the undated tables that share no variable with the dated ones, such as lists of stations."""
    dated = {name for table in tables if "date" in table.keys for name in table.values}
    return [
        table for table in tables if dated and "date" not in table.keys and dated.isdisjoint(table.values)
    ]


def is_no_series(table: Table, tables: Sequence[Table], options: DataOptions) -> bool:
    """Whether a dated table has no time step and variables of its own, as a list of instruments has."""
    longest = max(tables, key=lambda one: len(one.keys))
    own, wanted = (set(one.sources.values() or one.values) for one in (table, longest))
    if "date" not in table.keys or own & {*wanted, *options.columns, *options.covariates}:
        return False
    steps = np.diff(np.unique(table.keys["date"])).astype(float)
    return len(steps) < 5 or np.mean(np.abs(steps / np.median(steps) - 1) < 0.15) < 0.7


def unused_file_cautions(
    idle: Sequence[Table], refused: dict[str, str], passed_over: list[str]
) -> list[Caution]:
    """Warn of files of which nothing was used.

    `idle` are the tables without a chosen value, `refused` gives the reason for each file that was skipped,
    and `passed_over` names the files that were never opened.
    """
    texts = []
    if idle:
        texts.append(
            f"Nothing was used of {listing((table.name for table in idle), 6)}, with no value of the chosen "
            f"variables. The columns of {idle[0].name} are: {listing(idle[0].header, 20)}. If those are not "
            f"its names, give {flag('header_row')}; if it has other names for the variables, rename them."
        )
    if refused:
        name, why = next(iter(refused.items()))
        texts.append(f"Nothing was used of {listing(refused, 6)}. {name}: {why}")
    if passed_over:
        texts.append(
            f"Not read, for want of a table's content or usual ending: {listing(passed_over, 6)}. If any is "
            "data, or a folder of data, give its own path too."
        )
    return [Caution("unused_file", text) for text in texts]
