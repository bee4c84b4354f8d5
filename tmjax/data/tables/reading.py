"""Reading whatever the user gave, whether files or objects in memory, into one table."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from tmjax.base.wording import flag
from tmjax.data.formats import binaries, epa
from tmjax.data.formats.delimited import find_encoding, open_text, read_delimited
from tmjax.data.formats.frames import from_memory, read_parquet
from tmjax.data.formats.header import NoTableError
from tmjax.data.formats.layout import Sheet
from tmjax.data.formats.sources import Found, NotDataError, Source, find_sources, readable
from tmjax.data.formats.workbook import read_workbook
from tmjax.data.options import DataOptions
from tmjax.data.tables.coordinates import listed_coordinates
from tmjax.data.tables.epa_rules import as_long_sheet, epa_table, options_by_site
from tmjax.data.tables.from_sheet import to_table
from tmjax.data.tables.joining import join
from tmjax.data.tables.table import Table
from tmjax.data.tables.unused import (
    gives_nothing,
    is_no_series,
    undated_side_files,
    unused_file_cautions,
    unused_option_cautions,
)
from tmjax.errors import InputError

_IF_NO_DATA = " If this file is not data, name the others one by one, after unpacking any archive."


@dataclass
class FileFacts:
    """How one file was understood.

    Attributes:
        header_row: the row that names the columns, counted from 1; None if there is none.
        dated_by: the columns that date the rows; None until that is known.
    """

    name: str
    kind: str
    header_row: int | None
    rows: int
    columns: list[str]
    dated_by: list[str] | None = None

    def note_dates(self, columns: list[str]) -> None:
        self.dated_by = columns


@dataclass
class _Reading:
    """What the files have given so far."""

    files: list[FileFacts]
    kinds: set[str] = field(default_factory=set)
    tables: list[Table] = field(default_factory=list)
    monitor_days: list[Any] = field(default_factory=list)
    refused: dict[str, str] = field(default_factory=dict)


def read_table(source: Any, options: DataOptions, files: list[FileFacts] | None = None) -> Table:
    """Read every file of the source, and join them into one table.

    The facts of each file are added to `files` as they become known, so the caller has them even after an
    error.
    """
    if isinstance(source, str | os.PathLike):
        source = [source]
    paths = (
        isinstance(source, list | tuple) and source and all(isinstance(p, str | os.PathLike) for p in source)
    )
    found = find_sources(source, options.encoding is not None) if paths else Found([source], [])
    reading = _Reading([] if files is None else files)
    _read_all(found.sources, options, reading)
    if reading.monitor_days:
        table = epa_table(reading.monitor_days, options_by_site(options))
        reading.tables.insert(0, to_table(as_long_sheet(table), options) if options.names_from else table)
    if not reading.tables:
        sizes = {facts.name: facts.rows for facts in reading.files}
        largest = max(reading.refused, key=lambda name: sizes.get(name, 0))
        raise InputError(f"{largest}: {reading.refused[largest]}")
    useful = [table for table in reading.tables if not gives_nothing(table)] or reading.tables
    idle = [table for table in reading.tables if table not in useful]
    for table in undated_side_files(useful):
        useful.remove(table)
        reading.refused[table.name] = (
            f"It has no dates, to join it to the others by. If it has, name them with {flag('date_column')}; "
            f"positions go in {flag('coordinates')}."
        )
    table = join(useful, options)
    table.header = list(dict.fromkeys(name for one in (table, *idle) for name in one.header))
    table.cautions += unused_file_cautions(idle, reading.refused, found.passed_over)
    if options.coordinates is not None:
        _add_coordinates(table, options, reading.kinds)
    reading.kinds.update(["date column"] * ("date" in table.keys))
    table.cautions += unused_option_cautions(options, reading.kinds)
    return table


def _read_all(items: list[Any], options: DataOptions, reading: _Reading) -> None:
    """Read each item, and pass over the side files that agencies put beside the data in a folder or archive.

    Such a file holds no table, or is a small one with other columns and no time step.
    """
    if len(items) == 1:
        with _naming(items[0]):
            return _read_one(items[0], options, reading, alone=True)
    largest = max(item.size or 0 for item in items)
    doubtful: list[tuple[str, list[str] | None, Table | InputError]] = []
    layouts = []
    for item in items:
        files, tables = len(reading.files), len(reading.tables)
        small, outcomes = item.size is not None and 10 * item.size < largest, []
        with _naming(item):
            try:
                _read_one(item, options, reading, alone=False)
            except InputError as error:
                reading.refused[item.name] = str(error)
                if isinstance(error, NotDataError) or (
                    isinstance(error, NoTableError) and item.size is not None
                ):
                    continue
                if not small:
                    raise InputError(f"{error}{_IF_NO_DATA * (item.size is not None)}") from None
                outcomes.append(error)
        columns = reading.files[-1].columns if len(reading.files) > files else None
        if small:
            doubtful += [(item.name, columns, outcome) for outcome in outcomes or reading.tables[tables:]]
        else:
            layouts += [columns]
    for name, columns, outcome in doubtful:
        if columns in layouts and isinstance(outcome, InputError):
            raise InputError(f"{name}: {outcome}")
        if (
            columns not in layouts
            and isinstance(outcome, Table)
            and is_no_series(outcome, reading.tables, options)
        ):
            reading.tables.remove(outcome)
            reading.refused[name] = "It is small, and no regular series. To use it, give its own path too."


def _read_one(item: Any, options: DataOptions, reading: _Reading, alone: bool) -> None:
    sheet = _read_sheet(item, options)
    facts = FileFacts(sheet.name, sheet.kind, sheet.header_row, len(sheet.cells), list(sheet.cells))
    reading.files.append(facts)
    reading.kinds.add(sheet.kind)
    if epa.recognises(sheet, options):
        facts.kind, facts.dated_by = "EPA file", [epa.date_column(sheet)]
        reading.kinds.add(facts.kind)
        reading.monitor_days.append(epa.monitor_days(sheet, options_by_site(options)))
    else:
        reading.tables.append(to_table(sheet, options, facts.note_dates, alone))


def _add_coordinates(table: Table, options: DataOptions, kinds: set[str]) -> None:
    """Read the user's file of coordinates. They are those of the sites, or else those of the variables."""
    names = list(table.keys["site"].unique() if "site" in table.keys else table.values)
    for item in find_sources([str(options.coordinates)], options.encoding is not None).sources:
        with _naming(item):
            sheet = _read_sheet(item, DataOptions(encoding=options.encoding, decimal=options.decimal))
            kinds.update({sheet.kind} & {"text file"})
            places = listed_coordinates(sheet.cells, names)
        if "site" in table.keys:
            table.coordinates |= places
        else:
            table.positions |= {str(name): place for name, place in places.items()}


@contextmanager
def _naming(item: object) -> Iterator[None]:
    """Put the file's name before any complaint about it."""
    if not isinstance(item, Source):
        yield
        return
    with readable(item.name):
        try:
            yield
        except InputError as error:
            raise InputError(f"{item.name}: {error}") from None


def _read_sheet(item: Any, options: DataOptions) -> Sheet:
    if not isinstance(item, Source):
        # xarray is slow to import, and the item cannot be one of its objects unless it is imported already.
        xarray = sys.modules.get("xarray")
        if xarray is None or not isinstance(item, xarray.Dataset | xarray.DataArray):
            return from_memory(item)
        from tmjax.data.formats.netcdf import read_xarray

        return read_xarray(item, options)
    if item.container == binaries.NETCDF:
        from tmjax.data.formats.netcdf import read_netcdf

        return read_netcdf(item, options)
    if item.container == binaries.PARQUET:
        return read_parquet(item)
    if item.container is not None:
        return read_workbook(item, options)
    encoding = find_encoding(item, options)
    with item.open() as stream:
        start = stream.read(200).decode(encoding, errors="ignore")
    if "".join(start.split()).startswith(('{"', "[{", "{}")):
        with open_text(item, encoding) as text:
            return item.sheet(epa.read_json(text), "JSON file")
    return read_delimited(item, encoding, options)
