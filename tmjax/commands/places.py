"""Where a command saves a fit: a file, or a folder that also gets its tables and its report."""

import json
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

from tmjax.base.files import Stamp, blocking_path, remove_abandoned, write_text
from tmjax.base.wording import SAVED_AT
from tmjax.cautions import Caution
from tmjax.checkpoint import Checkpoint
from tmjax.commands.report import is_our_page, remove_reports, save_report
from tmjax.errors import InputError

_TABLES = "trees", "clades", "pair_alpha", "coclustering", "parameters", "margins", "families"
# The summary is written first and removed last, so it marks the others as ours.
_DERIVED = "consensus.nwk", "report.html", *(f"{name}.csv" for name in _TABLES), "summary.json"


def holds_results(folder: Path) -> bool:
    return any((folder / name).exists() for name in ("fit.nc", *_DERIVED))


class ResultFile(Checkpoint):
    """A command's checkpoint, which tells the terminal's messages where it is."""

    def __init__(self, path: Path, every: float | None, replaces: Collection[Stamp] | None) -> None:
        super().__init__(path, every, replaces)
        SAVED_AT.set(self.shown(path))

    def shown(self, path: Path) -> Path:
        """Name the place of a fit's file as the user does."""
        return path

    def warn(self, caution: Caution) -> None:
        from tmjax.report.console import print_warning

        print_warning(caution.text)

    def _saved(self) -> None:
        SAVED_AT.set(self.shown(self.path))


class ResultFolder(ResultFile):
    """The folder of `--out`. It belongs to the run whose fit.nc it holds."""

    def shown(self, path: Path) -> Path:
        return path.parent

    def write_tables(self, result: Any, summary: str) -> None:
        """Write all that is made from the fit, whose own file is written by now."""
        _write_tables(result, summary, self.path.parent)
        remove_abandoned(self.path.parent)

    def _beside(self, number: int) -> Path:
        folder = self.wanted.parent.resolve()
        beside = folder.with_name(f"{folder.name}-{number}")
        # A user may own a folder and not the one around it.
        return (beside if os.access(folder.parent, os.W_OK) else folder / beside.name) / self.wanted.name

    def _is_free(self, path: Path) -> bool:
        return not os.path.lexists(path.parent)

    def _saved(self) -> None:
        super()._saved()
        # Tables that stayed would describe an earlier run, or fewer draws than the fit now has.
        remove_reports(self.path.parent)
        for name in _DERIVED:
            (self.path.parent / name).unlink(missing_ok=True)


def _write_tables(result: Any, encoded: str, folder: Path) -> None:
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
    if all("family" in fit.settings for fit in fits.values()):
        tables["families"] = lambda fit: _with_members_as_json(fit.families())
    write_text(folder / "summary.json", encoded + "\n")
    for name, make in tables.items():
        by_site = {site: make(fit) for site, fit in fits.items()}
        table = pd.concat(by_site, names=["site"]) if isinstance(result, Fits) else by_site[""]
        write_csv(table, folder / f"{name}.csv")
    trees = (labelled_newick(consensus_of(fit), printable(site)) for site, fit in fits.items())
    write_text(folder / "consensus.nwk", "".join(f"{tree}\n" for tree in trees))
    if with_draws:
        save_report(result, folder)


def _with_members_as_json(clades: Any) -> Any:
    """Write each clade's members as a JSON list, since a name in the `clade` column may hold a comma."""
    return clades.assign(members=[json.dumps(members, ensure_ascii=False) for members in clades.members])


def place_of(saved: Path, every: float | None, replaces: Collection[Stamp]) -> ResultFile:
    """Find where a saved fit goes when it is extended. Only a folder like those of `--out` gets tables."""
    file = saved / "fit.nc" if saved.is_dir() else saved
    if blocking := blocking_path(file.parent):
        raise InputError(f"{blocking} cannot be written to. Copy the fit to a place that can.")
    has_our_tables = file.name == "fit.nc" and file.with_name("summary.json").exists()
    # `tmjax report` may have written a page for a run that was cut short.
    others = [
        name for name in _DERIVED if (file.parent / name).exists() and not is_our_page(file.parent / name)
    ]
    has_room_for_them = saved.is_dir() and not others
    return (ResultFolder if has_our_tables or has_room_for_them else ResultFile)(file, every, replaces)
