"""A folder of results: its settings, and one file for each finished batch.

Format 1 also fixed the size of a batch. Format 2 lets a file hold any of a cell's replicates, and each row
names its engine. The files of format 1 are valid in format 2 as they are.
"""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from experiments.simulation_study.design import Cell
from tmjax.base.files import write_text
from tmjax.errors import InputError

FORMAT_VERSION = 2
# These change how fast results come, and not what they are.
_MAY_CHANGE = "chunk_size", "engine"


def claim(folder: Path, settings: Mapping[str, object]) -> None:
    """Results of different settings must never be mixed."""
    fixed = {name: value for name, value in settings.items() if name not in _MAY_CHANGE}
    path, saved = folder / "settings.json", {}
    if path.exists():
        saved = _read_settings(path)
        changes = [
            f"{key} is {saved.get(key)}, not {value}"
            for key, value in fixed.items()
            if saved.get(key) != value
        ]
        if changes:
            raise InputError(
                f"{folder} holds a run with other settings: {'; '.join(changes)}. Choose another --out."
            )
    elif any((folder / "batches").glob("*.csv")):
        raise InputError(f"{folder} has results but no settings.json. Choose another --out.")
    if saved.get("format_version") != FORMAT_VERSION:
        write_text(path, json.dumps({"format_version": FORMAT_VERSION, **fixed}, indent=1) + "\n")


def saved_settings(folder: Path) -> dict[str, object]:
    """Read the settings of the folder's results. There are none if only batches were copied there."""
    path = folder / "settings.json"
    return _read_settings(path) if path.exists() else {}


def _read_settings(path: Path) -> dict[str, object]:
    try:
        saved = json.loads(path.read_text(encoding="utf-8"))
        version = int(saved["format_version"])
    except (ValueError, TypeError, KeyError):
        raise InputError(f"{path} is not the settings of a study. Choose another --out.") from None
    if version > FORMAT_VERSION:
        raise InputError(f"{path.parent} is in format {version}, from a later tmjax. Upgrade tmjax.")
    return saved


def finished(folder: Path, cell: Cell) -> set[int]:
    """Find the cell's replicates that have results."""
    paths = (folder / "batches").glob(f"{cell.name}-[0-9]*.csv")
    return {number for path in paths for number in pd.read_csv(path, usecols=["replicate"]).replicate}


def batch_path(folder: Path, cell: Cell, replicates: Sequence[int]) -> Path:
    return folder / "batches" / f"{cell.name}-{replicates[0]:05d}-{replicates[-1]:05d}.csv"


def save(path: Path, table: pd.DataFrame) -> None:
    write_text(path, table.to_csv(index=False, float_format="%.4g", lineterminator="\n"))


def load(folder: Path) -> pd.DataFrame:
    # Files that a killed run left half written begin with a dot.
    paths = sorted((folder / "batches").glob("[!.]*.csv"))
    if not paths:
        raise InputError(f"{folder} holds no results. Run the study with --out {folder} first.")
    saved_settings(folder)  # refuses a later format
    results = pd.concat(map(pd.read_csv, paths), ignore_index=True)
    # Folders merged from hosts that divided the work differently can hold the very same result twice.
    results = results.drop_duplicates(results.columns.difference(["cpu_seconds", "engine"]))
    return results.sort_values([*Cell._fields, "replicate"], ignore_index=True)
