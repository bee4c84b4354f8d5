"""Several tables as one, with each date once."""

from collections import Counter

import numpy as np
import pandas as pd
from jaxtyping import Bool

from tmjax.base.wording import counted, flag, listing
from tmjax.cautions import Caution
from tmjax.data.options import DataOptions
from tmjax.data.tables.losses import stacking_cautions
from tmjax.data.tables.shapes import Labels, check_series, shape_advice
from tmjax.data.tables.stacking import check_sources, stack_tables, stacked_keys, stacked_labels
from tmjax.data.tables.table import Table
from tmjax.errors import InputError

_FEW_LEVELS = 12


def join(tables: list[Table], options: DataOptions) -> Table:
    """Stack the tables' rows, sort them by date, and merge those of one site and date."""
    several = len(tables) > 1
    check_sources(tables)
    keys = stacked_keys(tables) if several else tables[0].keys
    labels = stacked_labels(tables) if several else tables[0].labels
    cautions = _check_shape(tables, keys, labels, options)
    table = stack_tables(tables, keys, options) if several else tables[0]
    table.cautions += [*cautions, *(stacking_cautions(tables, options) if several else ())]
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
    """Look for series that lie one below another, in one file or in a file each."""
    variables = list(dict.fromkeys(name for table in tables for name in table.values))
    varying = [name for name in variables if name not in options.covariates]
    if len(tables) > 1 and variables:
        # Files of different variables share their dates, and rightly so. So one variable's rows are judged.
        filled = [name for table in tables for name, column in table.values.items() if column.count()]
        common = max(variables, key=Counter(filled).__getitem__)
        rows = np.concatenate([_has_value(table, common) for table in tables])
    else:
        rows = np.ones(len(keys), dtype=bool)
    if "date" in keys and keys[rows].duplicated().any():
        shared = [name for name in varying if all(name in table.values for table in tables)]
        labels = {**labels, **_numbered_labels(pd.concat([table.values[shared] for table in tables]))}
    cautions = check_series(
        keys[rows], {name: found[rows] for name, found in labels.items()}, _measured(varying, tables), options
    )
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
    """Those that vary as measurements do, the finest first. A station's height does not."""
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
    """Columns of whole numbers that each hold for many rows, as the numbers of stations do under any name."""
    labels = {}
    for name, column in values.items():
        if (column.iloc[:3000] % 1 == 0).all():
            counts = column.value_counts()
            if 3 * len(counts) <= len(column) and counts.min() >= max(3, counts.max() / 100):
                labels[name] = pd.Categorical(column)
    return labels


def _check_pairing(table: Table) -> None:
    """Without dates, only their order says which values of a long table belong together."""
    ends = table.values.notna().mul(table.keys["place"] + 1, axis=0)
    ends = ends.groupby(
        table.keys["site"] if "site" in table.keys else np.zeros(len(ends)), observed=True
    ).max()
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
    groups = table.keys.groupby(list(table.keys), observed=True, sort=False).ngroup()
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
