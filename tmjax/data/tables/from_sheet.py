"""Turning a sheet of cells into a table of dated numbers."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from tmjax.base.wording import counted, flag, listing
from tmjax.cautions import Caution
from tmjax.data.formats.cells import cell_text
from tmjax.data.formats.layout import PLACES, Sheet
from tmjax.data.formats.spelling import month_number, split_clock
from tmjax.data.options import DataOptions
from tmjax.data.tables.clocks import on_one_clock
from tmjax.data.tables.coordinates import site_coordinates
from tmjax.data.tables.dating import find_dates
from tmjax.data.tables.labels import names_series, row_labels, unused_labels
from tmjax.data.tables.long import read_long
from tmjax.data.tables.roles import DATE_PART
from tmjax.data.tables.table import Table
from tmjax.data.tables.wide import read_wide
from tmjax.errors import InputError


def to_table(
    sheet: Sheet,
    options: DataOptions,
    on_dates: Callable[[list[str]], None] = lambda columns: None,
    alone: bool = False,
) -> Table:
    """Find the dates, sites and variables of a sheet.

    `on_dates` is called with the columns that date the rows, before any value can be refused. `alone` says
    that the table will not be joined with others.
    """
    cells = sheet.cells
    if cells.empty:
        raise InputError("There are no rows of data. Check that it is the right table.")
    table = Table(
        cells,
        pd.DataFrame(index=cells.index),
        [*cells, *sheet.set_aside],
        sheet.name,
        folder=sheet.folder,
        set_aside=dict(sheet.set_aside),
        notes=list(dict.fromkeys(sheet.notes)),
        cautions=sheet.cautions,
    )
    labels = row_labels(sheet, options.names_from, "names_from") if _is_long(sheet, options) else None
    dates, date_columns = find_dates(sheet, options)
    on_dates(date_columns)
    table.set_aside |= dict.fromkeys(date_columns, "the date" if len(date_columns) == 1 else DATE_PART)
    if options.by is not None:
        table.keys["site"] = row_labels(sheet, [options.by], "by", cell_text)
        table.set_aside |= {options.by: "the site"} if options.by in cells else {}
    if dates is not None:
        table.keys["date"], table.unit, table.calendar = dates.local, dates.unit, dates.calendar
        table.keys["zone"] = np.int16(dates.zones)
        table.keys, notes, cautions = on_one_clock(table.keys)
        table.notes += [*dates.notes, *notes]
        table.cautions += cautions
    table.cautions += _grid_cautions(sheet)
    if labels is None or options.by is not None:
        table.coordinates = site_coordinates(cells, table.keys.get("site"))
    if labels is None:
        read_wide(sheet, table, options)
        # Unless dates repeat, here or across files, only labels named like a site or quantity matter.
        may_repeat = not alone or table.keys.duplicated().any()
        table.labels = unused_labels(cells if may_repeat else cells[list(filter(names_series, cells))], table)
    else:
        read_long(sheet, table, labels, options)
    _drop_unplaced(table)
    return table


def _is_long(sheet: Sheet, options: DataOptions) -> bool:
    """Whether the sheet is to be read as a long table, with the variables' names in a column.

    A netCDF dimension in `names_from` does not make it one, since its labels are columns already.
    """
    if sheet.has_dimensions and not set(options.names_from) & set(sheet.cells):
        return bool(set(options.names_from) & set(PLACES)) and not sheet.labelled
    if options.values_from and not options.names_from:
        raise InputError(
            f"{flag('values_from')} needs {flag('names_from')}, the column that names the variables. To "
            f"choose among columns that are variables already, use {flag('columns')}."
        )
    return bool(options.names_from)


def _grid_cautions(sheet: Sheet) -> list[Caution]:
    """Warn if the columns are the months of a year or the hours of a day, and so probably one series."""
    months = [name for name in sheet.cells if month_number(name)]
    hours = [name for name in sheet.cells if ":" in name and not split_clock(name)[0]]
    if len(months) < 12 and len(hours) < 24:
        return []
    text = (
        f"The columns of {sheet.name} are {'months' if len(months) >= 12 else 'hours'} "
        f"({listing(months if len(months) >= 12 else hours, 3)}), and each was taken as a series of its own. "
        "If they make one series, reshape the table to a row for each time, as with melt or pivot_longer."
    )
    return [Caution("file_layout", text)]


def _drop_unplaced(table: Table) -> None:
    """Drop the rows that have no date or no site, but refuse them if they hold a value."""
    for key in table.keys.columns.intersection(["date", "site"]):
        unplaced = table.keys[key].isna().to_numpy()
        if not unplaced.any():
            continue
        rows = table.values.index[unplaced & table.values.notna().any(axis=1)]
        if len(rows):
            raise InputError(
                f"There are values but no {key} in {counted(len(rows), 'row')}: {listing(rows, 5)}. "
                f"Fill in the {key}, or delete the row."
            )
        table.values, table.keys = table.values[~unplaced], table.keys[~unplaced]
        table.labels = {name: labels[~unplaced] for name, labels in table.labels.items()}
    if table.keys.shape[0] == 0:
        raise InputError("There are no rows of data. Check that it is the right table.")
