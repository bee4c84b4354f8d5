"""Reading the variables of a wide table, which has a column for each."""

import re

import numpy as np
import pandas as pd

from tmjax.base.wording import flag, listing
from tmjax.cautions import Caution
from tmjax.data.formats.cells import clean
from tmjax.data.formats.columns import decimal_mark, numeric_share
from tmjax.data.formats.header import is_word
from tmjax.data.formats.layout import PLACES, Sheet
from tmjax.data.formats.names import called
from tmjax.data.formats.spelling import looks_like_date
from tmjax.data.options import DataOptions
from tmjax.data.tables.roles import DATE_PART, is_counter, reason_by_look
from tmjax.data.tables.table import Table, check_width, read_variable
from tmjax.errors import InputError
from tmjax.model.trees import MAX_VARIABLES


def read_wide(sheet: Sheet, table: Table, options: DataOptions) -> None:
    """Fill in the `values` of a table that has its keys."""
    names = _choose_columns(sheet, table, options)
    if "date" not in table.keys and not options.columns:
        _check_orientation(names)
    mark = decimal_mark(sheet.cells[names], options, sheet.semicolons)
    orders = [np.arange(len(sheet.cells))]
    if table.keys.shape[1]:
        orders.append(table.keys.reset_index(drop=True).sort_values(list(table.keys)).index.to_numpy())
    values = {}
    known_variables = (*options.columns, *options.covariates, *sheet.labelled)
    for name in names:
        column = sheet.cells[name].rename(sheet.labelled.get(name, name))
        numbers = read_variable(column, name, table, options, mark)
        if name not in known_variables and is_counter(numbers, orders):
            table.set_aside[name] = "a counter"
        else:
            values[name] = numbers
    table.values = pd.DataFrame(values, index=sheet.cells.index, copy=False)
    table.positions, table.units, table.sources = sheet.positions, {None: sheet.units}, sheet.labelled
    table.header += dict.fromkeys(sheet.labelled.values())
    if options.by in PLACES and len(places := set(sheet.positions.values())) == 1:
        table.coordinates[sheet.place(str(options.by))] = places.pop()


def _check_orientation(names: list[str]) -> None:
    """Refuse a table whose columns are named like dates, since its variables are probably in rows."""
    when = [name for name in names if re.fullmatch(r"X?(18|19|20)\d\d", name) or looks_like_date(name)]
    if len(when) >= 5 and 2 * len(when) > len(names):
        raise InputError(
            f"The columns are named like dates ({listing(when, 3)}), but each must be a variable. "
            f"Transpose the table, or name the variables with {flag('columns')}."
        )


def _choose_columns(sheet: Sheet, table: Table, options: DataOptions) -> list[str]:
    """Return the columns to read as numbers, and set the others aside in `table`, each with its reason."""
    cells, names = sheet.cells, []
    for name in cells:
        if name in (*options.columns, *options.covariates):
            if name in table.set_aside or numeric_share(cells[name], options) == 0:
                option = "columns" if name in options.columns else "covariates"
                raise InputError(
                    f"Column {name} is {table.set_aside.get(name, 'text')}, not measurements. "
                    f"Take it out of {flag(option)}."
                )
            names.append(name)
        elif name in table.set_aside:
            continue
        elif options.columns or name in options.exclude:
            table.set_aside[name] = "not chosen"
        elif name in sheet.labelled and not cells[name].count():
            table.set_aside[name] = "all missing"  # An example is a sea cell in a grid of land values.
        elif name not in sheet.labelled and (reason := reason_by_look(cells, name, table.keys, options)):
            table.set_aside[name] = reason
            table.cautions += _doubts(cells[name], reason, table)
        else:
            names.append(name)
        # Refuse a far too wide table early. Some columns may yet prove empty, but hardly half of them.
        if len(names) > 2 * MAX_VARIABLES + len(options.covariates):
            check_width(len(cells.columns.difference([*table.set_aside, *options.covariates])))
    return names


def _doubts(column: pd.Series, reason: str, table: Table) -> list[Caution]:
    """Warn of a column that was set aside for this reason, if it may be a variable after all."""
    name = str(column.name)
    coarsely_dated = table.unit or "date" not in table.keys
    if reason == "mostly text":
        common = column.astype(str).value_counts().index[:20]
        word = next((clean(cell) for cell in common if is_word(clean(cell))), None)
        text = (
            f"{name} was set aside: it has numbers, but mostly text. To use it, list the words "
            f"that mean a missing value, as in {flag('missing', word)}."
        )
    elif reason == DATE_PART and called(name, "day|hour|minute|week") and coarsely_dated:
        text = (
            f"{name} was set aside as part of the date, though the rows are not dated so finely. If it is a "
            f"variable, list it with the others in {flag('columns')}."
        )
    else:
        return []
    return [Caution("set_aside", text, [name])]
