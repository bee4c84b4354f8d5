"""Joining the tables of several files into one, in which each site has each date once."""

from collections import Counter

import numpy as np
import pandas as pd
from jaxtyping import Bool
from pandas.api.types import union_categoricals

from tmjax.base.wording import counted, flag, listing
from tmjax.cautions import Caution
from tmjax.data.formats.cells import group_numbers
from tmjax.data.formats.layout import PLACES
from tmjax.data.formats.names import same_unit
from tmjax.data.options import DataOptions
from tmjax.data.tables.clocks import on_one_clock
from tmjax.data.tables.labels import Labels, check_series, names_series, shape_advice
from tmjax.data.tables.table import Table, check_width
from tmjax.errors import InputError
from tmjax.model.trees import MAX_VARIABLES

_FEW_LEVELS = 12


def join(tables: list[Table], options: DataOptions) -> Table:
    """Stack the tables' rows, sort them by date, and merge those of one site and date."""
    several = len(tables) > 1
    _check_sources(tables)
    keys, notes, cautions = on_one_clock(_stacked_keys(tables)) if several else (tables[0].keys, [], [])
    labels = _stacked_labels(tables) if several else tables[0].labels
    cautions += _check_shape(tables, keys, labels, options)
    table = _stack_tables(tables, keys, options) if several else tables[0]
    table.notes += notes
    table.cautions += cautions
    if several:
        table.cautions += _undated_cautions(tables, options)
    if several and not (options.by or options.names_from):
        table.cautions += _renamed_cautions(tables)
    table.values, table.keys = table.values.reset_index(drop=True), table.keys.reset_index(drop=True)
    table.labels = {}
    if "place" in table.keys:
        _check_pairing(table)
    if "date" not in table.keys:
        return table
    if not table.keys["date"].is_monotonic_increasing and not _sorted_by_site(table.keys):
        order = table.keys["date"].argsort(kind="stable").to_numpy()
        table.values, table.keys = table.values.iloc[order], table.keys.iloc[order]
    if table.keys.duplicated().any():
        _merge_repeats(table, options, several_files=several)
    return table


def _check_shape(
    tables: list[Table], keys: pd.DataFrame, labels: Labels, options: DataOptions
) -> list[Caution]:
    """Look for series that lie one below another, in one file or in a file each, and refuse or warn."""
    variables = list(dict.fromkeys(name for table in tables for name in table.values))
    varying = [name for name in variables if name not in options.covariates]
    if len(tables) > 1 and variables:
        # Files of different variables rightly share their dates, so only one variable's rows are judged.
        filled = [name for table in tables for name, column in table.values.items() if column.count()]
        common = max(variables, key=Counter(filled).__getitem__)
        rows = np.concatenate([_has_value(table, common) for table in tables])
    else:
        rows = np.ones(len(keys), dtype=bool)
    if "date" in keys and keys[rows].duplicated().any():
        shared = [name for name in varying if all(name in table.values for table in tables)]
        labels = {**labels, **_numbered_labels(pd.concat([table.values[shared] for table in tables]))}
    else:
        labels = {name: found for name, found in labels.items() if names_series(name) or name in PLACES}
    labels = {name: found[rows] for name, found in labels.items()}
    cautions = check_series(keys[rows], labels, _measured(varying, tables), options) if labels else []
    if len(variables) == 1 and not options.names_from:
        problem = f"Dependence needs two variables, and there is only {variables[0]}."
        if options.by and keys["site"].nunique() > 1:
            advice = shape_advice([options.by], variables, options)
            raise InputError(f"{problem} {advice} Leave out {flag('by')}.")
        if cautions and options.duplicates is None:
            raise InputError(f"{problem} {cautions[0]}")
    return cautions


def _has_value(table: Table, name: str) -> Bool[np.ndarray, " rows"]:
    return table.values[name].notna().to_numpy() if name in table.values else np.zeros(len(table.keys), bool)


def _measured(names: list[str], tables: list[Table]) -> list[str]:
    """Return the columns that vary as measurements do, those with the most distinct values first.

    A column such as a station's height has too few values to count.
    """
    if sources := [source for table in tables for source in table.sources.values()]:
        return list(dict.fromkeys(sources))
    levels = dict.fromkeys(names, 0)
    for table in tables:
        sample = table.values.iloc[:: max(1, len(table.values) // 2000)]
        for name in filter(levels.__contains__, sample):
            levels[name] = max(levels[name], sample[name].nunique())
    fewest = min(_FEW_LEVELS, max(levels.values(), default=0) // 2)
    return sorted((name for name in names if levels[name] > fewest), key=lambda name: -levels[name])


def _numbered_labels(values: pd.DataFrame) -> dict[str, pd.Categorical]:
    """Find columns of whole numbers that each hold for many rows, which may number stations."""
    labels = {}
    for name, column in values.items():
        if (column.iloc[:3000] % 1 == 0).all():
            counts = column.value_counts()
            if 3 * len(counts) <= len(column) and counts.min() >= max(3, counts.max() / 100):
                labels[name] = pd.Categorical(column)
    return labels


def _check_pairing(table: Table) -> None:
    """Warn that an undated long table is paired by row order, or refuse it if its series differ in length."""
    ends = table.values.notna().mul(table.keys["place"] + 1, axis=0)
    sites = table.keys["site"] if "site" in table.keys else np.zeros(len(ends))
    ends = ends.groupby(sites, observed=True).max()
    ends = ends.where(ends > 0)
    if table.keys.duplicated().any() or (ends.min(axis=1) < ends.max(axis=1)).any():
        raise InputError(
            "The rows have no dates, and the series differ in length, so nothing tells which values belong "
            f"together. Name the date column with {flag('date_column')}, and its spelling with "
            f"{flag('date_format')}."
        )
    text = (
        "The rows have no dates, so the values of the variables were paired by their order. If there is a "
        f"date column, name it with {flag('date_column')}."
    )
    table.cautions.append(Caution("stacked_files", text))


def _sorted_by_site(keys: pd.DataFrame) -> bool:
    return "site" in keys and keys.groupby("site", observed=True)["date"].is_monotonic_increasing.all()


def _merge_repeats(table: Table, options: DataOptions, several_files: bool) -> None:
    groups = pd.Series(group_numbers(table.keys), table.keys.index)
    clashing = groups.duplicated()
    if several_files:  # Files that give different variables for one date do not clash.
        clashing &= groups.map((table.values.groupby(groups).count() > 1).any(axis=1))
    rule = options.duplicates
    if clashing.any():
        dates = groups[clashing].nunique()
        events = table.unit and 2 * dates > groups.nunique() and not several_files
        if rule is None and not events:
            raise InputError(_repeat_message(table, clashing, dates))
        if rule in (None, "keep"):
            table.notes.append(
                f"{counted(dates, table.unit or 'date')} with several rows: all rows were kept."
            )
            return
        table.notes.append(f"{counted(dates, 'date')} with several rows: the {rule} value was used.")
    grouped = table.values.groupby(groups, sort=False)
    merged = grouped.agg(rule if rule not in (None, "keep") else "first")
    if rule == "max" and (lows := [name for name in options.minima if name in merged]):
        merged[lows] = grouped[lows].min()
    table.values = merged.reset_index(drop=True)
    table.keys = table.keys[~groups.duplicated()].reset_index(drop=True)


def _repeat_message(table: Table, clashing: pd.Series, dates: int) -> str:
    rows = table.keys[clashing].drop_duplicates().head(3)
    length = {"year": 4, "month": 7}.get(str(table.unit), 19)
    shown = [str(stamp)[:length].removesuffix(" 00:00:00") for stamp in rows["date"]]
    if "site" in rows:
        shown = [f"{day} at {site}" for day, site in zip(shown, rows["site"], strict=True)]
    return (
        f"{counted(dates, 'date')} {'occurs' if dates == 1 else 'occur'} more than once: {listing(shown)}"
        f"{'...' if dates > 3 else '.'} Correct the data, or say which value counts: "
        f"{flag('duplicates', 'max')}, mean, first, last or keep."
    )


def _stacked_keys(tables: list[Table]) -> pd.DataFrame:
    """Stack the keys of the tables, and refuse tables that cannot be joined for lack of dates."""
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


def _stacked_labels(tables: list[Table]) -> dict[str, pd.Categorical]:
    """Stack the labels that all the tables have, and add each row's file and folder as labels."""
    shared = [name for name in tables[0].labels if all(name in table.labels for table in tables)]
    labels = {name: union_categoricals([table.labels[name] for table in tables]) for name in shared}
    sizes = [len(table.keys) for table in tables]
    for place, names in (("file", [t.name for t in tables]), ("folder", [t.folder for t in tables])):
        codes, distinct = pd.factorize(np.array(names, dtype=object))
        labels.setdefault(place, pd.Categorical.from_codes(np.repeat(codes, sizes), distinct))
    return labels


def _check_sources(tables: list[Table]) -> None:
    """Refuse a variable whose values come from different columns, as rain in one file and wind in another."""
    sources: dict[str, str] = {}
    for table in tables:
        for name, source in table.sources.items():
            if (known := sources.setdefault(name, source)) != source:
                every = ",".join(dict.fromkeys(found for one in tables for found in one.sources.values()))
                raise InputError(
                    f"The values of {name} are those of {known} in one file, and of {source} in "
                    f"{table.name}. Choose one, or all with {flag('values_from', every)}."
                )


def _stack_tables(tables: list[Table], keys: pd.DataFrame, options: DataOptions) -> Table:
    """Stack the rows of the tables into one table.

    Files that give different variables for a site and date share one row. Any other repeat keeps a row of its
    own. The rows are found before the table is made, since a file for each of D stations would otherwise take
    D times the memory.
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
        overwrites = (taken[np.ix_(own, columns)] & filled).any(axis=1)
        # After a repeat all later rows of its date are kept apart too, so that they stay in the files' order.
        repeats = closed[own] | pd.Index(own).duplicated() | overwrites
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
    """Give the joined table everything but the tables' numbers: calendar, header, notes, units and so on."""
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
    """Merge notes that differ only in the name of their file into one note that lists the files."""
    files: dict[tuple[str, ...], list[str]] = {}
    for table in tables:
        for note in table.notes:
            files.setdefault(tuple(note.split(table.name)), []).append(table.name)
    return [listing(dict.fromkeys(names), 2).join(parts) for parts, names in files.items()]


def _merge_units(joined: Table, table: Table) -> None:
    """Add a table's units to the joined table, and warn if a variable had another unit before."""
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


def _undated_cautions(tables: list[Table], options: DataOptions) -> list[Caution]:
    if "date" in tables[0].keys or "place" in tables[0].keys:
        return []
    if options.by is not None:
        sites = [site for table in tables for site in table.keys["site"].unique()]
        if len(set(sites)) == len(sites):
            return []
    text = (
        f"{counted(len(tables), 'file')} without dates were stacked as one record, in the order "
        f"{listing((table.name for table in tables), 4)}. If each is a site, give {flag('by', 'file')}, or "
        f"{flag('names_from', 'file')} for one fit; if they have dates, name them with {flag('date_column')}."
    )
    return [Caution("stacked_files", text)]


def _renamed_cautions(tables: list[Table]) -> list[Caution]:
    """Warn of a column that seems to change its name between files that continue one another.

    The sign is that one file lacks a variable, and has a column that the others lack.
    """
    layouts = {(frozenset(table.values), frozenset(table.header)): table for table in tables}.values()
    found: dict[str, str] = {}
    for table in layouts:
        for other in layouts:
            if set(table.values).isdisjoint(other.values):
                continue
            spare = [
                name
                for name in table.header
                if name not in other.header and table.set_aside.get(name, "not chosen") == "not chosen"
            ]
            for name in other.values.columns.difference(table.values.columns, sort=False):
                if name in table.set_aside:
                    found.setdefault(name, f"{name} is {table.set_aside[name]} in {table.name}")
                elif spare:
                    found.setdefault(name, f"{name} is not in {table.name}, which has {listing(spare, 4)}")
    if not found:
        return []
    text = (
        f"Some variables get nothing from files that give the others: {'; '.join(list(found.values())[:4])}. "
        "If a column changed its name, give it the same one in every header."
    )
    return [Caution("stacked_files", text, found)]
