"""From a sheet of cells to dated numbers."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from tmjax.base.wording import counted, flag, listing, require_known
from tmjax.cautions import Caution
from tmjax.data.formats.cells import clean, decimal_mark, numeric_share, read_numbers
from tmjax.data.formats.layout import Sheet
from tmjax.data.formats.spelling import looks_like_date
from tmjax.data.options import DataOptions
from tmjax.data.tables.coordinates import site_coordinates
from tmjax.data.tables.date_parts import called
from tmjax.data.tables.dating import find_dates
from tmjax.data.tables.roles import SITE, is_counter, reason_by_look
from tmjax.errors import InputError
from tmjax.model.trees import MAX_VARIABLES


@dataclass
class Table:
    """The numbers of all sites.

    Attributes:
        values: float64 variables and covariates.
        keys: for each row of `values`, its "site", "date" and time "zone", as far as the input has them.
        unit: "year" or "month" if the dates say no more than that.
        header: every column of the input.
        site_hint: a column that tells apart the rows of one date, and so may name sites.
        site_notes: notes that concern one site only.
    """

    values: pd.DataFrame
    keys: pd.DataFrame
    header: list[str]
    unit: str | None = None
    site_hint: str | None = None
    set_aside: dict[str, str] = field(default_factory=dict)
    coordinates: dict[str | None, tuple[float, float]] = field(default_factory=dict)
    units: dict[str | None, dict[str, str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    site_notes: dict[str | None, list[str]] = field(default_factory=dict)
    cautions: list[Caution] = field(default_factory=list)


def check_width(variables: int) -> None:
    if variables > MAX_VARIABLES:
        raise InputError(
            f"There are {variables:,} variables and the limit is {MAX_VARIABLES}. Choose some with "
            f"{flag('columns')}. If the variables are in rows, transpose the table."
        )


def to_table(sheet: Sheet, options: DataOptions) -> Table:
    cells = sheet.cells
    if cells.empty:
        raise InputError("There are no rows of data. Check that it is the right table.")
    table = Table(
        cells, pd.DataFrame(index=cells.index), list(cells), notes=sheet.notes, cautions=sheet.cautions
    )
    dates, date_columns = find_dates(cells, options)
    table.set_aside = dict.fromkeys(
        date_columns, "the date" if len(date_columns) == 1 else "part of the date"
    )
    if options.by is not None:
        table.keys["site"] = _sites(sheet, options.by)
        table.set_aside |= {options.by: "the site"} if options.by in cells else {}
    if dates is not None:
        table.keys["date"], table.unit = dates.local, dates.unit
        table.keys["zone"] = np.int8(0) if dates.zones is None else dates.zones
        table.notes += dates.notes
    names = _choose_columns(cells, table, options)
    if dates is None and not options.columns:
        _check_orientation(names)
    mark = decimal_mark(cells[names], options, sheet.semicolons)
    table.values = _read_columns(cells[names], table, options, mark)
    table.coordinates = site_coordinates(cells, table.keys.get("site"))
    if options.by is None and dates is not None:
        table.site_hint = _site_hint(cells, table)
    _drop_unplaced(table)
    return table


def _check_orientation(names: list[str]) -> None:
    when = [name for name in names if re.fullmatch(r"X?(18|19|20)\d\d", name) or looks_like_date(name)]
    if len(when) >= 5 and 2 * len(when) > len(names):
        raise InputError(
            f"The columns are named like dates ({listing(when, 3)}), but each must be a variable. "
            f"Transpose the table, or name the variables with {flag('columns')}."
        )


def _sites(sheet: Sheet, by: str) -> pd.Categorical:
    if by == "file" and by not in sheet.cells:
        stem = sheet.name.removesuffix(".gz").rsplit(".", 1)[0]
        return pd.Categorical.from_codes(np.zeros(len(sheet.cells), dtype=int), [stem])
    require_known([by], list(sheet.cells), "by")
    codes, cells = pd.factorize(sheet.cells[by])
    labels = [clean(int(cell) if isinstance(cell, float) and cell.is_integer() else cell) for cell in cells]
    merged, names = pd.factorize(np.array([label or None for label in [*labels, ""]], dtype=object))
    return pd.Categorical.from_codes(merged[codes], names)


def _choose_columns(cells: pd.DataFrame, table: Table, options: DataOptions) -> list[str]:
    names = []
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
        elif reason := reason_by_look(cells, name, options):
            table.set_aside[name] = reason
            if reason == "mostly text":
                table.cautions.append(
                    Caution(
                        "set_aside",
                        f"{name} was set aside: it has numbers, but mostly text. To use it, list the words "
                        f"that mean a missing value in {flag('missing')}.",
                        [name],
                    )
                )
        else:
            names.append(name)
        if len(names) > 2 * MAX_VARIABLES + len(
            options.covariates
        ):  # Some may yet prove empty, but not half.
            check_width(cells.shape[1] - len(table.set_aside) - len(options.covariates))
    return names


def _read_columns(cells: pd.DataFrame, table: Table, options: DataOptions, mark: str) -> pd.DataFrame:
    orders = [np.arange(len(cells))]
    if table.keys.shape[1]:
        orders.append(table.keys.reset_index(drop=True).sort_values(list(table.keys)).index.to_numpy())
    values = {}
    for name, column in cells.items():
        numbers, limits = read_numbers(column, options, mark)
        if name not in (*options.columns, *options.covariates) and is_counter(numbers, orders):
            table.set_aside[name] = "a counter"
            continue
        values[name] = numbers
        if limits:
            reading = {"limit": "the limit", "half": "half the limit (upper limits in full)"}
            how = reading.get(str(options.detection_limit), "missing")
            table.notes.append(f"{name}: {counted(limits, 'detection limit')} read as {how}.")
    return pd.DataFrame(values, index=cells.index, copy=False)


def _site_hint(cells: pd.DataFrame, table: Table) -> str | None:
    repeated = table.keys.duplicated().sum()
    if repeated < 0.1 * len(cells):
        return None
    labels = [name for name, why in table.set_aside.items() if why in ("text", "a label", "not chosen")]
    for name in sorted(labels, key=lambda name: not called(name, SITE)):
        codes, sites = pd.factorize(cells[name].astype(str))
        if (
            3 * len(sites) <= len(cells)
            and table.keys.assign(site=codes).duplicated().sum() <= 0.01 * repeated
        ):
            return name
        if called(name, SITE) and len(sites) > 1:
            return name
    return None


def _drop_unplaced(table: Table) -> None:
    """Rows without a date or site may go only if they hold no value."""
    for key in table.keys.columns.intersection(["date", "site"]):
        unplaced = table.keys[key].isna()
        if not unplaced.any():
            continue
        rows = table.values.index[unplaced & table.values.notna().any(axis=1)]
        if len(rows):
            raise InputError(
                f"There are values but no {key} in {counted(len(rows), 'row')}: {listing(rows, 5)}. "
                f"Fill in the {key}, or delete the row."
            )
        table.values, table.keys = table.values[~unplaced], table.keys[~unplaced]
    if table.keys.shape[0] == 0:
        raise InputError("There are no rows of data. Check that it is the right table.")
