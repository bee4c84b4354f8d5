"""Print how the input was read and prepared. `tmjax inspect` uses this, so it must not import JAX."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich.console import Console

from tmjax.base.wording import counted, listing, with_flags
from tmjax.report.console import new_table, say, text

_SHOWN_FILES, _SHOWN_SITES, _SHOWN_VARIABLES = 12, 3, 8
# If more columns than this are set aside, those that share a reason are listed together.
_MOST_LISTED_SINGLY = 20


def set_aside_lines(columns: Mapping[str, str]) -> list[str]:
    parts: Iterable[str] = (f"{name} ({why})" for name, why in columns.items())
    if len(columns) > _MOST_LISTED_SINGLY:
        reasons = dict.fromkeys(columns.values())
        parts = (f"{listing(name for name in columns if columns[name] == why)} ({why})" for why in reasons)
    return [f"Set aside: {'; '.join(parts)}."] if columns else []


def print_preparation(summary: Mapping[str, Any], console: Console) -> None:
    """Print the columns that were set aside, the notes, and the counts of what was left out."""
    say(console, *set_aside_lines(summary["set_aside"]), *map(with_flags, summary["notes"]))
    left_out = {name: counts for name, counts in summary["left_out"].items() if any(counts.values())}
    if left_out:
        reasons = [why for why in next(iter(left_out.values())) if any(row[why] for row in left_out.values())]
        table = new_table("Left out", *reasons)
        for name, counts in left_out.items():
            table.add_row(text(name), *(f"{counts[why]:,}" for why in reasons))
        console.print(table)


def print_files(files: Sequence[Mapping[str, Any]], console: Console) -> None:
    """Print how each file was read. Files that share a layout are described together."""
    layouts: dict[str, list[Mapping[str, Any]]] = {}
    for file in files:
        header = f", header in row {file['header_row']}" if file["header_row"] else ""
        dates = "" if file["dated_by"] is None else f", dated by {', '.join(file['dated_by'])}"
        dates = ", no dates" if file["dated_by"] == [] else dates
        layouts.setdefault(
            f"{file['kind']}{header}{dates}\n  Columns: {listing(file['columns'], 40)}", []
        ).append(file)
    for layout, alike in list(layouts.items())[:_SHOWN_FILES]:
        names = text(listing((file["name"] for file in alike), 4), "bold")
        rows = counted(sum(file["rows"] for file in alike), "row")
        console.print(names + text(f": {rows}, {layout}"), soft_wrap=True)
    if len(layouts) > _SHOWN_FILES:
        more = counted(len(layouts) - _SHOWN_FILES, "more layout")
        say(console, f"And {more}; --json gives all.", style="dim")


def print_records(records: Sequence[Mapping[str, Any]], console: Console) -> None:
    """Print the first sites in full, and a line for each of the others."""
    for record in records[:_SHOWN_SITES]:
        site = "" if record["site"] is None else f"Site {record['site']}: "
        say(console, "", f"{site}{_extent(record)}", style="bold")
        _print_variables(record, console)
        print_preparation(record, console)
        _print_first(record, console)
    if len(records) > _SHOWN_SITES:
        say(console, *(f"Site {record['site']}: {_extent(record)}" for record in records[_SHOWN_SITES:]))
        say(console, "--sites or --json gives any site in full.", style="dim")


def _extent(record: Mapping[str, Any]) -> str:
    block = record["block"]
    kind = f" of a {block}" if isinstance(block, str) else f" of {block} rows" if block else ""
    span = "no dates" if record["dates"] is None else "{} to {}".format(*record["dates"])
    return f"{counted(record['n_blocks'], 'block')}{kind}, {span}; {len(record['variables'])} variables"


def _print_variables(record: Mapping[str, Any], console: Console) -> None:
    units, positions = record["units"], record["positions"]
    optional = [*["Unit"] * bool(units), *["Latitude, longitude"] * bool(positions)]
    table = new_table("Variable", "Blocks", "Lowest", "Median", "Highest", *optional)
    for name, facts in record["ranges"].items():
        spread = (f"{facts[key]:.6g}" for key in ("lowest", "median", "highest"))
        cells = [name, f"{facts['blocks']:,}", *spread]
        cells += [units.get(name, "")] * bool(units)
        cells += [", ".join(f"{degrees:g}" for degrees in positions.get(name, ()))] * bool(positions)
        table.add_row(*map(text, cells))
    console.print(table)


def _print_first(record: Mapping[str, Any], console: Console) -> None:
    names = record["variables"][:_SHOWN_VARIABLES]
    table = new_table(
        "First maxima", *(f"{name} (minima)" if name in record["minima"] else name for name in names)
    )
    for row in record["first_maxima"]:
        values = (row["values"][name] for name in names)
        table.add_row(
            text(row["block"]), *("missing" if value is None else f"{value:.6g}" for value in values)
        )
    console.print(table)
