"""Print and save a command's result."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from tmjax.base.files import expanded, write_text
from tmjax.base.wording import with_flags
from tmjax.commands.report import remove_reports, save_report
from tmjax.errors import InputError

Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", callback=expanded, help="Save the fit, its tables and report.html here."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the results that --out holds.")]
Json = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]

_TABLES = "trees", "clades", "pair_alpha", "coclustering", "parameters", "margins"
_FILES = "fit.nc", "summary.json", "consensus.nwk", "report.html", *(f"{name}.csv" for name in _TABLES)


def check_folder(folder: Path | None, overwrite: bool) -> None:
    """Refuse a folder that cannot take the results. Call this before the run, so that no work is lost."""
    if folder is None:
        return
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest} is not a folder that can be written to. Choose another --out.")
    if not overwrite and any((folder / name).exists() for name in _FILES):
        raise InputError(f"{folder} already holds results. Choose another --out, or add --overwrite.")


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


def deliver(result: Any, folder: Path | None, as_json: bool) -> None:
    """Print a fit as text or as JSON, and save it if there is a folder."""
    from tmjax.report.console import plain_console, print_warning, say
    from tmjax.report.terminal import print_summary

    summary = result.to_dict()
    encoded = to_json(summary)
    # The answer comes first, so that a failure to save cannot lose it. A failure to print still saves.
    try:
        if as_json:
            typer.echo(encoded)
            for warning in summary["warnings"]:
                print_warning(warning)
        else:
            print_summary(summary, plain_console())
    finally:
        if folder is not None:
            _save(result, encoded, folder)
    if folder is not None:
        say(plain_console(stderr=as_json), f"Saved in {folder}.")


def _save(result: Any, encoded: str, folder: Path) -> None:
    try:
        _write_files(result, encoded, folder)
    except OSError as error:
        raise InputError(
            f"Could not write to {folder}: {error.strerror or error}. Choose another --out."
        ) from None
    except Exception as error:
        raise InputError(
            f"The answer is printed above, but could not be saved in {folder} ({type(error).__name__}: "
            f"{error}). A library may be at fault: try `pip install --upgrade xarray h5netcdf pandas`. "
            "The same command then gives the same fit."
        ) from None


def _write_files(result: Any, encoded: str, folder: Path) -> None:
    import pandas as pd

    from tmjax.base.encodings import printable
    from tmjax.data.export import write_csv
    from tmjax.posterior.consensus import consensus_of, labelled_newick
    from tmjax.results.fit import Fit
    from tmjax.results.fits import Fits
    from tmjax.results.result import TOP_TREES

    fits = dict(result) if isinstance(result, Fits) else {"": result}
    with_draws = all(isinstance(fit, Fit) for fit in fits.values())
    tables = {
        "trees": lambda fit: fit.trees(10 * TOP_TREES).drop(columns="clusters"),
        "clades": lambda fit: _with_members_as_json(fit.clades()),
        "pair_alpha": lambda fit: fit.pair_alpha(),
        "coclustering": lambda fit: fit.coclustering(),
        "parameters": lambda fit: fit.summary(),
        "margins": lambda fit: (
            fit.margins.table().join(fit.margins.summary()) if with_draws else fit.margins.table()
        ),
    }
    if with_draws:
        result.save(folder / "fit.nc")
    else:
        (folder / "fit.nc").unlink(missing_ok=True)
    # A report that stayed would describe the run that this one overwrites.
    remove_reports(folder)
    write_text(folder / "summary.json", encoded + "\n")
    for name in _TABLES:
        by_site = {site: tables[name](fit) for site, fit in fits.items()}
        table = pd.concat(by_site, names=["site"]) if isinstance(result, Fits) else by_site[""]
        write_csv(table, folder / f"{name}.csv")
    trees = (labelled_newick(consensus_of(fit), printable(site)) for site, fit in fits.items())
    write_text(folder / "consensus.nwk", "".join(f"{tree}\n" for tree in trees))
    if with_draws:
        save_report(result, folder)


def _with_members_as_json(clades: Any) -> Any:
    """Write each clade's members as a JSON list, since a name in the `clade` column may hold a comma."""
    return clades.assign(members=[json.dumps(members, ensure_ascii=False) for members in clades.members])
