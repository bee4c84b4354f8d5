"""Reducing EPA's rows, of several monitors and standards, to one value for each site, day and variable."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from tmjax.base.wording import counted, flag, listing, require_known
from tmjax.data.formats.epa import NAMES, site_label
from tmjax.data.formats.layout import Sheet
from tmjax.data.formats.zones import NO_OFFSET
from tmjax.data.options import DataOptions
from tmjax.data.tables.table import Table, check_width
from tmjax.errors import InputError

_SERIES = ["site", "variable"]
_DAY = [*_SERIES, "date"]
_MONITOR_DAY = [*_DAY, "code", "poc", "hours"]
_AQI_HOURS = {"CO": 8, "O3": 8, "NO2": 1, "SO2": 1, "PM10": 24, "PM2.5": 24}
_GAS_UNITS = {"CO": "ppm", "O3": "ppm"} | dict.fromkeys(["NO", "NO2", "NOx", "NOy", "SO2"], "ppb")
_SPELLINGS = {
    "parts per million": "ppm",
    "parts per billion": "ppb",
    "parts per million carbon": "ppmC",
    "parts per billion carbon": "ppbC",
    "micrograms/cubic meter (lc)": "ug/m3 LC",
    "micrograms/cubic meter (25 c)": "ug/m3 SC",
}
_FACTORS = {("ppm", "ppb"): 1e3, ("ppb", "ppm"): 1e-3, ("ppmC", "ppbC"): 1e3}


def epa_table(files: list[pd.DataFrame], options: DataOptions) -> Table:
    """Combine the results of `monitor_days` into a table, noting how many rows each rule leaves out."""
    rows = pd.concat([file.drop(columns=[*_SERIES, "units"]) for file in files], ignore_index=True)
    for name in (*_SERIES, "units"):
        rows[name] = union_categoricals([file[name] for file in files], sort_categories=True)
    present = list(rows["variable"].cat.categories)
    header = [*dict.fromkeys(name for name in [*NAMES.values(), *present] if name in present)]
    set_aside = _unwanted(header, options)
    check_width(len(header) - len(set_aside) - len(options.covariates))
    if len(set_aside) == len(header):
        require_known(options.columns, header, "columns")
    rows = rows[~rows["variable"].isin(list(set_aside))]
    _check_sites(rows, options)
    places = rows.dropna(subset=["lat", "lon"]).drop_duplicates("site", keep="last")
    notes: dict[str | None, list[str]] = defaultdict(list)

    def label(site: str) -> str | None:
        return site if options.by else None

    def drop(rows: pd.DataFrame, unwanted: pd.Series, why: str) -> pd.DataFrame:
        counts = rows[unwanted].groupby(_SERIES, observed=True).size()
        for site, by_variable in counts.groupby("site", observed=True):
            each = listing((f"{name} {count:,}" for (_, name), count in by_variable.items()), 20)
            notes[label(site)].append(f"EPA rows left out {why}: {each}.")
        return rows[~unwanted]

    rows = rows.dropna(subset="value")
    rows = drop(rows, _other_events(rows, options.epa_events), f"to {options.epa_events} exceptional events")
    incomplete = rows["percent"] < 100 * options.epa_completeness - 1e-9
    rows = drop(rows, incomplete, f"as under {options.epa_completeness:.0%} complete")
    rows = drop(rows, _other_durations(rows, options.epa_duration), "for another averaging time")
    if rows.empty:
        raise InputError(
            f"No EPA value is left. Check {flag('sites')}, {flag('columns')}, {flag('epa_completeness')} "
            f"and {flag('epa_duration')}."
        )
    rows = _in_one_unit(rows)
    # The value breaks ties, so that a row with all events excluded comes before one with only some excluded.
    preference = ["provisional", "code", "poc", "standard", "value"]
    rows = rows.sort_values(preference, ascending=[name != "standard" for name in preference])
    rows = drop(rows, rows.duplicated(_MONITOR_DAY), "as repeats under another standard or source")
    how = "for the first monitor"
    if options.epa_monitors != "first":
        how = f"for the monitors' {options.epa_monitors}"
        rows = rows.assign(value=rows.groupby(_DAY, observed=True)["value"].transform(options.epa_monitors))
    rows = drop(rows, rows.duplicated(_DAY), how)
    wide = rows.pivot(index=["site", "date"], columns="variable", values="value").sort_index()
    wanted = [name for name in header if name not in set_aside]
    wide = wide.set_axis(list(wide.columns), axis=1).reindex(columns=wanted)
    keys = wide.index.to_frame(index=False).assign(zone=np.int16(NO_OFFSET))
    table = Table(wide.reset_index(drop=True), keys if options.by else keys.drop(columns="site"), header)
    table.name, table.set_aside, table.site_notes = "The EPA data", set_aside, notes
    table.coordinates = {label(row.site): (row.lat, row.lon) for row in places.itertuples()}
    for row in rows.drop_duplicates(_SERIES).itertuples():
        kind = "daily mean" if row.hours == 24 else f"daily maximum of {row.hours:g}-hour values"
        table.units.setdefault(label(row.site), {})[row.variable] = f"{row.units}, {kind}"
    for site, units in table.units.items():
        each = "; ".join(f"{name} in {units[name]}" for name in header if name in units)
        notes[site].insert(0, f"EPA data: {each}.")
    return table


def options_by_site(options: DataOptions) -> DataOptions:
    """Return the options under which to apply EPA's rules.

    If the sites are to become the variables, the rules are first applied to each site, as with `by`.
    """
    if not options.names_from:
        return options
    if options.by:
        raise InputError(
            f"With {flag('names_from', 'site')} there is one fit of all sites. Leave out {flag('by')}."
        )
    return replace(options, by="site", columns=options.values_from, names_from=(), values_from=(), exclude=())


def as_long_sheet(table: Table) -> Sheet:
    """Turn a table by site into a long sheet, with columns for the site and its position."""
    sites = table.keys["site"].astype(str)
    places = pd.DataFrame(table.coordinates, index=["latitude", "longitude"]).T
    positions = places.reindex(sites).set_axis(sites.index)
    cells = pd.concat([table.keys[["site", "date"]], table.values, positions], axis=1)
    notes = [f"{site}: {note}" for site, notes in table.site_notes.items() for note in notes]
    return Sheet(table.name, cells, notes=notes)


def _unwanted(header: list[str], options: DataOptions) -> dict[str, str]:
    """Return the EPA parameters that are set aside, each with the reason."""
    usual = [name for name in header if name in NAMES.values()] or header
    wanted = {*(options.columns or usual), *options.covariates} - {*options.exclude}
    unusual = "not chosen" if options.columns else "an EPA parameter that is used only if named"
    return {name: "not chosen" if name in usual else unusual for name in header if name not in wanted}


def _check_sites(rows: pd.DataFrame, options: DataOptions) -> None:
    sites = sorted(rows["site"].unique())
    if options.by not in (None, "site") or (options.by is None and len(sites) > 1):
        raise InputError(
            f"The EPA data are from {counted(len(sites), 'site')} ({listing(sites, 5)}). "
            f"Give {flag('by', 'site')}, and {flag('sites')} to fit only some. Or, for one pollutant at all "
            f"of them, give {flag('names_from', 'site')} and {flag('values_from', rows['variable'].iloc[0])}."
        )
    wanted = [site_label(site) for site in options.sites]
    require_known(wanted, list(rows["site"].cat.categories), "sites", "site")


def _other_events(rows: pd.DataFrame, rule: str) -> pd.Series:
    """Mark the rows that treat exceptional events otherwise than `rule` asks.

    On an event day EPA gives a row with the flagged hours and, if any others remain, one without them.
    """
    if rule == "exclude":
        return rows["events_in"]
    if not rows["events_out"].any():
        return rows["events_out"]
    return rows["events_out"] & ~rows.groupby(_MONITOR_DAY, observed=True)["events_out"].transform("all")


def _other_durations(rows: pd.DataFrame, rule: str) -> pd.Series:
    """Mark the rows whose averaging time is not the one chosen for their series.

    A series keeps one averaging time throughout, or its level would jump.
    """
    days = rows.groupby([*_SERIES, "hours"], observed=True)["date"].transform("nunique")
    by_series = [rows[name] for name in _SERIES]
    eligible = days >= 0.9 * days.groupby(by_series, observed=True).transform("max")
    if rule == "aqi":
        required = rows["variable"].map(_AQI_HOURS).astype(float)
        eligible = eligible.where(required.isna(), rows["hours"] == required)
    return rows["hours"] != rows["hours"].where(eligible).groupby(by_series, observed=True).transform("min")


def _in_one_unit(rows: pd.DataFrame) -> pd.DataFrame:
    """Convert each variable to its customary unit, and refuse a series whose units still differ."""
    values, units = rows["value"].to_numpy(copy=True), np.empty(len(rows), dtype=object)
    for (variable, spelled), at in rows.groupby(["variable", "units"], observed=True).indices.items():
        unit = _SPELLINGS.get(spelled.lower(), spelled)
        target = _GAS_UNITS.get(variable, "ppbC")
        if (unit, target) in _FACTORS:
            values[at], unit = np.round(values[at] * _FACTORS[unit, target], 12), target
        units[at] = unit
    rows = rows.assign(value=values, units=pd.Categorical(units))
    kinds = rows.drop_duplicates([*_SERIES, "units"])
    clashing = kinds[kinds.duplicated(_SERIES, keep=False)]
    for (site, variable), mixed in clashing.groupby(_SERIES, observed=True):
        raise InputError(
            f"{variable} at {site} comes in units that cannot be converted: {listing(mixed['units'])}. "
            f"Give only the files of one unit, or leave it out with {flag('exclude', variable)}."
        )
    return rows
