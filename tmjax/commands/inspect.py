"""`tmjax inspect`: what `tmjax fit` would make of the files, without fitting them."""

import dataclasses
from typing import Any

import typer

from tmjax.base.wording import listing
from tmjax.commands.flags import Files, given_flags, with_flags_of
from tmjax.commands.output import Json, to_json
from tmjax.data.options import DataOptions
from tmjax.errors import InputError


@with_flags_of(DataOptions)
def inspect_command(files: Files, *, json: Json = False, **options: Any) -> None:
    """Show how these files are read: header, dates, variables, what is set aside, and the first maxima."""
    data_options = DataOptions(**given_flags(options))
    from tmjax.data.inspection import describe_record
    from tmjax.data.prepare import prepare
    from tmjax.report.console import plain_console, print_warning
    from tmjax.report.preparation import print_files, print_records

    read: list[Any] = []
    console = plain_console(stderr=json)
    try:
        records = [describe_record(record) for record in prepare(files, data_options, files=read)]
    except InputError:
        # Show how far the files were understood, since that helps the user to mend the error.
        print_files([dataclasses.asdict(file) for file in read], console)
        raise
    facts = [dataclasses.asdict(file) for file in read]
    if json:
        whole = {"sites": {record["site"]: record for record in records}} if data_options.by else records[0]
        typer.echo(to_json({"files": facts, **whole}))
    else:
        print_files(facts, console)
        print_records(records, console)
    for warning in _warnings(records):
        print_warning(warning, console)


def _warnings(records: list[dict[str, Any]]) -> list[str]:
    """Return each warning once. It begins with the sites that have it, unless all of them do."""
    sites: dict[str, list[str]] = {}
    for record in records:
        for warning in record["warnings"]:
            sites.setdefault(warning, []).append(record["site"])
    return [text if len(at) >= len(records) else f"{listing(at, 4)}: {text}" for text, at in sites.items()]
