"""Print and save a command's result."""

import json
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from tmjax.base.files import blocking_path, expanded
from tmjax.base.interrupts import StopRequests
from tmjax.base.wording import EXTEND, for_terminal, with_flags
from tmjax.commands.places import ResultFile, ResultFolder, holds_results
from tmjax.errors import InputError

Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", callback=expanded, help="Save the fit, its tables and report.html here."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the results that --out holds.")]
Json = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]


def check_folder(folder: Path | None, overwrite: bool, every: float | None = None) -> ResultFolder | None:
    """Refuse a folder that cannot take the results. Call this before the run, so that no work is lost."""
    if folder is None:
        if every is not None:
            raise InputError("--checkpoint-every needs --out, a folder to save to.")
        return None
    if blocking := blocking_path(folder):
        raise InputError(f"{blocking} is not a folder that can be written to. Choose another --out.")
    if not overwrite and holds_results(folder):
        go_on = f' To go on with its run, use "tmjax extend {shlex.quote(str(folder))}".'
        raise InputError(
            f"{folder} already holds results. Choose another --out, or add --overwrite."
            + go_on * (folder / "fit.nc").exists()
        )
    return ResultFolder(folder / "fit.nc", every, replaces=None if overwrite else ())


def to_json(content: Mapping[str, Any]) -> str:
    """Encode a command's answer. Its messages name flags, as those in the terminal do."""
    return json.dumps(_with_flags_in_messages(content), allow_nan=False)


def _with_flags_in_messages(content: Mapping[str, Any]) -> dict[str, Any]:
    result = dict(content)
    for key in content.keys() & {"warnings", "notes"}:
        result[key] = [with_flags(message) for message in content[key]]
    if "cautions" in content:
        result["cautions"] = [one | {"text": with_flags(one["text"])} for one in content["cautions"]]
    if why := content.get("run", {}).get("why"):
        result["run"] = content["run"] | {"why": with_flags(why)}
    if "sites" in content:
        result["sites"] = {site: _with_flags_in_messages(own) for site, own in content["sites"].items()}
    return result


def deliver(result: Any, place: ResultFile | Path | None, as_json: bool) -> None:
    """Print a fit as text or as JSON, and save it if there is a place. A bare folder is overwritten."""
    from tmjax.report.console import plain_console, say

    if place is None:
        plea = "The answer is being worked out. Stopping now would lose it, as there is no --out."
        with StopRequests(lambda: say(plain_console(stderr=True), plea), sigterm=False, overlooked=1).taken():
            _print(result.to_dict(), as_json)
        return
    saving = ResultFolder(place / "fit.nc", None, replaces=None) if isinstance(place, Path) else place

    def answer() -> None:
        state = "are saved" if saving.is_current else "are being saved"
        say(plain_console(stderr=True), f"The draws {state}. Stopping now would only skip the tables.")

    with saving.guarding(result, answer, overlooked=1) as stop:
        _print_and_save(result, saving, as_json)
    if stop.has_interrupted:
        say(plain_console(stderr=True), for_terminal(f"Stopped. Go on with {EXTEND}."))
        raise typer.Exit(stop.status)
    if saving.path != saving.wanted:
        raise InputError(
            f"Another run saved its results in {saving.shown(saving.wanted)} meanwhile, and they were kept. "
            f"This run's results are in {saving.shown(saving.path)}."
        )
    say(plain_console(stderr=as_json), f"Saved in {saving.shown(saving.path)}.")


def _print_and_save(result: Any, place: ResultFile, as_json: bool) -> None:
    summary = result.to_dict()
    # The answer comes first, so that a failure to save cannot lose it. A failure to print still saves.
    try:
        _print(summary, as_json)
    except (Exception, SystemExit):
        _save(result, summary, place)
        raise
    _save(result, summary, place)


def _print(summary: dict[str, Any], as_json: bool) -> None:
    from tmjax.report.console import plain_console, print_warning
    from tmjax.report.terminal import print_summary

    if as_json:
        typer.echo(to_json(summary))
        for warning in summary["warnings"]:
            print_warning(warning)
    else:
        print_summary(summary, plain_console())


def _save(result: Any, summary: dict[str, Any], place: ResultFile) -> None:
    try:
        place.finish(result)
        if isinstance(place, ResultFolder):
            place.write_tables(result, to_json(summary))
    except Exception as error:
        where = place.shown(place.path)
        if isinstance(error, InputError):
            cause = str(error)
        elif isinstance(error, OSError):
            cause = (
                f"Could not write to {where}: {error.strerror or error}. Make room there, or save elsewhere."
            )
        else:
            cause = (
                f"The answer is printed above, but could not be saved in {where} ({type(error).__name__}: "
                f"{error}). A library may be at fault: try `pip install --upgrade xarray h5netcdf pandas`."
            )
        if place.saves:
            kept = "All the draws are" if place.is_current else "An earlier part of the run is"
            raise InputError(f"{cause} {kept} saved, and {EXTEND} goes on from there.") from None
        raise InputError(f"{cause} The same command then gives the same fit.") from None
