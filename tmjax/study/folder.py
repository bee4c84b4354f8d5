"""A folder of results: its settings, a table of replicates, and a file for each batch of a run under way.

Formats 1 and 2 had flat settings and batches alone, whose rows name neither their cell nor their sampler.
"""

import io
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from tmjax.base.files import Stamp, blocking_path, remove_abandoned, stamp_of, write_bytes, write_text
from tmjax.base.wording import listing
from tmjax.data.export import csv_text, without_apostrophes
from tmjax.errors import InputError
from tmjax.study import settings as described
from tmjax.study.design import LONE_SAMPLER

FORMAT_VERSION = 3
# The columns that tell rows apart, and those that may differ between two runs of one replicate.
KEY = ["cell", "sampler", "replicate"]
OF_THE_MACHINE = ["seconds", "cpu_seconds", "engine", "device"]
_NUMBERS = "seconds", "cpu_seconds", "ess"
_SETTINGS, _TABLE, _BATCHES = "settings.json", "replicates.csv", "batches"
# So many digits come back unchanged however often they are read and written.
_DIGITS = "%.12g"
_ANOTHER = "Choose another folder"


def claim(folder: Path, settings: Mapping[str, Any]) -> None:
    """Record a design in its folder. Results of different settings must never be mixed."""
    if blocked := blocking_path(folder):
        raise InputError(f"Results cannot be written to {folder}, since {blocked} is in the way. {_ANOTHER}.")
    if saved := saved_settings(folder):
        if conflicts := list(described.conflicts(saved, settings)):
            rename = ", or give what has changed a new name" * all(
                text.startswith("in ") for text in conflicts
            )
            found = "; ".join(conflicts[:4])
            raise InputError(f"{folder} holds a run with other settings: {found}. {_ANOTHER}{rename}.")
        settings = described.merged(saved, settings)
    elif _batch_paths(folder) or (folder / _TABLE).exists():
        raise InputError(f"{folder} has results but no {_SETTINGS}. {_ANOTHER}.")
    if settings != saved:
        _write_settings(folder, settings)


def release(folder: Path, before: Mapping[str, Any]) -> None:
    """Forget the cells and samplers that a failed run added and has no results of, so they can be mended."""
    rows, saved = read_rows(folder), saved_settings(folder)
    if rows.empty and not before:
        (folder / _SETTINGS).unlink(missing_ok=True)
        return
    for kind in ("cell", "sampler"):
        kept = {*before.get(f"{kind}s", ()), *rows[kind]}
        saved[f"{kind}s"] = {name: one for name, one in saved[f"{kind}s"].items() if name in kept}
    _write_settings(folder, saved)


def _write_settings(folder: Path, settings: Mapping[str, Any]) -> None:
    content = {"format_version": FORMAT_VERSION, **settings}
    write_text(folder / _SETTINGS, json.dumps(content, indent=1) + "\n")


def saved_settings(folder: Path) -> dict[str, Any]:
    """Read the settings in the present format. There are none if only results were copied there."""
    path = folder / _SETTINGS
    if not path.is_file():
        return {}
    try:
        saved = json.loads(path.read_text(encoding="utf-8-sig"))
        version = int(saved["format_version"])
        if version <= FORMAT_VERSION:
            saved = described.from_format_2(saved) if version < 3 else saved
            return {name: saved[name] for name in ("replicates", "seed", "scores", "samplers", "cells")}
    except (ValueError, TypeError, KeyError):
        raise InputError(f"{path} is not the settings of a study. {_ANOTHER}.") from None
    raise InputError(f"{folder} is in format {version}, from a later tmjax. Upgrade tmjax.")


def save_batch(folder: Path, cell: str, sampler: str, replicates: Sequence[int], rows: pd.DataFrame) -> None:
    # No name has a tilde, so two arms never share a file.
    arm = cell if sampler == LONE_SAMPLER else f"{cell}~{sampler}"
    write_text(
        folder / _BATCHES / f"{arm}-{replicates[0]:05d}-{replicates[-1]:05d}.csv", csv_text(rows, _DIGITS)
    )


def read_rows(folder: Path) -> pd.DataFrame:
    """Read every finished replicate, in the order of `KEY`."""
    return _read_all(folder)[0]


def merge_batches(folder: Path) -> None:
    """Move the rows of all batches into the one table. If another process is doing so, leave it to that."""
    rows, paths, stamps = _read_all(folder)
    if paths and write_bytes(folder / _TABLE, csv_text(rows, _DIGITS).encode(), replacing=stamps):
        for path in paths:
            path.unlink(missing_ok=True)
        remove_abandoned(folder / _BATCHES)


def _batch_paths(folder: Path) -> list[Path]:
    # Files that a killed run left half written begin with a dot.
    return sorted((folder / _BATCHES).glob("[!.]*.csv"))


def _read_all(folder: Path) -> tuple[pd.DataFrame, list[Path], list[Stamp]]:
    """Return the rows, the batches that were read, and the stamp of the table if there is one."""
    contents = {}
    # The table is read last. So a batch that is merged and deleted meanwhile is found there.
    for path in (*_batch_paths(folder), folder / _TABLE):
        try:
            contents[path] = path.read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            continue
    if not contents:
        return pd.DataFrame(columns=KEY), [], []
    rows = pd.concat([_parsed(*file) for file in reversed(contents.items())], ignore_index=True)
    # Folders merged from hosts that divided the work differently can hold the very same result twice.
    rows = rows.drop_duplicates(rows.columns.difference(OF_THE_MACHINE))
    if (twice := rows.duplicated(KEY)).any():
        raise InputError(
            f"{folder} has unequal results twice for replicates of {listing(rows.cell[twice].unique(), 3)}. "
            "Remove the batches that were copied in."
        )
    table = contents.pop(folder / _TABLE, None)
    rows = rows[[*KEY, *rows.columns.drop(KEY)]].sort_values(KEY, ignore_index=True)
    return rows, list(contents), [] if table is None else [stamp_of(table)]


def _parsed(path: Path, content: bytes) -> pd.DataFrame:
    remedy = "Delete it, and run the study again to make its replicates anew."
    try:
        rows = pd.read_csv(
            io.BytesIO(content),
            dtype={"cell": str, "sampler": str, "replicate": int} | dict.fromkeys(_NUMBERS, float),
            keep_default_na=False,
            na_values=[""],
        )
    except ValueError as error:
        raise InputError(f"{path} is no table of results ({str(error).strip()}). {remedy}") from None
    if "cell" not in rows and path.name != _TABLE:
        rows = rows.assign(cell=re.sub(r"(-\d{5,})+$", "", path.stem), sampler=LONE_SAMPLER)
    # Every row ends in these columns, so one that lacks them all was cut short.
    is_cut = rows.filter(OF_THE_MACHINE).isna().all(axis=1).any()
    if is_cut or not set(KEY) <= set(rows) or rows[KEY].isna().any(axis=None):
        raise InputError(
            f"{path} is not as the study wrote it, with commas between all of its columns. Put the original "
            f"back. Or: {remedy}"
        )
    return without_apostrophes(rows)
