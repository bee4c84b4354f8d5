"""Reading the variables of a long table, which has a column of their names and one of their values."""

import numpy as np
import pandas as pd
from jaxtyping import Int

from tmjax.base.wording import counted, flag, listing
from tmjax.data.formats.cells import group_numbers, is_missing, label_text
from tmjax.data.formats.columns import decimal_mark, numeric_share
from tmjax.data.formats.layout import Sheet
from tmjax.data.formats.names import UNIT, called, same_unit
from tmjax.data.formats.sources import NotDataError, require_some
from tmjax.data.options import DataOptions
from tmjax.data.tables.coordinates import site_coordinates
from tmjax.data.tables.labels import check_series, unused_labels
from tmjax.data.tables.roles import is_counter, reason_by_look, value_column
from tmjax.data.tables.table import Table, check_width, read_variable
from tmjax.errors import InputError

_Rows = Int[np.ndarray, " rows"]


def read_long(sheet: Sheet, table: Table, labels: pd.Categorical, options: DataOptions) -> None:
    """Give a table that has its keys a column for each label, and a row for each site and date."""
    cells = sheet.cells
    table.set_aside |= {name: "the variables' names" for name in options.names_from if name in cells}
    sources = _value_columns(cells, table, labels, options)
    covariates = [name for name in options.covariates if name in cells and name not in labels.categories]
    for name in cells.columns.difference([*table.set_aside, *sources, *covariates], sort=False):
        table.set_aside[name] = reason_by_look(cells, name, table.keys, options) or "not chosen"
    _check_labelled(cells[sources], labels)
    series = _chosen_series(cells, table, sources, labels, options)
    used = np.zeros(len(cells), dtype=bool)
    for _, rows in series.values():
        used[rows] = True

    if "date" not in table.keys:
        within = [labels.codes, *[table.keys[name].cat.codes for name in table.keys]]
        table.keys["place"] = table.keys.groupby(within).cumcount()
    others = unused_labels(cells, table)
    others_used = {name: found[used] for name, found in others.items()}
    table.cautions += check_series(table.keys.assign(name=labels)[used], others_used, [], options)
    targets, firsts = _wide_rows(table.keys, labels, used)

    mark, values = decimal_mark(cells[[*sources, *covariates]], options, sheet.semicolons), {}
    covariate_series = {name: (name, np.flatnonzero(used)) for name in covariates}
    for name, (source, rows) in (series | covariate_series).items():
        numbers = read_variable(cells[source].iloc[rows], name, table, options, mark)
        values[name] = np.full(len(firsts), np.nan)
        values[name][targets[rows][~np.isnan(numbers)]] = numbers[~np.isnan(numbers)]
    _note_units(sheet, table, series, options)
    if options.by is None:
        places = site_coordinates(cells, pd.Series(labels, cells.index))
        label_of = {name: labels[rows[0]] for name, (_, rows) in series.items()}
        table.positions = {
            name: sheet.positions[at] for name, (at, _) in series.items() if at in sheet.positions
        }
        table.positions |= {name: places[label] for name, label in label_of.items() if label in places}
    table.values, table.keys = pd.DataFrame(values, cells.index[firsts], copy=False), table.keys.iloc[firsts]
    table.sources = {name: source for name, (source, _) in series.items()}
    # A label that is constant in this file may still tell it from other files.
    table.labels = {name: found[firsts] for name, found in others.items() if len(found.categories) == 1}


def _value_columns(
    cells: pd.DataFrame, table: Table, labels: pd.Categorical, options: DataOptions
) -> list[str]:
    """Return the columns that hold the values: those that the user named, or else the only likely one."""
    if options.values_from:
        require_some(options.values_from, list(cells), "values_from")
        sources = [name for name in options.values_from if name in cells]
        for name in sources:
            if name in table.set_aside or numeric_share(cells[name], options) == 0:
                why = table.set_aside.get(name, "text")
                raise InputError(f"Column {name} is {why}, not measurements. Check {flag('values_from')}.")
        return sources
    free = cells.columns.difference([*table.set_aside, *options.exclude, *options.covariates], sort=False)
    numeric = [name for name in free if not reason_by_look(cells, name, table.keys, options)]
    varying = [name for name in numeric if _varies(cells[name], labels)] or numeric
    if not varying:
        raise NotDataError(f"None of its columns holds measurements. Name one with {flag('values_from')}.")
    if (source := value_column(varying)) is None:
        raise InputError(
            f"Several columns could hold the values: {listing(varying)}. Choose one or more, such as "
            f"{flag('values_from', varying[0])}."
        )
    table.notes.append(f"The values are those of the column {source}; {flag('values_from')} chooses.")
    return [source]


def _varies(column: pd.Series, labels: pd.Categorical) -> bool:
    """Whether the column varies within some series, and is not just a row number."""
    if column.dtype.kind == "i" and is_counter(column.to_numpy(float), [np.arange(len(column))]):
        return False
    return bool((column.groupby(labels.codes).nunique() > 1).any())


def _check_labelled(values: pd.DataFrame, labels: pd.Categorical) -> None:
    nameless = values[labels.codes < 0].dropna(how="all").astype(object)
    rows = nameless.index[~nameless.map(is_missing).all(axis=1).astype(bool)]
    if len(rows):
        raise InputError(
            f"There are values but no name for {flag('names_from')} in {counted(len(rows), 'row')}: "
            f"{listing(rows, 5)}. Fill in the name, or delete the row."
        )


def _chosen_series(
    cells: pd.DataFrame, table: Table, sources: list[str], labels: pd.Categorical, options: DataOptions
) -> dict[str, tuple[str, _Rows]]:
    """Return the column and the rows of each chosen variable, and set the others aside in `table`."""
    order = np.argsort(labels.codes, kind="stable")
    ends = np.searchsorted(labels.codes[order], np.arange(len(labels.categories) + 1))
    asked, series = {*options.columns, *options.covariates}, {}
    for code, label in enumerate(labels.categories):
        rows = order[ends[code] : ends[code + 1]]
        for source in sources:
            name = f"{label} {source}" if len(options.values_from) > 1 else label
            table.header.append(name)
            if name not in asked and (options.columns or name in options.exclude):
                table.set_aside[name] = "not chosen"
            elif name not in asked and numeric_share(cells[source].iloc[rows], options) == 0:
                table.set_aside[name] = "text"
            else:
                series[name] = source, rows
    check_width(len(series.keys() - set(options.covariates)))
    return series


def _wide_rows(
    keys: pd.DataFrame, labels: pd.Categorical, used: np.ndarray
) -> tuple[_Rows, Int[np.ndarray, " wide"]]:
    """Return the row of the wide table that each long row goes to, and the first long row of each.

    A date that a series has twice gets two rows, so that it is settled as any other repeated date is.
    """
    if not used.any():
        return np.zeros(len(keys), dtype=int), np.arange(1)
    pairs = pd.DataFrame({"key": group_numbers(keys[used]), "label": labels.codes[used]})
    numbers = pairs["key"].to_numpy()
    if pairs.duplicated().any():
        repeat = pairs.groupby(["key", "label"]).cumcount()
        numbers = group_numbers(pairs[["key"]].assign(repeat=repeat))
    targets = np.zeros(len(keys), dtype=int)
    targets[used] = numbers
    return targets, np.flatnonzero(used)[np.unique(numbers, return_index=True)[1]]


def _note_units(
    sheet: Sheet, table: Table, series: dict[str, tuple[str, _Rows]], options: DataOptions
) -> None:
    """Record each variable's unit, and refuse one whose unit changes, since its values would jump."""
    table.units = {None: {name: sheet.units[at] for name, (at, _) in series.items() if at in sheet.units}}
    column = next((name for name in sheet.cells if called(name, UNIT)), None)
    if column is None or len(options.values_from) > 1:
        return
    stated = table.keys.filter(["site"]).assign(unit=sheet.cells[column])
    for name, (_, rows) in series.items():
        for row in stated.iloc[rows].dropna().drop_duplicates().itertuples():
            unit = label_text(row.unit)
            known = table.units.setdefault(getattr(row, "site", None), {}).setdefault(name, unit)
            if not same_unit(known, unit):
                apart = flag("names_from", ",".join([*options.names_from, column]))
                raise InputError(
                    f"{name} comes in both {known} and {unit}. Convert one, or keep them apart with {apart}."
                )
