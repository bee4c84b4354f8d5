"""From a user's files, table or array to checked block maxima, a record for each site."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pandas as pd

from tmjax.base.wording import counted, flag, listing, require_known
from tmjax.cautions import Caution
from tmjax.data.blocks.maxima import Dating
from tmjax.data.blocks.site import site_record
from tmjax.data.formats.epa import site_label
from tmjax.data.options import DataOptions, column_and_code
from tmjax.data.record import Record
from tmjax.data.tables.reading import FileFacts, read_table
from tmjax.data.tables.roles import QUALITY_FLAG, not_magnitudes
from tmjax.data.tables.sentinels import check_sentinels, doubtful_code_cautions
from tmjax.data.tables.table import Table, check_width
from tmjax.errors import InputError


def prepare(
    source: Any,
    options: DataOptions,
    *,
    frechet: bool = False,
    series: bool = False,
    files: list[FileFacts] | None = None,
) -> list[Record]:
    """Read the source, select its data, take block maxima and check them, for a record of each site.

    Args:
        source: a path, a list of paths, a DataFrame, an xarray object or a 2-D array.
        frechet: the values are said to be unit Fréchet already.
        series: keep the raw series, for a threshold analysis.
        files: a list to which the facts of each file are added as it is read.
    """
    _check_request(options, frechet, series)
    table = read_table(source, options, files)
    _check_names(table, options)
    check_sentinels(table, options, heavy_tailed=frechet)
    table.cautions += doubtful_code_cautions(table)
    _set_aside_what_is_no_magnitude(table, options)
    if flags := [name for name, why in table.set_aside.items() if why == QUALITY_FLAG]:
        table.notes.append(
            f"Quality flags ({listing(flags, 4)}) were not applied: flagged values are used too."
        )
    records, skipped = [], {}
    for site, rows in _sites(table, options):
        try:
            record = site_record(rows, Dating(table.unit, table.calendar), options, frechet, series)
        except InputError as error:
            if site is None:
                raise
            skipped[site] = str(error)
            continue
        records.append(_with_origin(record, table, site, options))
    reasons = [f"Site {site} was skipped. {why}" for site, why in skipped.items()]
    if not records:
        raise InputError(f"No site can be fitted. {' '.join(reasons[:3])}")
    if len(reasons) > 10:
        others = list(skipped)[5:]
        reasons[5:] = [f"{counted(len(others), 'more site')} could not be fitted: {listing(others, 100)}."]
    cautions = [Caution("skipped_site", reason) for reason in reasons]
    return [replace(record, cautions=(*record.cautions, *cautions)) for record in records]


def _check_request(options: DataOptions, frechet: bool, series: bool) -> None:
    """Refuse options that contradict the kind of margins, before any file is read."""
    check_width(len(options.columns))
    if frechet and options.minima:
        raise InputError(
            f"Unit Fréchet values have their extremes high, so {flag('minima')} does not apply. "
            f"Leave it out, or use {flag('margins', 'gev')}."
        )
    if series and options.block is not None:
        raise InputError(f"A threshold analysis uses the series itself. Leave out {flag('block')}.")


def _check_names(table: Table, options: DataOptions) -> None:
    """Refuse options that name columns, or need dates, that the table does not have."""
    for option in ("columns", "exclude", "covariates", "minima", "values_from"):
        require_known(getattr(options, option), table.header, option)
    for option in ("missing", "not_missing"):
        columns = (column_and_code(word)[0] for word in getattr(options, option))
        require_known(filter(None, columns), table.header, option)
    for name in (name for name in (*options.columns, *options.covariates) if name not in table.values):
        if options.names_from or name in table.sources.values():
            raise InputError(
                f"{name} is none of the variables, which are named by labels. To choose what is "
                f"measured, give {flag('values_from')} in place of {flag('columns')}."
            )
        raise InputError(f"{name} has no values. Take it out of {flag('columns')} or {flag('covariates')}.")
    variables = [name for name in table.values if name not in options.covariates]
    check_width(len(variables))
    if len(variables) < 2:
        aside = listing(f"{name} ({why})" for name, why in table.set_aside.items())
        found = f"only {variables[0]}" if variables else "none"
        raise InputError(
            f"Dependence needs two variables, and there is {found}. {f'Set aside: {aside}. ' * bool(aside)}"
            f"Give a column for each, or name them with {flag('columns')}. If their names are in one column "
            f"and their values in another, give {flag('names_from')} and {flag('values_from')}."
        )
    require_known(options.minima, variables, "minima", "variable")
    needs_dates = [name for name in ("start", "end", "months") if getattr(options, name)]
    needs_dates += ["block"] * isinstance(options.block, str)
    if needs_dates and "date" not in table.keys:
        by_rows = f", or give a number of rows, such as {flag('block', 30)}" * (needs_dates == ["block"])
        raise InputError(
            f"{flag(needs_dates[0])} needs dates, and none were found among {listing(table.header)}. "
            f"Name their column with {flag('date_column')}{by_rows}."
        )
    if options.months and table.unit == "year":
        raise InputError(f"The rows are dated by year only. Leave out {flag('months')}.")


def _set_aside_what_is_no_magnitude(table: Table, options: DataOptions) -> None:
    """Set aside directions and grades. They only draw a warning if they were asked for, or are needed."""
    variables = [name for name in table.values if name not in options.covariates]
    found = {name: what for name in variables if (what := not_magnitudes(name, table.values[name]))}
    kept = options.columns or len(variables) - len(found) < 2 or set(found) & set(options.minima)
    for name, what in found.items():
        text = f"{name} looks like {what}, whose highest values are no extremes."
        if kept:
            text += f" Unless it is a magnitude, leave it out of {flag('columns')}."
        else:
            text += f" It was set aside. To use it, list it with the other variables in {flag('columns')}."
            table.values, table.set_aside[name] = table.values.drop(columns=name), what
        table.cautions.append(Caution("no_magnitude", text, [name]))


def _sites(table: Table, options: DataOptions) -> Iterator[tuple[str | None, pd.DataFrame]]:
    """Yield each chosen site with its rows. A table without sites yields all its rows under None."""

    def rows(at: Any) -> pd.DataFrame:
        values = table.values.iloc[at]
        if "date" not in table.keys:
            return values.reset_index(drop=True)
        return values.set_axis(pd.DatetimeIndex(table.keys["date"].iloc[at], name="date"))

    if "site" not in table.keys:
        yield None, rows(slice(None))
        return
    positions = table.keys.groupby("site", observed=True).indices
    wanted = [
        site_label(s) if s not in positions and site_label(s) in positions else s for s in options.sites
    ]
    require_known(wanted, sorted(positions), "sites", "site")
    for site in wanted or sorted(positions):
        yield site, rows(positions[site])


def _with_origin(record: Record, table: Table, site: str | None, options: DataOptions) -> Record:
    """Add what the table knows of the site: its name, position, units, notes and warnings."""
    cautions = [*table.cautions, *record.cautions]
    if options.coordinates is not None and site is not None and site not in table.coordinates:
        cautions.append(Caution("no_coordinates", f"{flag('coordinates')} has no position for site {site}."))
    units = table.units.get(None, {}) | table.units.get(site, {})
    positions = {name: table.positions[name] for name in record.values if name in table.positions}
    return replace(
        record,
        site=site,
        positions=positions if len(set(positions.values())) > 1 else {},
        coordinates=table.coordinates.get(site),
        units={name: unit for name, unit in units.items() if name in record.values},
        set_aside=table.set_aside | record.set_aside,
        notes=(*table.notes, *table.site_notes.get(site, ()), *record.notes),
        cautions=tuple(cautions),
    )
