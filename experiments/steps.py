"""Each step of an experiment is a table, kept so that a second run goes on where the first ended."""

import hashlib
import json
import sys
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

import tmjax
from tmjax.base.files import write_text
from tmjax.base.wording import with_flags
from tmjax.errors import InputError


def step_path(folder: Path, name: str, recipe: Mapping[str, Any]) -> Path:
    """Name a step's file by its recipe, so that other settings never find it."""
    digest = hashlib.sha256(json.dumps(recipe, sort_keys=True).encode()).hexdigest()
    return folder / f"{name}-{digest[:10]}.csv"


def kept(
    folder: Path, name: str, recipe: Mapping[str, Any], make: Callable[[], pd.DataFrame]
) -> pd.DataFrame:
    """Read the table of this recipe, and make it first if the folder has none."""
    path = step_path(folder, name, recipe)
    if not path.exists():
        print(f"{name} ...", file=sys.stderr, flush=True)
        write_text(path, make().to_csv(index=False, lineterminator="\n"))
    return pd.read_csv(path)


def fit_together(tables: list[pd.DataFrame], **options: Any) -> list[tmjax.Fit]:
    """Fit unit Fréchet data sets as the sites of one call, so that the sampler is compiled once."""
    sites = [f"set {number}" for number in range(len(tables))]
    stacked = pd.concat([table.assign(site=site) for site, table in zip(sites, tables, strict=True)])
    with warnings.catch_warnings(action="ignore", category=tmjax.TmjaxWarning):
        fits = tmjax.fit(stacked.reset_index(drop=True), margins="frechet", by="site", **options)
    # Ctrl-C returns the draws so far, which must not pass for finished fits on resuming.
    if len(fits) < len(sites) or any(fit.run["stopped"] == "interrupted" for fit in fits.values()):
        raise KeyboardInterrupt
    return [fits[site] for site in sites]


def save_table(table: pd.DataFrame, path: Path, numbers: str = "%.3f") -> None:
    write_text(path, table.to_csv(index=False, float_format=numbers, lineterminator="\n"))


def exit_status(run: Callable[[], None]) -> int:
    """Run an experiment, and turn bad input or Ctrl-C into one line and a status."""
    try:
        run()
    except (InputError, OSError) as error:
        print(f"Error: {with_flags(str(error))}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted. The finished steps are kept; the same command resumes.", file=sys.stderr)
        return 130
    return 0
