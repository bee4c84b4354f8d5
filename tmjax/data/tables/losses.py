"""Warnings about files of which less is used than the user may think."""

from collections.abc import Sequence

from tmjax.base.wording import counted, flag, listing
from tmjax.cautions import Caution
from tmjax.data.options import DataOptions
from tmjax.data.tables.table import Table


def gives_nothing(table: Table) -> bool:
    return not any(column.count() for _, column in table.values.items())


def undated_side_files(tables: Sequence[Table]) -> list[Table]:
    """Lists of stations and the like, which share no variable with the dated files."""
    dated = {name for table in tables if "date" in table.keys for name in table.values}
    return [
        table for table in tables if dated and "date" not in table.keys and dated.isdisjoint(table.values)
    ]


def unused_file_cautions(
    idle: Sequence[Table], refused: dict[str, str], passed_over: list[str]
) -> list[Caution]:
    """Of tables without a chosen value, of files that lack a column that was named, and of files not read."""
    texts = []
    if idle:
        texts.append(
            f"Nothing was used of {listing((table.name for table in idle), 6)}, with no value of the chosen "
            f"variables. The columns of {idle[0].name} are: {listing(idle[0].header, 20)}. If those are not "
            f"its names, give {flag('header_row')}; if it has other names for the variables, rename them."
        )
    if refused:
        name, why = next(iter(refused.items()))
        texts.append(f"Nothing was used of {listing(refused, 6)}. {name}: {why}")
    if passed_over:
        texts.append(
            f"Not read, for want of a table's usual ending: {listing(passed_over, 6)}. If any is data, or a "
            "folder of data, give its own path too."
        )
    return [Caution("unused_file", text) for text in texts]


def stacking_cautions(tables: Sequence[Table], options: DataOptions) -> list[Caution]:
    return [*_undated(tables, options), *([] if options.by or options.names_from else _renamed(tables))]


def _undated(tables: Sequence[Table], options: DataOptions) -> list[Caution]:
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


def _renamed(tables: Sequence[Table]) -> list[Caution]:
    """Files that continue one another, where one lacks a variable and has a column that the others lack."""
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
