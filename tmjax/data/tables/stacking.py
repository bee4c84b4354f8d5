"""The tables of several files as one."""

from collections import Counter

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from tmjax.base.wording import flag, listing
from tmjax.cautions import Caution
from tmjax.data.formats.names import same_unit
from tmjax.data.options import DataOptions
from tmjax.data.tables.shapes import group_numbers
from tmjax.data.tables.table import Table, check_width
from tmjax.errors import InputError
from tmjax.model.trees import MAX_VARIABLES


def stacked_keys(tables: list[Table]) -> pd.DataFrame:
    dated = {"date" in table.keys for table in tables}
    unlike = len({frozenset(table.values) for table in tables}) > 1
    if len(dated) > 1 or (dated == {False} and unlike and not tables[0].keys.shape[1]):
        undated = listing((table.name for table in tables if "date" not in table.keys), 3)
        raise InputError(
            f"Files with different columns are joined on their dates, and none were found in {undated}. Name "
            f"the date column with {flag('date_column')}; a file of site positions goes in "
            f"{flag('coordinates')}."
        )
    return pd.concat([table.keys for table in tables], ignore_index=True)


def stacked_labels(tables: list[Table]) -> dict[str, pd.Categorical]:
    """Those that all tables have, and each row's file and folder."""
    shared = [name for name in tables[0].labels if all(name in table.labels for table in tables)]
    labels = {name: union_categoricals([table.labels[name] for table in tables]) for name in shared}
    sizes = [len(table.keys) for table in tables]
    for place, names in (("file", [t.name for t in tables]), ("folder", [t.folder for t in tables])):
        codes, distinct = pd.factorize(np.array(names, dtype=object))
        labels.setdefault(place, pd.Categorical.from_codes(np.repeat(codes, sizes), distinct))
    return labels


def check_sources(tables: list[Table]) -> None:
    """One name must not stand for the rain of one file and the wind of another."""
    sources: dict[str, str] = {}
    for table in tables:
        for name, source in table.sources.items():
            if (known := sources.setdefault(name, source)) != source:
                every = ",".join(dict.fromkeys(found for one in tables for found in one.sources.values()))
                raise InputError(
                    f"The values of {name} are those of {known} in one file, and of {source} in "
                    f"{table.name}. Choose one, or all with {flag('values_from', every)}."
                )


def stack_tables(tables: list[Table], keys: pd.DataFrame, options: DataOptions) -> Table:
    """Files that give different variables for a site and date share its row. Any other repeat keeps its own.

    The rows are found before the table is made, since a file for each of D stations would else fill D times
    the memory.
    """
    variables = pd.Index(dict.fromkeys(name for table in tables for name in table.values), dtype=object)
    if len(variables) > 2 * MAX_VARIABLES + len(options.covariates):
        check_width(len(variables) - len(options.covariates))
    groups = group_numbers(keys) if {"date", "place"} & set(keys) else np.arange(len(keys))
    firsts = np.unique(groups, return_index=True)[1]
    taken = np.zeros((len(firsts), len(variables)), dtype=bool)
    closed = np.zeros(len(firsts), dtype=bool)
    targets, kept, start = [], [firsts], 0
    for table in tables:
        own = groups[start : start + len(table.keys)]
        columns, filled = variables.get_indexer(table.values.columns), table.values.notna().to_numpy(bool)
        # After a repeat all later rows of its date are kept apart too, so that they stay in the files' order.
        repeats = (
            closed[own] | pd.Index(own).duplicated() | (taken[np.ix_(own, columns)] & filled).any(axis=1)
        )
        taken[np.ix_(own[~repeats], columns)] |= filled[~repeats]
        closed[own[repeats]] = True
        targets.append(np.where(repeats, sum(map(len, kept)) + np.cumsum(repeats) - 1, own))
        kept.append(start + np.flatnonzero(repeats))
        start += len(own)
    rows = np.concatenate(kept)
    values = {name: np.full(len(rows), np.nan) for name in variables}
    for table, target in zip(tables, targets, strict=True):
        for name, column in table.values.items():
            values[name][target[column.notna()]] = column.dropna()
    joined = Table(
        pd.DataFrame(values, pd.RangeIndex(len(rows)), copy=False), keys.iloc[rows], [], "The files"
    )
    _merge_descriptions(joined, tables)
    return joined


def _merge_descriptions(joined: Table, tables: list[Table]) -> None:
    units, calendars = {table.unit for table in tables}, {table.calendar for table in tables}
    if len(calendars) > 1:
        named = {table.calendar or "the ordinary one": table.name for table in tables}
        raise InputError(
            f"The files have different calendars: {listing(f'{name} has {c}' for c, name in named.items())}. "
            "Their days are not the same days, so fit them apart, or convert them with xarray's "
            "convert_calendar."
        )
    joined.unit, joined.calendar = units.pop() if len(units) == 1 else None, calendars.pop()
    joined.header = list(dict.fromkeys(name for table in tables for name in table.header))
    joined.notes = _merged_notes(tables)
    joined.cautions = list(dict.fromkeys(caution for table in tables for caution in table.cautions))
    for table in tables:
        joined.set_aside |= {name: why for name, why in table.set_aside.items() if name not in joined.values}
        joined.coordinates |= table.coordinates
        joined.positions |= table.positions
        joined.site_notes |= table.site_notes
        for name, counts in table.erased.items():
            joined.erased[name] = dict(Counter(joined.erased.get(name)) + Counter(counts))
        _merge_units(joined, table)
        joined.sources |= table.sources


def _merged_notes(tables: list[Table]) -> list[str]:
    """One note for all the files of which it says the same."""
    files: dict[tuple[str, ...], list[str]] = {}
    for table in tables:
        for note in table.notes:
            files.setdefault(tuple(note.split(table.name)), []).append(table.name)
    return [listing(dict.fromkeys(names), 2).join(parts) for parts, names in files.items()]


def _merge_units(joined: Table, table: Table) -> None:
    sites = list(table.keys["site"].unique()) if "site" in table.keys else [None]
    for stated_for, units in table.units.items():
        for site in sites if stated_for is None else [stated_for]:
            for name in filter(table.values.__contains__, units):
                known = joined.units.setdefault(site, {}).setdefault(name, units[name])
                if not same_unit(known, units[name]):
                    text = (
                        f"{name} is in {known} in one file, and in {units[name]} in {table.name}. Nothing "
                        "was converted: unless these are one unit, convert it, or give only the files of one."
                    )
                    joined.cautions.append(Caution("stacked_files", text, [name]))
                    return
